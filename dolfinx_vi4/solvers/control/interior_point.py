"""Mehrotra's predictor-corrector interior point method, on the state and the control together.

Each step factorises the optimality system in the state x and the negated adjoint state p,

    [ M + Θₓ    Kᵀ                ]
    [ K         −D²/(βD + Θᵤ) − δD ],

where the diagonals Θ come from the barriers. Eliminating p would square the condition number. The small δ
keeps the matrix regular where both bounds are active.

The problem is embedded in a homogeneous one, whose variables are the true ones times τ, with a last equation
that the duality gap is −κ. That has a solution even if the bounds are infeasible: τ then falls quickly to
zero, and p grows into a proof. Each step starts from τ = 1, with the origin at the present state and control.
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
from dolfinx_vi4.solvers.direct import Factorisation
from dolfinx_vi4.system.control_system import ControlSystem

# A step goes this fraction of the way to the nearest zero of a slack or a dual.
_TO_BOUNDARY = 0.995
# A step shorter than the second number gets up to this many more correctors. They reuse the factors.
_CENTRALITY_CORRECTORS, _LONG_ENOUGH = 3, 0.8
# δ, times the cost's second derivative along the smoothest control.
_REGULARISATION = 1e-10
# Slacks start at this fraction of the size of the state or of the control. Neither size is taken below the
# second fraction of what the other one suggests.
_FIRST_SLACK, _LEAST_SHARE = 0.3, 0.01
# Θ of an unknown whose bounds are equal, over its diagonal entry.
_RIGID = 1e30


class InteriorStep(NamedTuple):
    """An iterate, with its estimated error in the energy norm."""

    x: Floats
    u: Floats
    p: Floats
    error: float


class _Variables(NamedTuple):
    """A point or a direction. ``primal`` is x followed by u; there is a slack and a dual for each bound."""

    primal: Floats
    p: Floats
    slack: Floats
    dual: Floats

    def plus(self, factor: float, other: "_Variables") -> "_Variables":
        return _Variables(*(mine + factor * theirs for mine, theirs in zip(self, other, strict=True)))


class _Residuals(NamedTuple):
    """The cost's gradient, and the errors in stationarity, the state equation and the slacks."""

    gradient: Floats
    stationarity: Floats
    equation: Floats
    slack: Floats


class _Direction(NamedTuple):
    """The homogeneous variables change by ``true`` plus ``tau`` times their present values."""

    true: _Variables
    tau: float
    kappa: float


def interior_steps(system: ControlSystem, x: Floats, p: Floats) -> Generator[InteriorStep]:
    """Steps from near a state and a negated adjoint state, until the matrix is singular. Collective."""
    matrix = _optimality_matrix(system)
    try:
        with Factorisation(matrix, "symmetric", system.operator.options_prefix) as factors:
            method = _PredictorCorrector(system, matrix, factors)
            method.start(x, p)
            while True:
                yield method.step()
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
        self._area = system.comm.allreduce(self._areas.sum())
        self._kappa_weight = self._area / system.comm.allreduce(len(self._areas))
        self._total_weight = system.comm.allreduce(self._weights.sum()) + self._kappa_weight
        self._mass, self._eigenvalue = system.hessian.mass, system.hessian.least_eigenvalue
        self._diagonal = np.concatenate([system.hessian.diagonal, self._beta * self._areas])
        # The second derivative of the cost, along the smoothest control.
        weight = 2 * system.comm.allreduce(self._mass.sum()) / self._area
        self._curvature = self._beta + weight / self._eigenvalue**2

    def start(self, x: Floats, p: Floats) -> None:
        system, area, count = self._system, self._area, len(x)
        u = system.clip_control(system.desired_control + p / self._beta)
        primal = np.concatenate([x, u])
        control_size = max(system.control_norm(u), system.control_norm(system.control(x))) / math.sqrt(area)
        state_size = max(
            system.control_norm(x) / math.sqrt(area), _LEAST_SHARE * control_size / self._eigenvalue
        )
        control_size = max(control_size, _LEAST_SHARE * state_size * self._eigenvalue)
        sizes = np.repeat([state_size, control_size], count)
        margin = np.minimum(_FIRST_SLACK * sizes, (self._upper - self._lower) / 2)[self._places]
        slack = np.maximum(self._signs * (primal[self._places] - self._bounds), margin)
        gap = system.typical_cost(x) / area + self._beta * control_size**2
        self._first_gap = gap * self._total_weight
        self._point = _Variables(primal, p, slack, gap * self._weights / slack)
        self._kappa = gap * self._kappa_weight

    def step(self) -> InteriorStep:
        point, kappa, dot = self._point, self._kappa, self._system.dot
        residuals, compliance = self._residuals(), self._update_matrix()
        products, distances = point.slack * point.dual, point.slack + residuals.slack

        def newton(reduction: float, change: Floats) -> _Variables:
            return self._solve(residuals, compliance, reduction, change)

        def gap_of(each: _Variables) -> float:
            return dot(distances, each.dual) - dot(residuals.equation, each.p)

        def gap_change(each: _Variables) -> float:
            return dot(residuals.gradient, each.primal) + gap_of(each)

        def direction(reduction: float, change: Floats, kappa_change: float) -> _Direction:
            """It reduces the residuals by this share, and changes each slack·dual and τκ so."""
            fixed_tau = newton(reduction, change)
            tau = (reduction * (kappa + gap_of(point)) + kappa_change + gap_change(fixed_tau)) / slope
            return _Direction(fixed_tau.plus(tau, per_tau), tau, kappa_change - kappa * tau)

        per_tau = newton(1.0, -2 * products)
        slope = kappa - gap_of(point) - gap_change(per_tau)
        predictor = direction(1.0, -products, -kappa)
        centring = (1 - self._longest(predictor, 1.0)) ** 3
        centre = centring * (dot(point.slack, point.dual) + kappa) / self._total_weight
        whole = predictor.true.plus(predictor.tau, point)
        change = centre * self._weights - products - whole.slack * whole.dual
        kappa_change = centre * self._kappa_weight - kappa - predictor.tau * predictor.kappa
        corrector = direction(1 - centring, change, kappa_change)
        longest = self._longest(corrector, 2.0)
        for _ in range(_CENTRALITY_CORRECTORS):
            if longest >= _LONG_ENOUGH:
                break
            change = change + self._recentring(corrector, min(1.5 * longest + 0.15, 1.0), centre)
            better = direction(1 - centring, change, kappa_change)
            if not (reach := self._longest(better, 2.0)) > longest:
                break
            corrector, longest = better, reach
        length = min(_TO_BOUNDARY * longest, 1.0)
        tau = 1 + length * corrector.tau
        self._point = point.plus(length / tau, corrector.true)
        self._kappa = (kappa + length * corrector.kappa) / tau
        return self._summary(corrector.true)

    def _recentring(self, direction: _Direction, length: float, centre: float) -> Floats:
        """Gondzio's change to each slack·dual, which brings it near the centre after so long a step."""
        trial = self._point.plus(length, direction.true.plus(direction.tau, self._point))
        products, wanted = trial.slack * trial.dual, centre * self._weights
        return np.maximum(products.clip(0.1 * wanted, 10 * wanted) - products, -10 * wanted)

    def _residuals(self) -> _Residuals:
        system, areas, point = self._system, self._areas, self._point
        x, u = np.split(point.primal, 2)
        gradient = np.concatenate(
            [
                multiply(self._tracking, x) - system.tracking_load,
                self._beta * areas * (u - system.desired_control),
            ]
        )
        adjoint = np.concatenate([multiply(self._equation, point.p, transposed=True), -areas * point.p])
        return _Residuals(
            gradient,
            gradient + adjoint - self._gather(self._signs * point.dual),
            areas * (system.control(x) - u),
            self._signs * (point.primal[self._places] - self._bounds) - point.slack,
        )

    def _update_matrix(self) -> Floats:
        """Set the diagonal for the present point, and return 1/(βD + Θᵤ)."""
        barrier = self._gather(self._point.dual / self._point.slack) + _RIGID * self._fixed * self._diagonal
        on_state, on_control = np.split(barrier, 2)
        compliance = 1 / (self._beta * self._areas + on_control)
        # A δ that did not fall as the multipliers grow would stop their growth.
        growth = max(self._system.dot(self._point.slack, self._point.dual) / self._first_gap, 1.0)
        delta = _REGULARISATION / (self._curvature * growth)
        diagonal = self._matrix.createVecLeft()
        diagonal.array_w[0::2] = self._mass + on_state
        diagonal.array_w[1::2] = -self._areas * (self._areas * compliance + delta)
        self._matrix.setDiagonal(diagonal)
        diagonal.destroy()
        return compliance

    def _solve(
        self, residuals: _Residuals, compliance: Floats, reduction: float, change: Floats
    ) -> _Variables:
        """Newton's step for a fixed τ."""
        point, areas, mismatch = self._point, self._areas, reduction * residuals.slack
        force = self._gather(self._signs * (change - point.dual * mismatch) / point.slack)
        on_state, on_control = np.split(force - reduction * residuals.stationarity, 2)
        load = np.column_stack(
            [on_state, areas * compliance * on_control - reduction * residuals.equation]
        ).ravel()
        solution = self._factors.solve(load)
        solution += self._factors.solve(load - multiply(self._matrix, solution))
        dx, dp = solution.reshape(-1, 2).T
        primal = np.where(self._fixed, 0.0, np.concatenate([dx, compliance * (on_control + areas * dp)]))
        slack = self._signs * primal[self._places] + mismatch
        return _Variables(primal, dp, slack, (change - point.dual * slack) / point.slack)

    def _summary(self, direction: _Variables) -> InteriorStep:
        system, point = self._system, self._point
        (x, u), step = np.split(point.primal, 2), np.split(direction.primal, 2)[0]
        gap = system.control(x) - system.clip_control(system.desired_control + point.p / self._beta)
        error = math.sqrt(abs(system.hessian.norm_squared(step)))
        error += math.sqrt(self._beta) * system.control_norm(gap)
        # Solvers need an active set: a bound is in it if its dual would push the unknown past it.
        primal, active = point.primal.copy(), point.dual > self._diagonal[self._places] * point.slack
        primal[self._places[active]] = self._bounds[active]
        return InteriorStep(system.clip(np.split(primal, 2)[0]), u, point.p, error)

    def _gather(self, values: Floats) -> Floats:
        """Sum over the bounds of each unknown."""
        return np.bincount(self._places, values, len(self._lower)).astype(float)

    def _longest(self, direction: _Direction, most: float) -> float:
        """The longest step that keeps slacks, duals, τ and κ positive."""
        point, true = self._point, direction.true
        rates = np.concatenate([true.slack / point.slack, true.dual / point.dual])
        fastest = -min(rates.min(initial=0.0) + direction.tau, direction.kappa / self._kappa)
        return 1 / max(self._system.comm.allreduce(fastest, MPI.MAX), 1 / most)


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
