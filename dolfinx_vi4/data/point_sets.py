"""Points that every rank knows, located in a mesh."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.mesh.cells import basis_values
from dolfinx_vi4.mesh.location import locate
from dolfinx_vi4.parallel.collective import failing_together, require
from dolfinx_vi4.parallel.halo import local_size


def checked_points(comm: MPI.Comm, name: str, points: Any, least: int = 1) -> Floats:
    """One ``(x, y)`` or a list of them, as an array (n, 2) that is the same on every rank. Collective."""
    with failing_together(comm):
        try:
            x = np.array(points, float, ndmin=2)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be a list of points (x, y), not {points!r}.") from None
        if x.ndim != 2 or x.shape[1] not in (2, 3) or len(x) < least:
            raise ValueError(f"{name} must list {least} or more points (x, y), but has shape {x.shape}.")
        if not np.isfinite(x).all() or x[:, 2:].any():
            raise ValueError(f"{name} must have finite coordinates (x, y), and z = 0 if it is given.")
    same = np.array_equal(x, comm.bcast(x))
    require(comm, same, f"{name} differs between ranks. Give each rank the whole list: it counts once.")
    return x[:, :2]


class PointSet:
    """Points ``x`` (n, 2), each shared equally by the owned cells that contain it. Collective.

    Args:
        describe: Names the k-th point, for the error if it is off the plate.

    Attributes:
        rows, cells, reference, shares: For each pair of a point and a cell of this rank: the point's index,
            the cell, the reference coordinates, and the cell's share.
    """

    def __init__(self, mesh: Mesh, x: Floats, describe: Callable[[int], str]) -> None:
        self.x, self.mesh = x, mesh
        self.rows, self.cells, self.reference = locate(mesh, x, describe, "plate")
        self.shares = 1 / mesh.comm.allreduce(np.bincount(self.rows, minlength=len(x)))[self.rows]

    def basis(self, space: fem.FunctionSpace) -> Floats:
        """For each pair, the values of its cell's basis functions."""
        return basis_values(space.element.basix_element, self.reference)

    def spread(self, space: fem.FunctionSpace, forces: Floats) -> Floats:
        """This rank's share of Σ force·v(point) for each basis function v."""
        vector = np.zeros(local_size(space.dofmap.index_map))
        terms = (forces[self.rows] * self.shares)[:, None] * self.basis(space)
        np.add.at(vector, space.dofmap.list[self.cells], terms)
        return vector

    def evaluate(self, u: fem.Function) -> Floats:
        """A Lagrange Function at each point, on every rank."""
        space = u.function_space
        return self._mean((self.basis(space) * u.x.array[space.dofmap.list[self.cells]]).sum(axis=1))

    def values_of(self, field: Field) -> Floats:
        """A datum at each point, on every rank."""
        if field.is_uniform:
            return np.full(len(self.x), field.value())
        return self._mean(field.sample_at(self.reference, self.cells))

    def _mean(self, values: Floats) -> Floats:
        return self.mesh.comm.allreduce(
            np.bincount(self.rows, self.shares * values, len(self.x)).astype(float)
        )
