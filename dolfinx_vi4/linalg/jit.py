"""Compilation of the package's loops by numba."""

import gc
import sys
import time
from collections.abc import Callable
from typing import Any, cast

from mpi4py import MPI

import numba
from numba.core import event

from dolfinx_vi4.linalg.kernel_cache import KernelCache

_FAST_MATH = {"reassoc", "contract"}
# Nothing calls the loops through C pointers, and each wrapper takes time to compile.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile and cache a loop whose sums may be reordered for speed. Infinities keep their meaning."""
    return _cached(function, fastmath=_FAST_MATH)


def in_place_kernel[F: Callable[..., Any]](function: F) -> F:
    """A ``kernel`` that allocates no array. Without reference counts it compiles in about 2/3 of the time."""
    return _cached(function, fastmath=_FAST_MATH, _nrt=False)


def exact_kernel[F: Callable[..., Any]](function: F) -> F:
    """An ``in_place_kernel`` that relies on every operation being rounded as written."""
    return _cached(function, _nrt=False)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """Compile a helper into the loops that call it. Python cannot call it."""
    return cast(
        F, numba.njit(function, forceinline=True, no_cpython_wrapper=True, fastmath=_FAST_MATH, **_OPTIONS)
    )


def compilation_seconds() -> float:
    """The time that this process has spent so far on compiling the package's kernels."""
    return _CLOCK.seconds


def _cached[F: Callable[..., Any]](function: F, **options: Any) -> F:
    dispatcher = numba.njit(function, **options, **_OPTIONS)
    dispatcher._cache = KernelCache(function)
    return cast(F, dispatcher)


class _CompilationClock(event.Listener):
    """Times compilation, and explains the pause once. numba raises this event only on a miss in the cache."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._outermost: Any = None
        self._started, self._was_collecting = 0.0, False

    def on_start(self, compilation: Any) -> None:
        is_ours = isinstance(getattr(compilation.data["dispatcher"], "_cache", None), KernelCache)
        if is_ours and self._outermost is None:
            if not self.seconds and MPI.COMM_WORLD.rank == 0:
                print("dolfinx_vi4: compiling its loops, which are cached for later runs", file=sys.stderr)
            self._outermost, self._started = compilation.data, time.perf_counter()
            # The compiler makes so many objects that the garbage collector would scan the heap many times.
            self._was_collecting = gc.isenabled()
            gc.disable()

    def on_end(self, compilation: Any) -> None:
        if compilation.data is self._outermost:
            self._outermost = None
            self.seconds += time.perf_counter() - self._started
            if self._was_collecting:
                gc.enable()


_CLOCK = _CompilationClock()
event.register("numba:compile", _CLOCK)
