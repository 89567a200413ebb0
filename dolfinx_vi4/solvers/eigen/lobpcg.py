"""Eigenvalues by SLEPc's LOBPCG, preconditioned by a multigrid cycle. Its cost is linear in the unknowns.

The method improves a whole block of vectors at once, so it finds every copy of a repeated eigenvalue.
"""

import math
from contextlib import suppress

from petsc4py import PETSc

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.solvers.direct import StalledError
from dolfinx_vi4.solvers.eigen.pencil import Eigenpair, Pencil, eigensolver
from dolfinx_vi4.solvers.multilevel.multigrid.hierarchy import Hierarchy
from dolfinx_vi4.system.nonlinear import LinearMap
from dolfinx_vi4.system.operator import IndefiniteError

# SLEPc's tolerance, for the plain norm of a residual. That misses smooth errors, so the answer is checked:
# each vector must have at most this error in the energy norm. An eigenvalue's error is about its square.
_TOLERANCE, _ACCEPTED = 3e-6, 1e-4
# Five to twenty steps are usual. Eigenvalues that need more than this are clustered, and need a shift.
_MAX_STEPS = 50
# Further vectors in the block, which keep the last wanted one from stalling beside a close neighbour.
_GUARDS = 2


def by_lobpcg(pencil: Pencil, count: int, may_be_indefinite: bool) -> list[Eigenpair] | None:
    """The ``count`` least positive eigenvalues, or ``None`` if there is any doubt of them. Collective."""
    hessian = pencil.hessian
    with suppress(IndefiniteError, StalledError, PETSc.Error):
        hierarchy = Hierarchy(hessian.operator.rows, hessian.operator.unknowns)
        try:
            hierarchy.truncate(pencil.fixed)
            hierarchy.set_added_diagonal(hessian.added_diagonal)
            cycle = pencil.scaled(hierarchy.apply)
            if may_be_indefinite:
                pencil.solve(pencil.stiffness, cycle, pencil.noise())
            return _checked_pairs(pencil, count, cycle)
        finally:
            hierarchy.destroy()
    return None


def _checked_pairs(pencil: Pencil, count: int, cycle: LinearMap) -> list[Eigenpair] | None:
    unit, block = pencil.least_magnitude(cycle), count + _GUARDS
    if math.isinf(unit):
        return None

    def weight(y: Floats) -> Floats:
        return unit * pencil.weight(y)

    def is_accurate(pair: Eigenpair) -> bool:
        residual = weight(pair.vector) / pair.value - pencil.stiffness(pair.vector)
        return abs(pencil.dot(residual, cycle(residual))) <= _ACCEPTED**2

    with eigensolver(pencil, "lobpcg", weight, pencil.stiffness, cycle) as solver:
        solver.eps.setDimensions(count)
        solver.eps.setLOBPCGBlockSize(block)
        solver.eps.setTolerances(_TOLERANCE, _MAX_STEPS)
        # Two steps of inverse iteration cost much less than two of LOBPCG, and do as much for a random start.
        solver.start_from([cycle(weight(cycle(weight(pencil.noise())))) for _ in range(block)])
        pairs = solver.converged_pairs(count)
    if len(pairs) < count or not all(pair.value > 0 and is_accurate(pair) for pair in pairs):
        return None
    return [Eigenpair(unit / value, y) for value, y in pairs]
