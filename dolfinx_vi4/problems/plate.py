"""A Kirchhoff plate between obstacles."""

from collections.abc import Mapping, Sequence

import ufl
from dolfinx.mesh import Mesh

from dolfinx_vi4.elements.c0ip import C0IP
from dolfinx_vi4.elements.element import Element
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.fields import Datum, Field
from dolfinx_vi4.model.supports import Clamped, SimplySupported, locate
from dolfinx_vi4.problems.problem import Problem


class PlateProblem(Problem):
    """Minimise ½∫D[(1 − ν)|∇²u|² + ν(Δu)²] − ∫load·u with lower ≤ u ≤ upper at the vertices."""

    def __init__(
        self,
        mesh: Mesh,
        load: Datum = 0,
        *,
        lower: Datum | None = None,
        upper: Datum | None = None,
        supports: Sequence[Clamped | SimplySupported] | None = None,
        stiffness: Datum = 1,
        poisson: Datum = 0,
        element: Element | None = None,
        petsc_options_prefix: str = "vi4_",
        petsc_options: Mapping[str, object] | None = None,
    ) -> None:
        element = C0IP() if element is None else element
        restraints = [locate(mesh, support) for support in ([Clamped()] if supports is None else supports)]
        subspace = element._subspace(mesh, restraints)
        degree = subspace.carrier.ufl_element().degree
        pressure = Field("load", load, mesh)
        material = Field("stiffness", stiffness, mesh), Field("poisson", poisson, mesh)
        forms = element._forms(subspace.carrier, Bending(*(m.in_form(degree) for m in material)), restraints)
        L = pressure.in_cell_integral(degree + 6) * ufl.TestFunction(subspace.carrier) * ufl.dx
        super().__init__(
            subspace,
            forms.a,
            sum(forms.slope_terms, L),
            lower=lower,
            upper=upper,
            petsc_options_prefix=petsc_options_prefix,
            petsc_options=petsc_options,
            fields=[pressure, *material, *(held.slope for held in restraints if held.slope is not None)],
            refresh=forms.refresh,
        )
