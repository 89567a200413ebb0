"""The levels, their Galerkin matrices, and the cycle."""

import math
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Mask
from dolfinx_vi4.linalg.blocks import BlockMatrix, diagonal_matrix, from_entries
from dolfinx_vi4.linalg.jit import in_place_kernel
from dolfinx_vi4.linalg.rows import OwnedRows
from dolfinx_vi4.parallel.collective import anywhere, dot, require
from dolfinx_vi4.solvers.multilevel.multigrid.coarsest import CoarsestSolver
from dolfinx_vi4.solvers.multilevel.multigrid.fine_smoother import FineSmoother
from dolfinx_vi4.solvers.multilevel.multigrid.grids import GradedGrid, interpolation
from dolfinx_vi4.solvers.multilevel.multigrid.mesh_survey import survey
from dolfinx_vi4.solvers.multilevel.multigrid.smoother import Smoother
from dolfinx_vi4.solvers.multilevel.multigrid.transfer import Transfer, split_into_pieces
from dolfinx_vi4.system.operator import IndefiniteError
from dolfinx_vi4.system.unknowns import Unknowns

# By dimension: every rank factorises a grid of this many nodes in less time than a further grid's messages
# take, and a contact set crosses it in a few steps.
_COARSEST_NODES = {1: 24, 2: 400, 3: 150}
# Grids stop shrinking once they are coarser than the mesh's separate parts or refined spots. One with more
# than this fraction of the finer one's nodes is the last.
_LEAST_SHRINKAGE = 0.75
# Grids up to this level are visited twice. Doing so further down saves no cycles, and costs many messages.
_LAST_DOUBLED_LEVEL = 3


class Hierarchy:
    """A multigrid preconditioner. Level 0 is the matrix's own, and the others are Hermite grids.

    The grids, the transfers and the smoother's blocks depend only on the unknowns and the matrix's pattern,
    so ``update`` keeps them. Every method is collective.

    Args:
        matrix: A symmetric positive definite AIJ matrix, which is copied; or its rows, which are borrowed.
        unknowns: What its rows stand for.

    Attributes:
        smoothers: A ``FineSmoother``, then a ``Smoother`` for each grid.
        is_factorised: Whether the fine smoother is exact, as on an interval. A cycle then leaves out the
            grids, which could only add rounding errors, and they serve nested iteration alone.
        transfers: Entry l joins levels l and l + 1.
        has_value: For each grid, the owned nodes whose first coefficient is a value: all but upper layers.
    """

    def __init__(self, matrix: PETSc.Mat | OwnedRows, unknowns: Unknowns) -> None:
        self._comm = unknowns.mesh.comm
        self._rows, self._diagonal = _read(matrix, len(unknowns))
        self._is_borrowed = self._rows is matrix
        self.is_factorised = unknowns.mesh.topology.dim == 1
        box, log_spacing, blocks, is_covered = survey(unknowns)
        grid = GradedGrid.first(self._comm, unknowns, box, log_spacing)
        del log_spacing
        self.smoothers: list[Any] = []
        self.transfers: list[Transfer] = []
        self.has_value: list[Mask] = []
        self._coarsest = self._coarsen(grid, _COARSEST_NODES[len(box[0])])
        del grid
        # Last, so that it can use the memory that the grids' set-up has freed.
        self._fine = FineSmoother(self._rows, self._diagonal, blocks, is_covered)
        self.smoothers.insert(0, self._fine)

    @property
    def is_active(self) -> Mask:
        """The owned unknowns that ``truncate`` has fixed."""
        return self._fine.is_active

    def update(self, matrix: PETSc.Mat | OwnedRows) -> None:
        """Become the hierarchy of another matrix of the same pattern, with nothing truncated or added."""
        rows, diagonal = _read(matrix, len(self._diagonal), like=self._rows)
        self._release_rows()
        self._rows, self._diagonal, self._is_borrowed = rows, diagonal, rows is matrix
        self._fine.set_matrix(rows, diagonal)
        coarse = rows.matrix
        for transfer, smoother in zip(self.transfers, self.smoothers[1:], strict=True):
            coarse = transfer.galerkin(coarse)
            smoother.set_matrix(coarse, transfer.coarse)
        self._coarsest.set_matrix(coarse)

    def check_definite(self) -> None:
        """Factorise the coarsest grid and the blocks now, and raise ``IndefiniteError`` if that fails."""
        self._coarsest.factor()
        if anywhere(self._comm, self._fine.failed_pivots()):
            raise IndefiniteError

    def apply(self, residual: Floats) -> Floats:
        """One cycle, from owned entries to owned entries. The result is zero on the active set."""
        ghosts = len(self._rows.halo.ghosts)
        return self.cycle(0, np.pad(residual, (0, ghosts)) if ghosts else residual)[: len(residual)]

    def truncate(self, is_active: Mask) -> None:
        """From now on, fix these fine unknowns at zero. Only rows near a change are updated."""
        if anywhere(self._comm, is_active != self.is_active):
            change = _change_of_truncation(self._rows, self._fine.diagonal, self.is_active, is_active)
            self._fine.set_diagonal(self._fine.diagonal, is_active.copy())
            self.add(1, self.transfers[0].galerkin(change))

    def set_added_diagonal(self, added: Floats) -> None:
        """From now on, precondition A + diag(``added``), which must be definite."""
        diagonal = self._diagonal + added
        change = diagonal - self._fine.diagonal
        if anywhere(self._comm, change):
            self._fine.set_diagonal(diagonal, self.is_active)
            change[self.is_active] = 0
            self.add(1, self.transfers[0].galerkin(diagonal_matrix(change)))

    def add(self, level: int, change: BlockMatrix) -> None:
        """Add to the matrix of a grid, and its Galerkin images to those below."""
        self.smoothers[level].add(change)
        if level == len(self.transfers):
            self._coarsest.add(change)
        else:
            self.add(level + 1, self.transfers[level].galerkin(change))

    def remove_false_springs(self, on_constant: Floats) -> None:
        """Make each grid's matrix act on the constant function as A should, where A c = ``on_constant``.

        The fine entries' rounding errors act as an elastic bed, which would outweigh a long beam's stiffness.
        """
        for level, transfer in enumerate(self.transfers, 1):
            on_constant, constant = transfer.restrict(on_constant), self.smoothers[level].zeros()
            nodes = np.flatnonzero(self.has_value[level - 1])
            constant[nodes, 0] = 1
            springs = np.zeros((len(nodes), 4, 4))
            springs[:, 0, 0] = (on_constant + self.negated_product(level, constant))[nodes, 0]
            self.add(level, from_entries(nodes, nodes, springs, transfer.coarse.owned))

    def negated_product(self, level: int, x: Floats) -> Floats:
        """−A x on a grid."""
        result = self.smoothers[level].zeros()
        self.smoothers[level].subtract_product(x, result)
        return result

    def smooth_norm(self, residual: Floats) -> float:
        """Roughly the energy norm of the smooth part of A⁻¹ residual, at a tenth of the cost of a cycle."""
        transfers = self.transfers[:2]
        for transfer in transfers:
            residual = transfer.restrict(residual)
        square = dot(self._comm, residual.ravel(), self.cycle(len(transfers), residual).ravel())
        return math.sqrt(max(square, 0.0))

    def cycle(self, level: int, right_side: Floats) -> Floats:
        """A symmetric positive definite approximation of A⁻¹ right_side. Vectors are as for ``Smoother``."""
        if level == len(self.transfers):
            return self._coarsest.solve(right_side)
        smoother, transfer = self.smoothers[level], self.transfers[level]
        x, residual = smoother.zeros(), right_side.copy()
        smoother.presmooth(x, residual)
        if level == 0 and self.is_factorised:
            return x
        coarse_residual = transfer.restrict(residual)
        del residual
        correction = self.cycle(level + 1, coarse_residual)
        if self._is_visited_twice(level + 1):
            self.smoothers[level + 1].subtract_product(correction, coarse_residual)
            correction += self.cycle(level + 1, coarse_residual)
        transfer.add_prolonged(correction, x)
        smoother.postsmooth(x, right_side)
        return x

    def destroy(self) -> None:
        self._release_rows()
        self._fine.destroy()
        for transfer in self.transfers:
            transfer.coarse.destroy()

    def _is_visited_twice(self, level: int) -> bool:
        """Grids that ignore the boundary lose a little on each level, which a W-cycle makes up for.

        A second visit to the first grid pays only beside the cost of blocks everywhere on the fine level.
        """
        if level == len(self.transfers) or level > _LAST_DOUBLED_LEVEL:
            return False
        return level > 1 or self._fine.is_covered

    def _coarsen(self, grid: GradedGrid, few_enough: int) -> CoarsestSolver:
        """Add grids until one is small enough to factorise."""
        matrix, halo = self._rows.matrix, self._rows.halo
        while True:
            transfer, nodes = split_into_pieces(
                halo, matrix, *interpolation(self._comm, grid.sites.with_ghosts(halo))
            )
            matrix, finer_size = transfer.galerkin(matrix), halo.ranges[-1]
            halo, grid = transfer.coarse, grid.coarser(nodes, transfer)
            self.transfers.append(transfer)
            self.smoothers.append(Smoother(matrix, halo))
            self.has_value.append(~grid.sites.layers)
            if halo.ranges[-1] <= few_enough or halo.ranges[-1] > _LEAST_SHRINKAGE * finer_size:
                return CoarsestSolver(matrix, halo, grid.sweep())

    def _release_rows(self) -> None:
        if not self._is_borrowed:
            self._rows.destroy()


def _read(
    matrix: PETSc.Mat | OwnedRows, count: int, like: OwnedRows | None = None
) -> tuple[OwnedRows, Floats]:
    """The rows and the diagonal of a matrix for ``count`` owned unknowns, if it can be preconditioned."""
    rows = matrix if isinstance(matrix, OwnedRows) else OwnedRows(matrix)
    comm, shape = rows.halo.comm, (rows.matrix.height, rows.halo.owned)
    try:
        message = f"The matrix has {shape[0]} rows and {shape[1]} columns on a rank with {count} unknowns."
        require(comm, shape == (count, count), message)
        message = "The matrix's pattern of entries has changed, so it needs a new multigrid hierarchy."
        require(comm, like is None or rows.has_pattern_of(like), message)
        diagonal = rows.diagonal()
        if anywhere(comm, ~(diagonal > 0)):
            raise IndefiniteError
    except ValueError:
        if rows is not matrix:
            rows.destroy()
        raise
    return rows, diagonal


def _change_of_truncation(rows: OwnedRows, diagonal: Floats, before: Mask, after: Mask) -> BlockMatrix:
    """The change in a matrix whose rows and columns on the active set are cleared, when that set changes.

    The matrix is ``rows``, with ``diagonal`` for its own.
    """
    matrix, halo = rows.matrix, rows.halo
    is_near = np.pad(rows.is_border, (0, len(halo.ghosts)))
    # Pages of the surplus are never touched.
    room = len(matrix.columns) + 1
    change = BlockMatrix(np.zeros_like(matrix.indptr), np.empty(room, np.uint32), np.empty(room))
    _collect(*matrix, diagonal, halo.extended(before), halo.extended(after), is_near, *change)
    return change.top(matrix.height)


@in_place_kernel
def _collect(
    indptr: Indices, columns: Indices, values: Floats, diagonal: Floats, before: Mask, after: Mask,
    is_near: Mask, change_indptr: Indices, change_columns: Indices, change_values: Floats,
) -> None:  # fmt: skip
    for row in range(len(indptr) - 1):
        if before[row] != after[row]:
            for entry in range(indptr[row], indptr[row + 1]):
                is_near[columns[entry]] = True
    count = 0
    for row in range(len(indptr) - 1):
        if is_near[row]:
            for entry in range(indptr[row], indptr[row + 1]):
                column = columns[entry]
                sign = np.int64(before[row] | before[column]) - (after[row] | after[column])
                change_columns[np.uint32(count)] = column
                change_values[np.uint32(count)] = sign * (diagonal[row] if column == row else values[entry])
                count += sign != 0
        change_indptr[row + 1] = count
