"""Eigenvalues by SLEPc's LOBPCG, preconditioned by a multigrid cycle. Its cost is linear in the unknowns.

The method improves a block of vectors at a time, orthogonally to those that have converged. Each starts from
a random vector of its own, so every copy of a repeated eigenvalue is found.
"""

import math
from contextlib import suppress

from petsc4py import PETSc

import numpy as np
from scipy.linalg import eigh

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.solvers.direct import StalledError
from dolfinx_vi4.solvers.eigen.pencil import Eigenpair, Pencil, eigensolver
from dolfinx_vi4.solvers.multilevel.multigrid.hierarchy import Hierarchy
from dolfinx_vi4.system.nonlinear import LinearMap
from dolfinx_vi4.system.operator import IndefiniteError

# SLEPc's tolerance, for the plain norm of a residual. That misses smooth errors, so the answer is checked:
# each vector must have at most this error in the energy norm. An eigenvalue's error is about its square.
_TOLERANCE, _ACCEPTED = 3e-6, 5e-4
# Five to twenty steps for each block are usual. Eigenvalues that need more are clustered, and need a shift.
_MAX_STEPS = 40
# SLEPc keeps about 16 vectors for each one in the block. A third of those wanted takes no more cycles than
# all of them, but a lone vector is slow to leave a close neighbour.
_BLOCKS, _LEAST_BLOCK = 3, 2
# Start vectors beyond those wanted, which keep the last one from stalling beside a close neighbour.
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
    """First with a small block, to save memory. If that leaves errors, on from there with a wide one."""
    unit = pencil.least_magnitude(cycle)
    if math.isinf(unit):
        return None

    def weight(y: Floats) -> Floats:
        return unit * pencil.weight(y)

    def error(pair: Eigenpair) -> float:
        residual = weight(pair.vector) / pair.value - pencil.stiffness(pair.vector)
        return math.sqrt(abs(pencil.dot(residual, cycle(residual))))

    def new_start() -> Floats:
        """Two steps of inverse iteration cost less than two of LOBPCG, and do as much for a random vector."""
        return cycle(weight(cycle(weight(pencil.noise()))))

    pairs: list[Eigenpair] = []
    narrow, wide = max(count // _BLOCKS, _LEAST_BLOCK), count + _GUARDS
    for block, tolerance in (narrow, _TOLERANCE), (wide, _TOLERANCE / 10):
        with eigensolver(pencil, "lobpcg", weight, pencil.stiffness, cycle) as solver:
            solver.eps.setDimensions(count)
            solver.eps.setLOBPCGBlockSize(block)
            solver.eps.setTolerances(tolerance, _MAX_STEPS * math.ceil(count / block))
            solver.start_from([y for _, y in pairs] + [new_start() for _ in range(wide - len(pairs))])
            pairs = solver.converged_pairs(count)
        if len(pairs) < count:
            return None
        pairs = _ritz_pairs(pencil, weight, [y for _, y in pairs])
        if all(pair.value > 0 and error(pair) <= _ACCEPTED for pair in pairs):
            return [Eigenpair(unit / value, y) for value, y in pairs]
    return None


def _ritz_pairs(pencil: Pencil, weight: LinearMap, vectors: list[Floats]) -> list[Eigenpair]:
    """The best in the vectors' span, which parts close neighbours that were in different blocks."""
    basis = np.array(vectors)
    grams = [[np.einsum("ki,i", basis, product(y)) for y in basis] for product in (weight, pencil.stiffness)]
    values, combinations = pencil.comm.bcast(eigh(*pencil.comm.allreduce(np.array(grams))))
    return [Eigenpair(values[k], np.einsum("ki,k", basis, combinations[:, k])) for k in np.argsort(-values)]
