"""How large an interior penalty must be.

Let s_e be the surface element of a facet e: the length of an edge, the area of a face over that of the
reference face, and 1 at the end of an interval. Let |e| be a length: s_e, √s_e or the interval's. Give each
facet of a cell T a weight c_e, and let λ_T be the largest value, over the element's functions, of

    Σ_e c_e ∫_e M_nn(v)²/(D s_e)  over  ∫_T M(v):∇²v.

Let T enter the average on e with weight w: ½ inside, 1 on a clamped facet, else 0. By Young's inequality the
consistency terms are at most θ times the cells' energy, plus the jumps under the penalty
Σ_T w²λ_T D s_e/(θc_e). Two choices follow:

- c_e = 1 and θ = ½ give the automatic penalty, which keeps half of the cells' energy.
- c_e = w s_e|e| and θ = 1 show that the penalty σD/|e| is coercive once σ exceeds every λ_T.

On a curved facet, s_e varies. For an orthotropic plate, D is the stiffness across the edge.
"""

from functools import cached_property
from itertools import chain, combinations, combinations_with_replacement, repeat
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.data.fields import FINITE, POSITIVE, Field
from dolfinx_vi4.mesh.cells import (
    adjugates,
    axis_corners,
    batches,
    cell_nodes,
    cell_rule,
    determinants,
    facet_corners,
    facet_normals,
    facet_rule,
    geometry_element,
    is_affine,
    lengths,
    on_facets,
    owned_cells,
    reference_corners,
)
from dolfinx_vi4.model.bending import Bending, IsotropicBending, turned
from dolfinx_vi4.parallel.collective import warn

_SAMPLES_AT_ONCE = 32768
_CELLS_AT_ONCE = 8192
# A datum is constant on a cell if its samples differ by no more than this fraction, which is rounding.
_CONSTANT = 1e-13
# By degree, the multiple of a sufficient penalty that locks. These cost the clamped square 4% of its energy
# on 32 × 32 cells of degree 2, and 5% on 8 × 8 of degree 3. Higher degrees lose 2% at most, on a polygon.
_LOCKING = {2: 25.0, 3: 100.0, 4: 1e4}
_EIGENPROBLEMS_AT_ONCE, _ENTRIES_AT_ONCE = 512, 2**22
# With ν = 1 harmonic functions have no energy. Their Hessians, scaled by this, keep the quotient defined.
_SHIFT = 1e-7
# Cells that agree to this many binary places, relative to their size, share one eigenproblem.
_PLACES = 36


def warn_of_locking(space: fem.FunctionSpace, penalty: float) -> None:
    """Warn if a given penalty is far above the geometric mean of what the cells need. Collective."""
    mesh, degree = space.mesh, space.ufl_element().degree
    most = _LOCKING.get(degree, _LOCKING[4])
    # No cell needs less than 1. On intervals a large penalty leaves the splines, which do not lock.
    if penalty <= most or mesh.topology.dim == 1:
        return
    shares = np.full((len(owned_cells(mesh)), len(facet_corners(mesh))), 0.5)
    logarithms = np.log(TraceConstants(space, IsotropicBending(1, 0))(shares))
    typical = np.exp(mesh.comm.allreduce(logarithms.sum()) / mesh.comm.allreduce(len(logarithms)))
    if penalty > most * typical:
        warn(
            f"penalty={penalty:g} is {penalty / typical:.0f} times what a typical cell of this mesh needs. "
            f"With so large a penalty the element of degree {degree} locks: it is too stiff, and the "
            "solution can be far too small. Use penalty=None, which chooses a safe value for each cell."
        )


class TraceConstants:
    """The constants λ_T of a Lagrange space, for the present material."""

    def __init__(self, space: fem.FunctionSpace, bending: Bending) -> None:
        self._space, self._bending = space, bending
        names = ("stiffness", "poisson") if bending.is_isotropic else repeat(bending.name)
        ranges = chain([POSITIVE], repeat(FINITE))
        self._material = [
            Field(name, each, space.mesh, allowed)
            for name, each, allowed in zip(names, bending.coefficients, ranges, strict=False)
        ]
        degrees = [2 if field.degree is None else field.degree for field in self._material]
        varying = bending.degree_with(degrees)
        self._general = None
        if varying or not is_affine(space.mesh):
            on_edges = varying + (degrees[1] if bending.is_isotropic else varying)
            self._general = TraceEigenproblems(space, varying, on_edges)

    def __call__(self, shares: Floats | None = None) -> Floats:
        """λ_T on the owned cells, with c_e = 1, or w s_e|e| for ``shares`` w (cell, facet). Collective."""
        mesh = self._space.mesh
        constants = np.empty(len(owned_cells(mesh)))
        points = reference_corners(mesh).mean(axis=0)[None] if self._general is None else self._general.points
        for cells in batches(
            mesh.comm, owned_cells(mesh), min(_CELLS_AT_ONCE, _SAMPLES_AT_ONCE // len(points) + 1)
        ):
            material = [field.sample(points, cells).T for field in self._material]
            if len(cells):
                nodes = np.ascontiguousarray(cell_nodes(mesh, cells).swapaxes(1, 2))
                moduli = np.array(self._bending.moduli(*material))
                weights = None if shares is None else shares[cells].T
                constants[cells] = self._of_cells(nodes - nodes[:, :1], moduli, weights)
        return constants

    def _of_cells(self, nodes: Floats, moduli: Floats, shares: Floats | None) -> Floats:
        if self._general is None:
            return self._of_constant_cells(nodes, moduli, shares)
        if not is_affine(self._space.mesh):
            return self._general(nodes, moduli, shares)
        # A material that jumps is constant on most cells, which then take far less work.
        is_constant = (np.abs(moduli - moduli[:, :1]) <= _CONSTANT * np.abs(moduli)).all(axis=(0, 1))
        constants = np.empty(np.size(is_constant))
        for chosen, solve in ((is_constant, self._of_constant_cells), (~is_constant, self._general)):
            if chosen.any():
                weights = None if shares is None else shares[:, chosen]
                constants[chosen] = solve(nodes.compress(chosen, 2), moduli.compress(chosen, 2), weights)
        return constants

    def _of_constant_cells(self, nodes: Floats, moduli: Floats, shares: Floats | None) -> Floats:
        if self._space.ufl_element().degree == 2 and len(nodes) == 2:
            return of_quadratics(nodes, moduli[:, :1], shares, self._bending.is_isotropic)
        return self._for_constant_cells(nodes, moduli[:, :1], shares)

    @cached_property
    def _for_constant_cells(self) -> "TraceEigenproblems":
        return TraceEigenproblems(self._space, 0, 0)


class TraceEigenproblems:
    """For a Lagrange space, and a material of degree ``varying`` whose M_nn²/D has ``varying_on_edges``.

    Attributes:
        points: The sites, at which geometry and material are evaluated. If both are constant, one serves
            the cell and one each facet.
    """

    def __init__(self, space: fem.FunctionSpace, varying: int, varying_on_edges: int) -> None:
        mesh = space.mesh
        element, geometry = space.element.basix_element, geometry_element(mesh)
        degree = 2 * element.degree + (-4 if is_affine(mesh) else 2 * geometry.degree - 2)
        inside, cell_weights = cell_rule(mesh, degree + varying)
        along, edge_weights = facet_rule(mesh, degree + varying_on_edges)
        d, points = mesh.topology.dim, np.vstack([inside, *on_facets(mesh, along)])
        axes = on_facets(mesh, np.eye(d - 1)) - on_facets(mesh, np.zeros((1, d - 1)))
        # Their lengths are the surface elements of the reference cell's facets.
        self._normals = facet_normals(mesh) * np.sqrt(np.linalg.det(axes @ axes.swapaxes(1, 2)))[:, None]
        # Linear functions have no moments: those of d + 1 corners stand for the ones in the space.
        linear = [0, *axis_corners(mesh)] if geometry.degree <= element.degree else [0]
        basis = np.delete(element.tabulate(2, points)[1:, ..., 0], linear, axis=2)
        basis *= np.sqrt(np.concatenate([cell_weights, np.tile(edge_weights, len(self._normals))]))[:, None]
        self._at_once = min(_EIGENPROBLEMS_AT_ONCE, _ENTRIES_AT_ONCE // basis.size + 1)
        self._functions = basis.shape[2]
        is_constant = is_affine(mesh) and varying == 0
        self._inner_sites, self._edge_sites = (1, 1) if is_constant else (len(inside), len(along))
        self.points = np.vstack([inside[: self._inner_sites], *on_facets(mesh, along[: self._edge_sites])])
        self._shape = geometry.tabulate(2, self.points)[1:, ..., 0]
        on_cell, on_edges = np.split(basis, [len(inside)], axis=1)
        self._inner_basis = on_cell.reshape(len(basis), self._inner_sites, -1).swapaxes(0, 1)
        self._edge_basis = on_edges.reshape(len(basis), len(self.points) - self._inner_sites, -1).swapaxes(
            0, 1
        )

    def __call__(self, nodes: Floats, moduli: Floats, shares: Floats | None) -> Floats:
        """λ_T, from ``nodes`` (d, node, cell), ``moduli`` (·, site, cell) and ``shares`` (facet, cell)."""
        size = np.abs(nodes).max(axis=(0, 1))
        nodes, scale = nodes / size, moduli[0, :1].copy()
        moduli[:4] /= scale
        moduli[6:] /= scale
        varying = moduli if (moduli != moduli[:, :1]).any() else moduli[:, :1]
        traits = np.vstack([*nodes, *varying, *([] if shares is None else [shares])])
        first, alike = _distinct_columns(np.rint(np.ldexp(traits, _PLACES)))
        constants = np.empty(len(first))
        for start in range(0, len(first), self._at_once):
            batch = slice(start, start + self._at_once)
            chosen = first[batch]
            weights = None if shares is None else shares[:, chosen]
            constants[batch] = self._of_cells(
                nodes.take(chosen, axis=2), moduli.take(chosen, axis=2), weights
            )
        return constants[alike] / size ** len(nodes) if shares is None else constants[alike]

    def _of_cells(self, nodes: Floats, moduli: Floats, shares: Floats | None) -> Floats:
        d, inner, mapped = len(nodes), self._inner_sites, self._shape @ nodes[:, None]
        moduli = np.broadcast_to(moduli, (len(moduli), *mapped.shape[2:]))
        determinant, adjugate = determinants(mapped[:, :d]), adjugates(mapped[:, :d])
        strains = _strains(_hessians(adjugate / determinant, mapped[:, d:]), moduli)
        energy = self._rows(strains[:, :, :inner] * np.sqrt(np.abs(determinant[:inner])), self._inner_basis)
        # QR keeps the digits that forming the energy's matrix would lose on a thin cell.
        root: Any = np.linalg.qr(energy, "r")

        reference = np.repeat(self._normals, self._edge_sites, axis=0).T
        outwards = (adjugate[:, :, inner:] * reference[:, None, :, None]).sum(axis=0)
        surface = lengths(outwards)
        length = surface ** (1 / (d - 1)) if d > 1 else np.abs(determinant[inner:])
        normal = _strains([outwards[i] * outwards[j] for i, j in _components(d)], moduli[:, inner:])
        c = 1 if shares is None else np.repeat(shares, self._edge_sites, axis=0) * surface * length
        normal *= np.sqrt(c / np.square(normal).sum(axis=0))
        moments = self._rows((strains[:, :, inner:] * normal[:, None]).sum(axis=0)[None], self._edge_basis)
        traces = np.linalg.solve(root.swapaxes(1, 2), moments.swapaxes(1, 2))
        if traces.shape[1] < traces.shape[2]:
            traces = traces.swapaxes(1, 2)
        return np.linalg.eigvalsh(traces.swapaxes(1, 2) @ traces)[:, -1].astype(float)

    def _rows(self, weights: Floats, basis: Floats) -> Floats:
        """Each cell's matrix of the ``weights`` (kind, derivative, site, cell) applied to the basis."""
        kinds, derivatives, sites, cells = weights.shape
        rows = weights.transpose(2, 3, 0, 1).reshape(sites, cells * kinds, derivatives) @ basis
        return rows.reshape(sites, cells, -1).swapaxes(0, 1).reshape(cells, -1, self._functions)


def of_quadratics(nodes: Floats, moduli: Floats, shares: Floats | None, is_isotropic: bool) -> Floats:
    """λ_T for quadratics on straight triangles of constant material, whose moments are constant.

    λ_T|T| is the largest eigenvalue of √(c_e c_f) times the cosine, in the law's inner product, between the
    tensors nn of the edges e and f. The arguments are as for ``TraceEigenproblems``, with one site.
    """
    x, y = (np.array([each[2] - each[1], each[2], each[1]]) for each in nodes)
    squares = x * x + y * y
    twice_area = np.abs(x[1] * y[2] - x[2] * y[1])
    # Entry k couples the two edges other than k.
    one, other = [1, 2, 0], [2, 0, 1]
    if is_isotropic:
        # The cosine is ν + (1 − ν)(n_e·n_f)², and the sine of the edges' angle follows from the area.
        poisson = moduli[2, 0] / moduli[0, 0]
        coupling = 1 - squares * ((1 - poisson) * twice_area**2 / squares.prod(axis=0))
    else:
        normals = _strains([y * y / squares, x * x / squares, -x * y / squares], moduli)
        normals /= np.sqrt(np.square(normals).sum(axis=0))
        coupling = (normals[:, one] * normals[:, other]).sum(axis=0)
    if shares is None:
        return (1 + _largest_eigenvalue(None, coupling)) * 2 / twice_area
    c = shares * squares
    mean = c.mean(axis=0)
    return (mean + _largest_eigenvalue(c - mean, coupling * np.sqrt(c[one] * c[other]))) * 2 / twice_area


def _components(d: int) -> list[tuple[int, int]]:
    """Those of a symmetric tensor, the diagonal first: xx, yy and xy in the plane."""
    return [(i, i) for i in range(d)] + list(combinations(range(d), 2))


def _hessians(inverse: Floats, bends: Floats) -> list[Floats]:
    """Each second derivative as a combination of the first and second ones on the reference cell.

    Args:
        inverse: ∂Xₐ/∂xᵢ, indexed (a, i, …).
        bends: The second derivatives of the cell's map, indexed (i, derivative, …).
    """
    pairs, hessians = list(combinations_with_replacement(range(len(inverse)), 2)), []
    for i, j in _components(len(inverse)):
        by_i, by_j = inverse[:, i], inverse[:, j]
        second = np.array([by_i[a] * by_j[b] + (by_i[b] * by_j[a] if a != b else 0) for a, b in pairs])
        first = -(inverse * (bends * second).sum(axis=1)).sum(axis=1)
        hessians.append(np.concatenate([first, second]))
    return hessians


def _strains(curvature: list[Floats], moduli: Floats) -> Floats:
    """R κ for a square root R of the law, so that κ:Cκ is the sum of their squares.

    A user's terms may make the law indefinite. A negative pivot counts as positive, and the test of the
    assembled matrix then decides.
    """
    if len(curvature) == 3:
        return np.array(_plane_strains(curvature, moduli))
    # Off the plane the law is isotropic. It scales the trace, and the rest of κ by another factor.
    d, stiffness, coupling = 1 if len(curvature) == 1 else 3, moduli[0], moduli[2]
    of_trace, of_rest = (
        np.sqrt(np.maximum(np.abs(factor), _SHIFT**2 * stiffness))
        for factor in ((stiffness - coupling) / d + coupling, stiffness - coupling)
    )
    differences = [(curvature[i] - curvature[j]) / np.sqrt(d) for i, j in combinations(range(d), 2)]
    rest = differences + [np.sqrt(2) * shear for shear in curvature[d:]]
    return np.array([of_trace * sum(curvature[:d]), *(of_rest * each for each in rest)])


def _plane_strains(curvature: list[Floats], moduli: Floats) -> tuple[Floats, Floats, Floats]:
    """With the Cholesky factor of a law that need have no symmetry."""
    xx, yy, xy = curvature
    d11, d22, d12, d66, cosine, sine, *couplings = moduli
    d16, d26 = couplings or (0, 0)
    k11, k22, k12 = turned(xx, yy, xy, cosine, sine)
    second, coupling = np.maximum(np.abs(d22 - d12**2 / d11), _SHIFT**2 * d11), d26 - d12 * d16 / d11
    shear = np.maximum(4 * np.abs(d66 - d16**2 / d11 - coupling**2 / second), _SHIFT**2 * d11)
    return (
        (d11 * k11 + d12 * k22 + 2 * d16 * k12) / np.sqrt(d11),
        np.sqrt(second) * (k22 + 2 * coupling / second * k12),
        np.sqrt(shear) * k12,
    )


def _distinct_columns(keys: Floats) -> tuple[Ints, Ints]:
    """One column of each kind, and the kind of each column."""
    keys = keys[(keys != keys[:, :1]).any(axis=1) | (np.arange(len(keys)) == 0)]
    order = np.lexsort(keys)
    is_first = np.concatenate([[True], np.diff(keys.take(order, axis=1)).any(axis=0)])
    kinds = np.empty_like(order)
    kinds[order] = np.cumsum(is_first) - 1
    return order[is_first], kinds


def _largest_eigenvalue(diagonal: Floats | None, opposite: Floats) -> Floats:
    """Of traceless symmetric 3×3 matrices, by Viète's formula. ``opposite`` holds a₂₃, a₁₃ and a₁₂."""
    squares = opposite * opposite
    spread_squared, determinant = squares.sum(axis=0) / 3, 2 * opposite.prod(axis=0)
    if diagonal is not None:
        spread_squared += (diagonal * diagonal).sum(axis=0) / 6
        determinant += diagonal.prod(axis=0) - (diagonal * squares).sum(axis=0)
    spread = np.sqrt(spread_squared)
    cosine = determinant / np.where(spread > 0, 2 * spread * spread_squared, 1)
    return 2 * spread * np.cos(np.arccos(cosine.clip(-1, 1)) / 3)
