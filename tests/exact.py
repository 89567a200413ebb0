"""Problems with closed-form solutions. Callables take x as ``Function.interpolate`` gives it."""

import numpy as np

import dolfinx_vi4 as vi4
from exact_solutions import A_CONSTANTS, A_RADIUS

# Example A of Brenner, Sung, Zhang and Zhang (2012) is on (−½, ½)².
A_CONTACT_FORCE = 13.1957102967


def radial_biharmonic(constants, r):
    c1, c2, c3, c4 = constants
    return c1 * r**2 * np.log(r) + c2 * r**2 + c3 * np.log(r) + c4


def example_a_solution(x):
    r = np.hypot(x[0], x[1])
    return np.where(r <= A_RADIUS, 1 - r**2, radial_biharmonic(A_CONSTANTS, np.maximum(r, A_RADIUS)))


def example_a_slope(x):
    """On every side the outward normal makes ∂ₙr = ½/r."""
    c1, c2, c3, _ = A_CONSTANTS
    r = np.maximum(np.hypot(x[0], x[1]), A_RADIUS)
    return (c1 * (2 * r * np.log(r) + r) + 2 * c2 * r + c3 / r) * 0.5 / r


def example_a(domain, element):
    supports = [vi4.Clamped(value=example_a_solution, slope=example_a_slope)]
    return vi4.PlateProblem(
        domain, lower=lambda x: 1 - x[0] ** 2 - x[1] ** 2, supports=supports, element=element
    )


def example_b(domain, element):
    """From the same paper, on the same square: a large contact set with weak multipliers."""

    def obstacle(x):
        square = x[0] ** 2 + x[1] ** 2
        return 1 - 5 * square + square**2

    return vi4.PlateProblem(domain, lower=obstacle, element=element)
