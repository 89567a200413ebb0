"""The points at which a plate's exact moments are infinite, or too abrupt for any mesh.

Corners, changes of support and point forces follow from the data. Contact at a point shows in the solution.
Every function is collective, and reads only the coefficients of the latest solve.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_indices
from ufl.classes import ReferenceNormal

from dolfinx_vi4.arrays import EPSILON, Floats, Ints, Mask
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.data.point_sets import PointSet
from dolfinx_vi4.mesh.cells import (
    cell_nodes,
    edge_ends,
    entities_of_cells,
    facet_normals,
    geometry_element,
    jacobians,
    owned_cells,
    reference_corners,
)
from dolfinx_vi4.mesh.outline import STRAIGHT
from dolfinx_vi4.mesh.topology import boundary_facets
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.parallel.halo import local_size, reduce_over_ghosts
from dolfinx_vi4.results.wedges import Ray, Sector, Tip, tip_of

#: The radius of the disc about a singular point in which no accuracy is promised, over the plate's diameter.
DISC = 0.01

# The bits that describe an edge. One with any of them is a line.
_VALUE, _SLOPE, _BOUNDARY, _JUMP, _MOMENT = 1, 2, 4, 8, 16
# A smaller jump of the material, over its size, is a step of a staircase that stands for a smooth one.
_LEAST_JUMP = 0.25
# Where a jump of the material turns a corner inside the plate, λ is taken to be this. There may be thousands.
_INCLUSION = Tip(0.5, False)
# Cells of degree p follow a curve with kinks of up to this to the power p, in radians.
_KINK = 0.2
# Contact is at a point if this share of the force in its disc lies within this share of the radius.
_MOST_OF_IT, _CORE = 0.8, 0.25
# The least share of all contact forces that such a vertex carries.
_LEAST_CONTACT = 2e-3
# A force below this share of the largest is none.
_NO_FORCE = 1e-9
# The same for an applied moment or a stress-free curvature at a vertex, beside those at its neighbours.
_TRACE = 1e-2


class SingularPoints(NamedTuple):
    """The same on every rank.

    Attributes:
        points: Shape (n, 2).
        exponents: The moments at a distance r from each vary as r^(λ−1), with this λ. It is 1 for ln r.
        causes: What each is, in a few words.
        radius: That of their discs.
    """

    points: Floats
    exponents: Floats
    causes: tuple[str, ...]
    radius: float

    def chosen(self, which: Mask) -> "SingularPoints":
        causes = tuple(self.causes[k] for k in np.flatnonzero(which))
        return SingularPoints(self.points[which], self.exponents[which], causes, self.radius)

    def plus(self, points: Floats, cause: str, exponent: float = 1.0) -> "SingularPoints":
        """With those of the points that it lacks."""
        result = self
        for point in points:
            if not (np.hypot(*(result.points - point).T) <= 1e-6 * self.radius).any():
                more = np.vstack([result.points, point]), np.append(result.exponents, exponent)
                result = SingularPoints(*more, (*result.causes, cause), self.radius)
        return result

    def nearest(self, x: Floats) -> tuple[Floats, Ints]:
        """For points (…, 2), the distance to the nearest singular point, and its index."""
        if not len(self.points):
            return np.full(x.shape[:-1], np.inf), np.zeros(x.shape[:-1], int)
        from scipy.spatial import KDTree  # slow to import, and most plates do without it

        return KDTree(self.points).query(x)


class PointForces(NamedTuple):
    """The ``values`` of forces at ``points``, and the ``cause`` that names them."""

    points: PointSet
    values: Floats
    cause: str


def singular_points(
    terms: Sequence[Term], law: Bending, u: fem.Function, forces: Sequence[PointForces], contact: fem.Function
) -> SingularPoints:
    """Those of a solution ``u``, given the force of obstacles and resting edges on each vertex."""
    mesh = u.function_space.mesh
    radius, fans = DISC * diameter_of(mesh), _Fans(terms, law, u)
    places, tips, causes = fans.tips()
    exponents = np.array([tip.exponent for tip in tips])
    corners = SingularPoints(places, exponents, causes, radius)
    found = corners.chosen(np.isfinite(exponents))
    harmless = corners.chosen(np.array([tip.takes_force for tip in tips], bool))

    net = contact.x.array.copy()
    spread = sum((each.points.spread(contact.function_space, each.values) for each in forces), 0 * net)
    reduce_over_ghosts(mesh.comm, contact.function_space.dofmap.index_map, spread, MPI.SUM)
    for points, cause in [
        *_unbalanced(forces, contact, fans),
        (_point_contacts(contact, net + spread, radius), "contact at a point"),
    ]:
        points = points[harmless.nearest(points)[0] > 1e-4 * radius]
        # ln r outweighs moments that are merely abrupt.
        is_abrupt = found.exponents > 1
        if is_abrupt.any() and len(points):
            gaps = np.linalg.norm(found.points[:, None] - points, axis=2).min(axis=1)
            found = found.chosen(~is_abrupt | (gaps > 1e-4 * radius))
        found = found.plus(points, cause)
    return found


def diameter_of(mesh: Mesh) -> float:
    """The greatest distance between two points of the plate, to 0.1%."""
    x, angles = mesh.geometry.x[:, :2], np.linspace(0, np.pi, 36, endpoint=False)
    extents = np.empty((2, len(angles)))
    for k, angle in enumerate(angles):
        along = x @ [np.cos(angle), np.sin(angle)]
        extents[:, k] = along.max(initial=-np.inf), -along.min(initial=np.inf)
    mesh.comm.Allreduce(MPI.IN_PLACE, extents, MPI.MAX)
    return float(extents.sum(axis=0).max())


def _unbalanced(
    forces: Sequence[PointForces], contact: fem.Function, fans: "_Fans"
) -> Iterator[tuple[Floats, str]]:
    """The points whose force bends the plate, and does not go straight into a support or an obstacle."""
    if not forces:
        return
    places = np.vstack([each.points.x for each in forces])
    values = np.concatenate([each.values for each in forces])
    which = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    totals = np.bincount(which, values)[which]
    ends = np.cumsum([len(each.values) for each in forces])
    for (points, _, cause), total in zip(forces, np.split(totals, ends[:-1]), strict=True):
        beneath = contact.x.array[contact.function_space.dofmap.list[points.cells]]
        carried = np.bincount(points.rows, points.shares * beneath.sum(axis=1), len(total))
        is_carried = -np.sign(total) * points.mesh.comm.allreduce(carried) > _MOST_OF_IT * np.abs(total)
        is_force = np.abs(total) > _NO_FORCE * np.abs(values).max()
        yield points.x[is_force & ~is_carried & ~fans.are_held(points)], cause


def _point_contacts(contact: fem.Function, net: Floats, radius: float) -> Floats:
    """The vertices at which contact is far more concentrated than a line of it would be on these cells.

    ``net`` includes the point forces, which contact may only be carrying.
    """
    space, mesh = contact.function_space, contact.function_space.mesh
    comm, index_map, cells = mesh.comm, space.dofmap.index_map, owned_cells(mesh)
    own = np.abs(contact.x.array[: index_map.size_local])
    if not (total := comm.allreduce(own.sum())):
        return np.zeros((0, 2))
    sizes = np.zeros(local_size(index_map))
    np.maximum.at(sizes, space.dofmap.list[cells], mesh.h(2, cells)[:, None])
    reduce_over_ghosts(comm, index_map, sizes, MPI.MAX)
    touching = np.flatnonzero(own)
    x, forces = space.tabulate_dof_coordinates()[touching, :2], net[touching]
    is_strong = (own[touching] >= _LEAST_CONTACT * total) & (sizes[touching] <= _CORE * radius)
    candidates = np.vstack(comm.allgather(np.column_stack([x, own[touching]])[is_strong]))
    found = np.zeros((0, 2))
    for *point, strength in candidates[np.argsort(-candidates[:, 2])]:
        if (np.hypot(*(found - point).T) > radius).all():
            distances = np.hypot(*(x - point).T)
            sums = [forces[distances <= _CORE * radius].sum(), np.abs(forces[distances <= radius]).sum()]
            core, disc = comm.allreduce(np.array(sums))
            if abs(core) >= _MOST_OF_IT * max(disc, strength):
                found = np.vstack([found, point])
    return found


class _Fans:
    """The cells round each vertex at which a line ends, turns, changes or meets another.

    A line is the boundary, a rigid support, or a jump of the material.
    """

    def __init__(self, terms: Sequence[Term], law: Bending, u: fem.Function) -> None:
        self._mesh = mesh = u.function_space.mesh
        self._law, cells = law, owned_cells(mesh)
        self._vertices, self._edges = (entities_of_cells(mesh, dimension)[cells] for dimension in (0, 1))
        tensor = ufl.zero(2, 2) if law.curvature is None else law.curvature
        curvature = [expand_indices(tensor[place]) for place in ((0, 0), (1, 1), (0, 1))]
        self._material = [Field(law.name, each, mesh) for each in (*law.coefficients, *curvature)]
        # A rotational spring's moment is one of lower order, and vanishes with the deflection.
        flat, self._normal = fem.Function(u.function_space), fem.Constant(mesh, np.zeros(2))
        self._moments = [
            Field(
                "moment",
                ufl.replace(each.density, {ReferenceNormal(mesh): self._normal}),
                mesh,
                facets=each.facets,
            )
            for term in terms
            if (each := term.edge_moment(flat)) is not None
        ]

        self._codes = codes = _BOUNDARY * boundary_facets(mesh)
        for bc in (bc for term in terms for bc in term.bcs):
            codes[bc.facets] |= _VALUE * (bc.value is not None) + _SLOPE * (bc.slope is not None)
        for index, moment in enumerate(self._moments):
            codes[moment.facets] += _MOMENT * (index + 1)
        codes[self._jumps(terms)] |= _JUMP
        degree = geometry_element(mesh).degree
        self._straight = STRAIGHT if degree == 1 else _KINK**degree

    def are_held(self, points: PointSet) -> Mask:
        """Whether each point lies on an edge with a given deflection."""
        start, end = reference_corners(self._mesh)[edge_ends(self._mesh).T]
        (dx, dy), (x, y) = (end - start).T, np.moveaxis(points.reference[:, None] - start, 2, 0)
        is_on = (np.abs(dx * y - dy * x) < 1e-9) & (self._codes[self._edges[points.cells]] & _VALUE > 0)
        return self._mesh.comm.allreduce(np.bincount(points.rows, is_on.any(axis=1), len(points.x))) > 0

    def tips(self) -> tuple[Floats, list[Tip], tuple[str, ...]]:
        """The vertices' places, in an order that the ranks do not affect; their tips; and their names."""
        mesh = self._mesh
        cells, corners = np.nonzero(self._special_vertices()[self._vertices])
        rays = np.array(
            [np.flatnonzero((edge_ends(mesh) == k).any(axis=1)) for k in range(len(edge_ends(mesh)))]
        )
        sides, tangents = rays[corners], self._tangents(cells)
        pairs = (
            np.arange(len(cells))[:, None],
            sides,
            (edge_ends(mesh)[sides, 1] == corners[:, None]).astype(int),
        )
        places = cell_nodes(mesh, cells)[:, np.arange(len(cells)), corners].T
        materials = self._materials(reference_corners(mesh), cells)
        materials[..., 9:] = self._without_traces(materials[..., 9:])
        columns = [
            mesh.topology.index_map(0).local_to_global(self._vertices[cells, corners]),
            places,
            tangents[pairs],
            self._codes[self._edges[cells[:, None], sides]],
            self._applied(cells)[pairs],
            materials[np.arange(len(cells)), corners],
        ]
        vertices, places, *columns = (np.concatenate(mesh.comm.allgather(each)) for each in columns)
        order = np.argsort(vertices, kind="stable")
        fans = np.split(order, np.flatnonzero(np.diff(vertices[order])) + 1) if len(order) else []
        fans.sort(key=lambda fan: tuple(places[fan[0]]))
        found = [self._tip(*(column[fan] for column in columns)) for fan in fans]
        first = np.array([fan[0] for fan in fans], int)
        return places[first], [tip for tip, _ in found], tuple(cause for _, cause in found)

    def _tip(self, tangents: Floats, codes: Ints, moments: Floats, materials: Floats) -> tuple[Tip, str]:
        """From a row for each cell at a vertex. Its two rays are the columns of all but the materials."""
        if not (codes & (_VALUE | _SLOPE | _BOUNDARY)).any():
            return _INCLUSION, "a corner of a material"
        openings = np.angle(tangents[:, 1] / tangents[:, 0])
        anticlockwise = np.where(openings[:, None] > 0, [0, 1], [1, 0])
        tangents, codes, moments = (
            np.take_along_axis(each, anticlockwise, 1) for each in (tangents, codes, moments)
        )
        starts = np.angle(tangents[:, 0])
        order = np.argsort(starts)
        # A boundary must come first, and else any line.
        order = np.roll(order, -np.argmax((codes[order, 0] > 0) + (codes[order, 0] & _BOUNDARY)))
        if not (codes & _JUMP).any():
            materials[:] = materials.mean(axis=0)

        # Equal wedges get equal numbers, so that each is solved once.
        stiffest = np.abs(materials[:, :9]).max()
        strongest = max(np.abs(moments).max(), stiffest * np.abs(materials[:, 9:]).max()) or 1
        materials = materials / np.repeat([stiffest, strongest / stiffest], [9, 3])
        sectors = []
        for cells in np.split(order, np.flatnonzero(codes[order, 0])[1:]):
            first, last = (
                Ray(
                    *(bool(codes[side] & bit) for bit in (_VALUE, _SLOPE, _BOUNDARY)),
                    moments[side] / strongest,
                )
                for side in ((cells[0], 0), (cells[-1], 1))
            )
            angles = np.round([starts[cells[0]], np.abs(openings[cells]).sum()], 9)
            material = materials[cells].mean(axis=0).round(14)
            sectors.append(Sector(*angles, first, last, tuple(material[:9]), tuple(material[9:])))
        is_straight = abs(np.abs(openings).sum() - np.pi) <= self._straight
        cause = "a change of the edge's conditions" if is_straight else "a corner"
        slack = max(self._straight / 2, STRAIGHT)
        return tip_of(tuple(sectors), slack), cause if (
            codes & _BOUNDARY
        ).any() else "an end or a turn of a support"

    def _special_vertices(self) -> Mask:
        """Those on a line, unless it is the only one there and goes straight through."""
        mesh, index_map = self._mesh, self._mesh.topology.index_map(0)
        cells = np.flatnonzero(self._codes[self._edges].any(axis=1))
        codes = self._codes[self._edges[cells]]
        rows, sides = np.nonzero(codes)
        codes, ends = codes[rows, sides, None], self._vertices[cells[rows, None], edge_ends(mesh)[sides]]
        nodes = cell_nodes(mesh, cells)
        remoteness = np.abs(nodes).max(axis=(0, 2)) / np.ptp(nodes, axis=2).max(axis=0)
        tangents = self._tangents(cells)[rows, sides]
        # An inner edge is seen from both sides.
        shares = np.where(codes & _BOUNDARY, 1, 0.5)
        parts = 1, tangents.real, tangents.imag, codes, codes**2, 64 * EPSILON * remoteness[rows, None]
        sums = np.zeros((local_size(index_map), len(parts)))
        for column, part in zip(sums.T, parts, strict=True):
            np.add.at(column, ends, shares * part)
        reduce_over_ghosts(mesh.comm, index_map, sums, MPI.SUM)
        count, x, y, total, squares, rounding = sums.T
        goes_through = (
            (count == 2) & (total**2 == 2 * squares) & (np.hypot(x, y) <= self._straight + rounding)
        )
        return (count > 0) & ~goes_through

    def _jumps(self, terms: Sequence[Term]) -> Mask:
        """The edges across which the material jumps. Where it does so inside cells, they show no shape."""
        mesh, comm, cells = self._mesh, self._mesh.comm, owned_cells(self._mesh)
        vertices, edges = mesh.topology.index_map(0), mesh.topology.index_map(1)
        if all(field.is_uniform for field in self._material):
            return np.zeros(local_size(edges), bool)
        values = self._materials(reference_corners(mesh)[edge_ends(mesh)].mean(axis=1), cells)
        ranges = np.full((local_size(edges), 2, values.shape[2]), -np.inf)
        np.maximum.at(ranges, self._edges, np.stack([values, -values], axis=2))
        reduce_over_ghosts(comm, edges, ranges, MPI.MAX)
        jumps, sizes = ranges.sum(axis=1), np.abs(ranges).max(axis=1)
        # A stress-free curvature may pass through zero, so its jumps are compared with its largest value.
        curvature = comm.allreduce(np.abs(values[..., 9:]).max(initial=0.0), MPI.MAX)
        is_jump = (jumps[:, :9].max(axis=1) > _LEAST_JUMP * sizes[:, :9].max(axis=1)) | (
            jumps[:, 9:].max(axis=1) > _LEAST_JUMP * curvature
        )
        blurred = np.zeros(local_size(vertices), np.int8)
        reduce_over_ghosts(comm, vertices, blurred, MPI.MAX)
        ends = np.zeros(local_size(edges), np.int8)
        ends[self._edges] = blurred[self._vertices[:, edge_ends(mesh)]].max(axis=2)
        reduce_over_ghosts(comm, edges, ends, MPI.MAX)
        return is_jump & (ends == 0)

    def _tangents(self, cells: Ints) -> Floats:
        """Unit complex numbers (cell, edge, end), which point along each edge from each of its ends."""
        corners, ends = reference_corners(self._mesh), edge_ends(self._mesh)
        slopes = jacobians(self._mesh, corners, cells)[..., ends]
        x, y = np.einsum("iacen,ena->icen", slopes, corners[ends[:, ::-1]] - corners[ends])
        return (x + 1j * y) / np.hypot(x, y)

    def _applied(self, cells: Ints) -> Floats:
        """The moments (cell, edge, end) on the edges that may rotate."""
        mesh, moments = self._mesh, np.zeros((*self._edges[cells].shape, 2))
        for field in self._moments:
            for edge, ends in enumerate(edge_ends(mesh)):
                self._normal.value = facet_normals(mesh)[edge]
                rows = np.flatnonzero(np.isin(self._edges[cells, edge], field.facets))
                moments[rows, edge] += field.sample(
                    reference_corners(mesh), cells[rows].astype(np.int32), edge
                )[:, ends]
        return self._without_traces(moments)

    def _without_traces(self, values: Floats) -> Floats:
        """A fit is not quite zero where its datum is."""
        largest = self._mesh.comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX)
        return np.where(np.abs(values) > _TRACE * largest, values, 0.0)

    def _materials(self, points: Floats, cells: Ints) -> Floats:
        """Indexed (cell, point, entry): the ``moduli`` of a ``Sector``, and then its ``curvature``."""
        *law, xx, yy, xy = (field.sample(points, cells.astype(np.int32)) for field in self._material)
        d11, d22, d12, d66, c, s, *skew = self._law.moduli(*law)
        d16, d26 = skew or (0 * c, 0 * c)
        own = np.array([[d11, d12, d16], [d12, d22, d26], [d16, d26, d66]])
        turn = np.array([[1 + c, 1 - c, s], [1 - c, 1 + c, -s], [-2 * s, 2 * s, 2 * c]]) / 2
        moduli = np.einsum("ki...,kl...,lj...->...ij", turn, own, turn).reshape(*c.shape, 9)
        return np.concatenate([moduli, np.stack([xx, yy, 2 * xy], axis=2)], axis=2)
