"""Freeing the PETSc objects of problems that have been dropped.

Destroying one is collective, but each rank's garbage collector runs when it likes. So in parallel a dropped
problem's objects wait until the ranks next make or solve a problem, and agree that all have dropped it.
"""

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
