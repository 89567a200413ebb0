"""Local solvers by name."""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.skyline import narrow_order
from dolfinx_vi4.solvers.local.checked import CheckedSolver
from dolfinx_vi4.solvers.local.local_solver import LocalSolver
from dolfinx_vi4.solvers.local.petsc_methods import SnesMethod, TaoMethod
from dolfinx_vi4.solvers.local.primal_dual import ActiveSetSolver

_NAMES = ("snes", "tao", "active-set")
# A sweep across a square of n quadratic unknowns gives a band of about this many times √n.
_BAND = 6


def check_local_solver(name: object) -> None:
    if name not in _NAMES:
        raise ValueError(f'local_solver must be "snes", "tao" or "active-set", not {name!r}.')


def make_local_solver(name: str, matrix: csr_array, options_prefix: str) -> LocalSolver:
    """An exact solver for ``matrix``, whose unknowns may be in any order.

    SNES and TAO read their options under the problem's ``options_prefix`` followed by ``local_``.
    """
    if name == "active-set":
        rows = BlockMatrix(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data)
        return ActiveSetSolver(rows, matrix.diagonal(), narrow_order(matrix, np.arange(rows.height), _BAND))
    method = SnesMethod if name == "snes" else TaoMethod
    return CheckedSolver(matrix.sorted_indices(), method, f"{options_prefix}local_")


def make_patch_solver(
    name: str, matrix: BlockMatrix, diagonal: Floats, options_prefix: str, tolerance: float
) -> LocalSolver:
    """A solver for a banded matrix that is used once, and may leave violations within ``tolerance``."""
    if name == "active-set":
        return ActiveSetSolver(matrix, diagonal, np.arange(matrix.height), tolerance)
    rows = matrix.values, matrix.columns.view(np.int32), matrix.indptr.view(np.int32)
    return make_local_solver(name, csr_array(rows, (matrix.height,) * 2), options_prefix)
