"""Time and memory, inside a measurement's process. Every function is collective."""

import resource
import sys
import time
from collections.abc import Callable

from mpi4py import MPI

from benchmarks.measurements import Figures

_REPEATS = 3
#: Work that takes longer than this many seconds is not repeated.
_ONCE_IS_ENOUGH = 30


def timed[T](work: Callable[..., T], *arguments: object, comm: MPI.Comm = MPI.COMM_WORLD) -> tuple[T, float]:
    """The result, and the seconds of the slowest rank."""
    comm.Barrier()
    start = time.perf_counter()
    result = work(*arguments)
    return result, comm.allreduce(time.perf_counter() - start, MPI.MAX)


def fastest(attempt: Callable[[], Figures], comm: MPI.Comm = MPI.COMM_WORLD) -> Figures:
    """The attempt with the fewest ``seconds``, and the peak memory of all ranks after the first one."""
    attempts = [attempt()]
    megabytes = peak_megabytes(comm)
    while len(attempts) < _REPEATS and attempts[0]["seconds"] < _ONCE_IS_ENOUGH:
        attempts.append(attempt())
    return min(attempts, key=lambda figures: figures["seconds"]) | {"megabytes": megabytes}


def peak_megabytes(comm: MPI.Comm = MPI.COMM_WORLD) -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * unit / 1e6
