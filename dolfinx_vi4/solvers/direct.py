"""Newton steps by a sparse Cholesky factorisation."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_vi4.linalg.arrays import Floats, Mask
from dolfinx_vi4.linalg.collective import anywhere
from dolfinx_vi4.system.operator import IndefiniteError, Operator


class HeldFactor:
    """MUMPS factors of A with some unknowns held. The ordering is found once."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._held: Mask | None = None
        self._matrix = operator.matrix.duplicate()
        self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._solution, self._load = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(operator.matrix.comm)
        self._ksp.setOptionsPrefix(f"{operator.options_prefix}direct_")
        self._ksp.setOperators(self._matrix)
        self._ksp.setType("preonly")
        self._ksp.getPC().setType("cholesky")
        self._ksp.getPC().setFactorSolverType("mumps")
        self._ksp.setFromOptions()
        # Holding unknowns could hide a direction of negative energy, so look at the whole matrix first.
        self.solve(np.zeros(len(operator.unknowns), bool), np.zeros(len(operator.unknowns)))

    def solve(self, held: Mask, residual: Floats) -> Floats:
        """The step that is zero where ``held`` and clears the residual elsewhere."""
        if self._held is None or anywhere(self._operator.comm, held != self._held):
            self._hold(held)
        self._load.array_w[:] = np.where(held, 0.0, residual)
        self._ksp.solve(self._load, self._solution)
        if self._negative_pivots():
            raise IndefiniteError
        if self._ksp.getConvergedReason() < 0:
            raise RuntimeError(
                f"The direct solve failed with KSP reason {self._ksp.getConvergedReason()}. Check the PETSc "
                f"options under {self._ksp.getOptionsPrefix()}; if MUMPS lacks memory, raise "
                "mat_mumps_icntl_14 there."
            )
        return np.where(held, 0.0, self._solution.array_r)

    def destroy(self) -> None:
        for held in (self._ksp, self._matrix, self._solution, self._load):
            held.destroy()

    def _hold(self, held: Mask) -> None:
        self._held = held.copy()
        self._operator.matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        rows = np.flatnonzero(held) + self._matrix.getOwnershipRange()[0]
        typical = self._operator.comm.allreduce(self._operator.diagonal.max(initial=0.0), MPI.MAX)
        self._matrix.zeroRowsColumns(rows.astype(PETSc.IntType), typical)

    def _negative_pivots(self) -> bool:
        pc = self._ksp.getPC()
        if pc.getType() != "cholesky" or pc.getFactorSolverType() != "mumps":
            return False
        factor = pc.getFactorMatrix()
        singular = -10
        return bool(factor.getMumpsInfog(12) > 0 or factor.getMumpsInfog(1) == singular)
