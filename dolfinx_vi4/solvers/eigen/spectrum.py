"""The way to an eigensolver: rigid motions are taken out, and a method is chosen by the size."""

import numpy as np
from scipy.linalg import LinAlgError, eigh

from dolfinx_vi4.arrays import EPSILON, Floats, Mask
from dolfinx_vi4.solvers.eigen.lanczos import by_lanczos
from dolfinx_vi4.solvers.eigen.lobpcg import by_lobpcg
from dolfinx_vi4.solvers.eigen.pencil import Eigenpair, Pencil
from dolfinx_vi4.solvers.null_space import free_bodies
from dolfinx_vi4.system.nonlinear import Hessian
from dolfinx_vi4.system.operator import IndefiniteError, Operator

# Up to this many unknowns, a factorisation costs little.
_FACTORISED = 20_000
# An energy is zero if this many roundings could explain it.
_ROUNDINGS = 1000


def least_eigenpairs(pencil: Pencil, count: int, may_be_indefinite: bool) -> list[Eigenpair]:
    """The least positive eigenvalues, in order: ``count``, unless there are fewer. Collective.

    Raises:
        IndefiniteError: K is not definite.
    """
    pairs = None
    if pencil.size <= 4 * count + 40:  # no room for a Krylov space beside the eigenvectors
        pairs = _all_pairs(pencil)[:count]
    elif pencil.size > _FACTORISED:
        pairs = by_lobpcg(pencil, count, may_be_indefinite)
    if pairs is None:
        pairs = by_lanczos(pencil, count)
    return [Eigenpair(value, pencil.unknowns(y)) for value, y in pairs]


def rigid_motions(operator: Operator, hessian: Hessian, held: Mask) -> Floats:
    """Rows of order one that span the null space of a Hessian, with ``held`` unknowns fixed. Collective.

    They are those null vectors of ``operator``, the quadratic part, which the other energies leave free.
    """
    comm, found = operator.comm, []
    for body in free_bodies(operator) if operator.free_bodies is None else operator.free_bodies:
        free = body.left_free(held)
        if not free.size:
            continue
        motions = np.zeros((free.shape[1], len(held)))
        motions[:, body.members] = (body.modes @ free).T if free.shape[1] < len(free) else body.modes.T
        motions[:, held] = 0
        forces = np.array([hessian.apply(z) - operator.apply(z) for z in motions])
        energies, combinations = np.linalg.eigh(comm.allreduce(np.einsum("ji,ki", motions, forces)))
        in_entries = sum(operator.energy_noise(z).sum() for z in motions)
        noise = comm.allreduce(in_entries + EPSILON**2 * operator.diagonal[body.members].sum())
        is_null = np.abs(energies) <= _ROUNDINGS * (noise + EPSILON * np.abs(energies).max())
        found += list(motions if is_null.all() else combinations[:, is_null].T @ motions)
    return np.array(found).reshape(len(found), len(held))


def pins_against(operator: Operator, motions: Floats) -> Mask:
    """One value for each motion, far apart, such that fixing them stops all. Collective."""
    comm, pins = operator.comm, np.zeros(motions.shape[1], bool)
    left = motions * operator.is_value
    while len(left):
        reach = np.abs(left[0])
        owner, column = int(np.argmax(comm.allgather(reach.max(initial=0.0)))), None
        if comm.rank == owner:
            pins[np.argmax(reach)], column = True, left[:, np.argmax(reach)]
        column = comm.bcast(column, owner)
        left = left[1:] - np.outer(column[1:] / column[0], left[0])
    return pins


def _all_pairs(pencil: Pencil) -> list[Eigenpair]:
    """Of a tiny pencil, by dense matrices."""
    if not pencil.size:
        return []
    comm = pencil.comm
    first = sum(comm.allgather(pencil.owned)[: comm.rank])
    ours = slice(first, first + pencil.owned)
    weight, stiffness = (
        np.hstack(comm.allgather(np.array([product(unit[ours]) for unit in np.eye(pencil.size)])))
        for product in (pencil.weight, pencil.stiffness)
    )
    try:
        values, vectors = eigh(weight, stiffness)
    except LinAlgError:
        raise IndefiniteError from None
    # Ranks may round differently, and must agree on the basis of a repeated eigenvalue.
    values, vectors = comm.bcast((values, vectors))
    positive = np.flatnonzero(values > 10 * EPSILON * np.abs(values).max())
    return [Eigenpair(1 / values[k], vectors[ours, k].copy()) for k in positive[::-1]]
