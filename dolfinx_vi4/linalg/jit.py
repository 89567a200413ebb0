"""Compilation of the package's loops by numba."""

import sys
from collections.abc import Callable
from typing import Any, cast

from mpi4py import MPI

import numba
from numba.core import event

_FREEDOMS = {"reassoc", "contract"}
# Nothing calls the loops through C pointers, and each wrapper takes time to compile.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile and cache a loop whose sums may be reordered for speed. Infinities keep their meaning."""
    return cast(F, numba.njit(function, cache=True, fastmath=_FREEDOMS, **_OPTIONS))


def exact_kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile and cache a loop that relies on every operation being rounded as written."""
    return cast(F, numba.njit(function, cache=True, **_OPTIONS))


def inlined[F: Callable[..., Any]](function: F) -> F:
    """Compile a helper into the loops that call it. Python cannot call it."""
    return cast(
        F, numba.njit(function, forceinline=True, no_cpython_wrapper=True, fastmath=_FREEDOMS, **_OPTIONS)
    )


class _CompilationNotice(event.Listener):
    """Explains, once, the pause of a first run. numba raises this event only on a miss in its cache."""

    is_due = True

    def on_start(self, compilation: Any) -> None:
        if self.is_due and compilation.data["dispatcher"].py_func.__module__.startswith("dolfinx_vi4."):
            self.is_due = False
            if MPI.COMM_WORLD.rank == 0:
                print("dolfinx_vi4: compiling its loops, which are cached for later runs", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
