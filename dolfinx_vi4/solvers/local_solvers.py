"""Solvers for the bound-constrained problem on one patch or subdomain: active sets, SNES and TAO."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.rows import subtract_product
from dolfinx_vi4.linalg.skyline import Submatrices, narrow_order
from dolfinx_vi4.system.operator import IndefiniteError

_NAMES = ("snes", "tao", "active-set")
# A sweep across a square of n quadratic unknowns gives a band of about this many times √n.
_BAND = 6
# Primal-dual steps without a new low in the number of exchanges, before the primal method takes over.
_PATIENCE = 12
# Gaps and scaled multipliers below this fraction of the correction are rounding.
_NOISE = 1e-13
_ONLY_SUBMATRIX = np.zeros(1, np.int64)
# The projected gradient that counts as zero, relative to the correction, when the diagonal is one.
_OPTIMAL = 1e-12
# PETSc's own tests are absolute. Each run is scaled to what the last one left, and so gains more digits.
_MOST_RUNS = 8
# SNES and TAO stop on the norm of the projected gradient, which starts at about one.
_TOLERANCE = 1e-9
_MOST_STEPS = 200
# Semismooth methods edit the matrix, and those of TAO crash without a function of their own.
_UNSUITED = ("vinewtonssls", "asfls", "asils", "ssfls", "ssils")


class LocalSolveError(RuntimeError):
    """A local problem was not solved. The message names the cause and the remedy."""


class LocalSolver(Protocol):
    """Solves obstacle problems with one small matrix A, on one rank, without communicating."""

    def solve(self, residual: Floats, lower: Floats, upper: Floats) -> Floats:
        """The w that minimises ½wᵀAw − residualᵀw over lower ≤ w ≤ upper.

        Zero need not be feasible. Where a bound is active, w equals it exactly.

        Raises:
            LocalSolveError: If the optimality conditions are not met.
        """
        ...

    def destroy(self) -> None: ...


def check_local_solver(name: object) -> None:
    if name not in _NAMES:
        raise ValueError(f'local_solver must be "snes", "tao" or "active-set", not {name!r}.')


def make_local_solver(name: str, matrix: csr_array, options_prefix: str) -> LocalSolver:
    """An exact solver for ``matrix``, whose unknowns may be in any order.

    SNES and TAO read their options under the problem's ``options_prefix`` followed by ``local_``.
    """
    if name == "active-set":
        rows = BlockMatrix(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data)
        return ActiveSetSolver(rows, matrix.diagonal(), narrow_order(matrix, np.arange(rows.height), _BAND))
    method = SnesMethod if name == "snes" else TaoMethod
    return CheckedSolver(matrix.sorted_indices(), method, f"{options_prefix}local_")


def make_patch_solver(
    name: str, matrix: BlockMatrix, diagonal: Floats, options_prefix: str, tolerance: float
) -> LocalSolver:
    """A solver for a banded matrix that is used once, and may leave violations within ``tolerance``."""
    if name == "active-set":
        return ActiveSetSolver(matrix, diagonal, np.arange(matrix.height), tolerance)
    rows = matrix.values, matrix.columns.view(np.int32), matrix.indptr.view(np.int32)
    return make_local_solver(name, csr_array(rows, (matrix.height,) * 2), options_prefix)


class ActiveSetSolver:
    """A local solver that takes primal-dual active set steps.

    If those stop making progress, the classical primal method finishes: it changes one bound at a time and
    lowers the energy. The latest factor is kept for as long as the active set stays the same.

    Args:
        matrix: Symmetric, with no entry twice.
        diagonal: Its diagonal.
        order: An order of the unknowns in which its envelope is narrow.
        tolerance: The violation by any one unknown, in the energy norm, that needs no further step.
    """

    def __init__(self, matrix: BlockMatrix, diagonal: Floats, order: Ints, tolerance: float = 0.0) -> None:
        self._matrix, self._diagonal, self._order = matrix, diagonal, order.astype(np.uint32)
        self._slack = tolerance / np.sqrt(diagonal)
        self._factorised: tuple[bytes, Submatrices] | None = None

    def solve(self, residual: Floats, lower: Floats, upper: Floats) -> Floats:
        at_upper = upper <= 0
        at_lower = (lower >= 0) & ~at_upper
        fewest, waited = len(residual) + 1, 0
        while waited <= _PATIENCE:
            w, push, noise = self._face_minimum(residual, lower, upper, at_lower, at_upper)
            slack = noise + self._slack
            above, below = w > upper + slack, w < lower - slack
            released = ((at_upper & (push < -slack)) | (at_lower & (push > slack))) & (lower < upper)
            exchanges = int(np.count_nonzero(above | below | released))
            if not exchanges:
                return np.minimum(np.maximum(w, lower), upper)
            at_lower, at_upper = (at_lower & ~released) | below, (at_upper & ~released) | above
            fewest, waited = (exchanges, 0) if exchanges < fewest else (fewest, waited + 1)
        return self._primal_method(residual, lower, upper, w.clip(lower, upper))

    def destroy(self) -> None:
        """There is nothing but arrays to free."""

    def _primal_method(self, load: Floats, lower: Floats, upper: Floats, feasible: Floats) -> Floats:
        """Move towards each face's minimum and activate the first bound met, or release the worst one."""
        at_upper = feasible == upper
        at_lower = (feasible == lower) & ~at_upper
        for _ in range(20 * len(load) + 100):
            w, push, noise = self._face_minimum(load, lower, upper, at_lower, at_upper)
            passing = np.flatnonzero((w > upper + noise) | (w < lower - noise))
            if len(passing):
                reach = (w.clip(lower, upper) - feasible)[passing] / (w - feasible)[passing]
                blocking = passing[reach.argmin()]
                feasible = (feasible + reach.min() * (w - feasible)).clip(lower, upper)
                (at_upper if w[blocking] > upper[blocking] else at_lower)[blocking] = True
                continue
            feasible = w.clip(lower, upper)
            wrong_sign = np.where(lower < upper, push * at_lower - push * at_upper, 0.0)
            worst = wrong_sign.argmax()
            if wrong_sign[worst] <= noise:
                return feasible
            at_lower[worst] = at_upper[worst] = False
        raise LocalSolveError(
            "The active set method did not finish a local problem. Check the mesh for nearly flat cells, "
            'or try local_solver="snes".'
        )

    def _face_minimum(
        self, load: Floats, lower: Floats, upper: Floats, at_lower: Mask, at_upper: Mask
    ) -> tuple[Floats, Floats, float]:
        """The minimiser with these bounds active, its residual over the diagonal, and the rounding level."""
        active = at_lower | at_upper
        inactive = self._factor(active)
        w = np.where(at_upper, upper, np.where(at_lower, lower, 0.0))
        count = len(inactive.members)
        padded = np.zeros(count + -count % 4)
        padded[:count] = (self._residual(load, w) if w.any() else load)[inactive.members]
        inactive.factors.solve(padded.reshape(-1, 4))
        w[inactive.members] = padded[:count]
        push = self._residual(load, w) / self._diagonal if count < len(w) else np.zeros(count)
        return w, push, _NOISE * np.abs(w).max(initial=0.0)

    def _residual(self, load: Floats, w: Floats) -> Floats:
        residual = load.copy()
        subtract_product(*self._matrix, w, residual)
        return residual

    def _factor(self, active: Mask) -> Submatrices:
        if self._factorised is None or self._factorised[0] != active.tobytes():
            self._factorised = None
            members = self._order[~active[self._order]]
            inactive = Submatrices(self._matrix, len(active), members, np.array([0, len(members)]))
            if inactive.factorise(self._diagonal, _ONLY_SUBMATRIX):
                raise IndefiniteError
            self._factorised = active.tobytes(), inactive
        return self._factorised[1]


class BoxMethod(ABC):
    """Minimises ½dᵀAd − loadᵀd in a box around zero, from zero, for data of order one."""

    def __init__(self, matrix: PETSc.Mat, prefix: str) -> None:
        self._matrix = matrix
        self._vectors = [matrix.createVecRight() for _ in range(6)]
        self._step, self._load, self._lower, self._upper, self._work, gradient = self._vectors
        self._solver = self._create(gradient)
        self._solver.setOptionsPrefix(prefix)
        self._solver.getKSP().setType("preonly")
        _use_cholesky(self._solver.getKSP())
        self._solver.setFromOptions()
        if (chosen := self._solver.getType()) in _UNSUITED:
            self.destroy()
            raise ValueError(
                f"The PETSc options under {prefix} choose {chosen}, which solves complementarity equations "
                "and does not minimise. Choose vinewtonrsls for SNES, or one such as bnls or tron for TAO."
            )

    def run(self, load: Floats, lower: Floats, upper: Floats) -> Floats:
        self._load.array_w[:] = load
        self._lower.array_w[:] = np.maximum(lower, PETSc.NINFINITY)
        self._upper.array_w[:] = np.minimum(upper, PETSc.INFINITY)
        self._solver.setVariableBounds(self._lower, self._upper)
        self._step.zeroEntries()
        self._solver.solve(x=self._step)
        return np.array(self._step.array_r)

    def status(self) -> str:
        """How the last run ended, for an error message."""
        return f"{type(self._solver).__name__} reason {self._solver.getConvergedReason()}"

    def destroy(self) -> None:
        for each in (self._solver, *self._vectors):
            each.destroy()

    @abstractmethod
    def _create(self, gradient: PETSc.Vec) -> PETSc.SNES | PETSc.TAO: ...

    def _energy_and_gradient(self, _solver: object, step: PETSc.Vec, gradient: PETSc.Vec) -> float:
        self._matrix.mult(step, gradient)
        gradient.axpy(-1, self._load)
        return float(0.5 * (step.dot(gradient) - step.dot(self._load)))


class SnesMethod(BoxMethod):
    """``vinewtonrsls``. Its line search is given the energy, so the active sets cannot cycle."""

    def _create(self, gradient: PETSc.Vec) -> PETSc.SNES:
        snes = PETSc.SNES().create(PETSc.COMM_SELF)
        snes.setType("vinewtonrsls")
        snes.setFunction(self._energy_and_gradient, gradient)
        snes.setObjective(lambda solver, step: self._energy_and_gradient(solver, step, self._work))
        snes.setJacobian(lambda *_: None, self._matrix)
        snes.setTolerances(rtol=0, atol=_TOLERANCE, stol=0, max_it=_MOST_STEPS)
        return snes


class TaoMethod(BoxMethod):
    """``bnls``, a projected Newton method with a line search."""

    def _create(self, gradient: PETSc.Vec) -> PETSc.TAO:
        tao = PETSc.TAO().create(PETSc.COMM_SELF)
        tao.setType("bnls")
        tao.setSolution(self._step)
        tao.setObjectiveGradient(self._energy_and_gradient, gradient)
        tao.setHessian(lambda *_: None, self._matrix)
        tao.setTolerances(gatol=_TOLERANCE, grtol=0, gttol=0)
        tao.setMaximumIterations(_MOST_STEPS)
        return tao


def _use_cholesky(ksp: PETSc.KSP) -> None:
    """Precondition by PETSc's own sparse Cholesky, which starts faster than MUMPS on a small matrix."""
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorOrdering("nd")


class CheckedSolver:
    """Calls a PETSc method only where it is needed, and accepts only what is optimal.

    A feasible unconstrained correction is the answer. Otherwise the start is the minimum with the last
    answer's active set fixed, whose factor is kept for as long as that stays the same.
    """

    def __init__(self, matrix: csr_array, method: type[BoxMethod], prefix: str) -> None:
        self._build, self._prefix = method, prefix
        self._scale = np.sqrt(matrix.diagonal())
        indptr, columns = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType)
        values = matrix.data / (np.repeat(self._scale, np.diff(indptr)) * self._scale[columns])
        self._matrix = PETSc.Mat().createAIJ(
            matrix.shape, csr=(indptr, columns, values), comm=PETSc.COMM_SELF
        )
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._input, self._output = self._matrix.createVecs()
        self._at_lower = self._at_upper = np.zeros(len(self._scale), bool)
        self._method: BoxMethod | None = None
        self._face: _Factor | None = None
        self._free = _Factor(self._matrix, self._at_lower)
        if not self._free.definite():
            self.destroy()
            raise IndefiniteError

    def solve(self, residual: Floats, lower: Floats, upper: Floats) -> Floats:
        load = residual / self._scale
        free = self._apply(self._free.solve, load) / self._scale
        if np.all((lower <= free) & (free <= upper)):
            return free
        if not (self._at_lower | self._at_upper).any():
            self._at_lower, self._at_upper = lower >= 0, upper <= 0
        self._at_lower, self._at_upper = self._at_lower & (lower > -np.inf), self._at_upper & (upper < np.inf)
        w = self._minimise(load, lower * self._scale, upper * self._scale) / self._scale
        return np.where(self._at_lower, lower, np.where(self._at_upper, upper, w.clip(lower, upper)))

    def destroy(self) -> None:
        for each in (self._method, self._face, self._free, self._input, self._output, self._matrix):
            if each is not None:
                each.destroy()

    def _minimise(self, load: Floats, lower: Floats, upper: Floats) -> Floats:
        w = self._face_minimum(load, lower, upper).clip(lower, upper)
        for _ in range(_MOST_RUNS):
            push, size = self._unbalanced(w, load, lower, upper)
            if size == 0:
                return w
            self._method = self._method or self._build(self._matrix, self._prefix)
            low, high = (lower - w) / size, (upper - w) / size
            step = self._method.run(push / size, low, high)
            w = np.where(step <= low, lower, np.where(step >= high, upper, w + size * step)).clip(
                lower, upper
            )
            if self._unbalanced(w, load, lower, upper)[1] == 0:
                return w
            # An iterative method finds the contacts long before the last digits.
            polished = self._face_minimum(load, lower, upper)
            if np.all((lower <= polished) & (polished <= upper)):
                w = polished
        raise LocalSolveError(
            f"A local problem is not solved after {_MOST_RUNS} runs, the last ending with "
            f"{self._method.status() if self._method else ''}. Check the PETSc options under {self._prefix}, "
            'or try local_solver="active-set".'
        )

    def _unbalanced(self, w: Floats, load: Floats, lower: Floats, upper: Floats) -> tuple[Floats, float]:
        """Note the contacts of w. Give its residual, and the largest part of it that they do not bear."""
        self._at_lower, self._at_upper = w <= lower, w >= upper
        push = load - self._apply(self._matrix.mult, w)
        size = float(np.abs(push.clip(lower - w, upper - w)).max())
        return push, 0.0 if size <= _OPTIMAL * np.abs(w).max() else size

    def _face_minimum(self, load: Floats, lower: Floats, upper: Floats) -> Floats:
        active = self._at_lower | self._at_upper
        if not active.any():
            return self._apply(self._free.solve, load)
        if self._face is None:
            self._face = _Factor(self._matrix, active)
        elif not np.array_equal(active, self._face.active):
            self._face.truncate(active)
        w = np.where(self._at_lower, lower, np.where(self._at_upper, upper, 0.0))
        push = np.where(active, 0.0, load - self._apply(self._matrix.mult, w))
        return np.where(active, w, self._apply(self._face.solve, push))

    def _apply(self, action: Callable[[PETSc.Vec, PETSc.Vec], None], x: Floats) -> Floats:
        self._input.array_w[:] = x
        action(self._input, self._output)
        return np.array(self._output.array_r)


class _Factor:
    """The factor of a matrix with the rows and columns of some unknowns made those of the identity."""

    def __init__(self, matrix: PETSc.Mat, active: Mask) -> None:
        self._matrix = matrix
        self._edited = matrix.copy() if active.any() else matrix
        self._edited.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        self._ksp.setType("preonly")
        self._ksp.setOperators(self._edited)
        _use_cholesky(self._ksp)
        self.solve = self._ksp.getPC().apply
        self.truncate(active)

    def truncate(self, active: Mask) -> None:
        self.active = active
        if self._edited is not self._matrix:
            self._matrix.copy(self._edited, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._edited.zeroRowsColumns(np.flatnonzero(active).astype(PETSc.IntType))
        self._ksp.setUp()

    def definite(self) -> bool:
        pc = self._ksp.getPC()
        return not pc.getFailedReason() and pc.getFactorMatrix().getInertia()[2] == len(self.active)

    def destroy(self) -> None:
        self._ksp.destroy()
        if self._edited is not self._matrix:
            self._edited.destroy()
