"""The default solver's cycles on meshes and materials that are hard for multigrid."""

import warnings

import numpy as np

import dolfinx_vi4 as vi4
from benchmarks.measurements import Figures, Run
from benchmarks.tables import Table, scientific
from cases.hard_plates import random_plate
from cases.internals import forget_answer
from cases.meshes import l_shape, square
from cases.problems import plate
from cases.robustness import SLOW_CASES, counts

ADAPTED = {
    "an L-shape on a floor": lambda: vi4.PlateProblem(l_shape(4), -1e3, lower=-1),
    "a square under a dome": lambda: plate(square(4)),
    "a point load": lambda: vi4.PlateProblem(square(4), point_loads=[((0.4, 0.3), 1)]),
}
_QUANTILES = {"median": 0.5, "9_in_10": 0.9, "99_in_100": 0.99, "most": 1}


def _counted(problem: vi4.PlateProblem) -> Figures:
    with warnings.catch_warnings(action="ignore"):  # some of these problems are poorly posed on purpose
        unknowns, iterations, cycles = counts(problem)
    return {"unknowns": unknowns, "iterations": iterations, "cycles": cycles}


def slow_case(name: str) -> Figures:
    return _counted(SLOW_CASES[name]())


def adapted_from_cold(name: str, tolerance: float) -> Figures:
    problem = ADAPTED[name]().adapt(tolerance)
    forget_answer(problem)
    return _counted(problem)


def random_cycles(count: int) -> Figures:
    cycles = [_counted(random_plate(seed))["cycles"] for seed in range(count)]
    return {
        name: int(np.quantile(cycles, share, method="inverted_cdf")) for name, share in _QUANTILES.items()
    }


def slow_cases(run: Run) -> list[str]:
    return list(SLOW_CASES)[: 2 if run.quick else None]


def what_slows_it(run: Run) -> Table:
    """What slows the default solver"""
    rows = []
    for name in slow_cases(run):
        each = run.measure(slow_case, name)
        rows.append((name, each["unknowns"], each["iterations"], each["cycles"]))
    return Table(["Cause", "Unknowns", "Iterations", "Cycles"], rows)


def adapted_meshes(run: Run) -> Table:
    """Cold solves on adapted meshes"""
    tolerance = 3e-2 if run.quick else 1e-3
    rows = [(name, run.measure(adapted_from_cold, name, tolerance)["cycles"]) for name in ADAPTED]
    return Table([f"A cold solve on the mesh from `adapt({scientific(tolerance, 1)})`", "Cycles"], rows)


def random_plates(run: Run) -> Table:
    """Cycles on random plates"""
    count = 5 if run.quick else 200
    cycles = run.measure(random_cycles, count)
    heads = "Random plates", "Median cycles", "9 in 10 at most", "99 in 100 at most", "Most"
    return Table(heads, [(count, *(cycles[name] for name in _QUANTILES))])
