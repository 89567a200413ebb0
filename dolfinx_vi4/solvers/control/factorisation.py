"""Direct solves with matrices that are not positive definite."""

from typing import Literal, Self

from petsc4py import PETSc

import numpy as np

from dolfinx_vi4.arrays import Floats

# MUMPS's ICNTL for the percentage of spare workspace, which pivoting uses up.
_SPARE_WORKSPACE = 14
_SPARE_PERCENTAGES = (100, 500, 5000)


class Factorisation:
    """MUMPS's LU or LDLᵀ factors, which follow changes to the matrix. A collective context manager."""

    def __init__(self, matrix: PETSc.Mat, kind: Literal["lu", "cholesky"], options_prefix: str) -> None:
        self._matrix, self._kind, self._options_prefix = matrix, kind, options_prefix
        self._solution, self._load = matrix.createVecs()
        self._percentages = iter(_SPARE_PERCENTAGES)
        self._ksp = self._new_ksp(next(self._percentages))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for part in (self._ksp, self._solution, self._load):
            part.destroy()

    def solve(self, load: Floats, *, transposed: bool = False) -> Floats:
        """A⁻¹load or A⁻ᵀload. It raises ``LinAlgError`` if A is singular."""
        self._load.array_w[:] = load
        while True:
            (self._ksp.solveTranspose if transposed else self._ksp.solve)(self._load, self._solution)
            if self._ksp.getConvergedReason() > 0:
                return np.array(self._solution.array_r)
            if self._ksp.getPC().getFailedReason() != PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
                raise np.linalg.LinAlgError("The matrix is singular.")
            if (percentage := next(self._percentages, None)) is None:
                raise MemoryError("MUMPS ran out of memory. Use more ranks, or a coarser mesh.")
            self._ksp.destroy()
            self._ksp = self._new_ksp(percentage)

    def _new_ksp(self, spare_percentage: int) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._matrix.comm)
        ksp.setOptionsPrefix(f"{self._options_prefix}control_")
        ksp.setOperators(self._matrix)
        ksp.setType("preonly")
        pc = ksp.getPC()
        pc.setType(self._kind)
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(_SPARE_WORKSPACE, spare_percentage)
        return ksp
