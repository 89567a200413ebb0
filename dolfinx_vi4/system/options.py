"""A problem's PETSc options."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc


def checked_options(prefix: object, options: object) -> dict[str, object]:
    if not isinstance(prefix, str):
        raise TypeError(f"petsc_options_prefix must be a string, not {prefix!r}.")
    if prefix.startswith("-") or any(character.isspace() for character in prefix):
        raise ValueError(f"petsc_options_prefix must have no leading hyphen and no space, unlike {prefix!r}.")
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
        raise TypeError(f"petsc_options must be a dictionary from names to values, not {options!r}.")
    return {name.lstrip("-"): value for name, value in options.items()}


def configure_matrix(matrix: PETSc.Mat, prefix: str) -> None:
    """Apply the options under ``A_`` to an assembled matrix."""
    matrix.setOptionsPrefix(f"{prefix}A_")
    kind = PETSc.Options(f"{prefix}A_").getString("mat_type", "aij")
    if not kind.removeprefix("seq").removeprefix("mpi").startswith("aij"):
        raise ValueError(f"The option {prefix}A_mat_type must be aij or a variant of it, not {kind}.")
    if kind != "aij":
        # Setting the type would discard the entries.
        matrix.convert(kind, matrix)
    matrix.setFromOptions()
    matrix.viewFromOptions("-mat_view")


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
