"""The forces that supports exert."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.assembly.discretisation import Discretisation
from dolfinx_vi4.assembly.nodal import NodalUnknowns
from dolfinx_vi4.data.point_sets import PointSet
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.mesh.cells import entities_of_cells, reference_corners
from dolfinx_vi4.mesh.topology import entity_mask, vertices_of
from dolfinx_vi4.model.support_terms import SupportTerm
from dolfinx_vi4.parallel.halo import reduce_over_ghosts
from dolfinx_vi4.system.unknowns import Unknowns


class SupportForces(NamedTuple):
    """The force on each vertex, that of each support, and that at each point of the point supports."""

    on_vertices: fem.Function
    totals: Floats
    at_points: Floats


class Reactions:
    """The supports' forces, for each vertex and for each support. Every method is collective.

    The force at a node with a given value is a(u, φ) − L(φ), for the element's basis function φ of that
    value. These functions add up to 1, so the forces balance the loads. The hat functions share a force
    between the vertices round it.

    Args:
        whole: The element's space with no supports.
        space: The piecewise linear space.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        supports: Sequence[SupportTerm],
        whole: Subspace,
        space: fem.FunctionSpace,
    ) -> None:
        self._discretisation, self._supports, self._whole = discretisation, supports, whole
        self._space = space
        unknowns = whole.unknowns
        self._nodes = NodalUnknowns(whole, space, all_nodes=True)
        self._vertex_nodes = NodalUnknowns(whole, space, all_nodes=False)
        given = [bc.facets for bc in discretisation.bcs if bc.value is not None]
        self._is_given = _on_edges(unknowns, np.concatenate([np.zeros(0, np.int32), *given]))
        self._members = [
            np.flatnonzero(_on_edges(unknowns, each.facets) | _at_pins(unknowns, each)) for each in supports
        ]
        # How many supports along edges, and how many at points, meet at each unknown.
        self._edges, self._pins = np.zeros((2, len(unknowns)))
        for support, members in zip(supports, self._members, strict=True):
            (self._edges if support.pins is None else self._pins)[members] += 1

    def of(
        self,
        u: fem.Function,
        near_supports: Floats,
        resting: Floats,
        one_sided: Mapping[Any, Floats],
    ) -> SupportForces:
        """The forces of a solution's supports.

        Args:
            near_supports: a(u, φ) − L(φ) for the carrier's dofs near the supports, less the forces at
                one-sided points.
            resting: The forces of ``Resting`` supports, at the vertices or at the carrier's nodes.
            one_sided: The forces at the points of each one-sided support.
        """
        space, subspace, nodes = self._space, self._discretisation.subspace, self._nodes
        function, totals = fem.Function(space), np.zeros(len(self._supports))
        comm, values = space.mesh.comm, function.x.array
        on_carrier = np.zeros(subspace.carrier.dofmap.index_map.size_local)
        on_carrier[self._discretisation.near_supports] = near_supports
        at_pins, on_carrier = subspace.point_forces(on_carrier)
        forces = self._whole.restrict(on_carrier)
        bounded = self._vertex_nodes if subspace.enforce == "vertices" else nodes
        forces = np.where(self._is_given, forces, bounded.on_unknowns(resting, 0.0))
        on_vertices = nodes.to_vertices(nodes.on_dofs(forces))
        # A point support on a supported edge shares its vertex's whole force, and not just that node's.
        for_pins = self._vertex_nodes.on_unknowns(on_vertices, 0.0) / np.maximum(self._edges + self._pins, 1)
        for_pins[self._edges == 0] = 0
        for_edges = (forces - self._pins * for_pins) / np.maximum(self._edges, 1)
        at_points = [np.zeros(0)]
        for index, (support, members) in enumerate(zip(self._supports, self._members, strict=True)):
            if support.points is None:
                own, total = support.spring_forces(u, space), for_edges[members].sum()
                if own is not None:
                    values += own
                    total += own.sum()
                totals[index] = comm.allreduce(total)
                continue
            own = at_pins.pop(0) if support.pins else one_sided.get(support, support.point_spring_forces(u))
            assert own is not None
            values += support.points.spread(space, own)
            if support.pins is not None:
                own = own + self._shared_at_vertices(support.pins, for_pins)
            at_points.append(own)
            totals[index] = own.sum()
        reduce_over_ghosts(comm, space.dofmap.index_map, values, MPI.SUM)
        values += on_vertices
        return SupportForces(function, totals, np.concatenate(at_points))

    def _shared_at_vertices(self, points: PointSet, forces: Floats) -> Floats:
        """The ``forces`` on the unknowns of vertices, each shared by the points that stand there."""
        space, nodes = self._space, self._vertex_nodes
        pairs, corners = np.nonzero(_is_at_corner(points))
        dofs, rows = space.dofmap.list[points.cells[pairs], corners], points.rows[pairs]
        counts = np.bincount(dofs, points.shares[pairs], nodes.size).astype(float)
        reduce_over_ghosts(space.mesh.comm, space.dofmap.index_map, counts, MPI.SUM)
        shares = nodes.to_vertices(nodes.on_dofs(forces))[dofs] * points.shares[pairs] / counts[dofs]
        return space.mesh.comm.allreduce(np.bincount(rows, shares, len(points.x)).astype(float))


def _on_edges(unknowns: Unknowns, facets: Ints) -> Mask:
    """The unknowns that are values on these edges or at their ends."""
    mesh = unknowns.mesh
    on_closure = _among(unknowns, 0, vertices_of(mesh, facets)) | _among(
        unknowns, 1, entity_mask(mesh, 1, facets)
    )
    return on_closure & (unknowns.functionals[:, 0] != 0)


def _at_pins(unknowns: Unknowns, support: SupportTerm) -> Mask:
    """The values at the vertices where a rigid point support stands."""
    if support.pins is None:
        return np.zeros(len(unknowns), bool)
    mesh, points = unknowns.mesh, support.pins
    vertices = entity_mask(mesh, 0, entities_of_cells(mesh, 0)[points.cells][_is_at_corner(points)])
    return _among(unknowns, 0, vertices) & unknowns.is_vertex_value


def _is_at_corner(points: PointSet) -> Mask:
    """For each pair of a point and a cell, and each corner of that."""
    return np.abs(points.reference[:, None] - reference_corners(points.mesh)).max(axis=2) < 1e-9


def _among(unknowns: Unknowns, dimension: int, entities: Mask) -> Mask:
    chosen = unknowns.entity_dimensions == dimension
    chosen[chosen] = entities[unknowns.entities[chosen]]
    return chosen
