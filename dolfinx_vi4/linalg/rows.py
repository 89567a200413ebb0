"""A rank's rows of a PETSc matrix as plain arrays, their exact products, and copies of other ranks' rows."""

from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numba import extending, types
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Indices, Ints, Mask, offsets
from dolfinx_vi4.linalg import keys
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.jit import exact_kernel, inlined
from dolfinx_vi4.parallel.collective import Route
from dolfinx_vi4.parallel.halo import Halo

# Finding the rows that a vector reaches pays if at most this fraction of its entries are not zero.
_SPARSE = 0.3


class GlobalRows(NamedTuple):
    """A rank's compressed rows of a matrix, with global columns, of which it owns ``width``.

    Attributes:
        diagonal_places: The diagonal's places in ``values``, if the matrix is known to be exactly symmetric.
            The columns of a row are then in no order.
    """

    comm: MPI.Comm
    width: int
    indptr: Ints
    columns: Ints
    values: Floats
    diagonal_places: Indices | None = None

    def to_petsc(self) -> PETSc.Mat:
        """A new AIJ matrix. Collective."""
        sizes = (len(self.indptr) - 1, PETSc.DECIDE), (self.width, PETSc.DECIDE)
        shape = len(self.indptr) - 1, self.comm.allreduce(self.width)
        rows = csr_array((self.values, self.columns, self.indptr), shape).sorted_indices()
        indptr, columns = (each.astype(PETSc.IntType, copy=False) for each in (rows.indptr, rows.indices))
        return PETSc.Mat().createAIJWithArrays(sizes, (indptr, columns, rows.data), comm=self.comm)


class OwnedRows:
    """Compressed rows whose columns are positions in ``halo``. Every method is collective.

    Args:
        matrix: An AIJ matrix, which is copied, or rows, whose arrays are taken over.

    Attributes:
        is_border: Whether each row has an entry in a ghost's column.
    """

    def __init__(self, matrix: PETSc.Mat | GlobalRows) -> None:
        if not isinstance(matrix, GlobalRows):
            matrix = GlobalRows(matrix.comm.tompi4py(), matrix.getLocalSize()[1], *matrix.getValuesCSR())
        comm, width, indptr, columns, values, self._diagonal_places = matrix
        first = sum(comm.allgather(width)[: comm.rank])
        if first:
            columns -= first
        # Read as unsigned, the columns of earlier ranks are large too.
        unsigned = columns.view(f"u{columns.itemsize}")
        foreign = np.flatnonzero(unsigned >= width) if comm.size > 1 else np.zeros(0, np.int64)
        ghosts, places = np.unique(columns[foreign], return_inverse=True)
        self.halo = Halo(comm, width, ghosts + first)
        columns[foreign] = width + places
        self.matrix = BlockMatrix(_unsigned(indptr), _unsigned(columns), values)
        self._foreign = foreign
        self.is_border = np.zeros(len(indptr) - 1, bool)
        self.is_border[self.matrix.rows_of(foreign)] = True

    def to_petsc(self) -> PETSc.Mat:
        """A new AIJ matrix."""
        halo, (indptr, local, values) = self.halo, self.matrix
        columns = local.view(np.int32)
        if halo.comm.size > 1:
            columns = columns.astype(PETSc.IntType) + halo.first
            columns[self._foreign] = halo.to_global(local[self._foreign])
        return GlobalRows(halo.comm, halo.owned, indptr.view(np.int32), columns, values).to_petsc()

    def diagonal(self) -> Floats:
        """A new array of the owned diagonal entries of a square matrix."""
        if self._diagonal_places is not None:
            return self.matrix.values[self._diagonal_places]
        return self._to_scipy().diagonal()

    def has_pattern_of(self, other: "OwnedRows") -> bool:
        """Whether both have entries at the same places on this rank, in whatever order. Not collective."""
        mine, theirs = self.matrix, other.matrix
        if not (
            np.array_equal(self.halo.ghosts, other.halo.ghosts) and np.array_equal(mine.indptr, theirs.indptr)
        ):
            return False
        if np.array_equal(mine.columns, theirs.columns):
            return True
        return np.array_equal(*(each._to_scipy().sorted_indices().indices for each in (self, other)))

    def fetch(self, wanted: Ints) -> tuple[Ints, Ints, Floats]:
        """The lengths, global columns and values of any ranks' rows, given in increasing order."""
        halo = self.halo
        requests = Route(halo.comm, halo.owners(wanted))
        asked = self.matrix.take(requests.send(wanted) - halo.first)
        lengths = np.diff(asked.indptr)
        back = Route(halo.comm, np.repeat(requests.sources, lengths))
        return requests.reply(lengths), back.send(halo.to_global(asked.columns)), back.send(asked.values)

    def symmetrise(self) -> Indices:
        """Copy the upper triangle of a square matrix to the lower. Returns the diagonal entries' places."""
        if self._diagonal_places is not None:
            return self._diagonal_places
        halo, (indptr, columns, values) = self.halo, self.matrix
        cursors = indptr[:-1].copy()
        _mirror(indptr, columns, values, cursors)
        if halo.comm.size > 1:
            rows = halo.first + self.matrix.rows_of(self._foreign)
            others = halo.to_global(columns[self._foreign])
            is_upper, size = others > rows, halo.ranges[-1]
            route = Route(halo.comm, halo.owners(others[is_upper]))
            arrived = route.send((others * size + rows)[is_upper])
            _, here, there = np.intersect1d(rows * size + others, arrived, return_indices=True)
            values[self._foreign[here]] = route.send(values[self._foreign[is_upper]])[there]
        self._diagonal_places = cursors
        return cursors

    def residual(self, load: Floats, x: Floats) -> Floats:
        """``load − A x``, as if computed in twice the precision.

        The terms of a fourth-order row exceed their sum by h⁻⁴, so a plain product would leave only
        noise on a fine mesh. This is Dot2 of Ogita, Rump and Oishi, "Accurate sum and dot product".
        """
        result = load.copy()
        subtract_product(*self.matrix, self.halo.readable(x), result)
        return result

    def product(self, x: Floats) -> Floats:
        """A x, in plain arithmetic."""
        return np.asarray(self._to_scipy() @ self.halo.readable(x))

    def submatrix(self, rows: Ints, numbers: Ints) -> BlockMatrix:
        """Some rows, in which each column becomes its entry of ``numbers``, or goes if that is negative."""
        taken = self._to_scipy()[rows]
        columns = numbers.take(taken.indices)
        kept = np.flatnonzero(columns >= 0)
        return BlockMatrix(
            _unsigned(np.searchsorted(kept, taken.indptr)), _unsigned(columns[kept]), taken.data[kept]
        )

    def add_differences(self, x: Floats, result: Floats, wanted: Mask | None = None) -> None:
        """resultᵢ += Σⱼ aᵢⱼ(xⱼ − xᵢ), for a symmetric pattern, in the ``wanted`` rows or else in all.

        It is cheap if few are wanted, or if x is zero in most places.
        """
        is_needed = np.ones(self.halo.size, bool) if wanted is None else wanted
        if wanted is None and np.count_nonzero(x != 0) <= _SPARSE * len(x):
            is_needed[: len(x)] = self.is_border
            _mark_reached(*self.matrix[:2], x != 0, is_needed)
        _add_differences(*self.matrix, is_needed, self.halo.readable(x), result)

    def squared_differences(self, x: Floats, *, weighted: bool = True) -> Floats:
        """Σⱼ (xⱼ − xᵢ)² over each row, ``weighted`` by |aᵢⱼ|, leaving out the terms with a NaN in x."""
        result = np.empty(len(x))
        _squared_differences(*self.matrix, self.halo.readable(x), weighted, result)
        return result

    def destroy(self) -> None:
        self.halo.destroy()

    def _to_scipy(self) -> csr_array:
        indptr, columns, values = self.matrix
        return csr_array(
            (values, columns.view(np.int32), indptr.view(np.int32)), (self.matrix.height, self.halo.size)
        )


def _unsigned(indices: Ints) -> Indices:
    return indices.astype(np.int32, copy=False).view(np.uint32)


@exact_kernel
def _mirror(indptr: Indices, columns: Indices, values: Floats, cursors: Indices) -> None:
    """Owned columns increase along a row, so each row's cursor only moves on. It ends on the diagonal."""
    size = len(cursors)
    for row in range(size):
        for entry in range(cursors[row], indptr[row + 1]):
            column = columns[entry]
            if column == row:
                cursors[row] = entry
            elif row < column < size:
                place, last = np.int64(cursors[column]), np.int64(indptr[column + 1]) - 1
                while place < last and not row <= columns[place] < size:
                    place += 1
                cursors[column] = place
                if columns[place] == row:
                    values[place] = values[entry]


@extending.intrinsic
def _fused_multiply_add(_context: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@exact_kernel
def subtract_product(indptr: Indices, columns: Indices, values: Floats, x: Floats, result: Floats) -> None:
    """result −= A x, as if computed in twice the precision."""
    for row in range(len(result)):
        total, lost = result[row], 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            a, b = -values[entry], x[columns[entry]]
            product = a * b
            updated = total + product
            taken = updated - total
            lost += (total - (updated - taken)) + (product - taken) + _fused_multiply_add(a, b, -product)
            total = updated
        result[row] = total + lost


@exact_kernel
def _mark_reached(indptr: Indices, columns: Indices, is_source: Mask, is_reached: Mask) -> None:
    for row in range(len(is_source)):
        if is_source[row]:
            for entry in range(indptr[row], indptr[row + 1]):
                is_reached[columns[entry]] = True


@exact_kernel
def _add_differences(
    indptr: Indices, columns: Indices, values: Floats, is_needed: Mask, x: Floats, result: Floats
) -> None:
    for row in range(len(result)):
        if is_needed[row]:
            total, own = 0.0, x[row]
            for entry in range(indptr[row], indptr[row + 1]):
                total += values[entry] * (x[columns[entry]] - own)
            result[row] += total


@exact_kernel
def _squared_differences(
    indptr: Indices, columns: Indices, values: Floats, x: Floats, weighted: bool, result: Floats
) -> None:
    for row in range(len(result)):
        total, own = 0.0, x[row]
        for entry in range(indptr[row], indptr[row + 1]):
            difference = x[columns[entry]] - own
            term = (abs(values[entry]) if weighted else 1.0) * difference * difference
            total += term if term > 0 else 0.0
        result[row] = total


class WideRows(NamedTuple):
    """Row i belongs to position i of a halo. The rows of ``borrowed`` follow those of ``owned``."""

    owned: BlockMatrix
    borrowed: BlockMatrix


def widened(rows: OwnedRows, rings: int) -> tuple[WideRows, Halo]:
    """The owned rows, those within ``rings`` links of them, and a new halo for their columns. Collective."""
    halo = rows.halo
    ghosts, ring, fetched = halo.ghosts, halo.ghosts, []
    for _ in range(rings):
        fetched.append(rows.fetch(ring))
        columns = keys.number(fetched[-1][1])[0]
        ring = np.setdiff1d(columns[halo.owners(columns) != halo.comm.rank], ghosts)
        ghosts = np.concatenate([ghosts, ring])
    wide = Halo(halo.comm, halo.owned, ghosts)
    lengths, columns, values = (np.concatenate(part) for part in zip(*fetched, strict=True))
    distinct, places = keys.number(columns)
    borrowed = BlockMatrix(offsets(lengths), wide.to_local(distinct).astype(np.uint32).take(places), values)
    return WideRows(rows.matrix, borrowed), wide


@inlined
def row_of(rows: WideRows, row: int) -> tuple[Indices, Floats, int, int]:
    """The arrays of columns and values that hold a row, and its range there."""
    matrix, owned = rows.owned, len(rows.owned.indptr) - 1
    if row >= owned:
        matrix, row = rows.borrowed, row - owned
    return matrix.columns, matrix.values, matrix.indptr[row], matrix.indptr[row + 1]
