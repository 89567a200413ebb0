"""The benchmark. ``run.py`` is its command, and docs/performance.md has its method."""

# Some builds of PETSc find libmpi only once mpi4py has loaded it.
from mpi4py import MPI  # noqa: F401
