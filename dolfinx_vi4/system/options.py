"""A problem's PETSc options."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_vi4.parallel.collective import warn

# The further prefix of each PETSc object that reads options.
_READERS = {
    "A_": "the matrix",
    "direct_": "the KSP of ActiveSet",
    "local_": "SNES or TAO local solvers",
    "membrane_direct_": "the KSP of large_deflection",
}


class PetscOptions:
    """Options that hold during each solve, under ``prefix``."""

    def __init__(self, prefix: object, options: object) -> None:
        if not isinstance(prefix, str):
            raise TypeError(f"petsc_options_prefix must be a string, not {prefix!r}.")
        if prefix.startswith("-") or any(character.isspace() for character in prefix):
            raise ValueError(
                f"petsc_options_prefix must have no leading hyphen and no space, unlike {prefix!r}."
            )
        options = {} if options is None else options
        if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
            raise TypeError(f"petsc_options must be a dictionary from names to values, not {options!r}.")
        self.prefix = prefix
        self.values = {name.lstrip("-"): value for name, value in options.items()}
        self._unread = {name for name in self.values if _has_prefix(name, *_READERS)}
        _warn_of(set(self.values) - self._unread, "nothing can use")

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Keep them in PETSc's database for a whole solve, since inner solvers read theirs late."""
        database = PETSc.Options(self.prefix)
        before = {name: database.getString(name, "") for name in self.values if database.hasName(name)}
        for name, value in self.values.items():
            database[name] = value
        try:
            yield
        finally:
            # Unlike the other methods, this one ignores the database's prefix.
            self._unread = {name for name in self._unread if not database.used(self.prefix + name)}
            for name in self.values:
                del database[name]
            for name, value in before.items():
                database[name] = value

    def check_use(self, comm: MPI.Comm, readers: Sequence[str]) -> None:
        """Warn, once, of options that the objects with these prefixes have not read. Collective."""
        if self.values:
            unread = set.intersection(*comm.allgather(self._unread))
            ignored = {name for name in unread if _has_prefix(name, *readers)}
            self._unread -= ignored
            _warn_of(ignored, "PETSc did not read, perhaps for a spelling error")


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


def _has_prefix(name: str, *prefixes: str) -> bool:
    return name.lower().startswith(tuple(prefix.lower() for prefix in prefixes))


def _warn_of(names: set[str], why: str) -> None:
    if names:
        readers = ", ".join(f"{prefix} for {reader}" for prefix, reader in _READERS.items())
        warn(
            f"petsc_options has entries that {why}: {', '.join(sorted(names))}. A name starts with one of "
            f"the prefixes {readers}, as in direct_mat_mumps_icntl_7. The default solver has no KSP: give "
            "its settings to MultilevelSchwarz(...)."
        )
