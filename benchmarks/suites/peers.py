"""What a PETSc user would do without this package, on the same matrix. Each is timed after assembly."""

import time
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from benchmarks.measurements import Figures, Run
from benchmarks.stopwatch import peak_megabytes, timed
from benchmarks.suites.calls import whole_call
from benchmarks.suites.linear import MINIMUM_FILL, cholesky_seconds, plate_cholesky, use_cholesky
from benchmarks.suites.solves import solve_exactly
from benchmarks.tables import Table, kilobytes, text
from cases import COMM, largest, paper_plate, square
from cases.internals import Assembled, assembled, count_unknowns, extend, release_solver, sample

METHODS = {
    "snes-nested": "SNES `vinewtonrsls`, from coarser meshes",
    "tao-bqpip": "TAO `bqpip`",
    "tao-bnls": "TAO `bnls`",
    "snes": "SNES `vinewtonrsls`, from zero",
}
#: Peers are told the answer and stop once this near it, so no stopping test of theirs costs them a step.
ACCURACY = 1e-6
_MOST_STEPS = 500
#: A peer is stopped after this many seconds. Its error then shows that the time is only a lower bound.
_PATIENCE = 180


class Result(NamedTuple):
    x: np.ndarray
    seconds: float
    iterations: int


def _vector(system: Assembled, values: np.ndarray) -> PETSc.Vec:
    vector = system.matrix.createVecLeft()
    vector.array[:] = np.clip(values, PETSc.NINFINITY, PETSc.INFINITY)
    return vector


def _may_stop(x: PETSc.Vec, answer: np.ndarray, began: float) -> bool:
    return largest(x.array_r - answer) <= ACCURACY or COMM.bcast(time.perf_counter() - began) > _PATIENCE


def snes(system: Assembled, answer: np.ndarray, start: np.ndarray | float = 0.0) -> Result:
    """``vinewtonrsls`` with full steps."""
    load, x = _vector(system, system.load), _vector(system, np.clip(start, system.lower, system.upper))

    def gradient(_snes: PETSc.SNES, at: PETSc.Vec, result: PETSc.Vec) -> None:
        system.matrix.mult(at, result)
        result.axpy(-1, load)

    def test(_snes: PETSc.SNES, iteration: int, _norms: object) -> int:
        reasons = PETSc.SNES.ConvergedReason
        if _may_stop(x, answer, began):
            return reasons.CONVERGED_FNORM_ABS
        return reasons.ITERATING if iteration < _MOST_STEPS else reasons.DIVERGED_MAX_IT

    began = time.perf_counter()
    solver = PETSc.SNES().create(COMM)
    solver.setType("vinewtonrsls")
    solver.setFunction(gradient, load.duplicate())
    solver.setJacobian(lambda *_: None, system.matrix)
    solver.setVariableBounds(_vector(system, system.lower), _vector(system, system.upper))
    solver.getLineSearch().setType("basic")
    solver.setTolerances(max_it=_MOST_STEPS)
    solver.setConvergenceTest(test)
    use_cholesky(solver.getKSP(), MINIMUM_FILL)
    _, seconds = timed(solver.solve, None, x)
    return Result(x.array.copy(), seconds, solver.getIterationNumber())


def nested_snes(n: int) -> Result:
    """SNES on meshes of 1/h = 8, 16, …, n, each from the last one's answer. Only SNES's time counts."""
    previous, seconds = None, 0.0
    for halvings in reversed(range(n.bit_length() - 3)):
        problem = paper_plate(square(n >> halvings))
        u = problem.solve()
        answer, start = sample(problem, u), 0.0
        if previous is not None:
            cells = np.arange(problem.mesh.topology.index_map(2).size_local, dtype=np.int32)
            data = fem.create_interpolation_data(u.function_space, previous.function_space, cells, 1e-10)
            u.interpolate_nonmatching(previous, cells, data)
            start = sample(problem, u)
        result = snes(assembled(problem), answer, start)
        seconds += result.seconds
        previous = extend(problem, result.x)
    return result._replace(seconds=seconds)


def tao(system: Assembled, answer: np.ndarray, kind: str) -> Result:
    """A bound-constrained method of TAO with exact Newton steps."""
    load, x = _vector(system, system.load), _vector(system, np.clip(0.0, system.lower, system.upper))

    def objective_and_gradient(_tao: PETSc.TAO, at: PETSc.Vec, gradient: PETSc.Vec) -> float:
        system.matrix.mult(at, gradient)
        gradient.axpy(-1, load)
        return (at.dot(gradient) - at.dot(load)) / 2

    def test(solver: PETSc.TAO) -> None:
        reasons = PETSc.TAO.ConvergedReason
        if _may_stop(x, answer, began):
            solver.setConvergedReason(reasons.CONVERGED_USER)
        elif solver.getIterationNumber() >= _MOST_STEPS:
            solver.setConvergedReason(reasons.DIVERGED_MAXITS)

    began = time.perf_counter()
    solver = PETSc.TAO().create(COMM)
    solver.setType(kind)
    solver.setObjectiveGradient(objective_and_gradient, load.duplicate())
    solver.setHessian(lambda *_: None, system.matrix.copy())
    # The interior point method takes four times the steps if absent bounds are left infinite.
    far = 20 * largest(answer) if kind == "bqpip" else np.inf
    solver.setVariableBounds(
        *(_vector(system, bound.clip(-far, far)) for bound in (system.lower, system.upper))
    )
    solver.setConvergenceTest(test)
    krylov = solver.getKSP().getType()
    use_cholesky(solver.getKSP(), MINIMUM_FILL)
    if kind != "bqpip":
        solver.getKSP().setType(krylov)
    _, seconds = timed(solver.solve, x)
    return Result(x.array.copy(), seconds, solver.getIterationNumber())


def peer(method: str, n: int) -> Figures:
    problem = paper_plate(square(n))
    solve_exactly(problem)
    answer = sample(problem, problem.u)
    release_solver(problem)
    if method == "snes-nested":
        result = nested_snes(n)
    elif method == "snes":
        result = snes(assembled(problem), answer)
    else:
        result = tao(assembled(problem), answer, method.removeprefix("tao-"))
    return {
        "unknowns": count_unknowns(problem),
        "iterations": result.iterations,
        "error": float(largest(result.x - answer)),
        "megabytes": peak_megabytes(),
        "seconds": result.seconds,
        "cholesky_solves": result.seconds / cholesky_seconds(problem),
    }


def petsc_methods(run: Run) -> Table:
    """Against PETSc's methods"""
    ours = run.measure(whole_call, run.n)
    cost = ours["solve"] / plate_cholesky(run, run.n)
    rows = [("the default solver, from the whole call", cost, ours["iterations"], kilobytes(ours))]
    for method, label in METHODS.items():
        each = run.measure(peer, method, run.n)
        costs = each["cholesky_solves"], each["iterations"]
        if each["error"] > ACCURACY:
            label, costs = f"{label}: stopped unfinished", [f"over {text(cost)}" for cost in costs]
        rows.append((label, *costs, kilobytes(each)))
    return Table([f"Method, at 1/h = {run.n}", "Cholesky solves", "Iterations", "Peak kB an unknown"], rows)
