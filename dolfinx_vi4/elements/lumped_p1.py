"""The element of optimal control on any domain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.elements.element import Element, Scheme
from dolfinx_vi4.elements.lagrange import LagrangeSubspace
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.term import BoundaryCondition
from dolfinx_vi4.parallel.halo import local_size


@dataclass(frozen=True)
class LumpedP1(Element):
    """Linear (on boxes, multilinear) state and control for ``ControlProblem``, with a lumped mass.

    With K the matrix of the state equation, f its load and D the lumped mass matrix, the control is
    D⁻¹(Ky − f). The cost is then a quadratic in y alone, with the sparse Hessian βKᵀD⁻¹K + M. The state need
    not lie in H², so the domain may have re-entrant corners and holes, and the conductivity may jump.
    """

    @property
    def _scheme(self) -> Scheme:
        return _Linears()


class _Linears(Scheme):
    degree, has_hessians = 1, False

    def subspace(self, mesh: Mesh, bcs: Sequence[BoundaryCondition]) -> Subspace:
        carrier = fem.functionspace(mesh, ("Lagrange", 1))
        facet = mesh.topology.dim - 1
        given = [(bc.value, fem.locate_dofs_topological(carrier, facet, bc.facets)) for bc in bcs if bc.value]
        fixed = np.zeros(local_size(carrier.dofmap.index_map), bool)
        for _, dofs in given:
            fixed[dofs] = True
        zero = np.zeros(len(fixed))
        return LagrangeSubspace(
            carrier,
            fixed,
            np.zeros_like(fixed),
            lambda: sum((value.at_nodes(carrier) for value, _ in given if not value.is_zero), zero),
        )

    def energy(self, carrier: fem.FunctionSpace, law: Bending, bcs: Sequence[BoundaryCondition]) -> NoReturn:
        raise ValueError(
            "LumpedP1() is an element for ControlProblem only: linear functions have no curvature, so they "
            "cannot bend. For a plate use C0IP(), Morley(), Argyris() or BognerFoxSchmit()."
        )
