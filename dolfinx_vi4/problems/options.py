"""A problem's PETSc options."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc


@contextmanager
def petsc_options_set(prefix: str, options: Mapping[str, object]) -> Iterator[None]:
    """Keep options in PETSc's database for a whole solve, since inner solvers read theirs late."""
    database = PETSc.Options(prefix)
    before = {name: database.getString(name, "") for name in options if database.hasName(name)}
    for name, value in options.items():
        database[name] = value
    try:
        yield
    finally:
        for name in options:
            del database[name]
        for name, value in before.items():
            database[name] = value
