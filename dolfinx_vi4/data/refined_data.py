"""A problem's data and forms, moved to a refinement of its mesh. Every function is collective."""

from collections.abc import Callable
from dataclasses import is_dataclass, replace
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags, meshtags
from ufl.algorithms.analysis import extract_type
from ufl.classes import Coefficient, Constant, Expr, GeometricQuantity

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.data.fields import cell_by_cell
from dolfinx_vi4.data.markers import NamedEdges
from dolfinx_vi4.mesh.cells import basis_values, cell_nodes, local_cells, owned_cells, positions
from dolfinx_vi4.mesh.refinement import Refinement, mapped
from dolfinx_vi4.parallel.collective import require

type FormMaker = Callable[[Expr, Expr], ufl.Form]

_CELLS_AT_ONCE = 4096
_NEWTON_STEPS = 12
_SAME_ON_ANY_MESH = (ufl.SpatialCoordinate, ufl.FacetNormal)


def transferred(datum: Any, refinement: Refinement) -> Any:
    """The same datum on the refined mesh. Tuples, lists and descriptions are transferred part by part.

    Constants keep sharing their values. A Function of the parent mesh is copied, and ``update_copies`` reads
    it again. Numbers, callables and Functions on other meshes need no change.
    """
    if isinstance(datum, NamedEdges):
        return NamedEdges(refinement.facets(datum.facets))
    if is_dataclass(datum) and not isinstance(datum, type) and not callable(datum):
        return replace(datum, **{name: transferred(part, refinement) for name, part in vars(datum).items()})
    if isinstance(datum, tuple | list) or (isinstance(datum, np.ndarray) and datum.dtype == object):
        return tuple(transferred(entry, refinement) for entry in datum)
    if not isinstance(datum, Expr):
        return datum
    for quantity in extract_type(datum, GeometricQuantity):
        if not isinstance(quantity, _SAME_ON_ANY_MESH):
            raise ValueError(
                f"A datum that uses {type(quantity).__name__} would change when the mesh is refined. "
                "Interpolate it into a discontinuous Function, and pass that."
            )
    changes = _replacements(datum, refinement)
    return changes.get(datum, datum) if datum._ufl_is_terminal_ else ufl.replace(datum, changes)


def transferred_form(make: FormMaker | None, refinement: Refinement) -> FormMaker | None:
    """A user's ``lambda u, v: form``, with its coefficients and tagged measures on the refined mesh."""
    if make is None:
        return make

    def make_refined(u: Expr, v: Expr) -> ufl.Form:
        space = fem.functionspace(refinement.parent, ("Lagrange", v.ufl_element().degree))
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        form = make(trial, test)
        return _transferred_integrals(form, {trial: u, test: v}, refinement)

    return make_refined


def transferred_energy(
    make: Callable[[fem.Function], ufl.Form] | None, refinement: Refinement
) -> Callable[[fem.Function], ufl.Form] | None:
    """The same for a user's ``lambda u: energy``."""
    if make is None:
        return make

    def make_refined(u: fem.Function) -> ufl.Form:
        coarse = fem.Function(fem.functionspace(refinement.parent, ("Lagrange", u.ufl_element().degree)))
        form = _transferred_integrals(make(coarse), {coarse: u}, refinement)
        del refinement.copies[coarse]
        return form

    return make_refined


def _transferred_integrals(form: ufl.Form, unknowns: dict[Expr, Expr], refinement: Refinement) -> ufl.Form:
    changes = _replacements(form, refinement) | unknowns
    tags = {id(integral.subdomain_data()): integral.subdomain_data() for integral in form.integrals()}
    tags = {key: _transferred_tags(data, refinement) for key, data in tags.items() if data is not None}
    return ufl.Form(
        [
            ufl.Integral(
                ufl.replace(integral.integrand(), changes),
                integral.integral_type(),
                refinement.mesh.ufl_domain(),
                integral.subdomain_id(),
                integral.metadata(),
                tags.get(id(integral.subdomain_data())),
            )
            for integral in form.integrals()
        ]
    )


def update_copies(refinement: Refinement) -> None:
    """Give the transferred Functions the present values of their originals."""
    for original, copy in refinement.copies.items():
        prolong(original, copy, refinement)


def prolong(coarse: fem.Function, fine: fem.Function, refinement: Refinement) -> None:
    """Interpolate a Function of the parent mesh into a Lagrange Function of the refined mesh.

    Each cell takes its values from its own parent, so jumps are kept. A node that depends on an infinite
    value becomes infinite.
    """
    coarse = _as_lagrange(coarse)
    source, target = coarse.function_space, fine.function_space
    size = source.dofmap.bs
    dofs = source.dofmap.list[owned_cells(refinement.parent)]
    coefficients = refinement.inherit(coarse.x.array.reshape(-1, size)[dofs])
    element, nodes = source.element.basix_element, target.element.interpolation_points
    points = None if refinement.is_identity else _in_parents(refinement, nodes)
    for first in range(0, len(coefficients), _CELLS_AT_ONCE):
        cells = slice(first, first + _CELLS_AT_ONCE)
        basis = basis_values(element, nodes) if points is None else _basis_in_cells(element, points[cells])
        fine.x.array.reshape(-1, size)[target.dofmap.list[cells]] = _combined(basis, coefficients[cells])
    fine.x.scatter_forward()


def _basis_in_cells(element: basix.finite_element.FiniteElement, points: Floats) -> Floats:
    """At the points (cell, point, d). Children lie in their parents in few different ways."""
    keys = np.ascontiguousarray(points.reshape(len(points), -1))
    _, distinct, alike = np.unique(keys.view(f"V{keys[0].nbytes}")[:, 0], True, True)
    basis = basis_values(element, keys[distinct].reshape(-1, points.shape[2]))
    return basis.reshape(len(distinct), points.shape[1], -1)[alike]


def _combined(basis: Floats, coefficients: Floats) -> Floats:
    finite = np.isfinite(coefficients)
    if finite.all():
        # With the level taken out, a constant stays exactly constant.
        return coefficients[:, :1] + basis @ (coefficients - coefficients[:, :1])
    values = basis @ np.where(finite, coefficients, 0)
    unbounded = np.where((np.abs(basis) > 1e-12)[..., None] & ~finite[:, None], coefficients[:, None], 0)
    with np.errstate(invalid="ignore"):
        return values + unbounded.sum(axis=2)


def _in_parents(refinement: Refinement, points: Floats) -> Floats:
    """Where reference points of each local cell lie (cell, point, d) in the parent's reference cell."""
    guess = mapped(refinement.corners, points)
    if not refinement.splits_boxes:
        return guess
    # A simplex's map is not the restriction of its parent's, unless that is affine.
    parent, mesh, d = refinement.parent, refinement.mesh, points.shape[1]
    shape = parent.ufl_domain().ufl_coordinate_element().basix_element
    nodes = refinement.inherit(np.moveaxis(cell_nodes(parent, owned_cells(parent)), 0, 2))
    wanted = np.moveaxis(positions(mesh, points, local_cells(mesh)), 0, 2) - nodes[:, :1]
    for _ in range(_NEWTON_STEPS):
        table = shape.tabulate(1, guess.reshape(-1, d)).reshape(1 + d, *guess.shape[:2], shape.dim)
        x, *slopes = table @ (nodes - nodes[:, :1])
        step = np.linalg.solve(np.stack(slopes, axis=3), (wanted - x)[..., None])[..., 0]
        if np.abs(step).max(initial=0.0) < 1e-13:
            break
        guess = guess + step
    return guess


def _replacements(expression: Expr | ufl.Form, refinement: Refinement) -> dict[Expr, Expr]:
    """The counterparts of the terminals that belong to the parent mesh."""
    parent, mesh = refinement.parent.ufl_domain(), refinement.mesh
    changes = {quantity: type(quantity)(mesh) for quantity in extract_type(expression, GeometricQuantity)}
    # In the order of their creation: it is the same on every rank, and it decides a form's signature.
    for constant in sorted(extract_type(expression, Constant), key=Constant.count):
        changes[constant] = fem.Constant(mesh, constant.value)
        changes[constant]._cpp_object = constant._cpp_object
    for function in sorted(extract_type(expression, Coefficient), key=Coefficient.count):
        if function.function_space.mesh.ufl_domain() == parent:
            changes[function] = _copy(function, refinement)
    return changes


def _copy(function: fem.Function, refinement: Refinement) -> fem.Function:
    if function not in refinement.copies:
        if function.ufl_element().is_quadrature:
            raise ValueError(
                f"The Function '{function.name}' has values at quadrature points only, so it cannot follow a "
                "refinement of the mesh. Use a Lagrange or a discontinuous Function, or a callable."
            )
        element = _as_lagrange(function).ufl_element()
        # A product of polynomials in each of d coordinates has d times their degree.
        degree = element.degree * (refinement.mesh.topology.dim if refinement.splits_boxes else 1)
        refined = basix.ufl.element(
            "Lagrange",
            refinement.mesh.basix_cell(),
            degree,
            discontinuous=element.discontinuous,
            shape=function.ufl_shape or None,
        )
        copy = fem.Function(fem.functionspace(refinement.mesh, refined), name=function.name)
        prolong(function, copy, refinement)
        refinement.copies[function] = copy
    return refinement.copies[function]


def _as_lagrange(function: fem.Function) -> fem.Function:
    """The Function itself if its coefficients are point values, or else an equal one of that kind."""
    space, element = function.function_space, function.ufl_element()
    if (
        not element.is_mixed
        and element.family_name == "P"
        and space.element.interpolation_ident
        and space.dofmap.bs == np.prod(function.ufl_shape, dtype=int)
    ):
        return function
    return cell_by_cell(function, space.mesh, element.embedded_superdegree)


def _transferred_tags(tags: object, refinement: Refinement) -> MeshTags:
    comm = refinement.mesh.comm
    require(
        comm,
        isinstance(tags, MeshTags),
        "A measure in extra_form or extra_energy cannot follow a refinement of the mesh unless its "
        "subdomain_data are MeshTags. Make them with dolfinx.mesh.meshtags.",
    )
    assert isinstance(tags, MeshTags)
    marks = np.unique(np.concatenate(comm.allgather(np.unique(tags.values))))
    parts = [np.empty(0, np.int32), *(refinement.entities(tags.dim, tags.find(mark)) for mark in marks)]
    entities, values = np.concatenate(parts), np.repeat(marks, [len(part) for part in parts[1:]])
    order = np.argsort(entities)
    return meshtags(refinement.mesh, tags.dim, entities[order], values[order].astype(np.int32))
