"""Sums and maxima over all ranks."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from cases.meshes import COMM


def owned(function: fem.Function) -> np.ndarray:
    return function.x.array[: function.function_space.dofmap.index_map.size_local]


def total(function: fem.Function) -> float:
    return function.function_space.mesh.comm.allreduce(owned(function).sum())


def largest(values: ArrayLike, comm: MPI.Comm = COMM) -> float:
    return comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX)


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
