"""The standard problems: the two of Park's paper, and their relatives."""

from collections.abc import Callable
from functools import partial

import numpy as np
from dolfinx import mesh

import dolfinx_vi4 as vi4
from cases import hard_meshes
from cases.meshes import square

type Problem = vi4.PlateProblem | vi4.ControlProblem

P2 = vi4.C0IP(2, penalty=5)


def radius_squared(x: np.ndarray) -> np.ndarray:
    return (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2


def dome(x: np.ndarray, height: float = 0.5) -> np.ndarray:
    return height - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2


def plate(domain: mesh.Mesh, load=1e3, upper=dome, **options) -> vi4.PlateProblem:
    """The README's plate under a dome."""
    return vi4.PlateProblem(domain, load, upper=upper, **options)


def paper_plate(domain: mesh.Mesh, element=P2, **options) -> vi4.PlateProblem:
    """The same with the paper's penalty."""
    return plate(domain, element=element, **options)


def paper_target(x: np.ndarray) -> np.ndarray:
    return np.sin(4 * np.pi * x[0] * x[1]) + 1.5


def paper_control(domain: mesh.Mesh, element=P2, **options) -> vi4.ControlProblem:
    return vi4.ControlProblem(domain, paper_target, beta=1e-4, upper=1, element=element, **options)


def example_b(domain: mesh.Mesh, element=P2) -> vi4.PlateProblem:
    """A large contact set with weak multipliers, on (−½, ½)², from Brenner, Sung, Zhang and Zhang (2012)."""

    def obstacle(x: np.ndarray) -> np.ndarray:
        r_squared = x[0] ** 2 + x[1] ** 2
        return 1 - 5 * r_squared + r_squared**2

    return vi4.PlateProblem(domain, lower=obstacle, element=element)


def thin_obstacle(n: int) -> vi4.PlateProblem:
    """A knife edge, one vertex wide, across the mesh lines."""
    return paper_plate(
        square(n), upper=lambda x: np.where(abs(x[1] - 0.3 - 0.4 * x[0]) < 0.51 / n, 0.3, np.inf)
    )


def zero_multipliers(n: int) -> vi4.PlateProblem:
    """An unloaded plate lies on a paraboloid with no force, but on the rim of the contact set."""
    return vi4.PlateProblem(square(n), lower=lambda x: 1 - 6 * radius_squared(x), element=P2)


def _on_outer_edge(x: np.ndarray) -> np.ndarray:
    return np.isclose(np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)), 0.5)


#: At size n each has about 4n² unknowns.
PROBLEMS: dict[str, Callable[[int], Problem]] = {
    "plate": lambda n: paper_plate(square(n)),
    "control": lambda n: paper_control(square(n)),
    "example-b": lambda n: example_b(square(n, low=-0.5, high=0.5)),
    "thin-obstacle": thin_obstacle,
    "zero-multipliers": zero_multipliers,
    # With the automatic penalty. Smaller plates need more load to touch.
    "square": lambda n: plate(square(n)),
    "disc": lambda n: plate(hard_meshes.disc(n), 2e3),
    "holes": lambda n: plate(hard_meshes.holes(n), supports=[vi4.Clamped(_on_outer_edge)]),
    "graded": lambda n: plate(hard_meshes.graded(n), 2e3),
    "slit": lambda n: plate(hard_meshes.slit(n), supports=[vi4.Clamped(_on_outer_edge)]),
    "sheared": lambda n: plate(hard_meshes.sheared(n), 3e3, partial(dome, height=0.9)),
    "stretched": lambda n: plate(hard_meshes.stretched(n)),
    "c0ip3": lambda n: plate(square(2 * n // 3), element=vi4.C0IP(3)),
    "c0ip2-quadrilaterals": lambda n: plate(square(n, "quadrilateral")),
    "morley": lambda n: plate(square(n), element=vi4.Morley()),
    "argyris": lambda n: plate(square(2 * n // 3), element=vi4.Argyris()),
    "bogner-fox-schmit": lambda n: plate(square(n, "quadrilateral"), element=vi4.BognerFoxSchmit()),
}
