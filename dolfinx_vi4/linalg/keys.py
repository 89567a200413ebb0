"""Numbering and look-up of integer keys."""

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Indices, Ints, Mask
from dolfinx_vi4.linalg.jit import inlined, kernel
from dolfinx_vi4.parallel.collective import Route


def number(keys: Ints) -> tuple[Ints, Indices]:
    """The distinct keys in order of first appearance, which keeps locality, and each key's place there."""
    distinct, places = np.empty(len(keys), np.int64), np.empty(len(keys), np.uint32)
    return distinct[: _number(keys, distinct, places)].copy(), places


def listed_anywhere(comm: MPI.Comm, keys: Ints, listed: Ints) -> Mask:
    """Whether each key is in some rank's ``listed``. A key's remainder names the rank that compares."""
    known = number(Route(comm, listed % comm.size).send(listed))[0]
    questions = Route(comm, keys % comm.size)
    places = number(np.concatenate([known, questions.send(keys)]))[1]
    return questions.reply(places[len(known) :] < len(known))


@inlined
def _find(table: Indices, distinct: Ints, key: int) -> np.uint64:
    """The slot of an open-addressing table that holds 1 + the key's place, or 0 if the key is new."""
    mask = np.uint64(len(table) - 1)
    slot = (np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32) & mask
    while table[slot] and distinct[table[slot] - 1] != key:
        slot = (slot + np.uint64(1)) & mask
    return slot


@kernel
def _number(keys: Ints, distinct: Ints, places: Indices) -> int:
    table, count = np.zeros(1024, np.uint32), 0
    for k in range(len(keys)):
        slot = _find(table, distinct, keys[k])
        if not table[slot]:
            distinct[count] = keys[k]
            count += 1
            table[slot] = count
        places[k] = table[slot] - 1
        if 4 * count > len(table):
            table = np.zeros(4 * len(table), np.uint32)
            for place in range(count):
                table[_find(table, distinct, distinct[place])] = place + 1
    return count
