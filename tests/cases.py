"""Problems and meshes that many tests share."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from scipy.spatial import Delaunay

import dolfinx_vi4 as vi4
from domains import from_arrays

COMM = MPI.COMM_WORLD
P2 = vi4.C0IP(2, penalty=5)


def square(n, cell="triangle", low=0.0, high=1.0, comm=COMM):
    return mesh.create_rectangle(
        comm, [[low, low], [high, high]], [n, n], mesh.CellType[cell], ghost_mode=mesh.GhostMode.shared_facet
    )


def perturbed_square(n, seed=0, cell="triangle", amount=0.2, comm=COMM):
    """The unit square with its inner vertices moved at random, alike on any number of ranks."""
    domain = square(n, cell, comm=comm)
    moves = np.random.default_rng(seed).uniform(-amount / n, amount / n, (n + 1, n + 1, 2))
    moves[[0, -1]] = moves[:, [0, -1]] = 0
    i, j = np.rint(domain.geometry.x[:, :2] * n).astype(int).T
    domain.geometry.x[:, :2] += moves[i, j]
    return domain


def disc(rings, radius=1.0, comm=COMM):
    """A Delaunay mesh of a disc at the origin, with edges of about radius/rings."""
    points = [np.zeros((1, 2))]
    for ring in range(1, rings + 1):
        angles = np.linspace(0, 2 * np.pi, 6 * ring, endpoint=False) + ring
        points.append(radius * ring / rings * np.column_stack([np.cos(angles), np.sin(angles)]))
    points = np.vstack(points)
    return from_arrays(points, Delaunay(points).simplices, comm=comm)


def dome(x):
    return 0.5 - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2


def paper_plate(domain, element=P2, **options):
    return vi4.PlateProblem(domain, 1e3, upper=dome, element=element, **options)


def paper_control(domain, element=P2, **options):
    return vi4.ControlProblem(
        domain,
        lambda x: np.sin(4 * np.pi * x[0] * x[1]) + 1.5,
        beta=1e-4,
        upper=1,
        element=element,
        **options,
    )


def owned(function):
    return function.x.array[: function.function_space.dofmap.index_map.size_local]


def total(function):
    return function.function_space.mesh.comm.allreduce(owned(function).sum())


def largest(values, comm=COMM):
    return comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX)
