"""The way from a problem's system to a solver."""

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.solvers.definiteness import check_definite, check_symmetric
from dolfinx_vi4.solvers.free_motions import anchors, check_equilibrium_exists, warn_if_not_unique
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.null_space import free_bodies
from dolfinx_vi4.solvers.solver import Outcome, Solver
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.system import System

# An anchor's stiffness over the diagonal: far above rounding, and far below the stiffness of the whole plate.
_ANCHOR = 1e-11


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
            if operator.free_bodies is None:
                operator.free_bodies = free_bodies(operator)
                _anchor_preconditioner(operator)
            if check_matrix:
                check_definite(operator)
    except BaseException:
        operator.release_workspace()
        raise
    check_equilibrium_exists(system)
    try:
        outcome = solver._minimise(system, None if start is None else system.clip(start), history)
    except BaseException:
        operator.release_workspace()
        raise
    if not outcome.failure:
        warn_if_not_unique(system, outcome.x)
    return outcome


def _anchor_preconditioner(operator: Operator) -> None:
    """Put weak springs in the stored matrix, so that it can be factorised. The operator has none."""
    if operator.free_bodies:
        operator.stiffen(_ANCHOR * operator.diagonal * anchors(operator))
