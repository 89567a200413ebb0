"""Eigenvalues by SLEPc's Krylov–Schur method, with factors of K − σB. Slow on a fine mesh, but sure.

The shift σ starts at zero. If the eigenvalues cluster, as on a stiff bed, it is moved up towards the least
one. It stays below, so K − σB stays definite, which a factorisation can tell.
"""

import math
from contextlib import closing

from petsc4py import PETSc

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.solvers.direct import Factorisation
from dolfinx_vi4.solvers.eigen.pencil import Eigenpair, Pencil, eigensolver
from dolfinx_vi4.system.operator import IndefiniteError

_TOLERANCE = 1e-8
# After so many restarts a better shift is cheaper than going on. The last shift gets more.
_RESTARTS, _LAST_RESTARTS = 6, 300
# Each move of the shift bisects its distance from the least eigenvalue so often.
_BISECTIONS, _MOVES = 6, 4
# One run resolves the μ that are above this fraction of its largest. The others wait for the next run.
_RANGE = 1e-3
# An eigenvalue this many times the least |λ| cannot be told from an infinite one.
_INFINITE = 1e13


def by_lanczos(pencil: Pencil, count: int) -> list[Eigenpair]:
    """The least positive eigenvalues: ``count``, unless there are fewer. Collective."""
    with closing(_Shifted(pencil)) as shifted:
        for move in range(_MOVES + 1):
            if shifted.is_unbounded:
                return []
            pairs = _complete(shifted, count, _RESTARTS if move < _MOVES else _LAST_RESTARTS)
            if pairs is not None:
                return pairs
            shifted.move_up()
    raise RuntimeError(
        f"SLEPc did not converge to {count} eigenvalues. Ask for fewer, or refine the mesh: it may not have "
        "so many."
    )


def _complete(shifted: "_Shifted", count: int, restarts: int) -> list[Eigenpair] | None:
    """``None`` if a run does not converge.

    A Krylov space holds only one vector of each eigenspace. So runs follow, from new random vectors and
    orthogonal to all that is known, until one finds nothing that belongs among the first ``count``.
    """
    found: list[Eigenpair] = []
    while True:
        wanted = max(count - len(found), 1)
        new = _run(shifted, wanted, found, restarts)
        if len(new) < wanted:
            return None
        is_missed = len(found) < count or new[0].value > found[count - 1].value * (1 + 10 * _TOLERANCE)
        if not is_missed or new[0].value * _INFINITE < 1:
            return [Eigenpair(shifted.shift + shifted.unit / value, y) for value, y in found[:count]]
        found += [pair for pair in new if pair.value >= _RANGE * new[0].value]
        found.sort(key=lambda pair: -pair.value)


def _run(shifted: "_Shifted", count: int, known: list[Eigenpair], restarts: int) -> list[Eigenpair]:
    pencil = shifted.pencil
    with eigensolver(pencil, "krylovschur", shifted.weight, shifted.stiffness, shifted.solve) as solver:
        solver.eps.setDimensions(count, 2 * count + 16)
        solver.eps.setTolerances(_TOLERANCE, restarts)
        solver.start_from([pencil.noise()])
        if known:
            solver.deflate([pair.vector for pair in known])
        return solver.converged_pairs(count)


class _Shifted:
    """The pencil ``unit`` B y = μ (K − σB) y, whose μ are ``unit``/(λ − σ). Every method is collective.

    Attributes:
        shift: σ.
        unit: Roughly the least |λ|.
        is_unbounded: Whether no eigenvalue is positive.
    """

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self._too_far = pencil, math.inf
        self._held: list[Factorisation | PETSc.Mat] = []
        try:
            self._factorise(0.0)
        except Exception:
            self.close()
            raise
        self.unit = pencil.least_magnitude(self._precondition)
        self.is_unbounded = math.isinf(self.unit)

    def weight(self, y: Floats) -> Floats:
        return self.unit * self.pencil.weight(y)

    def stiffness(self, y: Floats) -> Floats:
        product = self.pencil.stiffness(y)
        return product - self.shift * self.pencil.weight(y) if self.shift else product

    def solve(self, load: Floats) -> Floats:
        """The factors are of a sparse matrix near K − σB, so only precondition it."""
        return self.pencil.solve(self.stiffness, self._precondition, load)

    def move_up(self) -> None:
        below = self.shift
        while math.isinf(self._too_far):
            if below > _INFINITE * self.unit:
                self.is_unbounded = True
                return
            below = self._tried(max(4 * below, self.unit), below)
        for _ in range(_BISECTIONS):
            below = self._tried((below + self._too_far) / 2, below)
        # A step back keeps the matrix well away from singular.
        self._factorise(max(2 * below - self._too_far, 0.0))

    def close(self) -> None:
        while self._held:
            self._held.pop().destroy()

    def _tried(self, shift: float, below: float) -> float:
        """The greatest shift that is known to be below the least eigenvalue, after trying another."""
        try:
            self._factorise(shift)
        except IndefiniteError:
            self._too_far = shift
            return below
        return shift

    def _factorise(self, shift: float) -> None:
        self.close()
        self.shift, pencil = shift, self.pencil
        operator = pencil.hessian.operator
        matrix = operator.matrix.copy()
        diagonal = matrix.createVecLeft()
        self._held += [matrix, diagonal]
        if shift:
            self._held.append(weight := pencil.matrix.convert("aij", PETSc.Mat()))
            matrix.axpy(-shift, weight)
        diagonal.array_w[:] = pencil.hessian.added_diagonal
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        # MUMPS's pivoting does better with a unit diagonal, where cells or stiffnesses are very unequal.
        scale = (operator.diagonal + pencil.hessian.added_diagonal) ** -0.5
        diagonal.array_w[:] = scale
        matrix.diagonalScale(diagonal, diagonal)
        rows = np.flatnonzero(pencil.fixed) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType), 1.0)
        factors = Factorisation(matrix, "definite", operator.options_prefix)
        self._held.append(factors)
        self._precondition = pencil.scaled(lambda load: scale * factors.solve(scale * load))
        self.solve(pencil.noise())
