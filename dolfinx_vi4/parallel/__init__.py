"""Halos, errors raised on every rank, and the lifetime of PETSc objects."""
