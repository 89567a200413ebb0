"""Distributed optimal control with bounds on the state."""

from collections.abc import Mapping

import ufl
from dolfinx.mesh import Mesh

from dolfinx_vi4.elements.c0ip import C0IP
from dolfinx_vi4.elements.element import Element
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.fields import Datum, Field
from dolfinx_vi4.model.supports import SimplySupported, locate
from dolfinx_vi4.problems.problem import Problem


class ControlProblem(Problem):
    """Minimise ½‖y − target‖² + ½β‖control‖², where −Δy = control, y = 0 on the boundary."""

    def __init__(
        self,
        mesh: Mesh,
        target: Datum,
        *,
        beta: Datum,
        lower: Datum | None = None,
        upper: Datum | None = None,
        element: Element | None = None,
        petsc_options_prefix: str = "vi4_",
        petsc_options: Mapping[str, object] | None = None,
    ) -> None:
        element = C0IP() if element is None else element
        restraints = [locate(mesh, SimplySupported())]
        subspace = element._subspace(mesh, restraints)
        degree = subspace.carrier.ufl_element().degree
        desired, cost = Field("target", target, mesh), Field("beta", beta, mesh)
        forms = element._forms(subspace.carrier, Bending(cost.in_form(degree), 0), restraints)
        y, v = ufl.TrialFunction(subspace.carrier), ufl.TestFunction(subspace.carrier)
        super().__init__(
            subspace,
            forms.a + y * v * ufl.dx,
            desired.in_cell_integral(degree + 6) * v * ufl.dx,
            lower=lower,
            upper=upper,
            petsc_options_prefix=petsc_options_prefix,
            petsc_options=petsc_options,
            fields=[desired, cost],
            refresh=forms.refresh,
        )
