"""The local matrices of the usual terms in the plane, made without the form compiler.

Each function here restates a term's UFL form, which remains the definition. On affine cells every
integral is exact. On others, the rules are those that UFL chooses.
"""

from collections.abc import Callable, Sequence
from functools import partial

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import EPSILON, Floats, Ints
from dolfinx_vi4.assembly.coefficients import BendingValues, CellPolynomial, is_cell_polynomial
from dolfinx_vi4.assembly.edge_matrices import EdgeMatrices
from dolfinx_vi4.assembly.matrix_sum import LocalMatrices
from dolfinx_vi4.assembly.reference_tensors import cell_tensor
from dolfinx_vi4.elements.bending_energy import BendingEnergy, InteriorPenaltyEnergy
from dolfinx_vi4.mesh.cells import (
    cell_nodes,
    geometry_element,
    is_affine,
    is_simplex,
    local_cells,
    owned_cells,
)
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.parallel.collective import anywhere

#: The factors for a unit area, from points, cells, and the weights of reference derivatives in physical ones.
type Density = Callable[[Floats, Ints, Floats], Floats]


def has_affine_cells(mesh: Mesh) -> bool:
    """Whether all cells are straight simplices, or have parallel sides but for rounding. Collective."""
    if is_affine(mesh) or mesh.geometry.cmaps[0].degree > 1:
        return is_affine(mesh)
    nodes = cell_nodes(mesh, local_cells(mesh))
    is_twisted = False
    for face in basix.topology(mesh.basix_cell())[2]:
        a, b, c, d = (nodes[..., corner] for corner in face)
        rounding = 4 * EPSILON * np.maximum(np.abs(a), np.abs(d)).max(axis=0)
        is_twisted |= (np.abs((d - c) - (b - a)) > rounding).any()
    return not anywhere(mesh.comm, is_twisted)


def is_direct(term: Term, mesh: Mesh) -> bool:
    """Whether ``local_matrices`` gives the term's bilinear form."""
    if term.plain_form is None or mesh.topology.dim != 2:
        return False
    return all(is_cell_polynomial(each, mesh) for each in term.plain_form.coefficients)


def local_matrices(term: Term, space: fem.FunctionSpace) -> list[LocalMatrices]:
    """The bilinear form, for the present data. Collective."""
    assert term.plain_form is not None
    bend = _area_degree(space.mesh)
    if not isinstance(term, BendingEnergy):
        order, coefficients = term.plain_form
        data = [CellPolynomial(each, bend > 0) for each in coefficients]
        return [_tension(space, data, bend) if order else _foundation(space, data[0], bend)]
    law = BendingValues(term.bending, bend > 0)
    on_edges = [] if term.penalised is None else EdgeMatrices(term.penalised, space, law, bend > 0).groups()
    return [_bending(space, law, bend), *on_edges]


def with_direct_load(terms: Sequence[Term], mesh: Mesh) -> list[InteriorPenaltyEnergy]:
    """The terms whose linear forms and constants ``slope_load`` gives."""
    return [
        term
        for term in terms
        if isinstance(term, InteriorPenaltyEnergy)
        and term.bending.curvature is None
        and is_direct(term, mesh)
    ]


def slope_load(term: InteriorPenaltyEnergy, space: fem.FunctionSpace) -> tuple[Floats | float, float]:
    """This rank's shares of the load and the constant energy that the given slopes cause. Collective."""
    if not term.slopes:
        return 0.0, 0.0
    is_curved = not has_affine_cells(space.mesh)
    return EdgeMatrices(term, space, BendingValues(term.bending, is_curved), is_curved).given_slopes()


def _area_degree(mesh: Mesh) -> int:
    """What UFL adds to the degree of a rule for the determinant of the cells' maps, or zero. Collective."""
    return 0 if has_affine_cells(mesh) else 2 * (geometry_element(mesh).degree - is_simplex(mesh))


def _on_cells(
    space: fem.FunctionSpace, order: int, degree: int, bend: int, density: Density
) -> LocalMatrices:
    """∫ of a product of derivatives of one ``order``, with data of some ``degree``."""
    mesh, cells = space.mesh, owned_cells(space.mesh)
    tensor = cell_tensor(space.ufl_element().basix_element, order, degree + bend, bend > 0)
    shape = geometry_element(mesh).tabulate(2, tensor.points[0])[1:, ..., 0] if bend else None

    def factors(batch: Ints) -> Floats:
        nodes = cell_nodes(mesh, cells[batch]).swapaxes(1, 2)
        nodes = nodes - nodes[:, :1]
        x, y = nodes[:, 1:3, None] if shape is None else shape @ nodes[:, None]
        determinant = x[0] * y[1] - x[1] * y[0]
        gradients = np.array([[y[1], -x[1]], [-y[0], x[0]]]) / determinant
        weights = _hessians(gradients, x[2:], y[2:]) if order == 2 else gradients
        return density(tensor.points, cells[batch], weights) * np.abs(determinant)

    return LocalMatrices(space.dofmap.list[: len(cells)], partial(tensor.combine, factors), order > 0)


def _hessians(gradients: Floats, x: Floats, y: Floats) -> Floats:
    """The weights of the reference derivatives in ∂xx, ∂yy and ∂xy, given the map's second derivatives."""
    (a, b), (c, d) = gradients
    # ∇²φ = φ_XX ∇X∇X + φ_XY (∇X∇Y + ∇Y∇X) + φ_YY ∇Y∇Y + φ_X ∇²X + φ_Y ∇²Y
    second = np.array([[a * a, 2 * a * c, c * c], [b * b, 2 * b * d, d * d], [a * b, a * d + b * c, c * d]])
    if not len(x):
        return second
    of_x, of_y = ((second * each).sum(axis=1, keepdims=True) for each in (x, y))
    return np.concatenate([-a * of_x - b * of_y, -c * of_x - d * of_y, second], axis=1)


def _bending(space: fem.FunctionSpace, law: BendingValues, bend: int) -> LocalMatrices:
    def density(points: Floats, cells: Ints, hessians: Floats) -> Floats:
        return law.products(law.moduli(points, cells), hessians, hessians)

    return _on_cells(space, 2, law.degree, bend, density)


def _foundation(space: fem.FunctionSpace, modulus: CellPolynomial, bend: int) -> LocalMatrices:
    return _on_cells(space, 0, modulus.degree, bend, lambda points, cells, _: modulus.at(points, cells))


def _tension(space: fem.FunctionSpace, force: Sequence[CellPolynomial], bend: int) -> LocalMatrices:
    def density(points: Floats, cells: Ints, gradients: Floats) -> Floats:
        xx, yy, xy = (each.at(points, cells) for each in force)
        x, y = gradients[:, 0], gradients[:, 1]
        return (xx * x + xy * y)[:, None] * x + (xy * x + yy * y)[:, None] * y

    return _on_cells(space, 1, max(each.degree for each in force), bend, density)
