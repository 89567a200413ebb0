"""Optimal control on an L-shape, beside one Cholesky solve of the same matrix and beside general QP solvers.

Times are CPU seconds after assembly, on one rank. The general solvers get a smaller mesh, since they take
minutes on the large one. PIQP is used if it is installed.
"""

import argparse
import importlib.util
import time
from collections.abc import Callable, Iterator

from mpi4py import MPI

import clarabel
import numpy as np
from scipy import sparse

import dolfinx_vi4 as vi4
import peers
from dolfinx_vi4.parallel.products import local_rows
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.system.control_system import ControlSystem
from domains import from_arrays
from run import table

CASES = {
    "state bounds": {"beta": 1e-4, "upper": 1},
    "both kinds": {"beta": 1e-4, "upper": 1, "control_upper": 80},
    "both, and no cooling": {"beta": 1e-4, "upper": 1, "control_lower": 0, "control_upper": 80},
    "the same, β = 1e-8": {"beta": 1e-8, "upper": 1, "control_lower": 0, "control_upper": 80},
}
# The general solvers' own tolerance. It gives about the accuracy of this package's default.
_TOLERANCE = 1e-10


def problem(n: int, case: str) -> vi4.ControlProblem:
    """On the unit square without its upper right quarter, with 1/h = n."""
    points = np.indices((n + 1, n + 1)).reshape(2, -1).T
    first = np.flatnonzero((points.max(axis=1) < n) & (points.min(axis=1) < n // 2))[:, None]
    cells = np.vstack([first + np.array([0, side, n + 2]) for side in (1, n + 1)])
    domain = from_arrays(points / n, cells, comm=MPI.COMM_SELF)
    return vi4.ControlProblem(domain, lambda x: np.sin(4 * np.pi * x[0] * x[1]) + 1.5, **CASES[case])


def timed[T](work: Callable[[], T]) -> tuple[T, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def solved(posed: vi4.ControlProblem) -> tuple[ControlSystem, History, float]:
    """The system, the record of its solution and the time taken."""
    system, history = posed._system()[0], History(MPI.COMM_SELF)
    outcome, seconds = timed(lambda: posed._minimise(vi4.MultilevelSchwarz(), system, None, history))
    assert outcome.failure is None, outcome.failure
    return system, history, seconds


def programme(system: ControlSystem) -> tuple:
    """P, c, A, b, lower and upper of min ½wᵀPw + cᵀw with Aw = b, where w is the state and the control."""
    equation, tracking, areas = system.hessian.factors
    scale = 1 / (areas.mean() * np.sqrt(system.beta))
    cost = sparse.block_diag([local_rows(tracking), sparse.diags_array(system.beta * areas)])
    return (
        sparse.csc_matrix(sparse.triu(scale * cost)),
        -scale * np.concatenate([system.tracking_load, 0 * areas]),
        sparse.csc_matrix(sparse.hstack([local_rows(equation), -sparse.diags_array(areas)])),
        system.equation_load,
        np.concatenate([system.lower, system.control_lower]),
        np.concatenate([system.upper, system.control_upper]),
    )


def by_clarabel(cost, linear, equation, load, lower, upper) -> np.ndarray:
    rows, sides = sparse.eye_array(len(linear)), np.concatenate([-lower, upper])
    bounds = sparse.vstack([-rows, rows], format="csr")[np.isfinite(sides)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    constraints = sparse.vstack([equation, bounds], format="csc"), np.append(load, sides[np.isfinite(sides)])
    cones = [clarabel.ZeroConeT(len(load)), clarabel.NonnegativeConeT(bounds.shape[0])]
    return np.array(clarabel.DefaultSolver(cost, linear, *constraints, cones, settings).solve().x)


def by_piqp(cost, linear, equation, load, lower, upper) -> np.ndarray:
    import piqp

    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_rel = _TOLERANCE
    solver.setup(cost, linear, equation, load, x_l=lower, x_u=upper)
    solver.solve()
    return np.array(solver.result.x)


def beside_cholesky(n: int, cases: list[str]) -> Iterator[list]:
    cholesky = None
    for case in cases:
        posed = problem(n, case)
        system, history, seconds = solved(posed)
        cholesky = cholesky or timed(lambda system=system: peers.cholesky(system))[1]
        iterations = history.report(0.0, 0.0, True).iterations
        yield [case, len(system.load), iterations, history.cycles, seconds, seconds / cholesky]


def beside_general_solvers(n: int, cases: list[str]) -> Iterator[list]:
    methods = {"Clarabel": by_clarabel} | ({"PIQP": by_piqp} if importlib.util.find_spec("piqp") else {})
    for case in cases:
        posed = problem(n, case)
        system, _, ours = solved(posed)
        control, data = system.clip_control(posed._unclipped), programme(system)
        for name, method in methods.items():
            answer, seconds = timed(lambda method=method, data=data: method(*data))
            error = system.control_norm(np.split(answer, 2)[1] - control) / system.control_norm(control)
            yield [case, len(control), name, seconds, seconds / ours, error]


def growth(sizes: list[int], case: str) -> Iterator[list]:
    for n in sizes:
        posed = problem(n, case)
        system, history, seconds = solved(posed)
        yield [case, len(system.load), history.cycles, seconds, 1e6 * seconds / len(system.load)]


def main(quick: bool) -> None:
    n, cases = 48 if quick else 512, list(CASES)
    solved(problem(48, cases[2]))  # loads the compiled loops
    heads = ["Case", "Unknowns", "Iterations", "Cycles", "Seconds", "Cholesky solves"]
    table(
        "Control on an L-shape", heads, [*beside_cholesky(n, cases[:3]), *beside_cholesky(n // 4, cases[3:])]
    )
    heads = ["Case", "Unknowns", "Solver", "Seconds", "Times slower", "Difference in the control"]
    table("General QP solvers", heads, beside_general_solvers(n // 2, cases[:2]))
    heads = ["Case", "Unknowns", "Cycles", "Seconds", "µs per unknown"]
    table("Growth", heads, growth([n // 4, n // 2, n, 9 * n // 4], cases[1]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="1/h = 48 for 512")
    main(parser.parse_args().quick)
