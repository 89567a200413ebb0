"""The local matrices of the usual terms on triangles and parallelograms, made without the form compiler.

Each function here restates a term's UFL form, which remains the definition. Every integral is exact.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algorithms import expand_indices

from dolfinx_vi4.arrays import EPSILON, Floats, Ints
from dolfinx_vi4.assembly.coefficients import CellPolynomial, is_cell_polynomial
from dolfinx_vi4.assembly.local_matrices import LocalMatrices
from dolfinx_vi4.assembly.reference_tensors import cell_tensor, edge_frames, edge_tensor
from dolfinx_vi4.elements.energy import BendingEnergy
from dolfinx_vi4.elements.interior_penalty import InteriorPenaltyEnergy
from dolfinx_vi4.mesh.cells import (
    cell_nodes,
    edge_ends,
    entities_of_cells,
    is_affine,
    local_cells,
    node_table,
    owned_cells,
)
from dolfinx_vi4.model.bending import Bending, Coefficient, IsotropicBending, turned
from dolfinx_vi4.model.foundations import BondedFoundation
from dolfinx_vi4.model.tension import Tension
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.parallel.collective import anywhere

_EDGES_AT_ONCE = 4096


def has_affine_cells(mesh: Mesh) -> bool:
    """Whether all cells are straight triangles, or parallelograms but for rounding. Collective."""
    if is_affine(mesh) or mesh.geometry.cmaps[0].degree > 1:
        return is_affine(mesh)
    a, b, c, d = np.moveaxis(cell_nodes(mesh, local_cells(mesh)), 2, 0)
    rounding = 4 * EPSILON * np.maximum(np.abs(a), np.abs(d)).max(axis=0)
    return not anywhere(mesh.comm, np.abs((d - c) - (b - a)) > rounding)


def coefficients_of(term: Term, mesh: Mesh) -> list[Coefficient] | None:
    """The scalar data in a term's bilinear form, or ``None`` if that form must be compiled."""
    # A subclass may have another form, so the types must match exactly.
    if type(term) is InteriorPenaltyEnergy or type(term) is BendingEnergy:
        coefficients = list(term.bending.coefficients)
    elif type(term) is BondedFoundation:
        coefficients = [term.coefficient]
    elif type(term) is Tension:
        coefficients = _components(term)
    else:
        return None
    return coefficients if all(is_cell_polynomial(each, mesh) for each in coefficients) else None


def local_matrices(term: Term, space: fem.FunctionSpace) -> list[LocalMatrices]:
    """For the present data, the bilinear form on affine cells of a term that has ``coefficients_of``."""
    if isinstance(term, BondedFoundation):
        return [_foundation(space, term)]
    if isinstance(term, Tension):
        return [_tension(space, term)]
    assert isinstance(term, BendingEnergy)
    law = _Law(term.bending)
    on_edges = _EdgeMatrices(term, space, law).groups() if isinstance(term, InteriorPenaltyEnergy) else []
    return [_bending(space, law), *on_edges]


class _Law:
    """A bending law's present values. Symmetric tensors are triples (xx, yy, xy)."""

    def __init__(self, bending: Bending) -> None:
        self._bending = bending
        self._coefficients = [CellPolynomial(each) for each in bending.coefficients]
        degrees = [each.degree for each in self._coefficients]
        self.is_isotropic = isinstance(bending, IsotropicBending)
        self.degree = sum(degrees) if self.is_isotropic else max(degrees[:4]) + 2 * max(degrees[4:])

    def moduli(self, points: Floats, cells: Ints, frames: Ints | int = 0) -> tuple[Floats, ...]:
        return self._bending.moduli(*(each.at(points, cells, frames) for each in self._coefficients))

    def products(self, moduli: tuple[Floats, ...], left: Floats, right: Floats) -> Floats:
        """κ:Cκ' (a, b, point, cell) for the tensors κ of ``left`` (3, a, cell) and κ' of ``right``."""
        d11, d22, d12, d66, *angle = moduli
        left, right = left[:, :, None, None], right[:, :, None]
        k11, k22, k12 = left if self.is_isotropic else turned(*left, *angle)
        r11, r22, r12 = right if self.is_isotropic else turned(*right, *angle)
        return (d11 * k11 + d12 * k22) * r11 + (d12 * k11 + d22 * k22) * r22 + 4 * d66 * k12 * r12


def _on_cells(
    space: fem.FunctionSpace, order: int, degree: int, density: Callable[[Floats, Ints, Floats], Floats]
) -> LocalMatrices:
    """∫ of a product of derivatives of one ``order``, with data of some ``degree``.

    ``density(points, cells, gradients)`` gives the factors for a unit area, from ∇X and ∇Y (2, 2, cell).
    """
    mesh, cells = space.mesh, owned_cells(space.mesh)
    tensor = cell_tensor(space.ufl_element().basix_element, order, degree)

    def factors(batch: slice) -> Floats:
        x, y = cell_nodes(mesh, cells[batch])
        a, b, c, d = x[:, 1] - x[:, 0], x[:, 2] - x[:, 0], y[:, 1] - y[:, 0], y[:, 2] - y[:, 0]
        determinant = a * d - b * c
        gradients = np.array([[d, -b], [-c, a]]) / determinant
        return density(tensor.points, cells[batch], gradients) * np.abs(determinant)

    return LocalMatrices(space.dofmap.list[: len(cells)], partial(tensor.combine, factors), order > 0)


def _bending(space: fem.FunctionSpace, law: _Law) -> LocalMatrices:
    def density(points: Floats, cells: Ints, gradients: Floats) -> Floats:
        (a, b), (c, d) = gradients
        # ∇²φ = φ_XX ∇X∇X + φ_XY (∇X∇Y + ∇Y∇X) + φ_YY ∇Y∇Y
        hessians = np.array(
            [[a * a, 2 * a * c, c * c], [b * b, 2 * b * d, d * d], [a * b, a * d + b * c, c * d]]
        )
        return law.products(law.moduli(points, cells), hessians, hessians)

    return _on_cells(space, 2, law.degree, density)


def _foundation(space: fem.FunctionSpace, term: BondedFoundation) -> LocalMatrices:
    modulus = CellPolynomial(term.coefficient)
    return _on_cells(space, 0, modulus.degree, lambda points, cells, _: modulus.at(points, cells))


def _tension(space: fem.FunctionSpace, term: Tension) -> LocalMatrices:
    force = [CellPolynomial(each) for each in _components(term)]

    def density(points: Floats, cells: Ints, gradients: Floats) -> Floats:
        xx, yy, xy = (each.at(points, cells) for each in force)
        x, y = gradients[:, 0, None], gradients[:, 1, None]
        return (xx * x + xy * y)[:, None] * x + (xy * x + yy * y)[:, None] * y

    return _on_cells(space, 1, max(each.degree for each in force), density)


def _components(term: Tension) -> list[Coefficient]:
    return [expand_indices(term.force[place]) for place in ((0, 0), (1, 1), (0, 1))]


class _EdgeMatrices:
    """∫ σ j(u) j(v) − m(u) j(v) − m(v) j(u) on the owned edges.

    j is the sum of the outward slopes and m the mean of the moments M_nn, over the edge's sides: its two
    cells, or one cell where the slope is given. A side is named by its place in the cells' table of edges.
    """

    def __init__(self, term: InteriorPenaltyEnergy, space: fem.FunctionSpace, law: _Law) -> None:
        self._term, self._space, self._law = term, space, law
        self._element = space.ufl_element().basix_element
        self._frames = edge_frames(self._element)
        self._nodes, self._x = node_table(space.mesh), space.mesh.geometry.x[:, :2].copy().view(complex)
        self._strength = None if term.edges.strength is None else CellPolynomial(term.edges.strength)

    def groups(self) -> list[LocalMatrices]:
        mesh, term = self._space.mesh, self._term
        edges, owned = entities_of_cells(mesh, 1).ravel(), mesh.topology.index_map(1).size_local
        sides = np.arange(len(edges), dtype=np.int32)
        first, last = np.empty((2, len(term.boundary)), np.int32)
        first[edges[::-1]], last[edges] = sides[::-1], sides
        clamped, inner = term.clamped[:owned], ~term.boundary[:owned]
        first, last = first[:owned], last[:owned]
        joined = np.flatnonzero(inner & ~clamped)
        return [
            self._group(np.array([first[joined], last[joined]])),
            self._group(np.concatenate([first[clamped], last[clamped & inner]])[None]),
        ]

    def _group(self, sides: Ints) -> LocalMatrices:
        mesh, table, order = self._space.mesh, self._space.dofmap.list, self._frames.dofs
        starts = entities_of_cells(mesh, 0)[:, edge_ends(mesh)[:, 0]]
        cells = sides // starts.shape[1]
        frames = (2 * (sides - cells * starts.shape[1])).astype(np.int8)
        frames[1:] += starts.take(sides[1:]) != starts.take(sides[0])
        others = order[:, self._frames.on_edge :]
        dofs = np.empty((sides.shape[1], order.shape[1] + (len(sides) - 1) * others.shape[1]), np.int32)
        for first in range(0, len(dofs), _EDGES_AT_ONCE):
            batch = slice(first, first + _EDGES_AT_ONCE)
            parts = zip(cells[:, batch], frames[:, batch], (order, others), strict=False)
            dofs[batch] = np.concatenate([_in_frames(table, *part) for part in parts]).T
        tensor = edge_tensor(self._element, len(sides), self._law.degree)

        def factors(batch: slice) -> Floats:
            return self._factors(tensor.points, cells[:, batch], frames[:, batch])

        return LocalMatrices(dofs, partial(tensor.combine, factors))

    def _factors(self, points: Floats, cells: Ints, frames: Ints) -> Floats:
        """The weights of the derivatives in j, times those in σj − 2m, times the edge's length."""
        count, size = cells.shape
        slopes = np.zeros((1 + count, size))
        partners = np.zeros((2 + 3 * count, points.shape[1] if self._law.degree else 1, size))
        moments, penalty = partners[1 + count :], 0.0
        start, end = self._corners(cells[0], frames[0], slice(2))
        square = (end - start).real ** 2 + (end - start).imag ** 2
        length, to_frame = np.sqrt(square), (end - start).conj() / square
        for side, (cell, frame) in enumerate(zip(cells, frames, strict=True)):
            # With the edge as the unit of the real axis, the third corner is at foot + i height. Then the
            # derivatives along and across the edge are ∂X and (∂Y − foot ∂X)/height, over its length.
            third = (self._corners(cell, frame, slice(2, 3))[0] - start) * to_frame
            foot, per_height = third.real, 1 / third.imag
            slopes[1 + side] = -np.abs(per_height)
            slopes[0] -= foot * slopes[1 + side]
            across, along, twist = self._normal_moment(
                self._law.moduli(points, cell, frame), to_frame, length
            )
            normal, mixed = across * per_height**2, twist * per_height
            moments[0] += (normal * foot - mixed) * foot + along
            moments[1 + 2 * side] = mixed - 2 * normal * foot
            moments[2 + 2 * side] = normal
            if self._strength is None:
                penalty += across * (self._term.penalty / count)
            else:
                penalty += across / count**2 * self._strength.at(points, cell) * square
        partners[: 1 + count] = penalty * slopes[:, None]
        moments *= -2 / count
        return (slopes / square)[:, None, None] * partners

    def _corners(self, cells: Ints, frames: Ints, chosen: slice) -> NDArray[np.complex128]:
        return self._x.take(_in_frames(self._nodes, cells, frames, self._frames.corners[:, chosen]))

    def _normal_moment(
        self, moduli: tuple[Floats, ...], to_frame: NDArray[np.complex128], length: Floats
    ) -> tuple[Floats, ...]:
        """The coefficients of ∂ₙₙ, ∂ₜₜ and ∂ₙₜ in M_nn, where n is t turned anticlockwise."""
        if self._law.is_isotropic:
            return moduli[0], moduli[2], np.zeros(())
        tx, ty = to_frame.real * length, -to_frame.imag * length
        xx, yy, xy = tx * tx, ty * ty, tx * ty
        tensors = np.array([[yy, xx, -2 * xy], [xx, yy, 2 * xy], [-xy, xy, xx - yy]])
        return tuple(self._law.products(moduli, tensors[:, :1], tensors)[0])


def _in_frames(table: Ints, cells: Ints, frames: Ints, places: Ints) -> Ints:
    """``table[cell, places[frame, k]]``, indexed (k, cell)."""
    return table.take(places.T.take(frames, axis=1) + cells * np.int64(table.shape[1]))
