"""A basis of V₀ = Σ φ_i P(ω_i), interpolated into the fine space."""

from mpi4py import MPI

import numpy as np
from scipy.linalg.lapack import dpstrf
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.linalg import SuperLU, splu

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.mesh.checks import require_plane
from dolfinx_vi4.parallel.products import summed
from dolfinx_vi4.solvers.schwarz.boxes import Boxes, monomial_powers, monomials, shape_functions
from dolfinx_vi4.solvers.schwarz.cell_sets import Cells
from dolfinx_vi4.system.unknowns import DERIVATIVES, Unknowns

# Squared relative sizes: of a polynomial that vanishes on a set of points, and of the distance of a
# dependent column from the others.
_VANISHING = 1e-12
_DEPENDENT = 1e-7


def check_plane(unknowns: Unknowns) -> None:
    require_plane(
        unknowns.mesh, "Park's coarse space", "Use the default solver, or AdditiveSchwarz(coarse=False)."
    )


class CoarseBasis:
    """On each patch, φ_i times the polynomials that meet the supports. Collective.

    That is the paper's space where supports follow the grid's lines. Where one crosses a box, hardly any
    polynomial would be left and the method would not scale. Such a patch keeps them all, and they meet the
    support through R₀*, which sets only the unknowns that are free.

    Attributes:
        prolongation: This rank's rows of R₀ᵀ, the nodal interpolation. Its columns are independent: those
            that the fine mesh cannot tell apart, as in a sliver of a box, are left out.
    """

    def __init__(self, unknowns: Unknowns, shape: tuple[int, int], degree: int) -> None:
        check_plane(unknowns)
        self.unknowns = unknowns
        self.cells = Cells(unknowns.mesh)
        self.grid = Boxes(self.cells, shape)
        comm = unknowns.mesh.comm
        polynomials, allowed = self.admissible(degree)
        width, crossed = allowed.shape[1], self._crossed()
        polynomials[crossed], allowed[crossed] = np.eye(width), True
        node, column = np.nonzero(allowed)
        rows = (node[:, None] * width + np.arange(width)).ravel()
        combinations = csr_array(
            (polynomials[node, :, column].ravel(), (rows, np.repeat(np.arange(len(node)), width))),
            shape=(allowed.size, len(node)),
        )
        interpolation = self.interpolation(degree)
        columns = interpolation @ combinations
        gram = summed(comm, columns.T @ columns)
        constants = comm.allreduce(interpolation[:, ::width].power(2).sum(axis=0))
        visible = np.flatnonzero(gram.diagonal() > _VANISHING * constants[node])
        kept = comm.bcast(visible[_independent(gram[visible][:, visible])] if comm.rank == 0 else None)
        self.prolongation: csr_array = columns[:, kept]

    def admissible(self, degree: int) -> tuple[Floats, Mask]:
        """For each node an orthogonal matrix, and its columns whose polynomials meet the supports."""
        nodes, offsets = self.grid.patches(self.unknowns.supported_points)
        inside = (np.abs(offsets) < 1).all(axis=2)
        clamped = inside & self.unknowns.supported_slopes[:, None]
        width = len(monomial_powers(degree))
        gram = np.zeros((self.grid.node_count, width, width))
        for derivative, where in (((0, 0), inside), ((1, 0), clamped), ((0, 1), clamped)):
            values = monomials(offsets[where], degree, derivative)
            np.add.at(gram, nodes[where], values[:, :, None] * values[:, None, :])
        comm = self.unknowns.mesh.comm
        comm.Allreduce(MPI.IN_PLACE, gram)
        # A null space has many bases, and every rank must use the same one.
        sizes, polynomials = comm.bcast(np.linalg.eigh(gram) if comm.rank == 0 else None)
        return polynomials, sizes <= _VANISHING * sizes[:, -1:]

    def interpolation(self, degree: int) -> csr_array:
        """The unknowns of φ_i times each monomial, whatever the supports. Columns go node by node.

        φ_i is only C¹: on a line of the grid, second derivatives are those in one of the boxes.
        """
        nodes, offsets = self.grid.patches(self.unknowns.points)
        width = len(monomial_powers(degree))
        values = np.zeros((*nodes.shape, width))
        for weights, derivative in zip(self.unknowns.functionals.T, DERIVATIVES, strict=True):
            used = np.flatnonzero(weights)
            scaled = weights[used] / np.prod(self.grid.spacing**derivative)
            values[used] += scaled[:, None, None] * shape_functions(offsets[used], degree, derivative)
        columns = nodes[:, :, None] * width + np.arange(width)
        matrix = csr_array(
            (values.ravel(), columns.ravel(), np.arange(len(nodes) + 1) * 4 * width),
            shape=(len(nodes), self.grid.node_count * width),
        )
        matrix.eliminate_zeros()
        return matrix

    def _crossed(self) -> Mask:
        """For each node, whether its patch has a supported point off the grid's lines."""
        nodes, offsets = self.grid.patches(self.unknowns.supported_points)
        crossed = np.zeros(self.grid.node_count, bool)
        crossed[nodes[(offsets != np.rint(offsets)).all(axis=2)]] = True
        return np.asarray(self.unknowns.mesh.comm.allreduce(crossed, np.logical_or))


def shifted_factor(matrix: csr_array, shift: float) -> SuperLU:
    """The factor of a symmetric matrix plus shift·I, with pivots from the diagonal."""
    shifted = (matrix + shift * eye_array(matrix.shape[0])).tocsc()
    return splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _independent(gram: csr_array) -> Mask:
    """Columns that span the same as all of them, given their inner products.

    Inverse iteration finds the few that take part in a dependence; pivoted Cholesky chooses among those.
    """
    scale = diags_array(gram.diagonal() ** -0.5)
    gram = csr_array(scale @ gram @ scale)
    factor = shifted_factor(gram, _DEPENDENT)
    probes = np.random.default_rng(0).normal(size=(gram.shape[0], 4))
    for _ in range(3):
        probes = _DEPENDENT * factor.solve(probes)
    kept = np.linalg.norm(probes, axis=1) < _DEPENDENT
    if len(suspects := np.flatnonzero(~kept)):
        # Exact ties would let rounding, and so the number of ranks, choose.
        weights = np.linspace(1, 1.01, len(suspects))
        block = weights[:, None] * gram[suspects][:, suspects].toarray() * weights
        _, order, rank, _ = dpstrf(block, tol=_DEPENDENT)
        kept[suspects[order[:rank] - 1]] = True
    return kept
