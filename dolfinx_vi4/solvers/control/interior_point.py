"""Mehrotra's predictor-corrector interior point method, on the state and the control together.

Each step factorises the optimality system in the state x and the adjoint state p,

    [ M + Θₓ    Kᵀ                ]
    [ K         −D²/(βD + Θᵤ) − δD ],

where the diagonals Θ come from the barriers. Eliminating p would square the condition number. The small δ
keeps the matrix regular where both bounds are active.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.parallel.products import local_rows, multiply
from dolfinx_vi4.solvers.control.factorisation import Factorisation
from dolfinx_vi4.system.control_system import ControlSystem

# A step goes this fraction of the way to the nearest zero of a slack or a dual.
_TO_BOUNDARY = 0.995
# δ, times the cost's second derivative along the smoothest control.
_REGULARISATION = 1e-10
# Slacks start at this fraction of the size of the state or of the control. Neither size is taken below the
# second fraction of what the other one suggests.
_FIRST_SLACK, _LEAST_SHARE = 0.3, 0.01
# Θ of an unknown whose bounds are equal, over its diagonal entry.
_RIGID = 1e30


class InteriorStep(NamedTuple):
    """An iterate, with the direction in which p moved, and its estimated error in the energy norm."""

    x: Floats
    u: Floats
    p: Floats
    p_direction: Floats
    error: float


class _Variables(NamedTuple):
    """A point or a direction. ``primal`` is x followed by u; there is a slack and a dual for each bound."""

    primal: Floats
    p: Floats
    slack: Floats
    dual: Floats


def interior_steps(system: ControlSystem, x: Floats, p: Floats) -> Generator[InteriorStep]:
    """Steps from near a state and an adjoint state, until the matrix is singular. Collective."""
    matrix = _optimality_matrix(system)
    try:
        with Factorisation(matrix, "cholesky", system.operator.options_prefix) as factors:
            method = _PredictorCorrector(system, matrix, factors)
            point = method.start(x, p)
            while True:
                point, direction = method.step(point)
                yield method.summary(point, direction)
    except np.linalg.LinAlgError:
        return
    finally:
        matrix.destroy()


class _PredictorCorrector:
    def __init__(self, system: ControlSystem, matrix: PETSc.Mat, factors: Factorisation) -> None:
        self._system, self._matrix, self._factors = system, matrix, factors
        self._equation, self._tracking, self._areas = system.hessian.factors
        self._beta = system.beta
        self._lower = np.concatenate([system.lower, system.control_lower])
        self._upper = np.concatenate([system.upper, system.control_upper])
        self._fixed = self._lower == self._upper
        below, above = (
            np.flatnonzero(np.isfinite(side) & ~self._fixed) for side in (self._lower, self._upper)
        )
        # Each bound reads sign·(primal[place] − bound) = slack ≥ 0.
        self._places = np.concatenate([below, above])
        self._signs = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._bounds = np.concatenate([self._lower[below], self._upper[above]])
        # Barriers are weighted as in an integral, so the path does not depend on the mesh.
        self._weights = np.tile(self._areas, 2)[self._places]
        self._total_weight = max(system.comm.allreduce(self._weights.sum()), np.finfo(float).tiny)
        self._mass, self._eigenvalue = system.hessian.mass, system.hessian.least_eigenvalue
        self._diagonal = np.concatenate([system.hessian.diagonal, self._beta * self._areas])
        # The second derivative of the cost, along the smoothest control.
        weight = 2 * system.comm.allreduce(self._mass.sum()) / system.comm.allreduce(self._areas.sum())
        self._curvature = self._beta + weight / self._eigenvalue**2

    def start(self, x: Floats, p: Floats) -> _Variables:
        system, count = self._system, len(x)
        u = system.clip_control(p / self._beta)
        primal = np.concatenate([x, u])
        area = system.comm.allreduce(self._areas.sum())
        control_size = max(system.control_norm(u), system.control_norm(system.control(x))) / math.sqrt(area)
        state_size = max(
            system.control_norm(x) / math.sqrt(area), _LEAST_SHARE * control_size / self._eigenvalue
        )
        control_size = max(control_size, _LEAST_SHARE * state_size * self._eigenvalue)
        sizes = np.repeat([state_size, control_size], count)
        margin = np.minimum(_FIRST_SLACK * sizes, (self._upper - self._lower) / 2)[self._places]
        slack = np.maximum(self._signs * (primal[self._places] - self._bounds), margin)
        gap = system.typical_cost(x) / area + self._beta * control_size**2
        return _Variables(primal, p, slack, gap * self._weights / slack)

    def step(self, point: _Variables) -> tuple[_Variables, _Variables]:
        """The next point, and the direction to it."""
        barrier = self._gather(point.dual / point.slack) + _RIGID * self._fixed * self._diagonal
        on_state, on_control = np.split(barrier, 2)
        compliance = 1 / (self._beta * self._areas + on_control)
        diagonal = self._matrix.createVecLeft()
        diagonal.array_w[0::2] = self._mass + on_state
        diagonal.array_w[1::2] = -self._areas * (self._areas * compliance + _REGULARISATION / self._curvature)
        self._matrix.setDiagonal(diagonal)
        diagonal.destroy()

        predictor = self._direction(point, compliance, np.zeros_like(point.slack))
        gap = self._gap(point)
        reached = self._gap(_moved(point, predictor, self._longest(point, predictor)))
        centre = (reached / gap) ** 3 * gap / self._total_weight if gap else 0.0
        direction = self._direction(
            point, compliance, centre * self._weights - predictor.slack * predictor.dual
        )
        length = min(_TO_BOUNDARY * self._longest(point, direction, 2), 1.0)
        return _moved(point, direction, length), direction

    def summary(self, point: _Variables, direction: _Variables) -> InteriorStep:
        system = self._system
        x, u = np.split(point.primal, 2)
        step = np.split(direction.primal, 2)[0]
        error = math.sqrt(abs(system.dot(step, system.hessian.apply(step))))
        error += math.sqrt(self._beta) * system.control_norm(
            system.control(x) - system.clip_control(point.p / self._beta)
        )
        # Solvers need an active set: a bound is in it if its dual would push the unknown past it.
        primal, active = point.primal.copy(), point.dual > self._diagonal[self._places] * point.slack
        primal[self._places[active]] = self._bounds[active]
        return InteriorStep(system.clip(np.split(primal, 2)[0]), u, point.p, direction.p, error)

    def _direction(self, point: _Variables, compliance: Floats, products: Floats) -> _Variables:
        """Newton's direction towards slack·dual = ``products``."""
        system, areas, signs = self._system, self._areas, self._signs
        (x, u), p = np.split(point.primal, 2), point.p
        mismatch = signs * (point.primal[self._places] - self._bounds) - point.slack
        force = self._gather(signs * (products - point.dual * mismatch) / point.slack)
        on_state, on_control = np.split(force, 2)
        on_state += (
            system.tracking_load - multiply(self._tracking, x) - multiply(self._equation, p, transposed=True)
        )
        on_control += areas * (p - self._beta * u)
        load = np.column_stack([on_state, areas * (u + compliance * on_control - system.control(x))]).ravel()
        solution = self._factors.solve(load)
        solution += self._factors.solve(load - multiply(self._matrix, solution))
        dx, dp = solution.reshape(-1, 2).T
        primal = np.where(self._fixed, 0.0, np.concatenate([dx, compliance * (on_control + areas * dp)]))
        slack = signs * primal[self._places] + mismatch
        return _Variables(primal, dp, slack, (products - point.dual * slack) / point.slack - point.dual)

    def _gather(self, values: Floats) -> Floats:
        """Sum over the bounds of each unknown."""
        return np.bincount(self._places, values, len(self._lower)).astype(float)

    def _gap(self, point: _Variables) -> float:
        return self._system.dot(point.slack, point.dual)

    def _longest(self, point: _Variables, direction: _Variables, most: float = 1.0) -> float:
        """The longest step that keeps slacks and duals positive."""
        fastest = max(
            (-direction.slack / point.slack).max(initial=0.0), (-direction.dual / point.dual).max(initial=0.0)
        )
        return 1 / max(self._system.comm.allreduce(fastest, MPI.MAX), 1 / most)


def _moved(point: _Variables, direction: _Variables, length: float) -> _Variables:
    return _Variables(*(value + length * change for value, change in zip(point, direction, strict=True)))


def _optimality_matrix(system: ControlSystem) -> PETSc.Mat:
    """x and p alternate, so that MUMPS finds each vertex's 2×2 pivot in one place."""
    equation, tracking, _ = system.hessian.factors
    transposed = equation.transpose(PETSc.Mat())
    first, last = equation.getOwnershipRange()
    identity = sparse.eye_array(last - first, equation.getSize()[1], k=first)
    blocks = [local_rows(tracking), local_rows(transposed), local_rows(equation), identity]
    transposed.destroy()
    entries = [sparse.coo_array(block) for block in blocks]
    rows = np.concatenate([2 * block.row + place // 2 for place, block in enumerate(entries)])
    columns = np.concatenate([2 * block.col + place % 2 for place, block in enumerate(entries)])
    shape = 2 * (last - first), 2 * equation.getSize()[1]
    whole = sparse.csr_array((np.concatenate([block.data for block in entries]), (rows, columns)), shape)
    arrays = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data
    return PETSc.Mat().createAIJ((shape, shape), bsize=2, csr=arrays, comm=equation.comm)
