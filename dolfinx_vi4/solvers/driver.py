"""The way from a problem's system to a solver."""

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.solvers.definiteness import check_definite, check_symmetric
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.solver import Outcome, Solver
from dolfinx_vi4.system.system import System


def minimise(
    solver: Solver, system: System, start: Floats | None, history: History, *, check_matrix: bool
) -> Outcome:
    """Solve from ``start``, which need not be feasible. Collective.

    Args:
        check_matrix: Whether the matrix is new, and no theory shows it symmetric and positive definite.
    """
    try:
        with history.timing("check"):
            if check_matrix:
                check_symmetric(system.operator)
                check_definite(system.operator)
        return solver._minimise(system, None if start is None else system.clip(start), history)
    except BaseException:
        system.operator.release_workspace()
        raise
