"""Local solvers by name."""

from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Mask
from dolfinx_vi4.solvers.local.checked import CheckedSolver
from dolfinx_vi4.solvers.local.local_solver import LocalSolver
from dolfinx_vi4.solvers.local.petsc_methods import SnesMethod, TaoMethod
from dolfinx_vi4.solvers.local.primal_dual import ActiveSetSolver

_NAMES = ("snes", "tao", "active-set")


def check_local_solver(name: object) -> None:
    if name not in _NAMES:
        raise ValueError(f'local_solver must be "snes", "tao" or "active-set", not {name!r}.')


def make_local_solver(name: str, matrix: csr_array, bounded: Mask, options_prefix: str) -> LocalSolver:
    """A solver for ``matrix``, where only the ``bounded`` unknowns ever have a finite bound.

    SNES and TAO read their options under the problem's ``options_prefix`` followed by ``local_``.
    """
    if name == "active-set":
        return ActiveSetSolver(matrix)
    method = SnesMethod if name == "snes" else TaoMethod
    return CheckedSolver(matrix.sorted_indices(), method, f"{options_prefix}local_")
