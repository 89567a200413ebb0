"""The bending of a plate, where a bed or a tension may hold nearly all of its energy.

Under a tension N, or on a bed of modulus k, bending dies out over a length ℓ, with 1/ℓ ≈ √(N/D) + (k/D)^¼. On
cells much wider than that, solutions of every degree are those of the membrane or the bed alone. They agree
with each other, and yet lack the layers in which the true moments are largest. What shows is a misfit on an
edge. A layer that removes a kink j has the squared energy norm Dj²/2ℓ per length, and one that removes a
moment m has ℓm²/2D. On an inner edge, each side removes half of the misfit.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.classes import Grad, Zero
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.elements.bending_energy import BendingEnergy
from dolfinx_vi4.mesh.cells import owned_cells
from dolfinx_vi4.mesh.measures import CellSums, cell_function, compiled, each_cell
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.parallel.collective import anywhere


class Flexure:
    """The bending ``energy`` among the ``terms`` of a plate. Every method is collective."""

    def __init__(self, space: fem.FunctionSpace, energy: BendingEnergy, terms: Sequence[Term]) -> None:
        self._space, self._mesh, self.bending = space, space.mesh, energy.bending
        self._terms, self._others = terms, [term for term in terms if term is not energy]

    @cached_property
    def is_whole_energy(self) -> bool:
        """Whether ``norm`` is the energy norm."""
        has_springs = any(term.cell_matrices(self._space) is not None for term in self._others)
        return self.bending.curvature is None and not self._other_forms and not has_springs

    def norm(self, u: fem.Function) -> float:
        """(∫M:C⁻¹M)^½ of the moments of u."""
        argument, form = self._square
        argument.x.array[:] = u.x.array
        return math.sqrt(abs(self._mesh.comm.allreduce(fem.assemble_scalar(form))))

    def decay(self) -> tuple[Floats, Floats]:
        """D and 1/ℓ on each owned cell."""
        stiffness = Field("stiffness", self.bending.coefficients[0], self._mesh).at_centres()
        jet, energies = self._lower_orders
        if not energies:
            return stiffness, np.zeros(len(stiffness))
        sums = []
        for unit in np.eye(3):
            jet.value = unit
            sums.append(np.sum([each() for each in energies], axis=0))
        modulus, *tensions = np.clip(sums, 0, None) / CellSums(each_cell(self._mesh) * ufl.dx)()
        return stiffness, np.sqrt(np.maximum(*tensions) / stiffness) + (modulus / stiffness) ** 0.25

    def missed_layers(self, u: fem.Function) -> Floats:
        """For each owned cell, the squared energy norm of the layers that ``u`` lacks."""
        mesh, (stiffness, decay) = self._mesh, self.decay()
        # Polynomials of degree p have nodes about h/p² from an edge.
        is_thin = decay * mesh.h(2, owned_cells(mesh)) > u.ufl_element().degree ** 2 / 2
        if not anywhere(mesh.comm, is_thin):
            return np.zeros(len(is_thin))
        resistance = np.where(is_thin, stiffness * decay, np.nan)
        per_kink, per_moment = (
            cell_function(mesh, np.nan_to_num(each / 2)) for each in (resistance, 1 / resistance)
        )
        if any(term.applies_moments for term in self._terms):
            per_moment.x.array[:] = 0
        normal = ufl.FacetNormal(mesh)
        slope, moment = (
            ufl.dot(ufl.grad(u), normal),
            ufl.dot(self.bending.elastic_moment(u) * normal, normal),
        )
        kink, unbalanced = self._misfits_on_boundary(u, slope, moment)

        cell = each_cell(mesh)
        inside = ufl.avg(per_kink * cell) * ufl.avg(slope) ** 2
        inside += ufl.avg(per_moment * cell) * (ufl.jump(moment) / 2) ** 2
        outside = (per_kink * kink**2 + per_moment * unbalanced**2) * cell
        return CellSums(2 * inside * ufl.dS + outside * ufl.ds)()

    @cached_property
    def _square(self) -> tuple[fem.Function, fem.Form]:
        u = fem.Function(self._space)
        curvature = ufl.grad(ufl.grad(u))
        if self.bending.curvature is not None:
            curvature -= self.bending.curvature
        return u, compiled(ufl.inner(self.bending.apply(curvature), curvature) * ufl.dx, self._mesh)

    @cached_property
    def _other_forms(self) -> list[ufl.Form]:
        u, v = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        return [form for term in self._others if (form := term.bearing_form(u, v)) is not None]

    @cached_property
    def _lower_orders(self) -> tuple[fem.Constant, list[CellSums]]:
        """A value and a gradient, and the other terms' energies for a function that has just those."""
        jet, energies = fem.Constant(self._mesh, np.zeros(3)), []
        for form in self._other_forms:
            values = dict.fromkeys(form.arguments(), jet[0])
            values |= {Grad(each): ufl.as_vector([jet[1], jet[2]]) for each in form.arguments()}
            for integral in form.integrals_by_type("cell"):
                density = ufl.replace(expand_derivatives(integral.integrand()), values)
                if not isinstance(density, Zero):
                    energies.append(
                        CellSums(ufl.Form([integral.reconstruct(density * each_cell(self._mesh))]))
                    )
        return jet, energies

    def _misfits_on_boundary(self, u: fem.Function, slope: Expr, moment: Expr) -> tuple[Expr, Expr]:
        """The excess of the slope where that is given, and elsewhere the moment that nothing balances."""
        kink, may_turn = 0, 1
        for term in self._terms:
            for bc in term.bcs:
                if bc.slope is not None:
                    given = 0 if bc.slope.is_zero else bc.slope.in_form(u.ufl_element().degree + 1)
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
