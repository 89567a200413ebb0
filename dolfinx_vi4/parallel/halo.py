"""The layout of a distributed vector: owned entries, then copies of other ranks' entries."""

import math
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx.common import IndexMap
from numpy.typing import NDArray

from dolfinx_vi4.arrays import Floats, Indices, Ints, spans


class Halo:
    """Exchanges between owners and ghosts, by a PETSc star forest.

    Ranks own consecutive ranges of global indices. ``ghosts`` lists, in any order, the indices that this
    rank copies. Arrays may have any type and trailing shape.
    """

    def __init__(self, comm: MPI.Comm, owned: int, ghosts: Ints) -> None:
        self.comm = comm
        self.owned = owned
        self.ghosts = ghosts.astype(np.int64)
        self.size = owned + len(ghosts)
        self.ranges = np.cumsum([0, *comm.allgather(owned)])
        self.first = int(self.ranges[comm.rank])
        self.ghost_owners = self.owners(self.ghosts)
        self._ghost_order = np.argsort(self.ghosts)
        self._units: dict[tuple[str, int], MPI.Datatype] = {}
        self._forest = PETSc.SF().create(comm)
        remote = np.column_stack([self.ghost_owners, self.ghosts - self.ranges[self.ghost_owners]])
        self._forest.setGraph(owned, None, remote.astype(PETSc.IntType))

    def owners(self, indices: Ints) -> Ints:
        """The rank that owns each global index."""
        return np.searchsorted(self.ranges, indices, side="right") - 1

    def to_global(self, indices: NDArray[np.integer]) -> Ints:
        result = indices.astype(np.int64) + self.first
        ghosted = indices >= self.owned
        result[ghosted] = self.ghosts[indices[ghosted] - self.owned]
        return result

    def to_local(self, indices: Ints) -> Ints:
        """The position here of each global index, or −1."""
        result = (indices - self.first).astype(np.int32, copy=False)
        foreign = np.flatnonzero((indices < self.first) | (indices >= self.first + self.owned))
        result[foreign] = -1
        if len(self.ghosts):
            place = np.searchsorted(self.ghosts, indices[foreign], sorter=self._ghost_order)
            ghost = self._ghost_order[place.clip(max=len(self.ghosts) - 1)]
            result[foreign] = np.where(self.ghosts[ghost] == indices[foreign], self.owned + ghost, -1)
        return result

    def extended(self, values: NDArray[Any]) -> NDArray[Any]:
        """A new array of the owned ``values`` followed by their ghosts."""
        result = np.empty((self.size, *values.shape[1:]), values.dtype)
        result[: self.owned] = values
        self.forward(result)
        return result

    def readable(self, values: Floats) -> Floats:
        """``extended``, for a caller that only reads: on one rank it makes no copy."""
        return self.extended(values) if self.comm.size > 1 else np.require(values, float, ["C", "W"])

    def forward(self, values: NDArray[Any]) -> None:
        """Copy owned entries to their ghosts."""
        if self.comm.size > 1:
            arguments = self._unit(values), values[: self.owned], values[self.owned :], MPI.REPLACE
            self._forest.bcastBegin(*arguments)
            self._forest.bcastEnd(*arguments)

    def reverse(self, values: NDArray[Any], operation: MPI.Op = MPI.SUM) -> None:
        """Combine ghost entries into their owners'."""
        if self.comm.size > 1:
            arguments = self._unit(values), values[self.owned :], values[: self.owned], operation
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)

    def collect(self, values: NDArray[Any]) -> None:
        """Move what has been summed in the ghosts to the owners."""
        if self.comm.size > 1:
            self.reverse(values)
            values[self.owned :] = 0

    def of_entries(self, indptr: Indices) -> "Halo":
        """The halo of a matrix's entries, if its rows are laid out as this one and start at ``indptr``."""
        owned = int(indptr[self.owned])
        first = sum(self.comm.allgather(owned)[: self.comm.rank])
        starts = self.extended(indptr[: self.owned] + np.int64(first))[self.owned :]
        return Halo(self.comm, owned, spans(starts, np.diff(indptr[self.owned :])))

    def rank_colours(self, writing: bool = False) -> Ints:
        """A colour for each rank, different wherever one has a ghost of the other.

        For ``writing`` to ghosts, ranks that have ghosts of the same third rank differ too.
        """
        reached = self.comm.allgather(np.unique(self.ghost_owners).tolist())
        rivals = [set(owners) for owners in reached]
        visitors: list[set[int]] = [set() for _ in reached]
        for rank, owners in enumerate(reached):
            for owner in owners:
                visitors[owner].add(rank)
        colours = np.full(self.comm.size, -1)
        for rank, others in enumerate(rivals):
            others.update(visitors[rank], *(visitors[owner] for owner in reached[rank] if writing))
            colours[rank] = min(set(range(len(others) + 1)) - {colours[other] for other in others})
        return colours

    def destroy(self) -> None:
        self._forest.destroy()
        while self._units:
            self._units.popitem()[1].free()

    def _unit(self, values: NDArray[Any]) -> MPI.Datatype:
        key = code, width = values.dtype.char, math.prod(values.shape[1:])
        if key not in self._units:
            scalar = MPI.Datatype.fromcode("B" if code == "?" else code)
            self._units[key] = scalar if width == 1 else scalar.Create_contiguous(width).Commit()
        return self._units[key]


def local_size(index_map: IndexMap) -> int:
    """The number of owned and ghost entries."""
    return index_map.size_local + index_map.num_ghosts


def reduce_over_ghosts(comm: MPI.Comm, index_map: IndexMap, values: NDArray[Any], operation: MPI.Op) -> None:
    """Replace every copy of an entry by ``operation`` over all its copies. Collective."""
    if comm.size > 1:
        halo = Halo(comm, index_map.size_local, index_map.ghosts)
        halo.reverse(values, operation)
        halo.forward(values)
        halo.destroy()
