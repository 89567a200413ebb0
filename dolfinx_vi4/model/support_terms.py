"""The terms of supports, along edges and at points."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.data.fields import FINITE, NOT_NEGATIVE, Field, Range, joint_samples
from dolfinx_vi4.data.point_sets import PointSet, checked_points
from dolfinx_vi4.mesh.cells import owned_cells, reference_corners
from dolfinx_vi4.mesh.measures import EdgeIntegral
from dolfinx_vi4.mesh.topology import boundary_facets
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.supports import (
    ElasticSupport,
    PointSupport,
    Resting,
    SimplySupported,
)
from dolfinx_vi4.model.term import BoundaryCondition, CellMatrices, EdgeMomentDensity, Functional, Term
from dolfinx_vi4.parallel.collective import anywhere, require

# The degree of the polynomials that stand for a spring's stiffness on each edge.
_SPRING_DEGREE = 3
#: Reads a datum's present value at each point, on every rank.
type _AtPoints = Callable[[], Floats]
# In units of the plate's stiffness and its largest cell. More would change the deflection by under 1e-5.
_STIFFEST_HINGE, _STIFFEST_POINT = 1e6, 1e10
_SIGNS = {"up": 1, "down": -1}


class SupportTerm(Term):
    """A support, placed on a mesh.

    Attributes:
        facets: The edges on which it gives or bounds the deflection, so that the force there is its own.
        points: Those of a point support.
        pins: The points at which it gives the deflection.
        is_rigid: Whether it is a point support with no springs.
    """

    facets: Ints = np.zeros(0, np.int32)
    points: PointSet | None = None
    pins: PointSet | None = None
    is_rigid = False

    def limit_springs(self, stiffness: float, size: float) -> None:
        """Cap its springs for a plate of this stiffness, with cells of at most this size."""

    def point_spring_forces(self, u: fem.Function) -> Floats | None:
        """The force of each of its two-sided springs at points."""
        return None

    def spring_forces(self, u: fem.Function, space: fem.FunctionSpace) -> Floats | None:
        """This rank's share of the force of its springs along edges on each basis function of ``space``."""
        return None


class RigidEdges(SupportTerm):
    """A given deflection on ``facets``, and a given slope on ``slope_facets``."""

    def __init__(self, support: Any, name: str, mesh: Mesh, facets: Ints, slope_facets: Ints) -> None:
        gives_value, gives_slope = hasattr(support, "value"), hasattr(support, "slope")
        self.bcs = bcs = []
        if gives_value:
            self.facets = self.line_facets = facets
        clamped = slope_facets if gives_slope else facets[:0]
        for edges, has_slope in (clamped, gives_slope), (np.setdiff1d(self.facets, clamped), False):
            value = Field(f"{name}.value", support.value, mesh, facets=edges) if gives_value else None
            slope = Field(f"{name}.slope", support.slope, mesh, facets=edges) if has_slope else None
            if anywhere(mesh.comm, len(edges)):
                bcs.append(BoundaryCondition(edges, value, slope))


class RestingEdges(SupportTerm):
    """The bound u ≥ ``height`` on ``facets``."""

    def __init__(self, support: Resting, name: str, mesh: Mesh, facets: Ints) -> None:
        self.facets = self.line_facets = facets
        self.height = Field(f"{name}.value", support.value, mesh, facets=facets)
        self.fields = [self.height]


class ElasticEdges(SupportTerm):
    """½∫k u² on ``spring_facets`` and ½∫c (∂ₙu)² on ``slope_facets``. An inner line takes the mean slope."""

    def __init__(
        self, support: ElasticSupport, name: str, mesh: Mesh, spring_facets: Ints, slope_facets: Ints
    ) -> None:
        self._normal, self.line_facets = ufl.FacetNormal(mesh), spring_facets
        self._stiffness, self._rotational = (
            Field(f"{name}.stiffness", support.stiffness, mesh, NOT_NEGATIVE, spring_facets),
            Field(f"{name}.rotational", support.rotational, mesh, NOT_NEGATIVE, slope_facets),
        )
        self._cap = cap = np.array(np.inf)
        self.fields = self._stiffness, self._rotational.mapped(lambda values: np.minimum(values, cap))
        # DOLFINx allows one set of tags in a form. Each coefficient vanishes off its own edges.
        self._integral, self._slope_facets = (
            EdgeIntegral(mesh, np.union1d(spring_facets, slope_facets)),
            slope_facets,
        )
        self._k, self._c = (field.in_form(_SPRING_DEGREE) for field in self.fields)

    def limit_springs(self, stiffness: float, size: float) -> None:
        self._cap[()] = _STIFFEST_HINGE * stiffness / size

    def bilinear_form(self, u: Expr, v: ufl.Argument) -> ufl.Form | None:
        form = ufl.Form([])
        if not self._stiffness.is_zero:
            form += self._integral(self._k * u * v)
        if not self._rotational.is_zero:
            slopes = [ufl.dot(ufl.grad(w), self._normal) for w in (u, v)]
            across = [(slope("+") - slope("-")) / 2 for slope in slopes]
            form += self._integral(self._c * slopes[0] * slopes[1], ufl.avg(self._c) * across[0] * across[1])
        return None if form.empty() else form

    def spring_forces(self, u: fem.Function, space: fem.FunctionSpace) -> Floats | None:
        form = self._integral(-self._k * u * ufl.TestFunction(space))
        return None if self._stiffness.is_zero or form.empty() else fem.assemble_vector(fem.form(form)).array

    def edge_moment(self, u: fem.Function) -> EdgeMomentDensity | None:
        if self._rotational.is_zero:
            return None
        return EdgeMomentDensity(self._slope_facets, self._c * ufl.dot(ufl.grad(u), self._normal))


def simply_supported_boundary(mesh: Mesh) -> RigidEdges:
    """u = 0 on the whole boundary."""
    facets = np.flatnonzero(boundary_facets(mesh)).astype(np.int32)
    return RigidEdges(SimplySupported(), "the boundary", mesh, facets, facets)


class RigidPoints(SupportTerm):
    """The constraints u(point) = value."""

    points: PointSet
    is_rigid = True

    def __init__(self, name: str, points: PointSet, value: _AtPoints) -> None:
        self.name, self.points, self._value = name, points, value
        self.pins, self.force_points = points, points.x

    def values(self) -> Floats:
        """One for each point, on every rank."""
        return self._value()

    def why_unresolved(self) -> str | None:
        return _why_locked(self.name, self.points)


class PointSprings(SupportTerm):
    """½Σ k (u(point) − value)². Where cells meet at a point, each has an equal share of its spring."""

    points: PointSet

    def __init__(self, points: PointSet, value: _AtPoints, stiffness: _AtPoints) -> None:
        self.points, self._value, self._stiffness = points, value, stiffness
        self._k, self._height = np.zeros((2, len(points.x)))
        self._cap, self.force_points = np.inf, points.x

    def limit_springs(self, stiffness: float, size: float) -> None:
        self._cap = _STIFFEST_POINT * stiffness / size**2

    def refresh(self) -> None:
        self._k[:], self._height[:] = np.minimum(self._stiffness(), self._cap), self._value()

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

    def point_spring_forces(self, u: fem.Function) -> Floats:
        return self._k * (self._height - self.points.evaluate(u))


class OneSidedPoints(SupportTerm):
    """sign·(u(point) − value) ≥ 0, or springs that act only where that fails. It has no forms.

    Attributes:
        sign: That of its forces.
        heights, stiffness: The present data at each point. Rigid pins have no springs, so zero stiffness.
    """

    points: PointSet

    def __init__(
        self, name: str, points: PointSet, sign: int, value: _AtPoints, stiffness: _AtPoints | None
    ) -> None:
        self.name, self.points, self.sign, self._value, self._stiffness = name, points, sign, value, stiffness
        self.stiffness, self.heights = np.zeros((2, len(points.x)))
        self._cap, self.force_points, self.is_rigid = np.inf, points.x, stiffness is None

    def limit_springs(self, stiffness: float, size: float) -> None:
        self._cap = _STIFFEST_POINT * stiffness / size**2

    def refresh(self) -> None:
        self.heights[:] = self._value()
        if self._stiffness is not None:
            self.stiffness[:] = np.minimum(self._stiffness(), self._cap)

    def coefficient_arrays(self) -> list[Floats]:
        return [self.stiffness, self.heights]

    def why_unresolved(self) -> str | None:
        return _why_locked(self.name, self.points) if self.is_rigid else None


def point_term(support: PointSupport, name: str, mesh: Mesh) -> SupportTerm:
    only = support.only
    is_known = only is None or (isinstance(only, str) and only in _SIGNS)
    require(mesh.comm, is_known, f'{name}.only must be None, "up" or "down", not {only!r}.')
    require(mesh.comm, only == mesh.comm.bcast(only), f"{name}.only must be the same on every rank.")
    x = checked_points(mesh.comm, f"{name}.points", support.points)
    points = PointSet(mesh, x, lambda _: f"{name} has a point")
    value, stiffness = _reader(f"{name}.value", support.value, points, mesh, FINITE), None
    if support.stiffness is not None:
        stiffness = _reader(f"{name}.stiffness", support.stiffness, points, mesh, NOT_NEGATIVE)
    if only is not None:
        return OneSidedPoints(name, points, _SIGNS[only], value, stiffness)
    return RigidPoints(name, points, value) if stiffness is None else PointSprings(points, value, stiffness)


def _why_locked(name: str, points: PointSet) -> str | None:
    if not anywhere(points.mesh.comm, np.bincount(points.cells) > len(reference_corners(points.mesh))):
        return None
    return (
        f"{name} has more points in one cell than the cell has corners. They lock it, so the plate is too "
        "stiff there. Refine the mesh, or use adapt()."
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


class SpringLimits(Term):
    """Caps rotational and point springs, which users set to 1e20 to mean rigid. It follows the law's data.

    Such a spring couples several dofs, and would drown the plate's own stiffness there in rounding.
    """

    def __init__(self, mesh: Mesh, law: Bending, springs: Sequence[SupportTerm]) -> None:
        self._mesh, self._springs = mesh, springs
        rigidities = law.coefficients[: 1 if law.is_isotropic else 2] if springs else ()
        self._rigidities = [Field(law.name, each, mesh) for each in rigidities]

    def refresh(self) -> None:
        if self._springs:
            size = max(self._mesh.comm.allgather(self._mesh.h(2, owned_cells(self._mesh)).max(initial=0)))
            greatest = max(samples.max(initial=0.0) for samples in joint_samples(self._rigidities))
            stiffness = max(self._mesh.comm.allgather(greatest))
            for term in self._springs:
                term.limit_springs(stiffness, size)
