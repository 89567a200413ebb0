"""Cycles and costs of the default solver on meshes and materials that are hard for multigrid."""

import argparse
import time
import warnings
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

import dolfinx_vi4 as vi4
import domains
import hard_plates as hard
from problems import plate
from run import table

SLOW_CASES: dict[str, Callable[[], vi4.PlateProblem]] = {
    "none: the unit square": lambda: plate(domains.square(50)),
    "cells stretched 10 to 1": lambda: hard.stretched(10),
    "cells stretched 30 to 1": lambda: hard.stretched(30),
    "cells stretched 100 to 1": lambda: hard.stretched(100),
    "a Delaunay mesh of random points, with slivers": lambda: plate(domains.random_points(50)),
    "C0IP(4), refined at a corner and round the contact": lambda: hard.refined_corner(0.25, enforce="nodes"),
    "C0IP(4), halved 20 times towards a point load": lambda: hard.refined_load(20, enforce="nodes"),
    "a cantilever of 2,000 × 1 squares": lambda: hard.cantilever(2000),
    "a penalty of 1,000": lambda: plate(domains.square(50), element=vi4.C0IP(2, penalty=1e3)),
    "a penalty of 100,000": lambda: plate(domains.square(50), element=vi4.C0IP(2, penalty=1e5)),
    "an inclusion 100 times stiffer": lambda: hard.inclusion(1e2),
    "an inclusion a million times softer": lambda: hard.inclusion(1e-6),
    "an inclusion a million times stiffer": lambda: hard.inclusion(1e6),
    "rotational springs that are as good as rigid": lambda: plate(
        domains.square(50), supports=[vi4.SimplySupported(), vi4.ElasticSupport(rotational=1e20)]
    ),
}


def unknowns(problem: vi4.PlateProblem) -> int:
    return MPI.COMM_WORLD.allreduce(len(problem._subspace.unknowns))


def counts(problem: vi4.PlateProblem) -> tuple[int, int, int]:
    problem.solve()
    return unknowns(problem), problem.report.iterations, problem.report.cycles


def from_cold(adapted: vi4.PlateProblem) -> vi4.PlateProblem:
    """An adapted problem that has forgotten its answer."""
    adapted._x = None
    return adapted


def slow_cases(names: list[str]) -> None:
    rows = ((name, *counts(SLOW_CASES[name]())) for name in names)
    table("What slows it", ("Cause", "Unknowns", "Iterations", "Cycles"), rows)


def adapted_meshes(tolerance: float) -> None:
    problems = {
        "an L-shape on a floor": vi4.PlateProblem(domains.l_shape(4), -1e3, lower=-1),
        "a square under a dome": plate(domains.square(4)),
        "a point load": vi4.PlateProblem(domains.square(4), point_loads=[((0.4, 0.3), 1)]),
    }
    rows = ((name, *counts(from_cold(problem.adapt(tolerance)))) for name, problem in problems.items())
    table(
        f"A cold solve on the mesh of adapt({tolerance:g})",
        ("Plate", "Unknowns", "Iterations", "Cycles"),
        rows,
    )


def random_plates(count: int) -> None:
    cycles = np.array([counts(hard.random_plate(seed))[2] for seed in range(count)])
    figures = np.quantile(cycles, [0.5, 0.9, 0.99, 1], method="inverted_cdf")
    heads = "Plates", "Median", "9 in 10", "99 in 100", "Most"
    table("Cycles on random plates", heads, [(count, *map(int, figures))])


def large_contact_sets(n: int) -> None:
    def best_solve(make: Callable[[int], object]) -> tuple[float, vi4.PlateProblem]:
        seconds = []
        for _ in range(3):
            domain, start = make(n), time.perf_counter()
            problem = hard.on_a_floor(domain)
            problem.solve()
            seconds.append(time.perf_counter() - start)
        return 1e6 * min(seconds) / unknowns(problem), problem

    meshes = {
        "square": domains.square,
        "smoothly graded": domains.tensor_graded,
        "stretched 3 to 1": domains.stretched,
    }
    runs = {name: best_solve(make) for name, make in meshes.items()}
    rows = (
        (
            name,
            unknowns(problem),
            cost,
            cost / runs["square"][0],
            problem.report.iterations,
            problem.report.cycles,
        )
        for name, (cost, problem) in runs.items()
    )
    heads = "Mesh", "Unknowns", "µs an unknown", "Times the square", "Iterations", "Cycles"
    table("The whole call with a large contact set", heads, rows)


def main(quick: bool) -> None:
    warnings.simplefilter("ignore", UserWarning)  # some of these problems are poorly posed on purpose
    slow_cases(list(SLOW_CASES)[: 3 if quick else None])
    adapted_meshes(3e-2 if quick else 1e-3)
    random_plates(5 if quick else 200)
    large_contact_sets(32 if quick else 160)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few small cases")
    main(parser.parse_args().quick)
