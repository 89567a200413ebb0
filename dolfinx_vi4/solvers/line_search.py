"""The first minimum of an energy along a line, found from its slopes.

The search walks from the start in stretches on which five slopes lie close to a cubic. So it sees a barrier
or a pole that a test of the far end alone would jump. Slopes, unlike energies, keep their digits on a short
step.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

# A stretch is resolved if the fourth difference of its slopes is below this fraction of the largest.
_ROUGHNESS = 0.05
# A minimum within this fraction of Newton's step counts as that step, which ends exactly on the obstacles.
_NEARLY_WHOLE = 0.05
# The shortest stretch, as a fraction of the way walked; and the longest walk, in steps.
_SHORTEST, _LONGEST = 1e-10, 1e30
# A walk that is stuck where the slope is this many times steeper than at first has met a pole.
_PLUNGE = 1e4
_MAX_STRETCHES = 400


class UnboundedError(ValueError):
    """The energy falls without limit."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "There is no equilibrium that descent from the start leads to: the energy falls without limit, "
            "as beyond pull-in. Reduce the load, or add an obstacle that stops the collapse. If there is "
            "one, the solution passes it between the points where it is enforced: refine the mesh, or use "
            'enforce="everywhere".'
        )


def first_minimum(slope_at: Callable[[float], float], longest: float, *, is_newton: bool) -> float:
    """The length t ≤ ``longest`` up to which the energy falls. It is zero if it does not fall at all.

    Args:
        slope_at: The energy's derivative by t, or NaN. The same on every rank.
        is_newton: Whether t = 1 is the minimum of a convex model. The walk then also ends where the energy
            turns concave, since the line may pass beside a well that the next model will find.
    """
    slope = cache(slope_at)
    walked, stretch, first_slope = 0.0, min(1.0, longest), 0.0
    for _ in range(_MAX_STRETCHES):
        lengths = walked + stretch * np.linspace(0, 1, 5)
        slopes = _slopes(slope, lengths)
        if slopes is None or abs(np.diff(slopes, 4)[0]) > _ROUGHNESS * np.abs(slopes).max():
            stretch /= 2
        elif slopes[1] > 0:
            stretch /= 4
            if walked and stretch < 1e-3 * walked:
                return walked
        else:
            first_slope = first_slope or slopes[1]
            if (end := _end_within(lengths, slopes, is_newton)) is not None:
                return end
            walked = lengths[-1]
            if walked >= longest * (1 - _SHORTEST):
                return longest
            if walked > _LONGEST:
                raise UnboundedError
            stretch = min(2 * stretch, (1.0 if walked < 1 else longest) - walked, longest - walked)
        if stretch < _SHORTEST * walked or stretch < 1 / _LONGEST:
            break
    if walked and slope(walked) < _PLUNGE * first_slope:
        raise UnboundedError
    # The walk is stuck at the edge of the energy's domain, where no model would be of use.
    return walked if math.isfinite(slope(walked + 4 * stretch)) else 0.9 * walked


def _slopes(slope: Callable[[float], float], lengths: np.ndarray) -> np.ndarray | None:
    """``None`` if one of them is not finite."""
    slopes = np.empty(len(lengths))
    for place in reversed(range(len(lengths))):
        slopes[place] = slope(float(lengths[place]))
        if not math.isfinite(slopes[place]):
            return None
    return slopes


def _end_within(lengths: np.ndarray, slopes: np.ndarray, is_newton: bool) -> float | None:
    """Where the walk ends on a resolved stretch that starts downhill, if it does."""
    for place in range(1, len(lengths)):
        if slopes[place] > 0:
            fine = np.linspace(lengths[place - 1], lengths[place], 257)
            is_uphill = np.polynomial.Polynomial.fit(lengths, slopes, 4)(fine) > 0
            root = float(fine[np.argmax(is_uphill)] if is_uphill.any() else fine[-1])
            return 1.0 if is_newton and abs(root - 1) < _NEARLY_WHOLE else root
        if is_newton and slopes[place] < slopes[place - 1]:
            last = float(lengths[place - 1] or lengths[place])
            return min(last, 1.0)
    is_level = is_newton and lengths[-1] == 1 and abs(slopes[-1]) < _NEARLY_WHOLE * (slopes[-1] - slopes[0])
    return 1.0 if is_level or not slopes.any() else None
