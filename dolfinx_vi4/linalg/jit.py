"""Compilation of the package's loops by numba."""

from collections.abc import Callable
from typing import Any, cast

import numba


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile and cache a loop whose sums may be reordered for speed. Infinities keep their meaning."""
    return cast(F, numba.njit(function, cache=True, error_model="numpy", fastmath={"reassoc", "contract"}))


def exact_kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile and cache a loop that relies on every operation being rounded as written."""
    return cast(F, numba.njit(function, cache=True, error_model="numpy"))
