"""Meshes of plain shapes, which are the same on any number of ranks."""

from collections.abc import Callable

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from numpy.typing import ArrayLike
from scipy.spatial import Delaunay

COMM = MPI.COMM_WORLD


def from_arrays(
    points: ArrayLike,
    cells: ArrayLike,
    cell: str = "triangle",
    degree: int = 1,
    comm: MPI.Comm = COMM,
) -> mesh.Mesh:
    """A ghosted mesh from the arrays of rank 0. Points that no cell uses are left out."""
    used, cells = np.unique(np.array(cells, np.int64), return_inverse=True)
    points = np.array(points, float)
    points, cells = (points[used], cells) if comm.rank == 0 else (points[:0], cells[:0])
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, degree, shape=points.shape[1:]))
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(comm, cells, domain, points, partitioner)


def lattice(xs: np.ndarray, ys: np.ndarray, cell: str = "triangle") -> tuple[np.ndarray, np.ndarray]:
    """The points and cells of a tensor-product mesh."""
    points = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
    corners = np.arange(len(points)).reshape(len(ys), -1)[:-1, :-1].reshape(-1, 1)
    above = len(xs)
    shapes = [[0, 1, above + 1], [0, above + 1, above]] if cell == "triangle" else [[0, 1, above, above + 1]]
    return points, np.vstack([corners + shape for shape in shapes])


def square(
    n: int, cell: str = "triangle", low: float = 0.0, high: float = 1.0, comm: MPI.Comm = COMM
) -> mesh.Mesh:
    return mesh.create_rectangle(comm, [[low, low], [high, high]], [n, n], mesh.CellType[cell])


def strip(length: float, cells: tuple[int, int], cell: str = "triangle", comm: MPI.Comm = COMM) -> mesh.Mesh:
    """The rectangle (0, length) × (0, 1)."""
    return mesh.create_rectangle(comm, [[0, 0], [length, 1]], cells, mesh.CellType[cell])


def l_shape(n: int = 4, cell: str = "triangle", half_side: float = 1.0, comm: MPI.Comm = COMM) -> mesh.Mesh:
    """A square round the origin without its lower right quarter, from n × n squares."""
    lines = np.linspace(-half_side, half_side, n + 1)
    points, cells = lattice(lines, lines, cell)
    x, y = points[cells].mean(axis=1).T
    return from_arrays(points, cells[(x < 0) | (y > 0)], cell, comm=comm)


def perturbed_square(
    n: int, seed: int = 0, cell: str = "triangle", amount: float = 0.2, comm: MPI.Comm = COMM
) -> mesh.Mesh:
    """The unit square with its inner vertices moved at random."""
    domain = square(n, cell, comm=comm)
    moves = np.random.default_rng(seed).uniform(-amount / n, amount / n, (n + 1, n + 1, 2))
    moves[[0, -1]] = moves[:, [0, -1]] = 0
    i, j = np.rint(domain.geometry.x[:, :2] * n).astype(int).T
    domain.geometry.x[:, :2] += moves[i, j]
    return domain


def disc(rings: int, radius: float = 1.0, comm: MPI.Comm = COMM) -> mesh.Mesh:
    """A Delaunay mesh of a disc at the origin, with edges of about radius/rings."""
    points = [np.zeros((1, 2))]
    for ring in range(1, rings + 1):
        angles = np.linspace(0, 2 * np.pi, 6 * ring, endpoint=False) + ring
        points.append(radius * ring / rings * np.column_stack([np.cos(angles), np.sin(angles)]))
    points = np.vstack(points)
    return from_arrays(points, Delaunay(points).simplices, comm=comm)


def curved_disc(n: int = 3, degree: int = 4) -> mesh.Mesh:
    """The unit disc in n rings of triangles. Those on the rim follow it with polynomials of ``degree``."""
    rings = [k / n * np.exp(2j * np.pi * (np.arange(6 * k) / (6 * k) + k / 7)) for k in range(1, n + 1)]
    vertices = np.concatenate([[0], *rings])
    corners = vertices[Delaunay(np.column_stack([vertices.real, vertices.imag])).simplices]
    x, y = basix.ufl.element("Lagrange", "triangle", degree).basix_element.points.T
    weights = np.array([1 - x - y, x, y])
    nodes = corners @ weights
    for i, j in (0, 1), (0, 2), (1, 2):
        on_rim = np.isclose(np.abs(corners[:, [i, j]]), 1).all(axis=1)
        start, end = corners[on_rim, i, None], corners[on_rim, j, None]
        # The arc's distance from the chord, carried into the cell by a smooth function.
        t = ((1 + weights[j] - weights[i]) / 2).clip(1e-9, 1 - 1e-9)
        bulge = start * (end / start) ** t - start - t * (end - start)
        nodes[on_rim] += weights[i] * weights[j] * bulge / (t * (1 - t))
    _, first, cells = np.unique(nodes.round(10) + 0.0, return_index=True, return_inverse=True)
    points = np.column_stack([nodes.real.ravel(), nodes.imag.ravel()])[first]
    return from_arrays(points, cells.reshape(nodes.shape), degree=degree)


def refined(domain: mesh.Mesh, size: Callable[[np.ndarray], np.ndarray]) -> mesh.Mesh:
    """The mesh with edges halved until none is longer than ``size`` at its middle."""
    while True:
        domain.topology.create_connectivity(1, 2)
        edges = np.arange(domain.topology.index_map(1).size_local, dtype=np.int32)
        ends = domain.geometry.x[mesh.entities_to_geometry(domain, 1, edges)]
        long = edges[np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) > size(ends.mean(axis=1).T)]
        if not domain.comm.allreduce(len(long)):
            return domain
        partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
        domain = mesh.refine(domain, long, partitioner)[0]


def line(axis, position):
    return lambda x: np.isclose(x[axis], position)


def grid(n, keep=lambda x, y: True):
    """The points and triangles of the unit square's n × n boxes, of those whose centres ``keep`` accepts."""
    points = np.array([(i / n, j / n) for i in range(n + 1) for j in range(n + 1)])
    firsts = [i * (n + 1) + j for i in range(n) for j in range(n) if keep((i + 0.5) / n, (j + 0.5) / n)]
    cells = np.array([[k, k + side, k + n + 2] for k in firsts for side in (1, n + 1)])
    used, cells = np.unique(cells, return_inverse=True)
    return points[used], cells.reshape(-1, 3)


def quadratic_disc(rings, cell="triangle", comm=COMM):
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
