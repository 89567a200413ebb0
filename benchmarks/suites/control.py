"""Optimal control on an L-shape, after assembly: beside one Cholesky solve, and beside general QP solvers."""

import importlib.util
from typing import NamedTuple

import numpy as np
from scipy import sparse

import dolfinx_vi4 as vi4
from benchmarks.measurements import Figures, Run
from benchmarks.stopwatch import timed
from benchmarks.suites.linear import cholesky_seconds
from benchmarks.tables import Table, counts
from cases.internals import AssembledControl, assembled_control, count_unknowns, sample
from cases.meshes import from_arrays, lattice
from cases.problems import paper_target

BOUNDS = {
    "on the state": {"beta": 1e-4, "upper": 1},
    "on state and control": {"beta": 1e-4, "upper": 1, "control_upper": 80},
    "the same, with a heater that cannot cool": {
        "beta": 1e-4,
        "upper": 1,
        "control_lower": 0,
        "control_upper": 80,
    },
    "that heater, with β = 1e-8": {"beta": 1e-8, "upper": 1, "control_lower": 0, "control_upper": 80},
}
STATE, BOTH, HEATER, TINY_BETA = BOUNDS
# The general solvers' own tolerance. It gives about the accuracy of this package's default.
_TOLERANCE = 1e-10


class Programme(NamedTuple):
    """Minimise ½wᵀ·cost·w + linearᵀw within bounds, with equation·w = load. ``cost`` is the upper half."""

    cost: sparse.csc_matrix
    linear: np.ndarray
    equation: sparse.csc_matrix
    load: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _programme(system: AssembledControl) -> Programme:
    """For the state followed by the control."""
    scale = 1 / (system.areas.mean() * np.sqrt(system.beta))
    cost = sparse.block_diag([system.tracking, sparse.diags_array(system.beta * system.areas)])
    return Programme(
        sparse.csc_matrix(sparse.triu(scale * cost)),
        -scale * np.concatenate([system.tracking_load, np.zeros_like(system.areas)]),
        sparse.csc_matrix(sparse.hstack([system.equation, -sparse.diags_array(system.areas)])),
        system.equation_load,
        system.lower,
        system.upper,
    )


def _by_clarabel(programme: Programme) -> np.ndarray:
    import clarabel

    cost, linear, equation, load, lower, upper = programme
    rows, sides = sparse.eye_array(len(linear)), np.concatenate([-lower, upper])
    bounds = sparse.vstack([-rows, rows], format="csr")[np.isfinite(sides)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    constraints = sparse.vstack([equation, bounds], format="csc"), np.append(load, sides[np.isfinite(sides)])
    cones = [clarabel.ZeroConeT(len(load)), clarabel.NonnegativeConeT(bounds.shape[0])]
    return np.array(clarabel.DefaultSolver(cost, linear, *constraints, cones, settings).solve().x)


def _by_piqp(programme: Programme) -> np.ndarray:
    import piqp

    cost, linear, equation, load, lower, upper = programme
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_rel = _TOLERANCE
    solver.setup(cost, linear, equation, load, x_l=lower, x_u=upper)
    solver.solve()
    return np.array(solver.result.x)


_GENERAL_SOLVERS = {"Clarabel": _by_clarabel, "PIQP": _by_piqp}


def _posed(bounds: str, n: int) -> vi4.ControlProblem:
    """On the unit square without its upper right quarter, with 1/h = n."""
    lines = np.linspace(0, 1, n + 1)
    points, cells = lattice(lines, lines)
    domain = from_arrays(points, cells[points[cells].mean(axis=1).min(axis=1) < 0.5])
    return vi4.ControlProblem(domain, paper_target, **BOUNDS[bounds])


def _solved(bounds: str, n: int) -> tuple[vi4.ControlProblem, float]:
    _posed(HEATER, 48).solve()  # loads the compiled loops
    problem = _posed(bounds, n)
    problem.solve()
    return problem, problem.report.timings["solve"]


def control_solve(bounds: str, n: int) -> Figures:
    problem, seconds = _solved(bounds, n)
    return {
        "unknowns": count_unknowns(problem),
        "iterations": problem.report.iterations,
        "cycles": problem.report.cycles,
        "cholesky_solves": seconds / cholesky_seconds(problem),
    }


def control_size(n: int) -> Figures:
    problem, seconds = _solved(BOTH, n)
    unknowns = count_unknowns(problem)
    return {"unknowns": unknowns, "microseconds": 1e6 * seconds / unknowns, "cycles": problem.report.cycles}


def general_solver(name: str, bounds: str, n: int) -> Figures:
    """Its time over ours, and the relative difference of the controls in the lumped L² norm."""
    problem, ours = _solved(bounds, n)
    system, control = assembled_control(problem), sample(problem, problem.control)
    answer, seconds = timed(_GENERAL_SOLVERS[name], _programme(system))
    _, their_control = np.split(answer, 2)
    difference = np.sqrt(system.areas @ (their_control - control) ** 2 / (system.areas @ control**2))
    return {"unknowns": len(control), "ratio": seconds / ours, "difference": float(difference)}


def control_costs(run: Run) -> Table:
    """Control on an L-shape"""
    rows = []
    for bounds in BOUNDS:
        each = run.measure(control_solve, bounds, run.n // 2 if bounds == TINY_BETA else 2 * run.n)
        rows.append((bounds, each["unknowns"], counts(each), each["cholesky_solves"]))
    return Table(["Bounds", "Unknowns", "Iterations / cycles", "Cholesky solves"], rows)


def control_growth(run: Run) -> Table:
    """Control with both kinds of bound, by size"""
    sizes = [run.measure(control_size, n) for n in (run.n // 2, run.n, 2 * run.n, 9 * run.n // 2)]
    costs = "µs an unknown, with both kinds of bound", *(each["microseconds"] for each in sizes)
    return Table(["Unknowns", *(each["unknowns"] for each in sizes)], [costs])


def against_clarabel(run: Run) -> Table:
    """Control by Clarabel, on a smaller mesh, since it takes minutes on the large one"""
    runs = {bounds: run.measure(general_solver, "Clarabel", bounds, run.n) for bounds in (STATE, BOTH)}
    rows = [(bounds, each["unknowns"], each["ratio"]) for bounds, each in runs.items()]
    return Table(["Bounds", "Unknowns", "Clarabel is slower by"], rows)


def general_qp_solvers(run: Run) -> Table:
    """The general QP solvers that are installed, and how far they agree"""
    rows = []
    for name in (name for name in _GENERAL_SOLVERS if importlib.util.find_spec(name.lower())):
        for bounds in STATE, BOTH:
            each = run.measure(general_solver, name, bounds, run.n)
            rows.append((name, bounds, each["ratio"], each["difference"]))
    return Table(["Solver", "Bounds", "Times slower", "Difference in the control"], rows)
