"""A tensionless foundation, as a one-sided spring at each node."""

from dataclasses import replace

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.assembly.nodal import NodalUnknowns
from dolfinx_vi4.data.fields import Field, function_with
from dolfinx_vi4.elements.point_unknowns import PointUnknowns
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.mesh.cells import batches, determinants, is_affine, jacobians, owned_cells, reference_corners
from dolfinx_vi4.model.foundations import Foundation
from dolfinx_vi4.parallel.collective import dot
from dolfinx_vi4.parallel.halo import reduce_over_ghosts
from dolfinx_vi4.system.linked_springs import LinkedSprings
from dolfinx_vi4.system.nonlinear import OneSidedSprings
from dolfinx_vi4.system.system import System

# The modulus is sampled this fraction of the way from a node to the cell's centre, so that it may jump.
_INSET = 1e-6


class LumpedFoundation:
    """The energy ½∫k max(level − u, 0)², by a quadrature rule on the nodes. Every method is collective.

    The nodes are all of a Lagrange element's, or the vertices for an element with derivatives as unknowns.
    """

    def __init__(self, foundation: Foundation, subspace: Subspace, vertex_space: fem.FunctionSpace) -> None:
        self._foundation, self._carrier, self._mesh = foundation, subspace.carrier, vertex_space.mesh
        self.nodes = nodes = NodalUnknowns(subspace, vertex_space, all_nodes=True)
        cell, count = self._mesh.basix_cell(), len(nodes.points)
        is_uniform = nodes.bernstein is not None
        self._weights = (
            np.full(count, basix.cell.volume(cell) / count) if is_uniform else _nodal_weights(nodes.space)
        )
        self._stiffness, self._level = np.zeros((2, nodes.size))

    def added_to(self, system: System, lift: Floats, points: PointUnknowns | None) -> System:
        """The system with the springs of the present data. ``points`` is the subspace, if it is such."""
        nodes = self.nodes
        self._stiffness, self._level = self._lumped_modulus(), nodes.coefficients(self._foundation.level)
        self._stiffness[nodes.eliminated] = 0
        given = function_with(self._carrier, lift)
        depth = self._depth(given)[nodes.fixed]
        under_supports = 0.5 * dot(self._mesh.comm, self._stiffness[nodes.fixed] * depth, depth)
        stiffness, level = nodes.on_unknowns(self._stiffness, 0.0), nodes.on_unknowns(self._level, 0.0)
        nonlinear = system.nonlinear
        if points is not None and points.is_displaced.any():
            # A node that has given its unknown to a point nearby keeps its spring.
            displaced = points.at_sites(stiffness) * points.is_displaced
            heights = points.at_sites(level - points.base.sample(given))
            springs = OneSidedSprings(MPI.COMM_SELF, displaced, heights)
            nonlinear += (LinkedSprings(system.comm, springs, points.replaced(), points.placement()),)
            stiffness = points.with_sites(stiffness, points.at_sites(stiffness) - displaced)
        nonlinear += (OneSidedSprings(system.comm, stiffness, level),)
        return replace(system, nonlinear=nonlinear, energy_at_zero=system.energy_at_zero + under_supports)

    def forces_on(self, u: fem.Function) -> Floats:
        """The force of each node's spring on the solution u of the latest system."""
        return self._stiffness * self._depth(u)

    def _depth(self, u: fem.Function) -> Floats:
        return np.maximum(self._level - self.nodes.coefficients(Field("u", u, self._mesh)), 0)

    def _lumped_modulus(self) -> Floats:
        mesh, dofmap, points = self._mesh, self.nodes.space.dofmap, self.nodes.points
        inside = points + _INSET * (reference_corners(mesh).mean(axis=0) - points)
        stiffness = np.zeros(self.nodes.size)
        for cells in batches(mesh.comm, owned_cells(mesh)):
            area = np.abs(determinants(jacobians(mesh, points[:1] if is_affine(mesh) else points, cells)))
            terms = self._foundation.modulus.sample(inside, cells) * area * self._weights
            np.add.at(stiffness, dofmap.list[cells].ravel(), terms.ravel())
        reduce_over_ghosts(mesh.comm, dofmap.index_map, stiffness, MPI.SUM)
        return stiffness


def _nodal_weights(space: fem.FunctionSpace) -> Floats:
    """Symmetric weights on a cell's nodes, none negative, and exact to the highest possible degree."""
    element = space.element.basix_element
    cell, nodes = element.cell_type, element.points
    points, weights = basix.make_quadrature(cell, element.degree)
    exact = weights @ element.tabulate(0, points)[0, ..., 0]
    if exact.min() > -1e-12:
        return np.where(exact > 1e-12, exact, 0.0)
    from scipy.optimize import nnls  # slow to import, and needed only on triangles of degree 4, 6, …

    barycentric = np.sort(np.column_stack([nodes, 1 - nodes.sum(axis=1)])).round(9)
    orbit = np.unique(barycentric, axis=0, return_inverse=True)[1].ravel()
    members = np.eye(orbit.max() + 1)[orbit]
    for degree in range(element.degree - 1, -1, -1):
        polynomials = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, nodes)
        of_orbits, misfit = nnls(polynomials @ members, polynomials @ exact)
        if misfit < 1e-12:
            break
    return members @ of_orbits
