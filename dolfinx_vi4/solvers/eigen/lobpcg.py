"""Eigenvalues by SLEPc's LOBPCG, preconditioned by a multigrid cycle. Its cost is linear in the unknowns.

SLEPc keeps over a dozen vectors for each one in its block. So the eigenvectors are first sought a few at a
time, orthogonally to the earlier ones, and all together only if that leaves errors. Each starts from a random
vector of its own, so every copy of a repeated eigenvalue is found.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

from petsc4py import PETSc

import numpy as np
from scipy.linalg import LinAlgError, eigh

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.solvers.direct import StalledError
from dolfinx_vi4.solvers.eigen.pencil import Eigenpair, Pencil, eigensolver
from dolfinx_vi4.solvers.multilevel.multigrid.hierarchy import Hierarchy
from dolfinx_vi4.system.nonlinear import LinearMap
from dolfinx_vi4.system.operator import IndefiniteError

# SLEPc's tolerance, for the plain norm of a residual. That misses smooth errors, so the answer is checked:
# each vector must have at most this error in the energy norm. An eigenvalue's error is about its square.
_TOLERANCE, _ACCEPTED = 3e-6, 5e-4
# Five to twenty steps are usual. Eigenvalues that need more are clustered, and need a shift. A block with no
# guards gets longer, since its last vector may have a close neighbour in the next block.
_MAX_STEPS, _MAX_UNGUARDED_STEPS = 40, 120
# The vectors are found in at least so many blocks, if there are enough.
_BLOCKS = 4
# Vectors beyond those wanted, at first and in the wide block. The last one needs them to part from a close
# neighbour.
_GUARDS, _WIDE_GUARDS = 1, 2


def by_lobpcg(pencil: Pencil, count: int, may_be_indefinite: bool) -> list[Eigenpair] | None:
    """The ``count`` least positive eigenvalues, or ``None`` if there is any doubt of them. Collective."""
    hessian = pencil.hessian
    with suppress(IndefiniteError, StalledError, LinAlgError, PETSc.Error):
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
    unit = pencil.least_magnitude(cycle)
    if math.isinf(unit):
        return None

    def weight(y: Floats) -> Floats:
        return unit * pencil.weight(y)

    def error(pair: Eigenpair) -> float:
        residual = weight(pair.vector) / pair.value - pencil.stiffness(pair.vector)
        return math.sqrt(abs(pencil.dot(residual, cycle(residual))))

    def are_accepted(pairs: list[Eigenpair]) -> bool:
        return len(pairs) >= count and all(
            each.value > 0 and error(each) <= _ACCEPTED for each in pairs[:count]
        )

    pairs = _ritz_pairs(pencil, weight, _block_by_block(pencil, weight, cycle, count + _GUARDS))
    if len(pairs) < count + _GUARDS or not are_accepted(pairs):
        pairs = _block(pencil, weight, cycle, count, _WIDE_GUARDS, [y for _, y in pairs], _TOLERANCE / 10)
        if not are_accepted(pairs):
            return None
    return [Eigenpair(unit / value, y) for value, y in pairs[:count]]


def _block_by_block(pencil: Pencil, weight: LinearMap, cycle: LinearMap, count: int) -> list[Floats]:
    """Rough eigenvectors, orthonormal in K: ``count``, or as many as are found before a block stalls."""
    found: list[Floats] = []

    def deflated_cycle(residual: Floats) -> Floats:
        """SLEPc's own deflation would keep two more copies of each vector."""
        y = cycle(residual)
        if found:
            force = pencil.stiffness(y)
            for vector in found:
                y -= pencil.dot(vector, force) * vector
        return y

    for block in np.array_split(np.arange(count), count // max(count // _BLOCKS, 1)):
        pairs = _block(pencil, weight, deflated_cycle, len(block))
        found += [y for _, y in pairs]
        if len(pairs) < len(block):
            break
    return found


def _block(
    pencil: Pencil, weight: LinearMap, cycle: LinearMap, count: int, guards: int = 0,
    starts: Sequence[Floats] = (), tolerance: float = _TOLERANCE,
) -> list[Eigenpair]:  # fmt: skip
    """Those of the first ``count`` pairs that converge in one block. Random vectors fill up ``starts``."""

    def new_start() -> Floats:
        """Two steps of inverse iteration cost less than two of LOBPCG, and do as much for a random vector."""
        return cycle(weight(cycle(weight(pencil.noise()))))

    with eigensolver(pencil, "lobpcg", weight, pencil.stiffness, cycle) as solver:
        solver.eps.setDimensions(count)
        solver.eps.setLOBPCGBlockSize(count + guards)
        # Otherwise SLEPc would bring in vectors of its own, which ``cycle`` has not deflated.
        solver.eps.setLOBPCGRestart(1.0)
        solver.eps.setTolerances(tolerance, _MAX_STEPS if guards else _MAX_UNGUARDED_STEPS)
        solver.start_from([*starts, *(new_start() for _ in range(count + guards - len(starts)))])
        return solver.converged_pairs(count)


def _ritz_pairs(pencil: Pencil, weight: LinearMap, vectors: list[Floats]) -> list[Eigenpair]:
    """The best in the vectors' span, which parts close neighbours that were in different blocks."""
    if not vectors:
        return []
    basis = np.array(vectors)
    grams = [[np.einsum("ki,i", basis, product(y)) for y in basis] for product in (weight, pencil.stiffness)]
    values, combinations = pencil.comm.bcast(eigh(*pencil.comm.allreduce(np.array(grams))))
    return [Eigenpair(values[k], np.einsum("ki,k", basis, combinations[:, k])) for k in np.argsort(-values)]
