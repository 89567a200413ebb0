"""Loads, as users describe them and as terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.data.curves import Circle, Points, passes_over_hole
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.data.markers import Where
from dolfinx_vi4.data.point_sets import PointSet, checked_points
from dolfinx_vi4.data.quadrature import AreaIntegral
from dolfinx_vi4.data.sources import ASSUMED_DEGREE, Datum
from dolfinx_vi4.mesh.cells import basis_values, determinants, is_affine, jacobians
from dolfinx_vi4.mesh.clipping import crosses_itself, polygon_rule, polyline_rule, signed_area
from dolfinx_vi4.mesh.measures import EdgeIntegral
from dolfinx_vi4.mesh.topology import boundary_facets
from dolfinx_vi4.model.term import BoundaryCondition, EdgeMomentDensity, Functional, Term
from dolfinx_vi4.parallel.collective import anywhere, failing_together, require, warn

# The share of a patch's area that may miss a mesh of straight cells, and one of curved cells.
_OVERHANG = 1e-6, 1e-3


@dataclass(frozen=True, eq=False)
class LineLoad:
    """A force per length, such as the weight of a wall.

    Args:
        where: Edges, named as for a support, such as by a ``Circle`` that they follow. Or a polyline: a list
            of points ``(x, y)``, the same on every rank, which need not follow the mesh's edges.
        force: Positive in the direction of u.
    """

    where: Where | ArrayLike
    force: Datum


@dataclass(frozen=True, eq=False)
class EdgeMoment:
    """A bending moment per length on boundary edges.

    Args:
        where: Edges, named as for a support, such as by a ``Circle`` or a polyline that they follow.
        moment: The value that ``moments`` takes across the edge. A positive one bends the span of a simply
            supported plate as a positive load does.
    """

    where: Where
    moment: Datum


@dataclass(frozen=True, eq=False)
class PatchLoad:
    """A pressure on a polygon, such as the print of a wheel. It need not follow the mesh's edges.

    Args:
        polygon: Its corners ``(x, y)`` in order, the same on every rank. It must lie on the plate.
        pressure: Force per area, positive in the direction of u.
    """

    polygon: ArrayLike
    pressure: Datum


type Load = LineLoad | EdgeMoment | PatchLoad


class DistributedLoad(Term):
    """∫ density·v over some owned cells, or over the whole mesh. ``hint`` ends its warning."""

    def __init__(self, density: Field, cells: Ints | None = None, hint: str = "") -> None:
        self.density, self._cells, self._hint = density, cells, hint
        self.fields, self.pressures = [density] if cells is None else [], [density]
        self._integral: AreaIntegral | None = None

    def functional(self, space: fem.FunctionSpace) -> Functional | None:
        self._integral = None if self.density.is_zero else AreaIntegral(space, self.density, self._cells)
        return self._integral

    def why_unresolved(self) -> str | None:
        if self._integral is None or self._integral.why_unresolved is None:
            return None
        return f"{self._integral.why_unresolved} {self._hint}".rstrip()


class PolygonLoad(DistributedLoad):
    """∫ pressure·v over a polygon: whole cells inside it, and the parts of those that it cuts."""

    def __init__(self, load: PatchLoad, name: str, mesh: Mesh, degree: int) -> None:
        pressure = Field(f"{name}.pressure", load.pressure, mesh)
        self.force_points = polygon = _checked_polygon(mesh.comm, f"{name}.polygon", load.polygon)
        self._rule = rule = polygon_rule(mesh, polygon, _rule_degree(pressure, degree))
        super().__init__(pressure, rule.inside)
        self._own_force = 0.0
        points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * mesh.geometry.cmaps[0].degree)
        inside = np.abs(determinants(jacobians(mesh, points, rule.inside))) @ weights
        missed = 1 - mesh.comm.allreduce(inside.sum() + rule.weights.sum()) / signed_area(polygon)
        if missed > _OVERHANG[mesh.geometry.cmaps[0].degree > 1]:
            raise ValueError(
                f"{name}.polygon has {100 * missed:.3g}% of its area off the plate or over a hole, where the "
                "load would be lost. Move the polygon, or cut it to the plate's outline."
            )

    def functional(self, space: fem.FunctionSpace) -> Functional | None:
        if (inside := super().functional(space)) is None:
            return None
        _, cells, reference, weights = self._rule
        weighted_basis = weights[:, None] * basis_values(space.element.basix_element, reference)

        def assemble() -> Floats:
            vector, pressures = inside(), self.density.sample_at(reference, cells)
            np.add.at(vector, space.dofmap.list[cells], pressures[:, None] * weighted_basis)
            self._own_force = vector.sum()
            return vector

        return assemble

    def patch_force(self) -> float:
        return float(self.density.mesh.comm.allreduce(self._own_force))


class PolylineLoad(Term):
    """∫ force·v along a polyline."""

    def __init__(self, load: LineLoad, name: str, mesh: Mesh, degree: int) -> None:
        self._force = Field(f"{name}.force", load.force, mesh)
        vertices = _without_repeats(checked_points(mesh.comm, f"{name}.where", load.where, least=2))
        if len(vertices) < 2:
            raise ValueError(f"{name}.where has no length. Use point_loads for a force at one point.")
        _check_no_hole(name, mesh, vertices @ np.array([1, 1j]))
        self.line_segments = np.stack([vertices[:-1], vertices[1:]], axis=1)
        x, self._weights = polyline_rule(mesh, vertices, _rule_degree(self._force, degree))
        self._points = PointSet(mesh, x, lambda _: f"{name}.where has a point")

    def functional(self, space: fem.FunctionSpace) -> Functional:
        return lambda: self._points.spread(space, self._weights * self._points.values_of(self._force))


def _check_no_hole(name: str, mesh: Mesh, curve: Circle | Points) -> None:
    if passes_over_hole(mesh, curve):
        raise ValueError(
            f"{name}.where passes over a hole, where the load would be lost. Give a LineLoad for each part "
            "on the plate, as a polyline or by a marker function."
        )


class EdgeForce(Term):
    """∫ force·v along edges of the mesh."""

    def __init__(self, load: LineLoad, name: str, mesh: Mesh, facets: Ints, degree: int) -> None:
        if isinstance(load.where, Circle):
            _check_no_hole(name, mesh, load.where)
        self.line_facets, self._integral = facets, EdgeIntegral(mesh, facets)
        self.fields = [Field(f"{name}.force", load.force, mesh, facets=facets)]
        self._force = self.fields[0].in_form(degree + 1)

    def linear_form(self, v: ufl.Argument) -> ufl.Form:
        return self._integral(self._force * v)


class BoundaryMoment(Term):
    """−∫ moment·∂ₙv along boundary edges. Where the slope is given, the support takes the moment."""

    def __init__(
        self,
        load: EdgeMoment,
        name: str,
        mesh: Mesh,
        facets: Ints,
        degree: int,
        bcs: Sequence[BoundaryCondition],
    ) -> None:
        require(
            mesh.comm,
            boundary_facets(mesh)[facets].all(),
            f"{name}.where names edges inside the plate, which have no outward side to give a moment its "
            "sign. Name boundary edges only.",
        )
        for bc in bcs:
            facets = facets if bc.slope is None else np.setdiff1d(facets, bc.facets)
        if not anywhere(mesh.comm, len(facets)):
            warn(
                f"{name} has no effect: a support gives the slope on all its edges, and so takes the moment."
            )
        self._integral, self._normal = EdgeIntegral(mesh, facets), ufl.FacetNormal(mesh)
        self.fields = [Field(f"{name}.moment", load.moment, mesh, facets=facets)]
        self._moment = self.fields[0].in_form(degree + 1)

    def linear_form(self, v: ufl.Argument) -> ufl.Form | None:
        form = self._integral(-self._moment * ufl.dot(ufl.grad(v), self._normal))
        return None if form.empty() else form

    def edge_moment(self, u: fem.Function) -> EdgeMomentDensity:
        return EdgeMomentDensity(self._integral.facets, self._moment)


class PointLoads(Term):
    """Σ force·v(point)."""

    def __init__(self, mesh: Mesh, point_loads: Any) -> None:
        self.pairs, self._forces = _parsed(mesh, point_loads)
        self.force_points = x = np.array([point for point, _ in self.pairs]).reshape(-1, 2)
        self.points = PointSet(mesh, x, lambda index: f"point_loads[{index}] is") if len(x) else None

    def values(self) -> Floats:
        return np.array([force.value() for force in self._forces])

    def functional(self, space: fem.FunctionSpace) -> Functional | None:
        if (points := self.points) is None:
            return None
        return lambda: points.spread(space, self.values())


def _rule_degree(field: Field, degree: int) -> int:
    """For a datum times a basis function. On a quadrilateral, their degree in x and y is up to double."""
    total = degree + (ASSUMED_DEGREE if field.degree is None else field.degree)
    return total if is_affine(field.mesh) else min(2 * total + 2, 20)


def _without_repeats(points: Floats) -> Floats:
    return points[np.concatenate([[True], np.diff(points, axis=0).any(axis=1)])]


def _checked_polygon(comm: MPI.Comm, name: str, polygon: Any) -> Floats:
    """Its distinct corners, anticlockwise."""
    corners = _without_repeats(checked_points(comm, name, polygon, least=3))
    # A polygon that is closed by computing its first corner again may miss that by rounding.
    size = np.ptp(corners, axis=0).max()
    if np.abs(corners[-1] - corners[0]).max() <= 1e-12 * size:
        corners = corners[:-1]
    if crosses_itself(corners):
        raise ValueError(f"{name} crosses itself. List its corners in order round its outline.")
    if len(corners) < 3 or abs(signed_area(corners)) <= 1e-12 * size**2:
        raise ValueError(f"{name} has no area. Use LineLoad for a force along a line.")
    return corners if signed_area(corners) > 0 else corners[::-1]


def _parsed(mesh: Mesh, point_loads: Any) -> tuple[list[tuple[Floats, Any]], list[Field]]:
    with failing_together(mesh.comm):
        try:
            pairs = [(np.array(point, float), force) for point, force in point_loads]
        except (TypeError, ValueError):
            raise TypeError("point_loads must be a list of ((x, y), force), even if there is one.") from None
        for index, (point, _) in enumerate(pairs):
            if point.shape not in ((2,), (3,)) or not np.isfinite(point).all() or point[2:].any():
                raise ValueError(f"point_loads[{index}] must be at finite coordinates (x, y), not {point}.")
    x = np.array([point[:2] for point, _ in pairs]).reshape(-1, 2)
    same = np.array_equal(x, mesh.comm.bcast(x))
    require(
        mesh.comm, same, "point_loads differs between ranks. Give each the whole list: a load counts once."
    )
    forces = [Field(f"the force of point_loads[{k}]", force, mesh) for k, (_, force) in enumerate(pairs)]
    for force in forces:
        require(mesh.comm, force.is_uniform, f"{force.name} must be a number or a Constant.", TypeError)
    return [(point[:2], force) for point, force in pairs], forces
