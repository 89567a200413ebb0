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
