"""The way from a problem's system to a solver, with the checks that a minimum exists."""

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.parallel.products import multiply
from dolfinx_vi4.solvers.active_set import ActiveSet
from dolfinx_vi4.solvers.free_motions import anchors, check_equilibrium_exists, warn_if_not_unique
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.multilevel import MultilevelSchwarz
from dolfinx_vi4.solvers.newton import suited
from dolfinx_vi4.solvers.null_space import free_bodies
from dolfinx_vi4.solvers.solver import Outcome, Solver
from dolfinx_vi4.system.free_body import IN_LINE, FreeBody
from dolfinx_vi4.system.operator import IndefiniteError, Operator
from dolfinx_vi4.system.system import System

# An anchor's stiffness over the diagonal: far above rounding, and far below the stiffness of the whole plate.
_ANCHOR = 1e-11
# Rounding leaves a symmetric form unsymmetric by about ε times the distance from the origin in cells.
_UNSYMMETRIC = 1e-7
# Up to this many unknowns, the pivots of a factorisation decide. Beyond, they do only if multigrid fails.
_FACTORISED = 5_000
# A rigid motion is surely resisted if its energy is this fraction of the sum of the diagonal.
_RESISTED = 10 * IN_LINE**2
_CERTAINTY = 1e-2
_MAX_ITERATIONS = 30


def minimise(
    solver: Solver, system: System, start: Floats | None, history: History, *, check_matrix: bool
) -> Outcome:
    """Solve from ``start``, which need not be feasible. Collective.

    Args:
        check_matrix: Whether the matrix is new, and no theory shows it symmetric and semidefinite.
    """
    operator = system.operator
    try:
        with history.timing("check"):
            if check_matrix:
                check_symmetric(operator)
            find_free_bodies(operator)
            if check_matrix:
                check_definite(operator)
            _check_rigid_motions(system)
        check_equilibrium_exists(system)
        if start is not None and solver._needs_feasible_start:
            start = system.clip(start)
        outcome = suited(solver, system)._minimise(system, start, history)
    except BaseException:
        operator.release_workspace()
        operator.base.release_workspace()
        raise
    if not outcome.failure:
        warn_if_not_unique(system, outcome.x)
    return outcome


def find_free_bodies(operator: Operator) -> None:
    """Look for its null space once, and anchor that in the stored matrix. Collective."""
    if operator.free_bodies is None and _inherits_definiteness(operator):
        operator.free_bodies, operator.is_definite = [], True
    elif operator.free_bodies is None:
        operator.free_bodies = free_bodies(operator)
        if operator.free_bodies:
            operator.anchor(_ANCHOR * operator.diagonal * anchors(operator))


def _check_rigid_motions(system: System) -> None:
    """Solvers take a free body's motions to cost nothing, so the nonlinear energies must agree."""
    operator = system.operator
    if any(energy.resists_rising for energy in system.nonlinear):
        operator.free_bodies = []
    elif any(energy.resists_turning for energy in system.nonlinear) and any(
        np.abs(body.linear_parts[:, 1:]).max() > IN_LINE for body in operator.free_bodies or ()
    ):
        raise ValueError(
            "large_deflection is not available for a plate that its supports leave free to turn, if it has "
            'tension, a Resting edge with in_plane="fixed", or the element Morley. Add supports or a bonded '
            "foundation that stop the turn, or leave that out."
        )


def is_symmetric(operator: Operator) -> bool:
    """Compare A x with Aᵀx for a random x, in the scale that gives A a unit diagonal. Collective."""
    base = operator.base
    if base.is_symmetric is None:
        scale = np.sqrt(base.diagonal)
        x = _noise(base) / scale
        difference = multiply(base.matrix, x) - multiply(base.matrix, x, transposed=True)
        base.is_symmetric = not anywhere(base.comm, np.abs(difference) > _UNSYMMETRIC * scale)
    return base.is_symmetric


def check_symmetric(operator: Operator) -> None:
    if not is_symmetric(operator):
        raise ValueError(
            "a is not symmetric, so it is the derivative of no energy. For each term in u and v, it needs "
            "the term with the two exchanged: check the signs of those on edges."
        )


def check_definite(operator: Operator) -> None:
    """Raise ``IndefiniteError`` on every rank if any direction but a rigid motion has no positive energy."""
    if not (operator.is_definite or _inherits_definiteness(operator)):
        _test_definite(operator)
    operator.is_definite = True


def _inherits_definiteness(operator: Operator) -> bool:
    """Whether it lies above a base that passes the test, and resists the rigid motions which that leaves."""
    base = operator.base
    if not operator.is_above_base:
        return False
    if base.is_definite is None:
        try:
            find_free_bodies(base)
            check_definite(base)
        except IndefiniteError:
            base.is_definite = False
            base.release_workspace()
    return bool(base.is_definite) and all(_resists(operator, body) for body in base.free_bodies or ())


def _resists(operator: Operator, body: FreeBody) -> bool:
    """Whether each motion of the body has an energy far above what rounding could give it."""
    motions = np.zeros((body.modes.shape[1], len(operator.diagonal)))
    motions[:, body.members] = body.modes.T
    energies = np.array([body.work(operator.apply(motion)) for motion in motions])
    stiffness = operator.comm.allreduce(operator.diagonal[body.members].sum())
    return bool(np.linalg.eigvalsh(energies)[0] > _RESISTED * stiffness)


def _test_definite(operator: Operator) -> None:
    """``check_definite``, by a solve.

    A solver's own check is not enough: it sees negative curvature only if the load excites it, and only among
    the unknowns that the obstacle leaves free. A random load with no obstacle excites everything.
    """
    load = np.sqrt(operator.diagonal) * _noise(operator)
    free = np.where(anchors(operator), 0.0, np.inf)
    system = System(operator, load, -free, free, 0.0, np.zeros(len(load)), 0.0)
    comm, size = operator.comm, operator.matrix.getSize()[0]
    outcome = None
    if size > _FACTORISED:
        # Conjugate gradients cannot reduce a part of negative energy without meeting it, and a single mode
        # is at least about 1/size of this solution.
        solver = MultilevelSchwarz(rtol=_CERTAINTY / size, max_it=_MAX_ITERATIONS)
        outcome = solver._minimise(system, None, History(comm))
    if outcome is None or outcome.failure:
        outcome = ActiveSet()._minimise(system, None, History(comm))
    # The solve was a step of inverse iteration, so has brought out the softest direction.
    x = outcome.x
    noise = comm.allreduce(operator.energy_noise(x).sum()) + system.rounding_floor(x) ** 2
    if anywhere(comm, x) and not operator.norm_squared(x) > noise:
        raise IndefiniteError


def _noise(operator: Operator) -> Floats:
    return np.random.default_rng(operator.comm.rank).standard_normal(len(operator.diagonal))
