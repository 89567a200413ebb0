"""What the PETSc local solvers share: scaling, warm starts and a check of each answer."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.solvers.local.local_solver import LocalSolveError
from dolfinx_vi4.solvers.local.petsc_methods import BoxMethod, use_cholesky
from dolfinx_vi4.system.operator import IndefiniteError

# The projected gradient that counts as zero, relative to the correction, when the diagonal is one.
_OPTIMAL = 1e-12
# PETSc's own tests are absolute. Each run is scaled to what the last one left, and so gains more digits.
_MOST_RUNS = 8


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
        use_cholesky(self._ksp)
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
