"""The stiffness operator, with everything that lasts as long as it does.

Entries of a fourth-order matrix are of order h⁻², and the rounding errors in its row sums act as an elastic
foundation, which dominates on small cells or a slender plate. So the operator is the difference form

    (A x)ᵢ = Σⱼ aᵢⱼ(xⱼ − xᵢ) + sᵢxᵢ,

where aᵢⱼ is exactly symmetric and s, the action of A on the constant function, is given apart. No matrix of
doubles equals it. The stored matrix is slightly stiffer, and serves only to precondition.
"""

from collections.abc import Callable, Hashable
from typing import Protocol, cast

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_vi4.arrays import EPSILON, Floats, Ints, Mask
from dolfinx_vi4.linalg.addition import summed
from dolfinx_vi4.linalg.rows import GlobalRows, OwnedRows
from dolfinx_vi4.parallel.collective import anywhere, dot
from dolfinx_vi4.system.free_body import FreeBody
from dolfinx_vi4.system.unknowns import Unknowns

# The stored diagonal is raised by this fraction, so that rounding in a factorisation leaves it definite.
DIAGONAL_RAISE = 4e-15
# A derivative's unknown is smaller than a value, so takes the larger part in covering an entry between them.
_DERIVATIVE_SHARE = 32


class IndefiniteError(ValueError):
    """A solver met a direction of no or negative energy."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "The bilinear form is not positive definite, so the energy has no minimum. Raise the interior "
            "penalty (penalty=None chooses a safe one), check the signs of the form's terms, and let the "
            "supports stop rigid motions. If all that is right, the cells are too stretched, or the "
            "stiffnesses too unequal, for double precision."
        )


class Workspace(Protocol):
    def destroy(self) -> None: ...


class Operator:
    """A symmetric positive semidefinite operator A, and the unknowns of its rows.

    Vectors are NumPy arrays of the owned entries. Every method is collective.

    Args:
        matrix: An AIJ matrix, or its rows, which is taken over. Its pattern is symmetric, and its upper
            triangle counts.
        on_constant: A c, free of cancellation, where c = ``unknowns.functionals[:, 0]`` stands for the
            constant function. With ``None`` the matrix is taken to be exact.

    Attributes:
        matrix, rows, diagonal: The stored matrix. It is at least A.
        excess: The stored diagonal less that of A.
        is_value: Which unknowns are values, not derivatives.
        free_bodies: The null space of A, once it has been looked for.
        anchorage: The weak springs in the stored matrix that make it definite even so.
        is_symmetric, is_definite: What the tests of a user's matrix have found, once they have been made.
        is_above_base: Whether A less its ``base`` is known to be semidefinite.
    """

    def __init__(
        self,
        matrix: PETSc.Mat | GlobalRows | OwnedRows,
        unknowns: Unknowns,
        options_prefix: str,
        on_constant: Floats | None = None,
    ) -> None:
        self.comm: MPI.Comm = unknowns.mesh.comm
        self._matrix = matrix if isinstance(matrix, PETSc.Mat) else None
        self.unknowns = unknowns
        self.options_prefix = options_prefix
        self.free_bodies: list[FreeBody] | None = None
        self.anchorage: Floats | float = 0.0
        self._workspace: tuple[Hashable, Workspace] | None = None
        self.is_symmetric: bool | None = None
        self.is_definite: bool | None = None
        self._base: Operator | None = None
        self.is_above_base = False
        self.rows = matrix if isinstance(matrix, OwnedRows) else OwnedRows(matrix)
        self.diagonal = self.rows.diagonal()
        if anywhere(self.comm, ~(self.diagonal > 0)):
            self.destroy()
            raise IndefiniteError
        self._diagonal_places = self.rows.symmetrise()
        self.is_value = unknowns.functionals[:, 0] > 0.5
        constant, zero = self.is_value.astype(float), np.zeros(len(unknowns))
        self.on_constant = -self.rows.residual(zero, constant) if on_constant is None else on_constant
        defect = zero if on_constant is None else self.rows.residual(on_constant, constant)
        has_derivatives = anywhere(self.comm, ~self.is_value)
        self._couplings = _Couplings(self.rows, constant, defect) if has_derivatives else None
        self.excess: Floats = -defect * constant
        cover = self._couplings.cover() if self._couplings else 0.0
        # Only a form that is not symmetric, and is about to be refused, has a large defect.
        self.stiffen(DIAGONAL_RAISE * self.diagonal + cover - np.minimum(self.excess, self.diagonal / 2))

    @property
    def matrix(self) -> PETSc.Mat:
        """The stored matrix for PETSc. The default solver does not need it, so the first read makes it."""
        if self._matrix is None:
            self._matrix = self.rows.to_petsc()
            self._matrix.setOptionsPrefix(f"{self.options_prefix}A_")
        return self._matrix

    @property
    def base(self) -> "Operator":
        """The part that outlasts it in a loop, or else itself. They differ by a symmetric matrix."""
        return self._base or self

    @property
    def is_destroyed(self) -> bool:
        return not hasattr(self, "rows")

    def apply(self, x: Floats, wanted: Mask | None = None) -> Floats:
        """A x. Entries that are not ``wanted`` may be wrong."""
        if self._couplings:
            return -self.residual(np.zeros(len(x)), x)
        product = self.on_constant * x
        self.rows.add_differences(x, product, wanted)
        return product

    def residual(self, load: Floats, x: Floats) -> Floats:
        """load − A x, as if computed in twice the precision."""
        residual = self.rows.residual(load, x)
        residual += self.excess * x
        if self._couplings:
            residual -= self._couplings.apply(x)
        return residual

    def energy_noise(self, x: Floats) -> Floats:
        """For each row, its share of what one rounding of every entry can add to xᵀA x."""
        if not self._couplings:
            return EPSILON * self.rows.squared_differences(x)
        # Here an entry is a sum of terms that may be as large as the diagonal, and cancel.
        spread = self.rows.squared_differences(np.where(self.is_value, x, np.nan), weighted=False)
        return EPSILON * self.diagonal * np.where(self.is_value, spread, x * x)

    def norm_squared(self, x: Floats) -> float:
        """xᵀA x."""
        return dot(self.comm, x, self.apply(x))

    def stiffen(self, change: Floats) -> None:
        """Add to the diagonal of the stored matrix. A stays as it is."""
        self.release_workspace()
        before, self.diagonal = self.diagonal, self.diagonal + change
        self.excess = self.excess + (self.diagonal - before)
        self.rows.matrix.values[self._diagonal_places] = self.diagonal
        if self._matrix is not None:
            diagonal = self._matrix.createVecLeft()
            diagonal.array_w[:] = self.diagonal
            self._matrix.setDiagonal(diagonal)
            diagonal.destroy()

    def plus(self, matrix: PETSc.Mat | GlobalRows) -> "Operator":
        """A new operator of the same pattern. ``matrix`` is of lower order, and has no entry outside that."""
        added = OwnedRows(matrix)
        try:
            added.symmetrise()
            on_constant = self.on_constant + added.product(self.is_value.astype(float))
            total = summed(self.rows, added)
        finally:
            added.destroy()
        total.matrix.values[self._diagonal_places] -= self.excess
        operator = Operator(total, self.unknowns, self.options_prefix, on_constant)
        operator.anchor(self.anchorage)
        return operator

    def rest_on(self, base: "Operator", *, is_above: bool) -> None:
        """Note that it is ``base.plus`` a matrix, which ``is_above`` says is semidefinite."""
        self._base, self.is_above_base = base, is_above

    def anchor(self, springs: Floats | float) -> None:
        """Put weak springs in the stored matrix, so that it can be factorised. A has none."""
        self.anchorage = springs
        self.stiffen(springs + np.zeros(len(self.diagonal)))

    def workspace[W: Workspace](self, key: Hashable, build: Callable[[], W]) -> W:
        """A solver's factors or hierarchy, kept for the next solve with the same ``key``.

        Only the latest is kept, so memory does not grow with the number of solves.
        """
        if self._workspace is None or self._workspace[0] != key:
            self.release_workspace()
            self._workspace = key, build()
        return cast(W, self._workspace[1])

    def release_workspace(self) -> None:
        if self._workspace is not None:
            self._workspace[1].destroy()
            self._workspace = None

    def destroy(self) -> None:
        self.release_workspace()
        self.rows.destroy()
        if self._matrix is not None:
            self._matrix.destroy()
        # An old solution may still refer to the operator, and must not keep its entries alive.
        del self.rows


class _Couplings:
    """The symmetric correction that makes the rows of derivatives act rightly on the constant function.

    Such a row's diagonal does not act on it, so the row's ``defect`` goes to its largest entry for a value.
    """

    def __init__(self, rows: OwnedRows, constant: Floats, defect: Floats) -> None:
        self._halo = rows.halo
        derivatives = np.flatnonzero((constant == 0) & (defect != 0))
        indptr, columns, values = rows.matrix.take(derivatives)
        sizes = np.abs(values) * rows.halo.extended(constant)[columns]
        largest = np.maximum.reduceat(sizes, indptr[:-1].astype(np.int64))
        entries = np.flatnonzero((sizes > 0) & (sizes == np.repeat(largest, np.diff(indptr))))
        found, first = np.unique(np.searchsorted(indptr, entries, side="right") - 1, return_index=True)
        self._rows: Ints = derivatives[found]
        self._columns: Ints = columns[entries[first]].astype(np.int64)
        self._values = defect[self._rows]

    def apply(self, x: Floats) -> Floats:
        at_columns = self._halo.extended(x)[self._columns]
        return self._summed(self._values * at_columns, self._values * x[self._rows])

    def cover(self) -> Floats:
        """A diagonal matrix that is at least this one."""
        sizes = np.abs(self._values)
        return self._summed(sizes * _DERIVATIVE_SHARE, sizes / _DERIVATIVE_SHARE)

    def _summed(self, for_rows: Floats, for_columns: Floats) -> Floats:
        result = np.bincount(self._columns, for_columns, self._halo.size).astype(float, copy=False)
        self._halo.reverse(result)
        result[self._rows] += for_rows
        return result[: self._halo.owned]
