"""Sparse factorisations by MUMPS, and Newton steps with them."""

from typing import Literal, Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.conjugate_gradients import ConjugateGradients
from dolfinx_vi4.system.nonlinear import Hessian, LinearMap
from dolfinx_vi4.system.operator import IndefiniteError, Operator

# MUMPS's entries of INFOG, and values of the first.
_ERROR, _NEGATIVE_PIVOTS = 1, 12
_SINGULAR, _OUT_OF_MEMORY, _OUT_OF_WORKSPACE = -10, -13, (-8, -9, -11, -12, -14, -15, -17, -20)
# Its ICNTL for the percentage of spare workspace, and the most to allow.
_SPARE_WORKSPACE, _MOST_SPARE = 14, 5000
# Its ICNTL that keeps ScaLAPACK from the root front, whose negative pivots would not be counted.
_SEQUENTIAL_ROOT = 13
# Conjugate gradients reduce the error by this factor. With exact factors that takes two to four steps.
_REDUCTION = 1e-6
_MAX_STEPS = 1000
# The tolerance of an iterative method that the user's options choose. Callers take its answers as exact.
_IN_PLACE_OF_FACTORS = 1e-12


class StalledError(RuntimeError):
    """The factors are too far from the operator to precondition it."""


class Factorisation:
    """Factors that follow changes to a matrix. A collective context manager.

    Args:
        kind: What the matrix is. Only for a definite one may the user's options choose another method.
    """

    def __init__(
        self, matrix: PETSc.Mat, kind: Literal["definite", "symmetric", "general"], options_prefix: str
    ) -> None:
        self._matrix, self._kind = matrix, kind
        self.options_prefix = options_prefix + ("direct_" if kind == "definite" else "control_")
        self._solution, self._load = matrix.createVecs()
        # Pivoting uses up workspace.
        self._spare = 20 if kind == "definite" else 100
        self._ksp = self._new_ksp()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def solve(self, load: Floats, *, transposed: bool = False) -> Floats:
        """A⁻¹load or A⁻ᵀload.

        Raises:
            IndefiniteError: A should be definite, and is not.
            LinAlgError: Any other A is singular.
        """
        self._load.array_w[:] = load
        while True:
            (self._ksp.solveTranspose if transposed else self._ksp.solve)(self._load, self._solution)
            error = self._mumps_status(_ERROR)
            if error not in _OUT_OF_WORKSPACE or self._spare >= _MOST_SPARE:
                break
            self._spare *= 4
            self._ksp.destroy()
            self._ksp = self._new_ksp()
        if error in (_OUT_OF_MEMORY, *_OUT_OF_WORKSPACE):
            raise MemoryError("MUMPS ran out of memory. Use more ranks, or a coarser mesh.")
        if self._kind == "definite" and (error == _SINGULAR or self._mumps_status(_NEGATIVE_PIVOTS) > 0):
            raise IndefiniteError
        if (reason := self._ksp.getConvergedReason()) > 0:
            return np.array(self._solution.array_r)
        if self._kind != "definite":
            raise np.linalg.LinAlgError("The matrix is singular.")
        raise RuntimeError(
            f"The direct solve failed with KSP reason {reason}. Check the PETSc options under "
            f"{self.options_prefix}, and the free memory."
        )

    def destroy(self) -> None:
        for each in (self._ksp, self._solution, self._load):
            each.destroy()

    def _new_ksp(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._matrix.comm)
        ksp.setOptionsPrefix(self.options_prefix)
        ksp.setOperators(self._matrix)
        ksp.setType("preonly")
        pc, method = ksp.getPC(), "lu" if self._kind == "general" else "cholesky"
        pc.setType(method)
        pc.setFactorSolverType("mumps")
        if self._kind == "definite":
            ksp.setTolerances(rtol=_IN_PLACE_OF_FACTORS)
            ksp.setFromOptions()
        self._uses_mumps = pc.getType() == method and pc.getFactorSolverType() == "mumps"
        if self._uses_mumps:
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setMumpsIcntl(_SPARE_WORKSPACE, self._spare)
            if self._kind == "definite":
                pc.getFactorMatrix().setMumpsIcntl(_SEQUENTIAL_ROOT, 1)
        return ksp

    def _mumps_status(self, entry: int) -> int:
        return self._ksp.getPC().getFactorMatrix().getMumpsInfog(entry) if self._uses_mumps else 0


class TruncatedFactor:
    """Solves with Hessians less the rows and columns of an active set. Every method is collective.

    The factors of a Hessian's sparse matrix precondition conjugate gradients. The ordering is found once.
    """

    def __init__(self, operator: Operator) -> None:
        self._matrix = operator.matrix.duplicate()
        self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._factors = Factorisation(self._matrix, "definite", operator.options_prefix)
        # An active set could hide a direction of negative energy, so look at the whole matrix first.
        try:
            self._truncate(Hessian.of(operator), np.zeros(len(operator.unknowns), bool))
            self._factors.solve(np.zeros(len(operator.unknowns)))
        except Exception:
            self.destroy()
            raise

    def solve(self, hessian: Hessian, active: Mask, residual: Floats) -> Floats:
        """The step s with s = 0 where ``active``, and H s = ``residual`` elsewhere."""
        cg = ConjugateGradients(
            hessian.operator.comm,
            lambda x: np.where(active, 0.0, hessian.apply_exactly(x)),
            self.preconditioner(hessian, active),
            np.where(active, 0.0, residual),
        )
        while cg.step() and cg.error_bound(cg.smallest_ritz_value() / 2) > _REDUCTION * cg.norm:
            if len(cg.gains) == _MAX_STEPS:
                raise StalledError(
                    f"Conjugate gradients did not converge in {_MAX_STEPS} steps. Either the options under "
                    f"{self._factors.options_prefix} choose no Cholesky or LU factorisation, or the matrix "
                    "is too ill-conditioned for double precision: look for nearly flat cells."
                )
        return cg.x

    def preconditioner(self, hessian: Hessian, active: Mask) -> LinearMap:
        """The inverse of the sparse matrix, less the ``active`` unknowns. It holds until the next call."""
        differs = (active != self._active) | (hessian.added_diagonal != self._hessian.added_diagonal)
        if hessian.operator is not self._hessian.operator or anywhere(hessian.operator.comm, differs):
            self._truncate(hessian, active)
        return lambda load: np.where(active, 0.0, self._factors.solve(load))

    def destroy(self) -> None:
        self._factors.destroy()
        self._matrix.destroy()

    def _truncate(self, hessian: Hessian, active: Mask) -> None:
        self._hessian, self._active, operator = hessian, active.copy(), hessian.operator
        operator.matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        added = self._matrix.createVecLeft()
        added.array_w[:] = hessian.added_diagonal
        self._matrix.setDiagonal(added, PETSc.InsertMode.ADD_VALUES)
        added.destroy()
        rows = np.flatnonzero(active) + self._matrix.getOwnershipRange()[0]
        typical = operator.comm.allreduce(operator.diagonal.max(initial=0.0), MPI.MAX)
        self._matrix.zeroRowsColumns(rows.astype(PETSc.IntType), typical)
