"""The stiffness matrix, with everything that lasts as long as it does."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Protocol, cast

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.linalg.rows import OwnedRows
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.parallel.products import multiply
from dolfinx_vi4.system.unknowns import Unknowns


class IndefiniteError(ValueError):
    """A solver met a direction of no or negative energy."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "The bilinear form is not positive definite, so the energy has no minimum. Raise the interior "
            "penalty (penalty=None chooses a safe one), check the signs of the form's terms, and support "
            "the plate against rigid motion."
        )


class Workspace(Protocol):
    def destroy(self) -> None: ...


class Operator:
    """A symmetric positive definite AIJ matrix, which it takes over, and the unknowns of its rows.

    Vectors are NumPy arrays of the owned entries. Every method is collective.
    """

    def __init__(self, matrix: PETSc.Mat, unknowns: Unknowns, options_prefix: str) -> None:
        self.comm: MPI.Comm = unknowns.mesh.comm
        self.matrix = matrix
        self.unknowns = unknowns
        self.options_prefix = options_prefix
        self._workspace: tuple[Hashable, Workspace] | None = None
        diagonal = matrix.getDiagonal()
        self.diagonal: Floats = diagonal.array_r.copy()
        diagonal.destroy()
        if anywhere(self.comm, ~(self.diagonal > 0)):
            self.destroy()
            raise IndefiniteError

    @cached_property
    def rows(self) -> OwnedRows:
        return OwnedRows(self.matrix)

    def apply(self, x: Floats) -> Floats:
        """A x."""
        return multiply(self.matrix, x)

    def workspace[W: Workspace](self, key: Hashable, build: Callable[[], W]) -> W:
        """A solver's factors or hierarchy, kept for the next solve with the same ``key``.

        Only the latest is kept, so memory does not grow with the number of solves.
        """
        if self._workspace is None or self._workspace[0] != key:
            self.release_workspace()
            self._workspace = key, build()
        return cast(W, self._workspace[1])

    def release_workspace(self) -> None:
        if self._workspace is not None:
            self._workspace[1].destroy()
            self._workspace = None

    def destroy(self) -> None:
        self.release_workspace()
        if "rows" in vars(self):
            self.rows.destroy()
        self.matrix.destroy()
