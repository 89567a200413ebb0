"""The problems on which the default solver's robustness is judged, by name."""

from collections.abc import Callable

import dolfinx_vi4 as vi4
from cases.hard_meshes import graded_square, random_points, rectangle, stretched
from cases.hard_plates import cantilever, inclusion, refined_corner, refined_load
from cases.internals import count_unknowns
from cases.meshes import square
from cases.problems import PROBLEMS, paper_plate, plate

#: One for each cause of slowness that the manual lists.
SLOW_CASES: dict[str, Callable[[], vi4.PlateProblem]] = {
    "none: the unit square": lambda: plate(square(50)),
    "cells stretched 10 to 1": lambda: plate(stretched(50, 10)),
    "cells stretched 30 to 1": lambda: plate(stretched(50, 30)),
    "cells stretched 100 to 1": lambda: plate(stretched(50, 100)),
    "a Delaunay mesh of random points, with slivers": lambda: plate(random_points(50)),
    "C0IP(4), refined at a corner and round the contact": lambda: refined_corner(0.25, enforce="nodes"),
    "C0IP(4), halved 20 times towards a point load": lambda: refined_load(20, enforce="nodes"),
    "a cantilever of 2,000 × 1 squares": lambda: cantilever(2000),
    "a penalty of 1,000": lambda: plate(square(50), element=vi4.C0IP(2, penalty=1e3)),
    "a penalty of 100,000": lambda: plate(square(50), element=vi4.C0IP(2, penalty=1e5)),
    "an inclusion 100 times stiffer": lambda: inclusion(1e2),
    "an inclusion a million times softer": lambda: inclusion(1e-6),
    "an inclusion a million times stiffer": lambda: inclusion(1e6),
    "rotational springs that are as good as rigid": lambda: plate(
        square(50), supports=[vi4.SimplySupported(), vi4.ElasticSupport(rotational=1e20)]
    ),
}

#: On these, multigrid is so slow or irregular that a stopping test is easily misled. Each takes a size.
HARD_PROBLEMS = {
    "stretched 10 to 1": lambda n: paper_plate(rectangle(3 * n, n // 3), vi4.C0IP()),
    "stretched 50 to 1": lambda n: paper_plate(rectangle(7 * n, n // 7), vi4.C0IP()),
    "slivers": lambda n: paper_plate(random_points(n), vi4.C0IP()),
    "penalty 1e3": lambda n: paper_plate(square(n), vi4.C0IP(2, 1e3)),
    "penalty 1e5": lambda n: vi4.PlateProblem(square(n), 1e3, upper=0.01, element=vi4.C0IP(2, 1e5)),
    "soft inclusion": lambda n: inclusion(1e-6, n),
    "stiff inclusion": lambda n: inclusion(1e6, n),
    "stiff inclusion, no obstacle": lambda n: inclusion(1e6, n, upper=None),
    "small stiff inclusion": lambda n: inclusion(1e6, n, (0.2, 0.3), 0.06, upper=0.3),
    "weak multipliers": PROBLEMS["example-b"],
    "deep grading": lambda n: vi4.PlateProblem(graded_square(22, (0.25, 0.25), 4), 1e3, upper=0.7),
}


def counts(problem: vi4.PlateProblem) -> tuple[int, int, int]:
    """The unknowns, and the iterations and cycles of a solve."""
    problem.solve()
    return count_unknowns(problem), problem.report.iterations, problem.report.cycles
