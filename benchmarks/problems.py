"""The benchmark's problems by name. At size n each has about 4n² unknowns."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import dolfinx_vi4 as vi4
import domains

P2 = vi4.C0IP(2, penalty=5)


def radius_squared(x: np.ndarray) -> np.ndarray:
    return (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2


def on_outer_edge(x: np.ndarray) -> np.ndarray:
    return np.isclose(np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)), 0.5)


def plate(domain: mesh.Mesh, load: float = 1e3, height: float = 0.5, **options) -> vi4.PlateProblem:
    return vi4.PlateProblem(domain, load, upper=lambda x: height - radius_squared(x), **options)


def control(n: int) -> vi4.ControlProblem:
    return vi4.ControlProblem(
        domains.square(n), lambda x: np.sin(4 * np.pi * x[0] * x[1]) + 1.5, beta=1e-4, upper=1, element=P2
    )


def example_b(n: int) -> vi4.PlateProblem:
    """A large contact set with weak multipliers."""
    return vi4.PlateProblem(
        domains.square(n), lower=lambda x: 1 - 5 * radius_squared(x) + radius_squared(x) ** 2, element=P2
    )


def thin_obstacle(n: int) -> vi4.PlateProblem:
    """A knife edge, one vertex wide, across the mesh lines."""
    return vi4.PlateProblem(
        domains.square(n),
        1e3,
        upper=lambda x: np.where(abs(x[1] - 0.3 - 0.4 * x[0]) < 0.51 / n, 0.3, np.inf),
        element=P2,
    )


def zero_multipliers(n: int) -> vi4.PlateProblem:
    """An unloaded plate lies on a paraboloid with no force, but on the rim of the contact set."""
    return vi4.PlateProblem(domains.square(n), lower=lambda x: 1 - 6 * radius_squared(x), element=P2)


def rectangles(n: int) -> mesh.Mesh:
    return mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)


#: What holds a plate in a series of load steps.
HELD = {
    "under a dome": {"upper": lambda x: 0.5 - radius_squared(x)},
    "on a floor": {"upper": 0.3},
    "on a peg": {"upper": lambda x: np.where(radius_squared(x) < 1e-12, 0.5, np.inf)},
    "resting on its edges": {"supports": [vi4.Resting()], "poisson": 0.3},
    "with no contact": {},
}

PROBLEMS: dict[str, Callable[[int], vi4.PlateProblem | vi4.ControlProblem]] = {
    "plate": lambda n: plate(domains.square(n), element=P2),
    "control": control,
    "example-b": example_b,
    "thin-obstacle": thin_obstacle,
    "zero-multipliers": zero_multipliers,
    # With the automatic penalty. Smaller plates need more load to touch.
    "square": lambda n: plate(domains.square(n)),
    "disc": lambda n: plate(domains.disc(n), 2e3),
    "holes": lambda n: plate(domains.holes(n), supports=[vi4.Clamped(on_outer_edge)]),
    "graded": lambda n: plate(domains.graded(n), 2e3),
    "slit": lambda n: plate(domains.slit(n), supports=[vi4.Clamped(on_outer_edge)]),
    "sheared": lambda n: plate(domains.sheared(n), 3e3, height=0.9),
    "stretched": lambda n: plate(domains.stretched(n)),
    "c0ip3": lambda n: plate(domains.square(2 * n // 3), element=vi4.C0IP(3)),
    "c0ip2-quadrilaterals": lambda n: plate(rectangles(n)),
    "morley": lambda n: plate(domains.square(n), element=vi4.Morley()),
    "argyris": lambda n: plate(domains.square(2 * n // 3), element=vi4.Argyris()),
    "bogner-fox-schmit": lambda n: plate(rectangles(n), element=vi4.BognerFoxSchmit()),
}
