"""The running record of a solve."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import accumulate

from mpi4py import MPI

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.linalg.jit import compilation_seconds
from dolfinx_vi4.solvers.report import Report, Timings

#: Called on every rank with the number of iterations done, the iterate and its error estimate.
Observer = Callable[[int, Floats, float], None]


class History:
    """Collects what a solver does, for a ``Report``."""

    def __init__(self, comm: MPI.Comm, observer: Observer | None = None) -> None:
        self.cycles = 0
        self._comm = comm
        self._observer = observer
        self._decreases: list[float] = []
        self._seconds: defaultdict[str, float] = defaultdict(float)
        self._compiled_before = compilation_seconds()

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """Add the block's duration, less any compilation, to ``phase``."""
        start = self._clock()
        try:
            yield
        finally:
            self._seconds[phase] += self._clock() - start

    @contextmanager
    def subproblem(self) -> Iterator["History"]:
        """The record of an inner solve, whose seconds and cycles count here, but not its iterations."""
        inner = History(self._comm)
        inner._seconds = self._seconds
        yield inner
        self.cycles += inner.cycles

    def record(self, x: Floats, decrease: float, error_estimate: float) -> None:
        """Note an iteration that reached the feasible point x and lowered the energy by ``decrease``."""
        self._decreases.append(decrease)
        if self._observer is not None:
            self._observer(len(self._decreases), x, error_estimate)

    @property
    def decrease(self) -> float:
        """By how much the energy has fallen since the start."""
        return sum(self._decreases)

    def report(self, energy: float, error_estimate: float, converged: bool) -> Report:
        """Close the record, given the final energy. Collective."""
        # Summed from the end, the small late differences are not lost in a large starting energy.
        energies = tuple(accumulate(reversed(self._decreases), initial=energy))[::-1]
        if compiling := compilation_seconds() - self._compiled_before:
            self._seconds["compile"] = compiling
        timings: dict[str, float] = {}
        for seconds in self._comm.allgather(dict(self._seconds)):
            timings |= {phase: max(taken, timings.get(phase, 0.0)) for phase, taken in seconds.items()}
        return Report(
            converged=converged,
            iterations=len(self._decreases),
            energy=energy,
            energies=energies,
            error_estimate=error_estimate,
            timings=Timings(timings),
            cycles=self.cycles,
        )

    @staticmethod
    def _clock() -> float:
        return time.perf_counter() - compilation_seconds()
