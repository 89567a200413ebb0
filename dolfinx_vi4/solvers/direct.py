"""Newton steps by a sparse Cholesky factorisation."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.conjugate_gradients import ConjugateGradients
from dolfinx_vi4.system.operator import IndefiniteError, Operator

# MUMPS's entries of INFOG, values of the first, and its ICNTL for the percentage of spare workspace.
_ERROR, _NEGATIVE_PIVOTS = 1, 12
_SINGULAR, _OUT_OF_WORKSPACE = -10, (-8, -9, -17, -20)
_SPARE_MEMORY, _MOST_SPARE_MEMORY = 14, 5000
# Its ICNTL that keeps ScaLAPACK from the root front, whose negative pivots would not be counted.
_SEQUENTIAL_ROOT = 13
# Conjugate gradients reduce the error by this factor. With exact factors that takes two to four steps.
_REDUCTION = 1e-6
_MAX_STEPS = 1000


class StalledError(RuntimeError):
    """The factors are too far from the operator to precondition it."""


class TruncatedFactor:
    """Solves with A less the rows and columns of an active set. Every method is collective.

    The factors of the stored matrix precondition conjugate gradients on A. The ordering is found once.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._matrix = operator.matrix.duplicate()
        self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._solution, self._load = self._matrix.createVecs()
        self._spare_memory = 20
        self._ksp = self._new_solver()
        # An active set could hide a direction of negative energy, so look at the whole matrix first.
        try:
            self._truncate(np.zeros(len(operator.unknowns), bool), np.zeros(len(operator.unknowns)))
            self._precondition(np.zeros(len(operator.unknowns)))
        except Exception:
            self.destroy()
            raise

    def solve(self, active: Mask, springs: Floats, residual: Floats) -> Floats:
        """The step that is zero where ``active`` and clears the residual of A + diag(springs) elsewhere."""
        operator = self._operator
        if anywhere(operator.comm, (active != self._active) | (springs != self._springs)):
            self._truncate(active, springs)
        cg = ConjugateGradients(
            operator.comm,
            lambda x: np.where(active, 0.0, -operator.residual(-springs * x, x)),
            self._precondition,
            np.where(active, 0.0, residual),
        )
        while cg.step() and cg.error_bound(cg.smallest_ritz_value() / 2) > _REDUCTION * cg.norm:
            if len(cg.gains) == _MAX_STEPS:
                raise StalledError(
                    f"Conjugate gradients did not converge in {_MAX_STEPS} steps. Either the options under "
                    f"{self._ksp.getOptionsPrefix()} choose no Cholesky or LU factorisation, or the matrix "
                    "is too ill-conditioned for double precision: look for nearly flat cells."
                )
        return cg.x

    def destroy(self) -> None:
        for each in (self._ksp, self._matrix, self._solution, self._load):
            each.destroy()

    def _precondition(self, residual: Floats) -> Floats:
        self._load.array_w[:] = residual
        self._ksp.solve(self._load, self._solution)
        while self._mumps_status(_ERROR) in _OUT_OF_WORKSPACE and self._spare_memory < _MOST_SPARE_MEMORY:
            self._spare_memory *= 4
            self._ksp.destroy()
            self._ksp = self._new_solver()
            self._ksp.solve(self._load, self._solution)
        if self._mumps_status(_NEGATIVE_PIVOTS) > 0 or self._mumps_status(_ERROR) == _SINGULAR:
            raise IndefiniteError
        if self._ksp.getConvergedReason() < 0:
            raise RuntimeError(
                f"The direct solve failed with KSP reason {self._ksp.getConvergedReason()}. Check the PETSc "
                f"options under {self._ksp.getOptionsPrefix()}, and the free memory."
            )
        return np.where(self._active, 0.0, self._solution.array_r)

    def _truncate(self, active: Mask, springs: Floats) -> None:
        self._active, self._springs = active.copy(), springs
        self._operator.matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._load.array_w[:] = springs
        self._matrix.setDiagonal(self._load, PETSc.InsertMode.ADD_VALUES)
        rows = np.flatnonzero(active) + self._matrix.getOwnershipRange()[0]
        typical = self._operator.comm.allreduce(self._operator.diagonal.max(initial=0.0), MPI.MAX)
        self._matrix.zeroRowsColumns(rows.astype(PETSc.IntType), typical)

    def _new_solver(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._matrix.comm)
        ksp.setOptionsPrefix(f"{self._operator.options_prefix}direct_")
        ksp.setOperators(self._matrix)
        ksp.setType("preonly")
        ksp.getPC().setType("cholesky")
        ksp.getPC().setFactorSolverType("mumps")
        ksp.setFromOptions()
        if _uses_mumps(ksp):
            ksp.getPC().setFactorSetUpSolverType()
            ksp.getPC().getFactorMatrix().setMumpsIcntl(_SPARE_MEMORY, self._spare_memory)
            ksp.getPC().getFactorMatrix().setMumpsIcntl(_SEQUENTIAL_ROOT, 1)
        return ksp

    def _mumps_status(self, entry: int) -> int:
        return self._ksp.getPC().getFactorMatrix().getMumpsInfog(entry) if _uses_mumps(self._ksp) else 0


def _uses_mumps(ksp: PETSc.KSP) -> bool:
    return bool(ksp.getPC().getType() == "cholesky" and ksp.getPC().getFactorSolverType() == "mumps")
