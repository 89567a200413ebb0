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


class _Holding(NamedTuple):
    owner: weakref.ref[object]
    mesh: Mesh
    release: Callable[[], None]


_holdings: list[_Holding] = []


def release_when_dropped(owner: object, mesh: Mesh, release: Callable[[], None]) -> None:
    """Call ``release``, which must not refer to ``owner``, some time after that is gone. Collective."""
    if mesh.comm.size == 1:
        weakref.finalize(owner, release).atexit = False
    else:
        release_dropped(mesh.comm)
        _holdings.append(_Holding(weakref.ref(owner), mesh, release))


def release_dropped(comm: MPI.Comm) -> None:
    """Release for the owners that lived on the ranks of ``comm``, and are gone from all. Collective."""
    ours = [held for held in _holdings if MPI.Comm.Compare(held.mesh.comm, comm) != MPI.UNEQUAL]
    gone = np.array([held.owner() is None for held in ours], bool)
    comm.Allreduce(MPI.IN_PLACE, gone, MPI.LAND)
    released = [held for held, dropped in zip(ours, gone, strict=True) if dropped]
    for held in released:
        held.release()
        # What a failed solve left behind would keep the mesh's communicator in use for ever.
        PETSc.garbage_cleanup(held.mesh.comm)
    _holdings[:] = [held for held in _holdings if not any(held is other for other in released)]
