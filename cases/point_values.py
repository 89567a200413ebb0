"""Plates whose moments are known at every point, and an answer's true errors away from singular points."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.spatial.distance import pdist

import dolfinx_vi4 as vi4
from cases import meshes
from cases.exact_solutions import EXAMPLES

#: From points (n, 2), the same on every rank, to the moments (n, 2, 2).
type Moments = Callable[[np.ndarray], np.ndarray]


class Known(NamedTuple):
    problem: Callable[..., vi4.PlateProblem]
    moments: Moments


def true_errors(plate: vi4.PlateProblem, exact: Moments) -> tuple[float, float]:
    """The greatest and the mean relative error of ``plate.moments``, outside the singular points' discs."""
    domain, space = plate.mesh, plate.moments.function_space
    cells = np.arange(domain.topology.index_map(2).size_local)
    inside, weights = basix.make_quadrature(domain.basix_cell(), 8)
    # Nearly on the edges too, where the error is greatest.
    rim = basix.create_lattice(domain.basix_cell(), 5, basix.LatticeType.equispaced, True)
    points = np.vstack([inside, 0.9999 * rim + 0.0001 * rim.mean(axis=0)])
    weights = np.append(weights, np.zeros(len(rim)))
    shapes = domain.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, points)[..., 0]
    x, *slopes = shapes[:, None] @ domain.geometry.x[domain.geometry.dofmaps[0][cells], :2]
    areas = np.abs(np.linalg.det(np.stack(slopes, axis=3))) * weights
    basis = space.element.basix_element.tabulate(0, points)[0, ..., 0]
    values = basis @ plate.moments.x.array.reshape(-1, 4)[space.dofmap.list[cells]]
    x, areas, values = (np.concatenate(domain.comm.allgather(each)) for each in (x, areas, values))

    corners = np.vstack(domain.comm.allgather(domain.geometry.x[:, :2]))
    directions = np.exp(1j * np.linspace(0, 2 * np.pi, 60))
    radius = 0.01 * pdist(corners[(corners @ [directions.real, directions.imag]).argmax(axis=0)]).max()
    counts = np.ones(areas.shape, bool)
    for point in plate.estimate_error().singular_points:
        counts &= np.linalg.norm(x - point, axis=2) > radius
    right = exact(x[counts])
    error = values[counts].reshape(-1, 2, 2) - right
    greatest, largest = (np.abs(np.linalg.eigvalsh(each)).max() for each in (error, right))
    square, norm = (np.square(each).sum(axis=(1, 2)) @ areas[counts] for each in (error, right))
    return float(greatest / largest), float(np.sqrt(square / norm))


def _tensors(xx: np.ndarray, xy: np.ndarray, yy: np.ndarray, poisson: float) -> np.ndarray:
    """The moments of these curvatures, for D = 1."""
    twist = (1 - poisson) * xy
    return -np.moveaxis(np.array([[xx + poisson * yy, twist], [twist, yy + poisson * xx]]), 2, 0)


def _example(name: str) -> Known:
    return Known(EXAMPLES[name].coarse, lambda x: _tensors(*EXAMPLES[name].exact(x.T)[3:], 0))


def _print(centre: tuple[float, float], side: float) -> np.ndarray:
    return centre + side / 2 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])


def _sine_series(x: np.ndarray, span: float, terms: np.ndarray, poisson: float) -> np.ndarray:
    """The moments of Σ terms[m, n] sin((m + 1)πx/span) sin((n + 1)πy/span)."""
    k, parts = np.pi / span * np.arange(1, len(terms) + 1), []
    for batch in np.array_split(x, len(x) // 2000 + 1):
        (sx, sy), (cx, cy) = (wave(batch.T[..., None] * k) for wave in (np.sin, np.cos))
        plain = sx @ terms
        parts.append([-((sx * k**2) @ terms * sy), (cx * k) @ terms * cy * k, -plain * sy * k**2])
        parts[-1] = np.sum(parts[-1], axis=2)
    return _tensors(*np.hstack(parts), poisson)


def _patch_terms(count: int, span: float, centre: tuple[float, float], side: float) -> tuple[np.ndarray, ...]:
    """The sine coefficients of a unit force on a square, and the eigenvalues of Δ²."""
    k = np.pi / span * np.arange(1, count + 1)
    along_x, along_y = (2 / span * np.sin(k * each) * np.sinc(k * side / 2 / np.pi) for each in centre)
    return np.outer(along_x, along_y), np.add.outer(k**2, k**2) ** 2


def patch(force: float, side: float, centre: tuple[float, float] = (0.41, 0.57)) -> Known:
    """A simply supported unit square under a unit pressure and a patch, by Navier's series."""

    def problem(**options) -> vi4.PlateProblem:
        loads = [vi4.PatchLoad(_print(centre, side), force / side**2)]
        return vi4.PlateProblem(
            meshes.square(4), 1, poisson=0.3, supports=[vi4.SimplySupported()], loads=loads, **options
        )

    def moments(x: np.ndarray) -> np.ndarray:
        count = round(max(5 / side, 200))
        (small, eigenvalues), (whole, _) = (
            _patch_terms(count, 1, *each) for each in ((centre, side), ((0.5, 0.5), 1))
        )
        return _sine_series(x, 1, (force * small + whole) / eigenvalues, 0.3)

    return Known(problem, moments)


def slab() -> Known:
    """Hertz's slab, 20 m wide, under a wheel. The edges are too far off to matter, so they may be hinged."""
    stiffness, modulus, centre = 30e9 * 0.2**3 / 11.52, 5e7, (9.3, 10.4)

    def problem(**options) -> vi4.PlateProblem:
        return vi4.PlateProblem(
            meshes.square(4, high=20.0),
            supports=[],
            stiffness=stiffness,
            poisson=0.2,
            foundation=vi4.Winkler(modulus),
            loads=[vi4.PatchLoad(_print(centre, 0.2), 2e4 / 0.04)],
            **options,
        )

    def moments(x: np.ndarray) -> np.ndarray:
        load, eigenvalues = _patch_terms(600, 20, centre, 0.2)
        return _sine_series(x, 20, 2e4 * load / (eigenvalues + modulus / stiffness), 0.2)

    return Known(problem, moments)


def taut_strip(layer: float = 5e-3) -> Known:
    """Clamped at both ends, under a unit pressure and the tension 1/layer²."""

    def problem(**options) -> vi4.PlateProblem:
        domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 1 / 32]], [32, 1])
        supports = [vi4.Clamped(meshes.line(0, end)) for end in (0, 1)]
        return vi4.PlateProblem(domain, 1, supports=supports, tension=layer**-2, **options)

    def moments(x: np.ndarray) -> np.ndarray:
        walls = (np.exp(-x[:, 0] / layer) + np.exp((x[:, 0] - 1) / layer)) / -np.expm1(-1 / layer)
        return _tensors(layer / 2 * walls - layer**2, 0 * walls, 0 * walls, 0)

    return Known(problem, moments)


def kinked_square(degrees: float, n: int = 4) -> mesh.Mesh:
    """The unit square, with the middle of its lower edge moved out to make a corner of this angle."""
    domain = meshes.square(n)
    x, y = domain.geometry.x[:, :2].T
    y -= (1 - y) * np.tan(np.radians(180 - degrees) / 2) * (0.5 - np.abs(x - 0.5))
    return domain


def regular_polygon(sides: int) -> mesh.Mesh:
    """With its corners on the unit circle, and one ring of vertices inside."""
    outer, k = np.exp(2j * np.pi * np.arange(sides) / sides), np.arange(sides)
    z, after = np.concatenate([outer, 0.6 * outer * np.exp(1j * np.pi / sides), [0]]), (k + 1) % sides
    cells = [
        (k, after, sides + k),
        (after, sides + after, sides + k),
        (sides + k, sides + after, 0 * k + 2 * sides),
    ]
    return meshes.from_arrays(np.column_stack([z.real, z.imag]), np.hstack(cells).T)


def hinged_polygon(domain: Callable[[], mesh.Mesh], corners: np.ndarray) -> Known:
    """A convex, simply supported polygon under a unit pressure, for which −Δv = 1 and −Δu = v give u."""

    def problem(**options) -> vi4.PlateProblem:
        return vi4.PlateProblem(domain(), 1, poisson=0.3, supports=[vi4.SimplySupported()], **options)

    def moments(x: np.ndarray) -> np.ndarray:
        def size(middles: np.ndarray) -> np.ndarray:
            distances = np.linalg.norm(middles[:2].T[:, None] - corners, axis=2).min(axis=1)
            return (distances / 3).clip(1e-3, 0.1)

        fine = meshes.refined(domain(), size)
        space = fem.functionspace(fine, ("Lagrange", 5))
        u, v, last = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
        rim = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(fine.topology))
        poisson = LinearProblem(
            ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            last * v * ufl.dx,
            bcs=[fem.dirichletbc(0.0, rim, space)],
            petsc_options_prefix="navier_",
            petsc_options={
                "ksp_type": "preonly",
                "pc_type": "cholesky",
                "pc_factor_mat_solver_type": "mumps",
            },
        )
        last.x.array[:] = 1
        for _ in range(2):
            last.x.array[:] = poisson.solve().x.array
        hessian = fem.Function(fem.functionspace(fine, ("DG", 3, (2, 2))))
        nodes = hessian.function_space.element.interpolation_points
        hessian.interpolate(fem.Expression(ufl.grad(ufl.grad(last)), nodes))
        return _tensors(*vi4.evaluate(hessian, x).reshape(-1, 4).T[[0, 1, 3]], 0.3)

    return Known(problem, moments)


def kink(degrees: float) -> Known:
    tip = 0.5, -np.tan(np.radians(180 - degrees) / 2) / 2
    return hinged_polygon(lambda: kinked_square(degrees), np.array([tip, (0, 0), (1, 0)]))


def hinged_regular_polygon(sides: int) -> Known:
    """Each point is turned to the first corner, which is the only one that the reference need resolve."""
    problem, near_first = hinged_polygon(lambda: regular_polygon(sides), np.array([(1, 0)]))

    def moments(x: np.ndarray) -> np.ndarray:
        angles = np.rint(np.arctan2(x[:, 1], x[:, 0]) * sides / (2 * np.pi)) * 2 * np.pi / sides
        turns = np.moveaxis([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]], 2, 0)
        return turns @ near_first(np.einsum("nji,nj->ni", turns, x)) @ turns.swapaxes(1, 2)

    return Known(problem, moments)


KNOWN = {
    **{name: _example(name) for name in EXAMPLES},
    "patch": patch(0.02, 0.02),
    "small patch": patch(0.2, 0.006),
    "Hertz's slab": slab(),
    "taut strip": taut_strip(),
    "178° kink": kink(178),
    "16-gon": hinged_regular_polygon(16),
}
