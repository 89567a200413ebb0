"""The terms of supports at points."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.mesh.cells import reference_corners
from dolfinx_vi4.model.edge_supports import SupportTerm
from dolfinx_vi4.model.fields import FINITE, NOT_NEGATIVE, Field, Range
from dolfinx_vi4.model.point_sets import PointSet, checked_points
from dolfinx_vi4.model.supports import PointSupport
from dolfinx_vi4.model.term import CellMatrices, Functional
from dolfinx_vi4.parallel.collective import anywhere

#: Reads a datum's present value at each point, on every rank.
type _AtPoints = Callable[[], Floats]


class RigidPoints(SupportTerm):
    """The constraints u(point) = value."""

    def __init__(self, name: str, points: PointSet, value: _AtPoints) -> None:
        self.name, self.points, self._value = name, points, value

    def values(self) -> Floats:
        """One for each point, on every rank."""
        return self._value()

    def why_unresolved(self) -> str | None:
        points = self.points
        if not anywhere(points.mesh.comm, np.bincount(points.cells) > len(reference_corners(points.mesh))):
            return None
        return (
            f"{self.name} has more points in one cell than the cell has corners. They lock it, so the plate "
            "is too stiff there. Refine the mesh, or use adapt()."
        )


class PointSprings(SupportTerm):
    """½Σ k (u(point) − value)². Where cells meet at a point, each has an equal share of its spring."""

    def __init__(self, points: PointSet, value: _AtPoints, stiffness: _AtPoints) -> None:
        self.points, self._value, self._stiffness = points, value, stiffness
        self._k, self._height = np.zeros((2, len(points.x)))
        self.cap = np.array(np.inf)

    def refresh(self) -> None:
        self._k[:], self._height[:] = np.minimum(self._stiffness(), self.cap), self._value()

    def coefficient_arrays(self) -> list[Floats]:
        return [self._k, self._height]

    def cell_matrices(self, space: fem.FunctionSpace) -> CellMatrices:
        points, basis = self.points, self.points.basis(space)
        stiffness = self._k[points.rows] * points.shares
        return CellMatrices(points.cells, stiffness[:, None, None] * (basis[:, :, None] * basis[:, None]))

    def functional(self, space: fem.FunctionSpace) -> Functional:
        return lambda: self.points.spread(space, self._k * self._height)

    def constant_energy(self) -> float:
        return 0.5 * float(self._k @ self._height**2)

    def spring_forces(self, u: fem.Function, space: fem.FunctionSpace) -> Floats:
        return self.points.spread(space, self._k * (self._height - self.points.evaluate(u)))


def point_term(support: PointSupport, name: str, mesh: Mesh) -> RigidPoints | PointSprings:
    x = checked_points(mesh.comm, f"{name}.points", support.points)
    points = PointSet(mesh, x, lambda _: f"{name} has a point")
    value = _reader(f"{name}.value", support.value, points, mesh, FINITE)
    if support.stiffness is None:
        return RigidPoints(name, points, value)
    return PointSprings(
        points, value, _reader(f"{name}.stiffness", support.stiffness, points, mesh, NOT_NEGATIVE)
    )


def _reader(name: str, datum: Any, points: PointSet, mesh: Mesh, allowed: Range) -> _AtPoints:
    """For one datum, or a list with one for each point."""
    if not (isinstance(datum, list | tuple) or (isinstance(datum, np.ndarray) and datum.size > 1)):
        field = Field(name, datum, mesh, allowed)
        return lambda: points.values_of(field)
    if len(datum) != len(points.x):
        raise ValueError(
            f"{name} has {len(datum)} entries for {len(points.x)} points. Give one, or one for each."
        )
    # Slices of an array are views, so later changes to it are seen.
    entries = np.split(datum, len(datum)) if isinstance(datum, np.ndarray) else datum
    fields = [Field(f"{name}[{index}]", entry, mesh, allowed) for index, entry in enumerate(entries)]
    return lambda: np.array(
        [field.value() if field.is_uniform else points.values_of(field)[k] for k, field in enumerate(fields)]
    )
