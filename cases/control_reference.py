"""The lumped P1 control problem, assembled simplex by simplex and solved by Clarabel."""

import math
from itertools import combinations
from typing import NamedTuple

import basix
import clarabel
import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree

from cases.meshes import COMM
from cases.reductions import nodes_of, owned


class Reference(NamedTuple):
    """At the vertices. ``state`` is ``None`` if the bounds are infeasible."""

    state: np.ndarray | None
    control: np.ndarray
    cost: float
    areas: np.ndarray
    equation: sparse.csr_array
    load: np.ndarray
    free: np.ndarray
    adjoint: np.ndarray | None = None


def random_domain(rng, n):
    """A jittered Delaunay mesh of the unit square, with a notch in a corner and perhaps a hole."""
    points = np.array([(i / n, j / n) for i in range(n + 1) for j in range(n + 1)])
    points += rng.uniform(-0.25 / n, 0.25 / n, points.shape) * ((points > 0) & (points < 1))
    cells = Delaunay(points).simplices
    boxes = np.floor(points[cells].mean(axis=1) * n)
    notch = (boxes >= rng.integers(n // 2 + 1, n - 1, 2)).all(axis=1)
    hole = np.hypot(*(points[cells].mean(axis=1) - 0.3).T) < rng.choice([0, 0.14])
    used, cells = np.unique(cells[~(notch | hole)], return_inverse=True)
    return points[used], cells.reshape(-1, 3)


def at_vertices(function, points):
    """A P1 Function's values, in the order of ``points``."""
    values, places = np.zeros(len(points)), KDTree(points).query(nodes_of(function)[: points.shape[1]].T)[1]
    values[places[: len(owned(function))]] = owned(function)
    return COMM.allreduce(values)


def at(datum, x, default=0.0):
    datum = default if datum is None else datum
    return np.broadcast_to(datum(x) if callable(datum) else datum, x.shape[1:]).astype(float)


def _rule(corners):
    """Barycentric points, and weights that add up to one. It is exact for cubics."""
    if corners == 1:
        return np.ones((1, 1)), np.ones(1)
    cell = [basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron][corners - 2]
    points, weights = basix.make_quadrature(cell, 3)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


class _Simplices:
    """Integrals of hat functions over cells or facets. ``x`` are the quadrature points."""

    def __init__(self, points, simplices):
        self.simplices, self.count, corners = simplices, len(points), points[simplices]
        self.hats, weights = _rule(simplices.shape[1])
        sides = corners[:, 1:] - corners[:, :1]
        sizes = np.sqrt(np.linalg.det(sides @ sides.swapaxes(1, 2))) / math.factorial(sides.shape[1])
        self.x, self.dx = np.einsum("qi,cid->dcq", self.hats, corners), sizes[:, None] * weights

    def matrix(self, blocks):
        rows, columns = np.broadcast_arrays(self.simplices[:, :, None], self.simplices[:, None])
        return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (self.count, self.count))

    def mass(self, density):
        return self.matrix(np.einsum("cq,qi,qj->cij", density * self.dx, self.hats, self.hats))

    def vector(self, density):
        return np.bincount(self.simplices.ravel(), ((density * self.dx) @ self.hats).ravel(), self.count)


def solve_reference(points, cells, target, *, beta, neumann=None, velocity=None, **data):
    """Takes ``ControlProblem``'s arguments, as numbers or callables that are linear wherever integrated."""
    (count, dimension), inside = points.shape, _Simplices(points, cells)
    gradients = np.linalg.inv(np.insert(points[cells], 0, 1, axis=2))[:, 1:]
    x, dx = inside.x, inside.dx
    flow, weight = (
        np.array([at(each, x) for each in velocity or [0] * dimension]),
        at(data.get("weight"), x, 1),
    )
    equation = inside.mass(at(data.get("reaction"), x)) + inside.matrix(
        np.einsum("cq,cdi,cdj->cij", at(data.get("conductivity"), x, 1) * dx, gradients, gradients)
        + np.einsum("dcq,qi,cdj->cij", flow * dx, inside.hats, gradients)
    )
    areas, load = inside.vector(1.0), inside.vector(at(data.get("source"), x))
    facets = cells[:, list(combinations(range(dimension + 1), dimension))].reshape(-1, dimension)
    facets, sharers = np.unique(np.sort(facets), axis=0, return_counts=True)
    facets, free = facets[sharers == 1], np.ones(count, bool)
    is_neumann = np.array([neumann is not None and neumann(points[facet].T).all() for facet in facets])
    free[facets[~is_neumann]] = False
    surface = _Simplices(points, facets[is_neumann])
    equation += surface.mass(at(data.get("robin"), surface.x))
    load += surface.vector(at(data.get("flux"), surface.x))

    lower, upper = (
        np.concatenate([at(data.get(prefix + side), points.T, default) for prefix in ("", "control_")])
        for side, default in (("lower", -np.inf), ("upper", np.inf))
    )
    dirichlet = np.flatnonzero(~free)
    lower[dirichlet] = upper[dirichlet] = at(data.get("boundary_value"), points[dirichlet].T)
    tracking, desired = inside.mass(weight), at(data.get("desired_control"), points.T)
    wanted = np.concatenate([inside.vector(weight * at(target, x)), beta * areas * desired])
    solution = solve_programme(tracking, wanted, beta, areas, equation[free], load[free], free, lower, upper)
    if solution is None:
        return Reference(None, np.zeros(count), np.inf, areas, equation, load, free)
    y, u, adjoint = solution
    misfit = y @ tracking @ y + np.sum(weight * at(target, x) ** 2 * dx) - 2 * wanted[:count] @ y
    return Reference(
        y, u, (misfit + beta * areas @ (u - desired) ** 2) / 2, areas, equation, load, free, adjoint
    )


def solve_programme(tracking, wanted, beta, areas, equation, load, free, lower, upper):
    """The state, the control and the adjoint state, or ``None`` if there are none."""
    identity = sparse.eye_array(2 * len(areas), format="csr")
    fixed = lower == upper
    below, above = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
    state_equation = sparse.hstack([equation, -sparse.diags_array(areas, format="csr")[free]])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-14
    settings.static_regularization_constant = 1e-13
    scale = 1 / (areas.mean() * np.sqrt(beta))
    result = clarabel.DefaultSolver(
        sparse.triu(scale * sparse.block_diag([tracking, beta * sparse.diags_array(areas)]), format="csc"),
        -scale * wanted,
        sparse.vstack([state_equation, identity[fixed], -identity[below], identity[above]], format="csc"),
        np.concatenate([load, lower[fixed], -lower[below], upper[above]]),
        [clarabel.ZeroConeT(len(load) + fixed.sum()), clarabel.NonnegativeConeT(below.sum() + above.sum())],
        settings,
    ).solve()
    if "Infeasible" in str(result.status):
        return None
    adjoint = np.zeros(len(areas))
    adjoint[free] = -np.array(result.z[: len(load)]) / scale
    return *np.split(np.array(result.x), 2), adjoint
