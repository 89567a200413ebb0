"""Problems on which multigrid is slow or irregular, so that a stopping test is easily misled."""

import dolfinx_vi4 as vi4
from cases import P2, paper_plate, square
from domains import random_points, rectangle
from exact import example_b
from hard_meshes import graded_square
from hard_plates import inclusion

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
    "weak multipliers": lambda n: example_b(square(n, low=-0.5, high=0.5), P2),
    "deep grading": lambda n: vi4.PlateProblem(graded_square(22, (0.25, 0.25), 4), 1e3, upper=0.7),
}


def true_error(problem, x, exact):
    """Of the unknowns x, relative, in the energy norm."""
    system = problem._system()[0]
    return system.relative(abs(system.operator.norm_squared(x - exact)) ** 0.5, *system.point(exact))
