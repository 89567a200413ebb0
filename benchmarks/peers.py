"""What a PETSc user would do without this package, on the same matrix. Each is timed after assembly."""

import time
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_vi4.problems.problem import Problem
from dolfinx_vi4.system.system import System

# MUMPS's ICNTL(7). Approximate minimum fill is found so much sooner than the default nested dissection
# that it wins for a method which orders at every step.
MINIMUM_FILL = 2
#: Peers are told the answer and stop once this near it, so no stopping test of theirs costs them a step.
ACCURACY = 1e-6
_MOST_STEPS = 500
#: A peer is stopped after this many seconds. Its error then shows that the time is only a lower bound.
PATIENCE = 180


class Result(NamedTuple):
    x: np.ndarray | None
    seconds: float
    iterations: int = 1


def _vector(system: System, values: np.ndarray) -> PETSc.Vec:
    vector = system.operator.matrix.createVecLeft()
    vector.array[:] = np.clip(values, PETSc.NINFINITY, PETSc.INFINITY)
    return vector


def _use_cholesky(ksp: PETSc.KSP, ordering: int | None) -> None:
    ksp.setOptionsPrefix(f"peer{ordering}_")
    if ordering is not None:
        PETSc.Options()[f"peer{ordering}_mat_mumps_icntl_7"] = ordering
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("mumps")


def _timed(system: System, work: Callable[[], object]) -> float:
    system.comm.Barrier()
    start = time.perf_counter()
    work()
    system.comm.Barrier()
    return time.perf_counter() - start


def product(system: System) -> Result:
    x, y = _vector(system, system.load), _vector(system, system.load)
    return Result(None, min(_timed(system, lambda: system.operator.matrix.mult(x, y)) for _ in range(20)))


def cholesky(system: System, ordering: int | None = None) -> Result:
    """One factorisation and solve, with no obstacle."""
    ksp = PETSc.KSP().create(system.comm)
    ksp.setOperators(system.operator.matrix)
    _use_cholesky(ksp, ordering)
    ksp.setErrorIfNotConverged(True)
    load, x = _vector(system, system.load), _vector(system, system.load)
    seconds = _timed(system, lambda: ksp.solve(load, x))
    ksp.destroy()
    return Result(None, seconds)


def _may_stop(system: System, x: PETSc.Vec, reference: np.ndarray, began: float) -> bool:
    error = system.comm.allreduce(np.abs(x.array_r - reference).max(initial=0), MPI.MAX)
    return error <= ACCURACY or system.comm.bcast(time.perf_counter() - began) > PATIENCE


def snes(system: System, reference: np.ndarray, start: np.ndarray | None = None) -> Result:
    """``vinewtonrsls`` with full steps."""
    matrix, load = system.operator.matrix, _vector(system, system.load)
    x = _vector(system, system.clip(np.zeros_like(system.load) if start is None else start))

    def gradient(_snes: PETSc.SNES, at: PETSc.Vec, result: PETSc.Vec) -> None:
        matrix.mult(at, result)
        result.axpy(-1, load)

    def test(_snes: PETSc.SNES, iteration: int, _norms: object) -> int:
        reasons = PETSc.SNES.ConvergedReason
        if _may_stop(system, x, reference, began):
            return reasons.CONVERGED_FNORM_ABS
        return reasons.ITERATING if iteration < _MOST_STEPS else reasons.DIVERGED_MAX_IT

    began = time.perf_counter()
    solver = PETSc.SNES().create(system.comm)
    solver.setType("vinewtonrsls")
    solver.setFunction(gradient, load.duplicate())
    solver.setJacobian(lambda *_: None, matrix)
    solver.setVariableBounds(_vector(system, system.lower), _vector(system, system.upper))
    solver.getLineSearch().setType("basic")
    solver.setTolerances(max_it=_MOST_STEPS)
    solver.setConvergenceTest(test)
    _use_cholesky(solver.getKSP(), MINIMUM_FILL)
    seconds = _timed(system, lambda: solver.solve(None, x))
    return Result(x.array.copy(), seconds, solver.getIterationNumber())


def nested_snes(build: Callable[[int], Problem], n: int) -> Result:
    """SNES on meshes of 1/h = 8, 16, …, n, each from the last one's answer. Only SNES's time counts."""
    previous, seconds = None, 0.0
    for size in (n >> k for k in range(n.bit_length() - 4, -1, -1)):
        problem = build(size)
        subspace, u, start = problem._subspace, problem.solve(), None
        system, reference = problem._system()[0], subspace.sample(u)
        if previous is not None:
            cells = np.arange(u.function_space.mesh.topology.index_map(2).size_local, dtype=np.int32)
            data = fem.create_interpolation_data(u.function_space, previous.function_space, cells, 1e-10)
            u.interpolate_nonmatching(previous, cells, data)
            start = subspace.sample(u)
        result = snes(system, reference, start)
        seconds += result.seconds
        values = subspace.extend(result.x)
        u.x.array[: len(values)] = values
        u.x.scatter_forward()
        previous = u
    return result._replace(seconds=seconds)


def tao(system: System, reference: np.ndarray, kind: str) -> Result:
    """A bound-constrained method of TAO with exact Newton steps."""
    matrix, load = system.operator.matrix.copy(), _vector(system, system.load)
    x = _vector(system, system.clip(np.zeros_like(system.load)))

    def objective_and_gradient(_tao: PETSc.TAO, at: PETSc.Vec, gradient: PETSc.Vec) -> float:
        system.operator.matrix.mult(at, gradient)
        gradient.axpy(-1, load)
        return (at.dot(gradient) - at.dot(load)) / 2

    def test(solver: PETSc.TAO) -> None:
        reasons = PETSc.TAO.ConvergedReason
        if _may_stop(system, x, reference, began):
            solver.setConvergedReason(reasons.CONVERGED_USER)
        elif solver.getIterationNumber() >= _MOST_STEPS:
            solver.setConvergedReason(reasons.DIVERGED_MAXITS)

    began = time.perf_counter()
    solver = PETSc.TAO().create(system.comm)
    solver.setType(kind)
    solver.setObjectiveGradient(objective_and_gradient, load.duplicate())
    solver.setHessian(lambda *_: None, matrix)
    # The interior point method takes four times the steps if absent bounds are left infinite.
    far = 20 * system.comm.allreduce(np.abs(reference).max(initial=0), MPI.MAX) if kind == "bqpip" else np.inf
    solver.setVariableBounds(
        *(_vector(system, bound.clip(-far, far)) for bound in (system.lower, system.upper))
    )
    solver.setConvergenceTest(test)
    krylov = solver.getKSP().getType()
    _use_cholesky(solver.getKSP(), MINIMUM_FILL)
    if kind != "bqpip":
        solver.getKSP().setType(krylov)
    seconds = _timed(system, lambda: solver.solve(x))
    return Result(x.array.copy(), seconds, solver.getIterationNumber())
