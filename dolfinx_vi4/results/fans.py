"""The corners of a plate, as wedges. Every method is collective, and reads only the terms' coefficients."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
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

# The bits that describe an edge. One with any of them is a line.
_VALUE, _SLOPE, _BOUNDARY, _JUMP, _MOMENT = 1, 2, 4, 8, 16
# A smaller jump of the material, over its size, is a step of a staircase that stands for a smooth one.
_LEAST_JUMP = 0.25
# Where a jump of the material turns a corner inside the plate, λ is taken to be this. There may be thousands.
_INCLUSION = Tip(0.5, False)
# Cells of degree p follow a curve with kinks of up to this to the power p, in radians.
_KINK = 0.2
# An applied moment or a stress-free curvature below this share of those at the next vertices is none.
_TRACE = 1e-2


class Fans:
    """The cells round each vertex at which a line ends, turns, changes or meets another.

    A line is the boundary, a rigid support, or a jump of the material.
    """

    def __init__(self, terms: Sequence[Term], law: Bending, space: fem.FunctionSpace) -> None:
        self._mesh = mesh = space.mesh
        self._law, cells = law, owned_cells(mesh)
        self._vertices, self._edges = (entities_of_cells(mesh, dimension)[cells] for dimension in (0, 1))
        tensor = ufl.zero(2, 2) if law.curvature is None else law.curvature
        curvature = [expand_indices(tensor[place]) for place in ((0, 0), (1, 1), (0, 1))]
        self._material = [Field(law.name, each, mesh) for each in (*law.coefficients, *curvature)]
        # A rotational spring's moment is one of lower order, and vanishes with the deflection.
        flat, self._normal = fem.Function(space), fem.Constant(mesh, np.zeros(2))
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
        sides = np.arange(len(codes))[:, None], anticlockwise
        tangents, codes, moments = tangents[sides], codes[sides], moments[sides]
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
                _ray(codes[side], moments[side] / strongest) for side in ((cells[0], 0), (cells[-1], 1))
            )
            start, opening = np.round([starts[cells[0]], np.abs(openings[cells]).sum()], 9)
            material = materials[cells].mean(axis=0).round(14)
            sectors.append(Sector(start, opening, first, last, tuple(material[:9]), tuple(material[9:])))
        is_straight = abs(np.abs(openings).sum() - np.pi) <= self._straight
        cause = "a change of the edge's conditions" if is_straight else "a corner"
        slack = max(self._straight / 2, STRAIGHT)
        tip = tip_of(tuple(sectors), slack)
        tip = tip._replace(core=stiffest * tip.core, stiffness=stiffest * tip.stiffness)
        is_inside = not (codes & _BOUNDARY).any()
        return tip, "an end or a turn of a support" if is_inside else cause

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
        parts = (
            1,
            tangents.real,
            tangents.imag,
            codes,
            codes**2,
            4 * geometry_element(mesh).degree ** 2 * EPSILON * remoteness[rows, None],
        )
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
        for field in (field for term in terms for field in term.fields):
            blurred[self._vertices[field.averaged_cells()[cells]]] = 1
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
            assert field.facets is not None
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


def _ray(code: int, moment: float) -> Ray:
    return Ray(bool(code & _VALUE), bool(code & _SLOPE), bool(code & _BOUNDARY), moment)
