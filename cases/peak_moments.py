"""Plates whose greatest principal moment is known, on meshes of any size."""

import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import dolfinx_vi4 as vi4
from cases.exact_solutions import EXAMPLES
from cases.meshes import line, perturbed_square, square
from cases.reductions import largest


class KnownPeak(NamedTuple):
    """``plate`` takes a mesh of the unit square, which it may move, and further arguments."""

    plate: Callable[..., vi4.PlateProblem]
    peak: float


#: The element, and the mesh of n × n squares that it is tried on.
METHODS: dict[str, tuple[Any, Callable[[int], Any]]] = {
    "C0IP(2)": (vi4.C0IP(2), square),
    "C0IP(2), irregular": (vi4.C0IP(2), perturbed_square),
    "C0IP(2), quadrilaterals": (vi4.C0IP(2), lambda n: square(n, "quadrilateral")),
    "Morley": (vi4.Morley(), perturbed_square),
    "C0IP(3)": (vi4.C0IP(3), perturbed_square),
    "C0IP(4)": (vi4.C0IP(4), square),
    "Argyris": (vi4.Argyris(), perturbed_square),
    "BognerFoxSchmit": (vi4.BognerFoxSchmit(), lambda n: square(n, "quadrilateral")),
}


def wheel(centre: tuple[float, float], side: float, force: float) -> vi4.PatchLoad:
    corners = np.array(centre) + side / 2 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    return vi4.PatchLoad(corners, force / side**2)


def _hinged(domain, load=1.0, **options) -> vi4.PlateProblem:
    return vi4.PlateProblem(domain, load, supports=[vi4.SimplySupported()], poisson=0.3, **options)


def _with_wheel(load: float, *print_: Any) -> Callable[..., vi4.PlateProblem]:
    return lambda domain, **options: _hinged(domain, load, loads=[wheel(*print_)], **options)


def _slab(width: float) -> Callable[..., vi4.PlateProblem]:
    def plate(domain, **options):
        domain.geometry.x[:] *= width
        return vi4.PlateProblem(
            domain,
            supports=[],
            stiffness=30e9 * 0.2**3 / 11.52,
            poisson=0.2,
            foundation=vi4.Winkler(5e7),
            loads=[wheel((0.5 * width + 0.13, 0.5 * width - 0.06), 0.2, 2e4)],
            **options,
        )

    return plate


def _walls(x: np.ndarray) -> np.ndarray:
    return line(0, 0)(x) | line(0, 1)(x)


def _taut(length: float) -> KnownPeak:
    """A strip between walls, under the tension 1/length²."""

    def plate(domain, **options):
        return vi4.PlateProblem(domain, 1, supports=[vi4.Clamped(_walls)], tension=length**-2, **options)

    return KnownPeak(plate, length * (0.5 / np.tanh(0.5 / length) - length))


def _on_floor(load: float) -> KnownPeak:
    """A strip between walls, which is off a floor at 1 for a length a, and has the moment load·a²/6."""

    def plate(domain, **options):
        return vi4.PlateProblem(domain, load, upper=1, supports=[vi4.Clamped(_walls)], **options)

    return KnownPeak(plate, load * (72 / load) ** 0.5 / 6)


def _example_a(domain, **options) -> vi4.PlateProblem:
    domain.geometry.x[:, :2] -= 0.5
    return EXAMPLES["A"].problem(domain, **options)


# The numbers are from Navier's and Lévy's series, and from Hertz's solution for an endless slab.
KNOWN_PEAKS = {
    "simply supported": KnownPeak(_hinged, 0.0478864),
    "clamped": KnownPeak(
        lambda domain, **options: vi4.PlateProblem(domain, 1, poisson=0.3, **options), 0.051334
    ),
    "wide patch": KnownPeak(_with_wheel(0, (0.5, 0.5), 0.25, 1), 0.1893315),
    "light patch": KnownPeak(_with_wheel(1, (0.41, 0.57), 0.02, 0.02), 0.05483015),
    "small patch": KnownPeak(_with_wheel(1, (0.41, 0.57), 0.006, 0.2), 0.1601464),
    "wheel, narrow slab": KnownPeak(_slab(8.0), 4907.76),
    "wheel, wide slab": KnownPeak(_slab(20.0), 4907.76),
    "taut": _taut(0.05),
    "very taut": _taut(0.005),
    "floor": _on_floor(2e4),
    "near floor": _on_floor(1e6),
    "dome": KnownPeak(_example_a, 2.0),
}


def judged(name: str, method: str, size: int) -> tuple[float, bool]:
    """The relative error of the greatest principal moment, and whether reading it gave the warning."""
    (element, make_mesh), known = METHODS[method], KNOWN_PEAKS[name]
    with warnings.catch_warnings(record=True, action="always") as caught:
        plate = known.plate(make_mesh(size), element=element)
        plate.solve()
        xx, xy, _, yy = plate.moments.x.array.reshape(-1, 4).T
    peak = largest(np.abs(xx + yy) / 2 + np.hypot((xx - yy) / 2, xy))
    return peak / known.peak - 1, any("probably more than" in str(each.message) for each in caught)


if __name__ == "__main__":
    tally: Counter[tuple[int, bool]] = Counter()
    for name in KNOWN_PEAKS:
        for method in METHODS:
            for size in (6, 14, 28) if method.startswith(("C0IP(2)", "Morley")) else (3, 7, 14):
                error, has_warned = judged(name, method, size)
                tally[int(np.searchsorted([0.05, 0.1, 0.2], abs(error))), has_warned] += 1
    for row, errors in enumerate(["under 5%", "5 to 10%", "10 to 20%", "over 20%"]):
        print(f"| {errors} | {tally[row, False] + tally[row, True]} | {tally[row, True]} |")
