"""A tensionless foundation, as one-sided springs at the points of a quadrature rule.

Gauss points integrate u² exactly, so where the bed bears it is the bonded one. No rule on the nodes does, and
with one even a uniform load ripples the plate. But a cell has more Gauss points than unknowns. If their
springs are far stiffer than the cell, they lock it, and solvers stall. On that mesh such a bed is an
obstacle, so its stiffness moves to the nodes, where obstacles act too.
"""

from dataclasses import dataclass, replace

from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem, la

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.assembly.nodal import NodalUnknowns
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.mesh.cells import (
    basis_values,
    determinants,
    geometry_element,
    is_affine,
    jacobians,
    owned_cells,
)
from dolfinx_vi4.model.foundations import Foundation
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.parallel.lifetime import release_when_dropped
from dolfinx_vi4.parallel.products import distributed, multiply
from dolfinx_vi4.system.linked_springs import LinkedSprings, Links
from dolfinx_vi4.system.nonlinear import OneSidedSprings
from dolfinx_vi4.system.system import System

# Springs begin to lock a cell of degree p when k·area²/D is this times p².
_LOCKING = 200


class TensionlessBed:
    """The energy ½∫k max(level − u, 0)², under a plate of this ``stiffness``. Every method is collective."""

    def __init__(
        self, foundation: Foundation, stiffness: Field, subspace: Subspace, vertex_space: fem.FunctionSpace
    ) -> None:
        self._foundation, self._stiffness, self._mesh = foundation, stiffness, vertex_space.mesh
        self._nodes = nodes = NodalUnknowns(subspace, vertex_space, all_nodes=True)
        mesh, carrier = self._mesh, subspace.carrier
        degree, self._node_dofs = carrier.ufl_element().degree, nodes.space.dofmap.list[owned_cells(mesh)]
        is_curved = geometry_element(mesh).degree > 1
        points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * degree + 2 * is_curved)
        self._points = points
        jacobian = jacobians(mesh, points[:1] if is_affine(mesh) else points, owned_cells(mesh))
        self._areas, self._locking = np.abs(determinants(jacobian)) * weights, _LOCKING * degree**2

        values, nodal = _Table.at(carrier, points), _Table.at(nodes.space, points)
        at_nodes = _Table.at(carrier, nodes.space.element.interpolation_points)
        if nodes.bernstein is not None:
            nodal = replace(nodal, rows=nodal.rows @ nodes.bernstein.to_values)
            at_nodes = replace(at_nodes, rows=nodes.bernstein.to_coefficients)
        squares = None if subspace.dofs is not None else _squares_of_derivatives(subspace)
        if squares is not None:
            release_when_dropped(self, mesh, squares.destroy)
        hats, identity = _Table.at(vertex_space, points), replace(nodal, rows=np.eye(len(nodes.points)))
        self._gauss = _Rule(subspace, nodes, values, hats, nodal.lumping(), squares)
        self._nodal = _Rule(subspace, nodes, at_nodes, _Table.at(vertex_space, nodes.points), identity, None)
        self._springs: list[tuple[_Rule, Floats, Floats]] = []

    def added_to(self, system: System, lift: Floats) -> System:
        """The system with the springs of the present data."""
        comm, (modulus, level) = system.comm, self._foundation.at(self._points)
        stiffness, heights = modulus * self._areas, self._nodes.coefficients(self._foundation.level)
        ratios = stiffness.sum(axis=1) * self._areas.sum(axis=1) / self._stiffness.at_centres()
        kept = 1 / np.maximum(ratios / self._locking, 1)[:, None] ** 4
        self._springs = [(self._gauss, (kept * stiffness).ravel(), level.ravel())]
        if anywhere(comm, kept < 1):
            moved = (1 - kept) * stiffness @ self._gauss.shares.rows
            self._springs.append((self._nodal, moved.ravel(), heights[self._node_dofs].ravel()))
        energies, floor = list(system.nonlinear), self._nodes.on_unknowns(heights, -np.inf)
        for rule, stiffness, level in self._springs:
            springs = OneSidedSprings(comm, stiffness, level - rule.values.apply(lift))
            lumped = OneSidedSprings(comm, rule.lumped(stiffness), floor)
            energies.append(LinkedSprings(springs, rule, lumped))
        return replace(system, nonlinear=tuple(energies))

    def forces_on(self, u: fem.Function) -> tuple[Floats, Floats]:
        """For a solution of the latest system, its work in each owned function of the carrier, and hat."""
        works = []
        for rule, stiffness, level in self._springs:
            forces = stiffness * np.maximum(level - rule.values.apply(u.x.array), 0)
            works.append((rule.values.transposed(forces), rule.hats.transposed(forces)))
        on_carrier, on_vertices = (np.sum(each, axis=0) for each in zip(*works, strict=True))
        return on_carrier, on_vertices


@dataclass(frozen=True, eq=False)
class _Table:
    """A map from a space's owned dofs to the same few numbers in each owned cell. Products are collective.

    Attributes:
        rows: Its matrix in a cell.
        vector: Room for the dofs with their ghosts.
    """

    rows: Floats
    dofs: Ints
    vector: la.Vector

    @classmethod
    def at(cls, space: fem.FunctionSpace, points: Floats) -> "_Table":
        """To the values at reference points."""
        dofs = space.dofmap.list[: space.mesh.topology.index_map(2).size_local]
        return cls(basis_values(space.element.basix_element, points), dofs, la.vector(space.dofmap.index_map))

    def lumping(self) -> "_Table":
        """Whose transpose shares a point's stiffness among the nodes, as the squares of their functions."""
        return replace(self, rows=self.rows**2 / (self.rows**2).sum(axis=1, keepdims=True))

    def apply(self, coefficients: Floats) -> Floats:
        owned = self.vector.index_map.size_local
        self.vector.array[:owned] = coefficients[:owned]
        self.vector.scatter_forward()
        return (self.vector.array.take(self.dofs) @ self.rows.T).ravel()

    def transposed(self, values: Floats) -> Floats:
        by_cell, sums = values.reshape(-1, len(self.rows)) @ self.rows, self.vector.array
        sums[:] = np.bincount(self.dofs.ravel(), by_cell.ravel(), len(sums))
        self.vector.scatter_reverse(la.InsertMode.add)
        return sums[: self.vector.index_map.size_local].copy()


@dataclass(frozen=True, eq=False)
class _Rule(Links):
    """Springs at the same places in every cell.

    Attributes:
        values, hats: From the carrier and from the vertices to the springs' ends.
        shares: Those of the ``nodes`` in each spring.
        squares: From ``_squares_of_derivatives``, if derivatives move the springs.
    """

    subspace: Subspace
    nodes: NodalUnknowns
    values: _Table
    hats: _Table
    shares: _Table
    squares: PETSc.Mat | None

    def ends(self, x: Floats) -> Floats:
        return self.values.apply(self.subspace.extend(x))

    def spread(self, forces: Floats) -> Floats:
        return self.subspace.restrict(self.values.transposed(forces))

    def lumped(self, stiffness: Floats) -> Floats:
        diagonal = self.nodes.on_unknowns(self.shares.transposed(stiffness), 0.0)
        if self.squares is not None:
            diagonal += multiply(self.squares, self.values.lumping().transposed(stiffness), transposed=True)
        return diagonal


def _squares_of_derivatives(subspace: Subspace) -> PETSc.Mat:
    """A new matrix: the squares of the entries of T, in the columns of unknowns that are derivatives."""
    rows = subspace.extension_rows(np.arange(subspace.carrier.dofmap.index_map.size_local))
    squares = distributed(subspace.carrier.mesh.comm, rows * rows, len(subspace.unknowns))
    chosen = squares.createVecRight()
    chosen.array_w[:] = ~subspace.unknowns.is_vertex_value
    squares.diagonalScale(R=chosen)
    chosen.destroy()
    return squares
