"""Freeing the PETSc objects of problems that have been dropped, and the communicators of meshes.

Destroying a PETSc object is collective, but each rank's garbage collector runs when it likes. So in parallel
a dropped problem's objects wait until the ranks next make or solve a problem, and agree that all have dropped
it.
"""

import gc
import sys
import weakref
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx.mesh import Mesh


class _Entry(NamedTuple):
    owner: weakref.ref[object]
    mesh: Mesh
    release: Callable[[], None]


_entries: list[_Entry] = []
# The C++ meshes, which own their communicators, by their ids.
_held: dict[int, object] = {}


def release_when_dropped(owner: object, mesh: Mesh, release: Callable[[], None]) -> None:
    """Call ``release``, which must not refer to ``owner``, some time after that is gone. Collective."""
    if mesh.comm.size == 1:
        weakref.finalize(owner, release).atexit = False
    else:
        release_dropped(mesh.comm)
        _entries.append(_Entry(weakref.ref(owner), mesh, release))


def release_dropped(comm: MPI.Comm) -> None:
    """Release for the owners that lived on the ranks of ``comm``, and are gone from all. Collective."""
    ours = [entry for entry in _entries if MPI.Comm.Compare(entry.mesh.comm, comm) != MPI.UNEQUAL]
    gone = np.array([entry.owner() is None for entry in ours], bool)
    comm.Allreduce(MPI.IN_PLACE, gone, MPI.LAND)
    released = [entry for entry, dropped in zip(ours, gone, strict=True) if dropped]
    for entry in released:
        entry.release()
        # What a failed solve left behind would keep the mesh's communicator in use for ever.
        PETSc.garbage_cleanup(entry.mesh.comm)
    _entries[:] = [entry for entry in _entries if not any(entry is other for other in released)]


def hold_communicator(mesh: Mesh) -> None:
    """Keep the mesh's communicator from being freed while an exception is pending. Call it before using that.

    mpi4py's lower-case collectives, which DOLFINx's compiler uses too, tie a callback to a communicator. That
    takes a global lock when the communicator is freed. With an exception pending, as when an error drops an
    unnamed mesh, it fails with the lock still taken, and the next to want the lock waits for ever. So the
    last reference is ours, and is dropped at the next call or garbage collection.
    """
    _held[id(mesh._cpp_object)] = mesh._cpp_object
    _free_unused_meshes()


def _free_unused_meshes(*_: object) -> None:
    for key in list(_held):
        # One reference is the dictionary's, and one the argument. Each C++ owner has one too.
        if sys.getrefcount(_held.get(key)) == 2:
            _held.pop(key, None)


gc.callbacks.append(_free_unused_meshes)
