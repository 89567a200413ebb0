"""The local and coarse problems of a Schwarz step, and what their corrections show of the error.

The sum d of the corrections vanishes only at the solution, but a slow iteration has a small d and a large
error. Without bounds d = M⁻¹A e, so ‖e‖ ≤ ‖d‖/λ_min(M⁻¹A) in the energy norm. Contact changes that
eigenvalue, so it is also measured along the way, and the smaller of the two is used.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.parallel.collective import bounding_box, failing_together
from dolfinx_vi4.solvers.conjugate_gradients import ConjugateGradients
from dolfinx_vi4.solvers.free_motions import anchors
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.local_solvers import LocalSolver, make_local_solver
from dolfinx_vi4.solvers.schwarz.coarse_problem import CoarseProblem
from dolfinx_vi4.solvers.schwarz.coarse_space import GivenCoarseSpace, chosen_basis
from dolfinx_vi4.solvers.schwarz.subdomains import Cover, Partition
from dolfinx_vi4.system.nonlinear import Hessian, LinearMap
from dolfinx_vi4.system.system import Point, System

# Conjugate gradients cannot reduce a smooth load this far without having found the slowest mode.
_SETTLED = 1e-4
# A secant spans at least this reduction of d, once there has been one.
_SPAN = 4
_REMEMBERED_SPANS = 4
# Both values come from above.
_MARGIN = 2


class Correction(NamedTuple):
    """The sum ``direction`` of the corrections at a point, with the matrix times it and its energy norm."""

    point: Point
    direction: Floats
    product: Floats
    norm: float


class Corrections:
    """The spaces V_k with their factors of a Hessian's sparse matrix. Every method is collective.

    Attributes:
        colours: N_c, in which the coarse space counts as one.
        eigenvalue: The smallest of the method's linear part, the additive Schwarz preconditioner times A.
    """

    def __init__(
        self,
        hessian: Hessian,
        layout: Partition,
        overlap: int,
        coarse: bool | GivenCoarseSpace,
        local_solver: str,
    ) -> None:
        operator, added_diagonal = hessian.operator, hessian.added_diagonal
        self._comm, self._hessian = operator.comm, hessian
        self._cover = cover = Cover(operator, layout, overlap)
        basis = chosen_basis(coarse, operator.unknowns, cover)
        self._coarse = None if basis is None else CoarseProblem(operator, basis, added_diagonal)
        self.colours = int(cover.colours.max()) + 1 + (basis is not None)
        # Contact will stop the rigid motions, whose eigenvalue would say nothing.
        anchored = hessian.plus_diagonal(operator.diagonal * anchors(operator))
        self.eigenvalue = SmallestEigenvalue(anchored, self._unconstrained)
        self._solvers: list[LocalSolver] = []
        pieces = zip(cover.matrices(operator), cover.restrict(added_diagonal), strict=True)
        try:
            with failing_together(self._comm):
                for matrix, added in pieces:
                    if added.any():
                        matrix.setdiag(matrix.diagonal() + added)
                    self._solvers.append(make_local_solver(local_solver, matrix, operator.options_prefix))
        except BaseException:
            self.destroy()
            raise

    def at(self, system: System, history: History, point: Point) -> Correction:
        x, residual = point
        lower, upper = system.lower - x, system.upper - x
        with history.timing("local"):
            direction = self._local(residual, lower, upper)
        if self._coarse is not None:
            with history.timing("coarse"):
                direction += self._coarse.solve(x, residual, lower.clip(max=0), upper.clip(min=0))
        product = self._hessian.apply(direction)
        return Correction(point, direction, product, math.sqrt(abs(system.dot(direction, product))))

    def destroy(self) -> None:
        self.eigenvalue.destroy()
        while self._solvers:
            self._solvers.pop().destroy()

    def _local(self, residual: Floats, lower: Floats, upper: Floats) -> Floats:
        problems = zip(self._solvers, *map(self._cover.restrict, (residual, lower, upper)), strict=True)
        with failing_together(self._comm):
            parts = [solver.solve(*data) for solver, *data in problems]
        return self._cover.extend(parts)

    def _unconstrained(self, residual: Floats) -> Floats:
        unbounded = np.full(len(residual), np.inf)
        direction = self._local(residual, -unbounded, unbounded)
        return direction if self._coarse is None else direction + self._coarse.unconstrained(residual)


class SmallestEigenvalue:
    """λ_min(M⁻¹H) from above, by the Lanczos matrix of conjugate gradients. Collective."""

    def __init__(self, hessian: Hessian, precondition: LinearMap) -> None:
        self.value = 1.0
        self._steps = self._ritz_values(hessian, precondition)

    def improve(self) -> bool:
        """Take one more step, unless the value has settled. Returns whether it did."""
        value = next(self._steps, None)
        self.value = self.value if value is None else value
        return value is not None

    def destroy(self) -> None:
        self._steps = iter(())

    @staticmethod
    def _ritz_values(hessian: Hessian, precondition: LinearMap) -> Iterator[float]:
        operator = hessian.operator
        # The tilt breaks the symmetries of a regular mesh, alike on any number of ranks.
        low, high = bounding_box(operator.comm, operator.unknowns.points)
        position = (operator.unknowns.points - low) / max((high - low).max(), np.finfo(float).tiny)
        load = np.sqrt(operator.diagonal) * (1 + position @ [1.0, 0.7, 0.4][: len(low)])
        cg = ConjugateGradients(operator.comm, hessian.apply, precondition, load)
        while cg.step() and cg.residual_reduction() > _SETTLED:
            yield cg.smallest_ritz_value()


class DistanceEstimate:
    """Follows the corrections of one solve. Collective."""

    def __init__(self, system: System, eigenvalue: SmallestEigenvalue) -> None:
        self._system, self._eigenvalue = system, eigenvalue
        self._anchors: deque[Correction] = deque(maxlen=2)
        self._slopes: deque[float] = deque(maxlen=_REMEMBERED_SPANS)

    def update(self, now: Correction) -> None:
        """Measure ‖Δd‖/‖Δx‖ over a recent stretch, in which the slow modes dominate."""
        self._eigenvalue.improve()
        if not self._anchors or _SPAN * now.norm < self._anchors[-1].norm:
            self._anchors.append(now)
            self._slopes.append(math.inf)
        then = self._anchors[0]
        moved = self._system.dot(now.point.x - then.point.x, then.point.residual - now.point.residual)
        changed = self._system.dot(now.direction - then.direction, now.product - then.product)
        if moved > 0 and changed > 0:
            self._slopes[-1] = min(self._slopes[-1], math.sqrt(changed / moved))

    def of(self, correction_size: float, tolerance: float) -> float:
        """The error that goes with this size of d. It meets ``tolerance`` only on a settled eigenvalue."""
        while True:
            error = _MARGIN * correction_size / min(self._eigenvalue.value, *self._slopes)
            if error > tolerance or not self._eigenvalue.improve():
                return error
