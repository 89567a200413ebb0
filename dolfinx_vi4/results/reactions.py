"""The forces that supports exert."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.elements.element import Subspace
from dolfinx_vi4.elements.lagrange import node_entities
from dolfinx_vi4.mesh.facets import entity_mask, vertices_of
from dolfinx_vi4.model.boundary_condition import BoundaryCondition
from dolfinx_vi4.parallel.ghosts import reduce_over_ghosts
from dolfinx_vi4.system.unknowns import Unknowns


class Reactions:
    """The force on a vertex is a(u, φ) − L(φ), for the element's version φ of that vertex's hat function.

    φ takes the hat's values where the element has values as unknowns, and its other unknowns are zero. These
    functions add up to 1, and meet the supports unless their vertex is on one: so the forces balance the
    loads and the contact force. Every method is collective.

    Args:
        whole: The element's space with no supports.
        space: The piecewise linear space of the result.
        near: The carrier's nodes for which ``fill`` is given forces.
    """

    def __init__(
        self, whole: Subspace, bcs: Sequence[BoundaryCondition], space: fem.FunctionSpace, near: Ints
    ) -> None:
        self._whole, self._near = whole, near
        self.function = fem.Function(space)
        mesh, unknowns = space.mesh, whole.unknowns
        facets = np.concatenate([bc.facets for bc in bcs])
        on_vertices, on_edges = (
            _among(unknowns, dimension, held)
            for dimension, held in enumerate([vertices_of(mesh, facets), entity_mask(mesh, 1, facets)])
        )
        node_of_vertex = np.argsort(node_entities(space)[1])
        ends = mesh.topology.connectivity(1, 0).array.reshape(-1, 2)[unknowns.entities[on_edges]]
        start, end = space.tabulate_dof_coordinates()[node_of_vertex[ends.T], :2]
        along = ((unknowns.points[on_edges] - start) * (end - start)).sum(axis=1) / ((end - start) ** 2).sum(
            axis=1
        )
        self._unknowns = np.concatenate([on_vertices, on_edges, on_edges])
        self._nodes = node_of_vertex[np.concatenate([unknowns.entities[on_vertices], *ends.T])]
        hats = np.concatenate([np.ones(len(on_vertices)), 1 - along, along])
        self._weights = hats * unknowns.functionals[self._unknowns, 0]

    def fill(self, forces_near: Floats) -> None:
        forces = np.zeros(self._whole.carrier.dofmap.index_map.size_local)
        forces[self._near] = forces_near
        values, space = self.function.x.array, self.function.function_space
        values[:] = 0
        np.add.at(values, self._nodes, self._weights * self._whole.restrict(forces)[self._unknowns])
        reduce_over_ghosts(space.mesh.comm, space.dofmap.index_map, values, MPI.SUM)


def _among(unknowns: Unknowns, dimension: int, entities: Mask) -> Ints:
    of_dimension = np.flatnonzero(unknowns.entity_dimensions == dimension)
    return of_dimension[entities[unknowns.entities[of_dimension]]]
