"""The local matrices of the usual terms on triangles and parallelograms, made without the form compiler.

Each function here restates a term's UFL form, which remains the definition. Every integral is exact.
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
    is_affine,
    local_cells,
    owned_cells,
)
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.parallel.collective import anywhere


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
    """Whether ``local_matrices`` gives the term's bilinear form on affine cells, which must be plane."""
    if term.plain_form is None or mesh.topology.dim != 2:
        return False
    return all(is_cell_polynomial(each, mesh) for each in term.plain_form.coefficients)


def local_matrices(term: Term, space: fem.FunctionSpace) -> list[LocalMatrices]:
    """The bilinear form, for the present data."""
    assert term.plain_form is not None
    if not isinstance(term, BendingEnergy):
        order, coefficients = term.plain_form
        data = [CellPolynomial(each) for each in coefficients]
        return [_tension(space, data) if order else _foundation(space, data[0])]
    law = BendingValues(term.bending)
    on_edges = [] if term.penalised is None else EdgeMatrices(term.penalised, space, law).groups()
    return [_bending(space, law), *on_edges]


def with_direct_load(terms: Sequence[Term], mesh: Mesh) -> list[InteriorPenaltyEnergy]:
    """The terms whose linear forms and constants ``slope_load`` gives. Collective."""
    return [
        term
        for term in terms
        if isinstance(term, InteriorPenaltyEnergy)
        and term.bending.curvature is None
        and is_direct(term, mesh)
        if not term.slopes or has_affine_cells(mesh)
    ]


def slope_load(term: InteriorPenaltyEnergy, space: fem.FunctionSpace) -> tuple[Floats | float, float]:
    """This rank's shares of the load and the constant energy that the given slopes cause."""
    return (
        EdgeMatrices(term, space, BendingValues(term.bending)).given_slopes() if term.slopes else (0.0, 0.0)
    )


def _on_cells(
    space: fem.FunctionSpace, order: int, degree: int, density: Callable[[Floats, Ints, Floats], Floats]
) -> LocalMatrices:
    """∫ of a product of derivatives of one ``order``, with data of some ``degree``.

    ``density(points, cells, gradients)`` gives the factors for a unit area, from ∇X and ∇Y (2, 2, cell).
    """
    mesh, cells = space.mesh, owned_cells(space.mesh)
    tensor = cell_tensor(space.ufl_element().basix_element, order, degree)

    def factors(batch: Ints) -> Floats:
        x, y = cell_nodes(mesh, cells[batch])
        a, b, c, d = x[:, 1] - x[:, 0], x[:, 2] - x[:, 0], y[:, 1] - y[:, 0], y[:, 2] - y[:, 0]
        determinant = a * d - b * c
        gradients = np.array([[d, -b], [-c, a]]) / determinant
        return density(tensor.points, cells[batch], gradients) * np.abs(determinant)

    return LocalMatrices(space.dofmap.list[: len(cells)], partial(tensor.combine, factors), order > 0)


def _bending(space: fem.FunctionSpace, law: BendingValues) -> LocalMatrices:
    def density(points: Floats, cells: Ints, gradients: Floats) -> Floats:
        (a, b), (c, d) = gradients
        # ∇²φ = φ_XX ∇X∇X + φ_XY (∇X∇Y + ∇Y∇X) + φ_YY ∇Y∇Y
        hessians = np.array(
            [[a * a, 2 * a * c, c * c], [b * b, 2 * b * d, d * d], [a * b, a * d + b * c, c * d]]
        )
        return law.products(law.moduli(points, cells), hessians, hessians)

    return _on_cells(space, 2, law.degree, density)


def _foundation(space: fem.FunctionSpace, modulus: CellPolynomial) -> LocalMatrices:
    return _on_cells(space, 0, modulus.degree, lambda points, cells, _: modulus.at(points, cells))


def _tension(space: fem.FunctionSpace, force: Sequence[CellPolynomial]) -> LocalMatrices:
    def density(points: Floats, cells: Ints, gradients: Floats) -> Floats:
        xx, yy, xy = (each.at(points, cells) for each in force)
        x, y = gradients[:, 0, None], gradients[:, 1, None]
        return (xx * x + xy * y)[:, None] * x + (xy * x + yy * y)[:, None] * y

    return _on_cells(space, 1, max(each.degree for each in force), density)
