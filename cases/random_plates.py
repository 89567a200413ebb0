"""Seeded random plates for ``adapt``, and a judge of its answers."""

import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from cases import meshes

# Outlines on a grid of 4 × 4 boxes, anticlockwise.
OUTLINES = {
    "rectangle": [(0, 0), (4, 0), (4, 4), (0, 4)],
    "L": [(0, 0), (4, 0), (4, 2), (2, 2), (2, 4), (0, 4)],
    "U": [(0, 0), (4, 0), (4, 4), (3, 4), (3, 2), (1, 2), (1, 4), (0, 4)],
    "T": [(1, 0), (3, 0), (3, 2), (4, 2), (4, 4), (0, 4), (0, 2), (1, 2)],
}
EDGES = {"clamped": 0.35, "hinged": 0.3, "free": 0.25, "guided": 0.05, "elastic": 0.05}
BEDS = {"no bed": 0.6, "bonded bed": 0.2, "tensionless bed": 0.2}
OBSTACLES = {"no obstacle": 0.15, "floor": 0.2, "smooth obstacle": 0.35, "stepped obstacle": 0.3}
# An error below this share of the tolerance, with the judge's own estimate in it, needs no finer judge.
_CLEARLY = 0.8


class RandomPlate(NamedTuple):
    problem: vi4.PlateProblem
    poisson: float
    words: str


class Judgement(NamedTuple):
    """``stop`` is the message if ``adapt`` stopped short. ``error`` includes the finer answer's ``doubt``."""

    unknowns: int
    estimate: float
    error: float = np.nan
    doubt: float = np.nan
    stop: str | None = None


def random_adaptive_plate(seed: int) -> RandomPlate:
    """About a unit across, with D = 1, under a unit weight and perhaps a patch or a point load."""
    rng = np.random.default_rng(seed)
    shape, corners, domain = _shape(rng)
    edges, supports = _supports(rng, corners)
    bed, obstacle, poisson = _choice(rng, BEDS), _choice(rng, OBSTACLES), rng.choice([0, 0.2, 0.3, 0.45])
    data, words = {"load": -1, "supports": supports, "poisson": poisson}, [shape, edges, bed, obstacle]
    if bed != "no bed":
        data["foundation"] = vi4.Winkler(10 ** rng.uniform(1, 4), tensionless=bed == "tensionless bed")
    if rng.random() < 0.3:
        data["tension"] = 10 ** rng.uniform(0, 3)
        words.append("tension")
    # Beside the middle of the first edge, which every outline leaves room at.
    along = corners[1] - corners[0]
    place = corners[0] + rng.uniform(0.4, 0.6) * along + rng.uniform(0.08, 0.12) * 1j * along / abs(along)
    if (extra := rng.choice(["", "patch", "point load"], p=[0.6, 0.2, 0.2])) == "patch":
        data["loads"] = [vi4.PatchLoad(_points(place + 0.04 * 1j ** np.arange(4)), -50)]
    elif extra:
        data["point_loads"] = [((place.real, place.imag), -0.1)]
    if obstacle != "no obstacle":
        with warnings.catch_warnings(action="ignore"):
            sag = vi4.minimum(vi4.PlateProblem(domain, **data, element=vi4.C0IP(4)).solve()).value
        data["lower"] = _obstacle(rng, obstacle, rng.uniform(0.2, 0.8) * sag)
    return RandomPlate(vi4.PlateProblem(domain, **data), poisson, ", ".join(filter(None, [*words, extra])))


def judged(plate: RandomPlate, tolerance: float = 1e-2, max_unknowns: int = 300_000) -> Judgement:
    """``adapt``'s answer against a three times finer one, and a ten times finer one if that leaves doubt."""
    try:
        fine = plate.problem.adapt(tolerance, max_unknowns=max_unknowns)
    except vi4.NotConvergedError as stopped:
        last = stopped.problem.history[-1]
        return Judgement(last.unknowns, last.estimate, stop=str(stopped))
    last = fine.history[-1]
    for factor in 3, 10:
        try:
            finer = fine.adapt(tolerance / factor, max_unknowns=max(factor * last.unknowns, 20_000 * factor))
        except vi4.NotConvergedError as stopped:
            finer = stopped.problem
        doubt = finer.history[-1].estimate
        if (error := np.hypot(_distance(fine, finer, plate.poisson), doubt)) <= _CLEARLY * tolerance:
            break
    return Judgement(last.unknowns, last.estimate, float(error), doubt)


def _distance(coarse: vi4.PlateProblem, fine: vi4.PlateProblem, poisson: float) -> float:
    """Relative, in the norm of the bending energy."""
    # Imported here, since the benchmark also loads this module beside older releases.
    from dolfinx_vi4.data.refined_data import prolong
    from dolfinx_vi4.problems.problem import discrete_of

    if fine.mesh is coarse.mesh:
        return 0.0
    same = fem.Function(fine.u.function_space)
    prolong(coarse.u, same, discrete_of(fine).description.ancestry[-1])
    ratio, squares = fem.Constant(fine.mesh, float(poisson)), []
    for values in fine.u.x.array - same.x.array, fine.u.x.array:
        same.x.array[:] = values
        hessian = ufl.grad(ufl.grad(same))
        density = (1 - ratio) * ufl.inner(hessian, hessian) + ratio * ufl.tr(hessian) ** 2
        squares.append(fine.mesh.comm.allreduce(fem.assemble_scalar(fem.form(density * ufl.dx(degree=6)))))
    return float(np.sqrt(squares[0] / squares[1]))


def _choice(rng: np.random.Generator, chances: dict[str, float]) -> str:
    return str(rng.choice(list(chances), p=list(chances.values())))


def _points(z: np.ndarray) -> np.ndarray:
    return np.column_stack([z.real, z.imag])


def _shape(rng: np.random.Generator) -> tuple[str, np.ndarray, mesh.Mesh]:
    """A name, the corners as complex numbers, and a coarse mesh."""
    name = str(rng.choice([*OUTLINES, "star"]))
    if name == "star":
        count = rng.integers(5, 8)
        turns = (np.arange(count) + rng.uniform(-0.2, 0.2, count)) / count
        corners = rng.uniform(0.35, 0.7, count) * np.exp(2j * np.pi * turns) + 0.5 + 0.5j
    else:
        x, y = np.transpose(OUTLINES[name]) / 4
        shear = rng.choice([0, rng.uniform(-0.5, 0.5)], p=[0.7, 0.3])
        corners = rng.uniform(0.7, 1.5) * x + (shear + 1j) * y
        name = f"skew {name}" if shear else name
    holes = []
    if name.endswith("rectangle") and rng.random() < 0.6:
        centre = corners.mean() + 0.1j
        is_round = rng.random() < 0.5
        holes = [
            vi4.Circle((centre.real, centre.imag), 0.12)
            if is_round
            else _points(centre + 0.15 * 1j ** np.arange(4))
        ]
        name += " with a round hole" if is_round else " with a square hole"
    if name == "rectangle":
        return name, corners, mesh.create_rectangle(meshes.COMM, _points(corners[[0, 2]]), [4, 4])
    # The middle of each side is a vertex, so that a support may end there.
    outline = np.column_stack([corners, (corners + np.roll(corners, -1)) / 2]).ravel()
    return name, corners, vi4.mesh_shape(_points(outline), holes)


def _supports(rng: np.random.Generator, corners: np.ndarray) -> tuple[str, list]:
    """Each side, or each half of it, gets a kind of its own. One whole side is clamped."""
    kinds = {
        "clamped": vi4.Clamped,
        "hinged": vi4.SimplySupported,
        "guided": vi4.Guided,
        "elastic": lambda where: vi4.ElasticSupport(where, stiffness=1e3, rotational=5),
    }
    clamped, letters, supports = rng.integers(len(corners)), [], []
    for side, (start, end) in enumerate(zip(corners, np.roll(corners, -1), strict=True)):
        is_split = side != clamped and rng.random() < 0.15
        stations = np.linspace(start, end, 3 if is_split else 2)
        for part in pairwise(stations):
            kind = "clamped" if side == clamped else _choice(rng, EDGES)
            letters.append(kind[0].lower() if is_split else kind[0].upper())
            if kind != "free":
                supports.append(kinds[kind](_points(np.array(part))))
    return "".join(letters), supports


def _obstacle(
    rng: np.random.Generator, kind: str, level: float
) -> float | Callable[[np.ndarray], np.ndarray]:
    """Below the supports everywhere. A step follows no edge of the mesh."""
    angle, phase, waves = rng.uniform(0, 2 * np.pi), rng.uniform(0, 2 * np.pi), rng.uniform(2, 7)

    def across(x: np.ndarray) -> np.ndarray:
        return np.cos(angle) * (x[0] - 0.5) + np.sin(angle) * (x[1] - 0.5)

    if kind == "smooth obstacle":
        return lambda x: level * (1 + 0.5 * np.sin(waves * across(x) + phase) * np.cos(3 * x[1]))
    if kind == "stepped obstacle":
        return lambda x: level * np.where(across(x) < 0.2 * np.sin(phase), 0.6, 1.2)
    return level
