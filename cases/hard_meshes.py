"""Meshes that are hard for a multigrid method, each in its own way. Size n gives about 2n² triangles."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from scipy.spatial import Delaunay

from cases.meshes import COMM, from_arrays, lattice, square, strip


def rectangle(columns: int, rows: int) -> mesh.Mesh:
    """The unit square in oblong cells."""
    return strip(1, (columns, rows))


def stretched(n: int, ratio: float = 3) -> mesh.Mesh:
    """The unit square in cells ``ratio`` times as wide as high."""
    columns = round(n / ratio**0.5)
    return rectangle(columns, round(ratio * columns))


def sheared(n: int) -> mesh.Mesh:
    """A parallelogram, sheared the way that flattens the triangles."""
    domain = square(n)
    domain.geometry.x[:, 0] += 0.5 * (domain.geometry.x[:, 1] - 0.5)
    return domain


def _rings(radii: np.ndarray, spacing: Callable[[float], float]) -> np.ndarray:
    """Points on circles round the origin, each circle turned at random."""
    rng = np.random.default_rng(0)
    circles = [np.zeros(1)]
    for radius in radii:
        count = round(2 * np.pi * radius / spacing(radius))
        circles.append(radius * np.exp(2j * np.pi * (np.arange(count) / count + rng.random())))
    points = np.concatenate(circles)
    return np.column_stack([points.real, points.imag])


def disc(n: int) -> mesh.Mesh:
    """A Delaunay mesh of the disc in the unit square."""
    rings = round(n / np.pi**0.5)
    points = 0.5 + _rings(np.arange(1, rings + 1) / (2 * rings), lambda _: 0.5 / rings)
    return from_arrays(points, Delaunay(points).simplices)


def graded(n: int) -> mesh.Mesh:
    """The same disc, in cells that grow steadily to 20 times the size of those at the centre."""
    rings = round(1.17 * n / np.pi**0.5 * 1.25)
    growth = np.log(20) / rings
    radii = 0.5 * np.expm1(growth * np.arange(1, rings + 1)) / 19
    points = 0.5 + _rings(radii, lambda radius: growth * (radius + 0.5 / 19))
    return from_arrays(points, Delaunay(points).simplices)


def _unit_lattice(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the unit square's n × n boxes, and which of them are off its boundary."""
    lines = np.linspace(0, 1, n + 1)
    points, _ = lattice(lines, lines)
    return points, np.all((points > 0) & (points < 1), axis=1)


HOLES = np.array([[0.2, 0.2], [0.8, 0.25], [0.25, 0.8], [0.75, 0.75]])
HOLE_RADIUS = 0.08


def holes(n: int) -> mesh.Mesh:
    """A Delaunay mesh of the unit square, from jittered points, less four discs."""
    jittered, inside = _unit_lattice(n)
    jittered[inside] += np.random.default_rng(0).uniform(-0.15 / n, 0.15 / n, (inside.sum(), 2))

    def clearance(points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(points[:, None] - HOLES, axis=2).min(axis=1) - HOLE_RADIUS

    rim = _rings(np.array([HOLE_RADIUS]), lambda _: 1 / n)[1:]
    points = np.vstack([jittered[clearance(jittered) > 0.6 / n], *(centre + rim for centre in HOLES)])
    cells = Delaunay(points).simplices
    return from_arrays(points, cells[clearance(points[cells].mean(axis=1)) > 0])


def slit(n: int) -> mesh.Mesh:
    """The unit square, cut from its left side to x = 0.4 along a line near y = 0.3."""
    index = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    points = _unit_lattice(n)[0]
    below, above = index[:-1].copy(), index[1:]
    row, length = round(0.3 * n) | 1, round(0.4 * n)
    below[row, :length] += len(points)
    corners = [(below[:, :-1], below[:, 1:], above[:, 1:]), (below[:, :-1], above[:, 1:], above[:, :-1])]
    cells = np.vstack([np.stack(triangle, axis=-1).reshape(-1, 3) for triangle in corners])
    return from_arrays(np.vstack([points, points]), cells)


def tensor_graded(n: int) -> mesh.Mesh:
    """The unit square, in columns and rows that widen steadily to 10 times the first."""
    lines = np.expm1(np.log(10) * np.linspace(0, 1, n + 1)) / 9
    return from_arrays(*lattice(lines, lines))


def random_points(n: int) -> mesh.Mesh:
    """A Delaunay mesh of uniformly random points in the unit square, with its slivers."""
    points, inside = _unit_lattice(n)
    points[inside] = np.random.default_rng(0).uniform(0.3 / n, 1 - 0.3 / n, (inside.sum(), 2))
    return from_arrays(points, Delaunay(points).simplices)


def graded_square(
    halvings: int, point: tuple[float, float] = (0.5, 0.5), n: int = 16, comm: MPI.Comm = COMM
) -> mesh.Mesh:
    """The unit square, with the cells round a vertex halved again and again."""
    domain = square(n, comm=comm)
    for halving in range(halvings):
        domain.topology.create_entities(1)
        edges = mesh.locate_entities(
            domain, 1, lambda x, r=2.9 / n / 2**halving: np.hypot(x[0] - point[0], x[1] - point[1]) < r
        )
        domain = mesh.refine(domain, edges, mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2))[0]
    return domain
