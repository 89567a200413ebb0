"""Meshes and measurements for the tests of the problem classes."""

from mpi4py import MPI

import basix
import numpy as np
from scipy.spatial import Delaunay

import dolfinx_vi4 as vi4
from cases import COMM, from_arrays, largest

#: Each element, with the cells that suit it.
ELEMENTS = {
    "P2": (vi4.C0IP(2), "triangle"),
    "P3": (vi4.C0IP(3), "triangle"),
    "Q2": (vi4.C0IP(2), "quadrilateral"),
    "Morley": (vi4.Morley(), "triangle"),
    "Argyris": (vi4.Argyris(), "triangle"),
    "BFS": (vi4.BognerFoxSchmit(), "quadrilateral"),
}


def line(axis, position):
    return lambda x: np.isclose(x[axis], position)


def grid(n, keep=lambda x, y: True):
    """The points and triangles of the unit square's n × n boxes, of those whose centres ``keep`` accepts."""
    points = np.array([(i / n, j / n) for i in range(n + 1) for j in range(n + 1)])
    firsts = [i * (n + 1) + j for i in range(n) for j in range(n) if keep((i + 0.5) / n, (j + 0.5) / n)]
    cells = np.array([[k, k + side, k + n + 2] for k in firsts for side in (1, n + 1)])
    used, cells = np.unique(cells, return_inverse=True)
    return points[used], cells.reshape(-1, 3)


def curved_disc(rings, cell="triangle", comm=COMM):
    """The unit disc in second-order cells. Quadrilaterals are thirds of triangles, so far from affine."""
    points = [np.zeros((1, 2))]
    for ring in range(1, rings + 1):
        angles = np.linspace(0, 2 * np.pi, 6 * ring, endpoint=False) + ring
        points.append(ring / rings * np.column_stack([np.cos(angles), np.sin(angles)]))
    points = np.vstack(points)
    corners = points[Delaunay(points).simplices]
    if cell == "quadrilateral":
        after, before = ((corners + np.roll(corners, step, axis=1)) / 2 for step in (-1, 1))
        centres = np.broadcast_to(corners.mean(axis=1, keepdims=True), corners.shape)
        corners = np.stack([corners, after, before, centres], axis=2).reshape(-1, 4, 2)
    linear, quadratic = (
        basix.create_element(basix.ElementFamily.P, basix.CellType[cell], k, basix.LagrangeVariant.equispaced)
        for k in (1, 2)
    )
    nodes = (linear.tabulate(0, quadratic.points)[0, ..., 0] @ corners).reshape(-1, 2)
    # The polygon is stretched on to the disc along rays, by an amount that fades inwards.
    half, radii = np.pi / (6 * rings), np.hypot(*nodes.T)
    reach = np.cos(half) / np.cos((np.arctan2(*nodes.T[::-1]) - rings) % (2 * half) - half)
    nodes *= (1 + (1 / reach - 1) * (rings * (radii / reach - 1) + 1).clip(0, 1))[:, None]
    _, first, cells = np.unique(nodes.round(10) + 0.0, axis=0, return_index=True, return_inverse=True)
    return from_arrays(nodes[first], cells.reshape(len(corners), -1), cell, 2, comm)


def nodes_of(function):
    return function.function_space.tabulate_dof_coordinates().T


def value_at(function, point):
    """The mean of the values at the owned nodes that lie at ``point``."""
    space = function.function_space
    owned = space.dofmap.index_map.size_local
    here = np.hypot(*(nodes_of(function)[:2, :owned].T - point).T) < 1e-9
    values = function.x.array.reshape(-1, space.dofmap.index_map_bs)[:owned][here]
    return np.vstack(space.mesh.comm.allgather(values)).mean(axis=0).squeeze()


def distance(function, other):
    """In the maximum norm, relative to ``other``: a callable, or a Function with the same nodes."""
    values = other.x.array if hasattr(other, "x") else other(nodes_of(function))
    return largest(function.x.array - values) / largest(values)


def count(condition):
    return COMM.allreduce(int(np.count_nonzero(condition)), MPI.SUM)
