"""Layers of bending that are too thin for a mesh to show.

Under a tension N, or on a bed of modulus k, bending dies out over a length ℓ, with 1/ℓ ≈ √(N/D) + (k/D)^¼. On
cells much wider than that, solutions of every degree are those of the membrane or the bed alone. They agree
with each other, and yet lack the layers in which the true moments are largest. What shows is a misfit on an
edge. A layer that removes a kink j has the squared energy norm Dj²/2ℓ per length, and one that removes a
moment m has ℓm²/2D. On an inner edge, each side removes half of the misfit.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.classes import Grad
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.elements.energy import BendingEnergy
from dolfinx_vi4.mesh.cell_sums import CellSums, cell_function
from dolfinx_vi4.mesh.cells import owned_cells, reference_corners
from dolfinx_vi4.model.fields import Field
from dolfinx_vi4.model.foundations import Foundation
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.results.user_integrals import UserIntegrals


class BoundaryLayers:
    """The layers of a plate with a bending ``energy`` among its ``terms``. Every method is collective.

    Attributes:
        stiffness, decay: D and 1/ℓ on each owned cell.
    """

    def __init__(self, space: fem.FunctionSpace, energy: BendingEnergy, terms: Sequence[Term]) -> None:
        self._mesh = mesh = space.mesh
        self._bending, self._terms = energy.bending, terms
        centre = reference_corners(mesh).mean(axis=0, keepdims=True)
        stiffness = Field("stiffness", self._bending.coefficients[0], mesh)
        self.stiffness = stiffness.sample(centre, owned_cells(mesh))[:, 0]
        modulus, tension = _lower_orders(space, [term for term in terms if term is not energy])
        self.decay = np.sqrt(tension / self.stiffness) + (modulus / self.stiffness) ** 0.25

    def missed_by(self, u: fem.Function) -> Floats:
        """For each owned cell, the squared energy norm of the layers that ``u`` lacks."""
        mesh = self._mesh
        # Polynomials of degree p have nodes about h/p² from an edge.
        is_thin = self.decay * mesh.h(2, owned_cells(mesh)) > u.ufl_element().degree ** 2 / 2
        if not anywhere(mesh.comm, is_thin):
            return np.zeros(len(is_thin))
        resistance = np.where(is_thin, self.stiffness * self.decay, np.nan)
        per_kink, per_moment = (
            cell_function(mesh, np.nan_to_num(each / 2)) for each in (resistance, 1 / resistance)
        )
        if UserIntegrals(self._terms, u.function_space).may_apply_moments:
            per_moment.x.array[:] = 0
        normal = ufl.FacetNormal(mesh)
        slope, moment = (
            ufl.dot(ufl.grad(u), normal),
            ufl.dot(self._bending.elastic_moment(u) * normal, normal),
        )
        kink, unbalanced = self._misfits_on_boundary(u, slope, moment)

        def layers(cell: ufl.Argument) -> ufl.Form:
            inside = ufl.avg(per_kink * cell) * ufl.avg(slope) ** 2
            inside += ufl.avg(per_moment * cell) * (ufl.jump(moment) / 2) ** 2
            return 2 * inside * ufl.dS + (per_kink * kink**2 + per_moment * unbalanced**2) * cell * ufl.ds

        return CellSums(mesh, layers)()

    def _misfits_on_boundary(self, u: fem.Function, slope: Expr, moment: Expr) -> tuple[Expr, Expr]:
        """The excess of the slope where that is given, and elsewhere the moment that nothing balances."""
        kink, may_turn = 0, 1
        for term in self._terms:
            for bc in term.bcs:
                if bc.slope is not None:
                    given = bc.slope.in_form(u.ufl_element().degree + 1)
                    bc.slope.refresh()
                    where = _indicator(self._mesh, bc.facets)
                    kink, may_turn = kink + where * (slope - given), may_turn - where
            if (applied := term.edge_moment(u)) is not None:
                moment += _indicator(self._mesh, applied.facets) * applied.density
        return kink, may_turn * moment


def _indicator(mesh: Mesh, facets: Ints) -> Expr:
    field = Field("1", lambda _: 1, mesh, facets=facets)
    coefficient = field.in_form(0)
    field.refresh()
    return coefficient


def _lower_orders(space: fem.FunctionSpace, terms: Sequence[Term]) -> Floats:
    """The mean k and the greater of the mean N_xx and N_yy in each owned cell, from the terms' own forms."""
    mesh, arguments = space.mesh, (ufl.TrialFunction(space), ufl.TestFunction(space))
    jet = fem.Constant(mesh, np.zeros(3))
    values = dict.fromkeys(arguments, jet[0])
    values |= {Grad(each): ufl.as_vector([jet[1], jet[2]]) for each in arguments}
    sums = np.zeros((3, len(owned_cells(mesh))))
    for term in terms:
        form = (
            term.bearing_form(*arguments) if isinstance(term, Foundation) else term.bilinear_form(*arguments)
        )
        integrals = () if form is None else form.integrals_by_type("cell")
        for integral in integrals:
            density = ufl.replace(expand_derivatives(integral.integrand()), values)
            if not isinstance(density, ufl.classes.Zero):
                energies = CellSums(mesh, lambda cell: ufl.Form([integral.reconstruct(density * cell)]))  # noqa: B023
                for row, jet.value in zip(sums, np.eye(3), strict=True):
                    row += energies()
    if not anywhere(mesh.comm, sums):
        return sums[:2]
    areas = CellSums(mesh, lambda cell: cell * ufl.dx)()
    return np.array([sums[0], sums[1:].max(axis=0)]).clip(min=0) / areas
