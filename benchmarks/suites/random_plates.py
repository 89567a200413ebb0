"""Whether ``adapt(1e-2)`` reaches its tolerance on random plates, judged by finer answers."""

import sys
import time

from benchmarks.measurements import Figures, Run
from benchmarks.tables import Table
from cases.random_plates import judged, random_adaptive_plate

TOLERANCE = 1e-2
# A finer answer with an estimate above this share of the tolerance is too poor a judge.
_MOST_DOUBT = 0.5
_SEEDS_AT_ONCE = 25
_COUNTS = "reached", "stopped", "failed", "above", "unjudged"


def adapted_plates(first: int, last: int) -> Figures:
    """For the seeds from ``first`` up to ``last``. Each plate also gets a line on the standard error."""
    figures = dict.fromkeys(_COUNTS, 0) | {"greatest_error": 0.0}
    for seed in range(first, last):
        started, plate = time.process_time(), random_adaptive_plate(seed)
        answer = judged(plate, TOLERANCE)
        if answer.stop is None:
            figures["reached"] += 1
            figures["above"] += int(answer.error > TOLERANCE)
            figures["unjudged"] += int(answer.doubt > _MOST_DOUBT * TOLERANCE)
            figures["greatest_error"] = max(figures["greatest_error"], answer.error)
        else:
            figures["stopped" if "moments are infinite at" in answer.stop else "failed"] += 1
        outcome = answer.stop or f"error {answer.error:.1e} against {answer.doubt:.1e}"
        print(
            f"{seed:3d} {plate.words}: {answer.unknowns:,} unknowns, estimate {answer.estimate:.1e}, "
            f"{time.process_time() - started:.0f} s; {outcome}",
            file=sys.stderr,
            flush=True,
        )
    return figures


def adapt_on_random_plates(run: Run) -> Table:
    """`adapt(1e-2)` on random plates"""
    seeds = run.seeds
    parts = [
        run.measure(adapted_plates, first, min(first + _SEEDS_AT_ONCE, seeds.stop))
        for first in seeds[::_SEEDS_AT_ONCE]
    ]
    heads = "Random plates", "Reached 1e-2", "Stopped early at a corner", "Failed", "Error above 1e-2"
    counts = (int(sum(part[name] for part in parts)) for name in _COUNTS)
    greatest = max(part["greatest_error"] for part in parts)
    return Table([*heads, "No finer answer", "Greatest error"], [(len(seeds), *counts, greatest)])
