"""What the plate and the control problem share: an element's bending energy, held by supports."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Ints
from dolfinx_vi4.assembly.assembler import Discretisation
from dolfinx_vi4.elements.c0ip import C0IP, PenalisedForms
from dolfinx_vi4.elements.element import BendingForms, Element, Subspace
from dolfinx_vi4.elements.lagrange import LagrangeSubspace
from dolfinx_vi4.mesh.cells import entities_of_cells, is_affine
from dolfinx_vi4.mesh.facets import vertices_of
from dolfinx_vi4.model.fields import Field
from dolfinx_vi4.model.loads import Load, distributed_load, form_load
from dolfinx_vi4.model.supports import BoundaryCondition
from dolfinx_vi4.parallel.ghosts import local_size, reduce_over_ghosts
from dolfinx_vi4.problems.problem import Derived

# The proof's quadrature is the form's only on straight triangles.
_MARGIN = 1.01


def chosen_element(element: object) -> Element:
    if element is None:
        return C0IP()
    if not isinstance(element, Element):
        raise TypeError(f"element must be an element object, such as C0IP(2) or Argyris(), not {element!r}.")
    return element


def discretise(
    subspace: Subspace,
    bcs: Sequence[BoundaryCondition],
    forms: BendingForms,
    material: Sequence[Field],
    loads: Sequence[Load],
    foundation: bool = False,
) -> Discretisation:
    """The element's ``forms``, which depend on ``material``, plus ∫u v if ``foundation``. Collective."""

    def read_data() -> None:
        for field in material:
            field.refresh()
        for bc in bcs:
            bc.refresh()

    def doubt() -> str | None:
        if not isinstance(forms, PenalisedForms):
            return None
        enough = _MARGIN * forms.sufficient_penalty()
        if forms.penalty >= enough:
            return None
        return (
            f"penalty={forms.penalty:g} is too small for this mesh: the form is not coercive (not positive "
            f"definite). Use penalty=None, which is safe on any mesh, or a number above {1.005 * enough:.3g}."
        )

    carrier = subspace.carrier
    mass = ufl.TrialFunction(carrier) * ufl.TestFunction(carrier) * ufl.dx
    # Where T only selects, the matrix stays DOLFINx's own, so that other programs give the same digits.
    on_one = None
    if not isinstance(subspace, LagrangeSubspace):
        on_one = distributed_load(carrier, Field("foundation", float(foundation), carrier.mesh))
    return Discretisation(
        subspace,
        forms.a + mass if foundation else forms.a,
        [*loads, *([form_load(sum(forms.slope_terms))] if forms.slope_terms else [])],
        _near_supports(carrier, bcs),
        read_data,
        forms.refresh,
        doubt,
        on_one,
    )


def curvature_result(u: fem.Function, quantity: Expr, material_degree: int = 0) -> Derived:
    """A discontinuous Function for a quantity made of the second derivatives of ``u``, cell by cell."""
    mesh, degree = u.function_space.mesh, u.ufl_element().degree
    degree = min(degree - 2 + material_degree, degree) if is_affine(mesh) else degree
    function = fem.Function(fem.functionspace(mesh, ("DG", degree, quantity.ufl_shape or None)))
    expression = fem.Expression(quantity, function.function_space.element.interpolation_points, mesh.comm)

    def fill() -> None:
        function.interpolate(expression)
        function.x.scatter_forward()

    return function, fill


def _near_supports(carrier: fem.FunctionSpace, bcs: Sequence[BoundaryCondition]) -> Ints:
    """The owned nodes of the cells that touch a support."""
    mesh = carrier.mesh
    held = vertices_of(mesh, np.concatenate([bc.facets for bc in bcs]))
    nodes = carrier.dofmap.index_map
    near = np.zeros(local_size(nodes), np.int8)
    near[carrier.dofmap.list[held[entities_of_cells(mesh, 0)].any(axis=1)]] = 1
    reduce_over_ghosts(mesh.comm, nodes, near, MPI.MAX)
    return np.flatnonzero(near[: nodes.size_local])
