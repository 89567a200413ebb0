"""Problems whose meshes or materials are hard for a multigrid method."""

import numpy as np
from dolfinx import fem, mesh
from numpy.typing import ArrayLike

import dolfinx_vi4 as vi4
from cases import hard_meshes, meshes
from cases.problems import dome

P4 = vi4.C0IP(4)


def _jump(domain: mesh.Mesh, centre: ArrayLike, radius: float, contrast: float) -> fem.Function:
    """A stiffness that is ``contrast`` in the cells of a disc, and 1 elsewhere."""
    stiffness = fem.Function(fem.functionspace(domain, ("DG", 0)))
    stiffness.interpolate(lambda x: np.where(np.hypot(*(x[:2].T - centre).T) < radius, contrast, 1.0))
    return stiffness


def inclusion(contrast: float, n: int = 50, centre=(0.4, 0.55), radius=0.2, upper=dome) -> vi4.PlateProblem:
    """The README's plate, with a disc of another stiffness."""
    domain = meshes.square(n)
    stiffness = _jump(domain, centre, radius, contrast)
    return vi4.PlateProblem(domain, 1e3, upper=upper, stiffness=stiffness)


def cantilever(length: int, **options) -> vi4.PlateProblem:
    """A strip of ``length`` × 1 squares, clamped at one end, whose other end reaches a floor."""
    supports = [vi4.Clamped(lambda x: x[0] < 1e-9)]
    domain = meshes.strip(length, (length, 1))
    return vi4.PlateProblem(domain, 8 / length**4, upper=0.5, supports=supports, **options)


def refined_corner(size: float, **options) -> vi4.PlateProblem:
    """An L-shape on a dome, refined as an error estimator would: at the corner and round the contact."""

    def sizes(x: np.ndarray) -> np.ndarray:
        from_ring = abs(np.hypot(x[0] + 0.5, x[1] - 0.5) - 0.18)
        return np.minimum(3 * size * np.hypot(x[0], x[1]) ** 0.85, size * (0.15 + 3 * from_ring)).clip(1e-6)

    def hill(x: np.ndarray) -> np.ndarray:
        return 1 - 6 * ((x[0] + 0.5) ** 2 + (x[1] - 0.5) ** 2)

    return vi4.PlateProblem(meshes.refined(meshes.l_shape(4), sizes), lower=hill, element=P4, **options)


def refined_load(halvings: int, element=P4, **options) -> vi4.PlateProblem:
    """A square on a floor, whose 16 × 16 cells are halved again and again towards a point load."""
    smallest = 1.5 / 16 / 2**halvings
    domain = meshes.refined(
        meshes.square(16), lambda x: (1.5 * np.hypot(x[0] - 0.25, x[1] - 0.25)).clip(smallest)
    )
    loads = [((0.25, 0.25), 100.0)]
    return vi4.PlateProblem(domain, 1e3, upper=0.8, point_loads=loads, element=element, **options)


def random_plate(seed: int) -> vi4.PlateProblem:
    """A perturbed, graded or stretched plate, perhaps with holes, free edges and a stiffness jump of 100."""
    rng = np.random.default_rng(seed)
    domain = _random_mesh(rng)
    sides = [lambda x, axis=axis, end=end: np.isclose(x[axis], end) for axis in (0, 1) for end in (0, 1)]
    kinds = [vi4.Clamped, *rng.choice([vi4.Clamped, vi4.SimplySupported, None], 3)]
    supports = [kind(side) for kind, side in zip(kinds, rng.permutation(sides), strict=True) if kind]
    centre, radius, contrast = rng.uniform(0.2, 0.8, 2), rng.uniform(0.1, 0.5), rng.choice([0.01, 1, 100])
    stiffness = _jump(domain, centre, radius, contrast)
    element = rng.choice([vi4.C0IP(2), vi4.C0IP(2), vi4.C0IP(2), vi4.C0IP(3), vi4.Morley()])
    height, rise = rng.uniform(0.1, 0.5), rng.choice([0, rng.uniform(0, 1)])
    return vi4.PlateProblem(
        domain,
        1e3,
        upper=lambda x: height * (1 + rise * np.sin(5 * x[0] + seed) * np.sin(4 * x[1]) / 2),
        supports=supports,
        stiffness=stiffness,
        poisson=0.3,
        element=element,
    )


def _random_mesh(rng: np.random.Generator) -> mesh.Mesh:
    n, ratio = rng.integers(20, 50), rng.uniform(1, 10)
    kind = rng.choice(["perturbed", "graded", "stretched"])
    columns, rows = (round(n / ratio**0.5), round(n * ratio**0.5)) if kind == "stretched" else (n, n)
    points, cells = meshes.lattice(np.linspace(0, 1, columns + 1), np.linspace(0, 1, rows + 1))
    if kind == "perturbed" or rng.random() < 0.3:
        moves = rng.uniform(-0.2, 0.2, points.shape) / [columns, rows]
        points += np.where((points > 0) & (points < 1), moves, 0)
    for centre in rng.permutation(hard_meshes.HOLES.clip(0.3, 0.7))[: rng.integers(3)]:
        corners = points[cells]
        middles = (corners.min(axis=1) + corners.max(axis=1)) / 2
        squares = np.floor(middles * [columns, rows]) + 0.5
        cells = cells[np.abs(squares / [columns, rows] - centre).max(axis=1) > rng.uniform(0.04, 0.1)]
    if kind == "graded":
        points = np.expm1(np.log(ratio) * points) / (ratio - 1)
    return meshes.from_arrays(points, cells)
