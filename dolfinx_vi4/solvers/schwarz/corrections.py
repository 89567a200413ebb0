"""The local and coarse problems of one Schwarz step."""

import math

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.parallel.collective import failing_together
from dolfinx_vi4.solvers.free_motions import anchors
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.local.choice import make_local_solver
from dolfinx_vi4.solvers.local.local_solver import LocalSolver
from dolfinx_vi4.solvers.schwarz.coarse_problem import CoarseProblem
from dolfinx_vi4.solvers.schwarz.coarse_space import CoarseSpace, chosen_basis
from dolfinx_vi4.solvers.schwarz.cover import Cover, Partition
from dolfinx_vi4.solvers.schwarz.stopping import Correction, SmallestEigenvalue
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.system import System


class Corrections:
    """The spaces V_k with their factors of A + diag(springs). Every method is collective.

    Attributes:
        colours: N_c, in which the coarse space counts as one.
        eigenvalue: The smallest of the method's linear part, the additive Schwarz preconditioner times A.
    """

    def __init__(
        self,
        operator: Operator,
        springs: Floats,
        layout: Partition,
        overlap: int,
        coarse: bool | CoarseSpace,
        local_solver: str,
    ) -> None:
        self._comm, self._springs = operator.comm, springs
        self._cover = cover = Cover(operator, layout, overlap)
        basis = chosen_basis(coarse, operator.unknowns, cover.shape)
        self._coarse = None if basis is None else CoarseProblem(operator, basis, springs)
        self.colours = int(cover.colours.max()) + 1 + (basis is not None)
        # Contact will stop the rigid motions, whose eigenvalue would say nothing.
        self.eigenvalue = SmallestEigenvalue(
            operator, springs + operator.diagonal * anchors(operator), self._unconstrained
        )
        self._solvers: list[LocalSolver] = []
        pieces = zip(cover.matrices(operator), cover.restrict(springs), strict=True)
        try:
            with failing_together(self._comm):
                for matrix, added in pieces:
                    if added.any():
                        matrix.setdiag(matrix.diagonal() + added)
                    self._solvers.append(make_local_solver(local_solver, matrix, operator.options_prefix))
        except BaseException:
            self.destroy()
            raise

    def at(self, system: System, history: History, x: Floats, residual: Floats) -> Correction:
        lower, upper = system.lower - x, system.upper - x
        with history.timing("local"):
            direction = self._local(residual, lower, upper)
        if self._coarse is not None:
            with history.timing("coarse"):
                direction += self._coarse.solve(x, residual, lower.clip(max=0), upper.clip(min=0))
        product = system.operator.apply(direction) + self._springs * direction
        return Correction(x, residual, direction, product, math.sqrt(abs(system.dot(direction, product))))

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
