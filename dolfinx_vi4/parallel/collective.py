"""Reductions, irregular exchanges and errors that involve every rank."""

import os
import pickle
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_vi4.arrays import Floats, Ints


def require(comm: MPI.Comm, condition: object, message: str, error: type[Exception] = ValueError) -> None:
    """Raise ``error`` on every rank unless ``condition`` holds on all; the first failing rank words it."""
    with failing_together(comm):
        if not condition:
            raise error(message)


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank an exception that the block raised on any. The block must not communicate."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(_portable(failure) if comm.rank == first else None, first)
        # A rank that failed in the same way keeps its own exception, with its class and its traceback.
        is_own = comm.rank == first or (
            isinstance(failure, type(shared)) and str(shared).endswith(str(failure))
        )
        try:
            raise failure if is_own and failure is not None else shared
        finally:
            # These would tie the traceback, and all that it holds, into a reference cycle.
            del failure, shared


def _portable(failure: Any) -> BaseException:
    """The exception if it survives pickling, or else its message in the nearest of its classes that does."""
    with suppress(Exception):
        if str(pickle.loads(pickle.dumps(failure))) == str(failure):
            return failure
    text = "".join(traceback.format_exception_only(failure)).strip()
    for kind in type(failure).__mro__:
        with suppress(Exception):
            if issubclass(kind, Exception):
                return pickle.loads(pickle.dumps(kind(text)))
    return RuntimeError(text)


def warn(message: str) -> None:
    """Issue a ``UserWarning`` that points at the user's own call. Call it on every rank."""
    warnings.warn(message, skip_file_prefixes=(str(Path(__file__).parents[1]) + os.sep,), stacklevel=2)


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether any entry of ``condition`` is true on any rank."""
    return bool(comm.allreduce(bool(np.any(np.asarray(condition))), MPI.LOR))


def dot(comm: MPI.Comm, x: Floats, y: Floats) -> float:
    """The inner product of two vectors, given their owned entries."""
    # einsum stays off BLAS, whose threads would fight the other ranks for cores.
    return float(comm.allreduce(float(np.einsum("i,i", x, y))))


def bounding_box(comm: MPI.Comm, points: Floats) -> tuple[Floats, Floats]:
    """The lower and upper corners of the box round the points of all ranks."""
    corners = np.array([[-axis.min(initial=np.inf), axis.max(initial=-np.inf)] for axis in points.T])
    comm.Allreduce(MPI.IN_PLACE, corners, MPI.MAX)
    return -corners[:, 0], corners[:, 1].copy()


class Route:
    """Carries row k of an array to rank ``destinations[k]``, and answers back the same way."""

    def __init__(self, comm: MPI.Comm, destinations: Ints) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    @property
    def sources(self) -> Ints:
        """The rank that each received row came from."""
        return np.repeat(np.arange(self._comm.size), self._received)

    def send(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The rows addressed to this rank, by source and then in their source's order."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Given an answer for each received row, the answer to each sent row."""
        arrived = self._exchange(rows, self._received, self._sent)
        answers = np.empty_like(arrived)
        answers[self._order] = arrived
        return answers

    def _exchange(self, rows: NDArray[Any], sent: Ints, received: Ints) -> NDArray[Any]:
        width = int(np.prod(rows.shape[1:]))
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [arrived, received * width])
        return arrived
