"""The lumped P1 control problem, assembled triangle by triangle and solved by Clarabel."""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay

# Exact for cubics: the vertices, the midpoints and the centroid.
_POINTS = np.vstack([np.eye(3), (1 - np.eye(3)) / 2, np.full((1, 3), 1 / 3)])
_WEIGHTS = np.array([3, 3, 3, 8, 8, 8, 27]) / 60


class Reference(NamedTuple):
    """At the vertices. ``state`` is ``None`` if the bounds are infeasible."""

    state: np.ndarray | None
    control: np.ndarray
    cost: float
    areas: np.ndarray
    equation: sparse.csr_array
    load: np.ndarray
    free: np.ndarray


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


def at(datum, x, default=0.0):
    datum = default if datum is None else datum
    return np.broadcast_to(datum(x) if callable(datum) else datum, x.shape[1:]).astype(float)


def solve_reference(points, cells, target, *, beta, neumann=None, velocity=(0, 0), **data):
    """Takes ``ControlProblem``'s arguments, as numbers or callables that are linear wherever integrated."""
    count, corners = len(points), points[cells]
    inverse = np.linalg.inv(np.concatenate([np.ones((len(cells), 3, 1)), corners], axis=2))
    gradients, x = inverse[:, 1:], np.einsum("qi,cid->dcq", _POINTS, corners)
    dx = _WEIGHTS / np.abs(2 * np.linalg.det(inverse))[:, None]
    rows, columns = np.repeat(cells, 3, axis=1).ravel(), np.tile(cells, 3).ravel()

    def matrix(blocks):
        return sparse.csr_array((blocks.ravel(), (rows, columns)), (count, count))

    def mass(density):
        return matrix(np.einsum("cq,qi,qj->cij", density * dx, _POINTS, _POINTS))

    def vector(density):
        return np.bincount(cells.ravel(), ((density * dx) @ _POINTS).ravel())

    flow, weight = np.array([at(each, x) for each in velocity]), at(data.get("weight"), x, 1)
    equation = mass(at(data.get("reaction"), x)) + matrix(
        np.einsum("cq,cdi,cdj->cij", at(data.get("conductivity"), x, 1) * dx, gradients, gradients)
        + np.einsum("dcq,qi,cdj->cij", flow * dx, _POINTS, gradients)
    )
    areas, load = vector(1.0), vector(at(data.get("source"), x))
    edges, sharers = np.unique(
        np.sort(cells[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)), axis=0, return_counts=True
    )
    free = np.ones(count, bool)
    for ends in edges[sharers == 1]:
        if neumann is not None and neumann(points[ends].T).all():
            length = np.linalg.norm(np.subtract(*points[ends]))
            load[ends] += length / 6 * np.array([[2, 1], [1, 2]]) @ at(data.get("flux"), points[ends].T)
        else:
            free[ends] = False

    lower, upper = (
        np.concatenate([at(data.get(prefix + side), points.T, default) for prefix in ("", "control_")])
        for side, default in (("lower", -np.inf), ("upper", np.inf))
    )
    dirichlet = np.flatnonzero(~free)
    lower[dirichlet] = upper[dirichlet] = at(data.get("boundary_value"), points[dirichlet].T)
    tracking, wanted = mass(weight), vector(weight * at(target, x))
    solution = solve_programme(tracking, wanted, beta, areas, equation[free], load[free], free, lower, upper)
    if solution is None:
        return Reference(None, np.zeros(count), np.inf, areas, equation, load, free)
    y, u = np.split(solution, 2)
    cost = (
        y @ tracking @ y + beta * areas @ u**2 + np.sum(weight * at(target, x) ** 2 * dx)
    ) / 2 - wanted @ y
    return Reference(y, u, cost, areas, equation, load, free)


def solve_programme(tracking, wanted, beta, areas, equation, load, free, lower, upper):
    """The state followed by the control, or ``None`` if there is none."""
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
        -scale * np.concatenate([wanted, np.zeros(len(areas))]),
        sparse.vstack([state_equation, identity[fixed], -identity[below], identity[above]], format="csc"),
        np.concatenate([load, lower[fixed], -lower[below], upper[above]]),
        [clarabel.ZeroConeT(len(load) + fixed.sum()), clarabel.NonnegativeConeT(below.sum() + above.sum())],
        settings,
    ).solve()
    return None if "Infeasible" in str(result.status) else np.array(result.x)
