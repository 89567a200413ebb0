"""SNES and TAO, set up for quadratic problems in a box."""

from abc import ABC, abstractmethod

from petsc4py import PETSc

import numpy as np

from dolfinx_vi4.arrays import Floats

# Both stop on the norm of the projected gradient, which starts at about one.
_TOLERANCE = 1e-9
_MOST_STEPS = 200
# Semismooth methods edit the matrix, and those of TAO crash without a function of their own.
_UNSUITED = ("vinewtonssls", "asfls", "asils", "ssfls", "ssils")


class BoxMethod(ABC):
    """Minimises ½dᵀAd − loadᵀd in a box around zero, from zero, for data of order one."""

    def __init__(self, matrix: PETSc.Mat, prefix: str) -> None:
        self._matrix = matrix
        self._vectors = [matrix.createVecRight() for _ in range(6)]
        self._step, self._load, self._lower, self._upper, self._work, gradient = self._vectors
        self._solver = self._create(gradient)
        self._solver.setOptionsPrefix(prefix)
        self._solver.getKSP().setType("preonly")
        use_cholesky(self._solver.getKSP())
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


def use_cholesky(ksp: PETSc.KSP) -> None:
    """Precondition by PETSc's own sparse Cholesky, which starts faster than MUMPS on a small matrix."""
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorOrdering("nd")
