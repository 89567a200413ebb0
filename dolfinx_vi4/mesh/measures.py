"""Integrals over sets of facets, and cell by cell."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh, meshtags
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.mesh.cells import owned_cells
from dolfinx_vi4.mesh.topology import boundary_facets, count_facets
from dolfinx_vi4.parallel.collective import anywhere

# The code of the forms that ``compiled`` has met, by their signatures.
_CODES: dict[str, fem.forms.CompiledForm] = {}


def facet_measure(kind: str, mesh: Mesh, parts: Sequence[Ints]) -> ufl.Measure:
    """The measure ``"ds"`` or ``"dS"``, whose subdomains 1, 2, … are ``parts``."""
    marks = np.zeros(count_facets(mesh), np.int32)
    for mark, facets in enumerate(parts, 1):
        marks[facets] = mark
    marked = np.flatnonzero(marks).astype(np.int32)
    tags = meshtags(mesh, mesh.topology.dim - 1, marked, marks[marked])
    return ufl.Measure(kind, mesh, subdomain_data=tags)


class EdgeIntegral:
    """Integration along ``facets``, which may lie on the boundary or inside. Collective."""

    def __init__(self, mesh: Mesh, facets: Ints) -> None:
        self.facets = facets
        outer = boundary_facets(mesh)[facets]
        self._ds, self._dS = (
            facet_measure(kind, mesh, [facets[chosen]])(1) if anywhere(mesh.comm, chosen) else None
            for kind, chosen in (("ds", outer), ("dS", ~outer))
        )

    def __call__(self, integrand: Expr, inside: Expr | None = None) -> ufl.Form:
        """The form. Inner edges take ``inside``, or else the integrand's mean over their two sides."""
        form = ufl.Form([])
        if self._ds is not None:
            form += integrand * self._ds
        if self._dS is not None:
            form += (ufl.avg(integrand) if inside is None else inside) * self._dS
        return form


def each_cell(mesh: Mesh) -> ufl.Argument:
    """The indicator of a cell, as a test function."""
    return ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))


def compiled(form: ufl.Form, mesh: Mesh) -> fem.Form:
    """``fem.form``, for a form that recurs on many meshes. Collective.

    DOLFINx looks in its cache on disk each time, which takes longer than assembling on a small mesh.
    """
    if any(integral.subdomain_data() is not None for integral in form.integrals()):
        return fem.form(form)
    if anywhere(mesh.comm, (signature := form.signature()) not in _CODES):
        # The form itself would keep its mesh alive.
        _CODES[signature] = replace(fem.compile_form(mesh.comm, form), ufl_form=None)
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    coefficients, constants = (
        {each: each for each in data} for data in (form.coefficients(), form.constants())
    )
    return fem.create_form(
        replace(_CODES[signature], ufl_form=form), spaces, mesh, {}, coefficients, constants
    )


class CellSums:
    """The value, for each owned cell, of a form that is linear in ``each_cell``. Collective."""

    def __init__(self, form: ufl.Form) -> None:
        constants = form.arguments()[0].ufl_function_space()
        self._form, self._dofs = (
            compiled(form, constants.mesh),
            constants.dofmap.list[owned_cells(constants.mesh), 0],
        )

    def __call__(self) -> Floats:
        vector = fem.assemble_vector(self._form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[self._dofs]


def cell_function(mesh: Mesh, values: Floats, name: str | None = None) -> fem.Function:
    """The DG0 Function with these values on the owned cells. Collective."""
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)), name=name)
    function.x.array[function.function_space.dofmap.list[owned_cells(mesh), 0]] = values
    function.x.scatter_forward()
    return function
