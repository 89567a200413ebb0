"""The space of an element, as a subspace of one that DOLFINx has."""

from abc import ABC, abstractmethod

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.data.fields import function_with
from dolfinx_vi4.parallel.products import distributed, galerkin_product, local_rows, multiply, product
from dolfinx_vi4.system.unknowns import Unknowns


class Subspace(ABC):
    """The functions T x + g of a DOLFINx space, the carrier: x are the unknowns and g meets the supports.

    Arrays hold owned entries, of the unknowns or of the carrier. Every method is collective.
    """

    carrier: fem.FunctionSpace
    unknowns: Unknowns
    #: For each unknown, the carrier's dof that it stands for. ``None`` if some unknowns are derivatives.
    dofs: Ints | None = None
    #: Where bounds hold: "vertices", "nodes" or "everywhere".
    enforce = "vertices"
    #: Whether T only selects the ``dofs``.
    is_selection = False
    #: The owned cells that contain a rigid point support.
    pinned_cells: Ints = np.zeros(0, np.int32)

    @abstractmethod
    def reduce(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A new matrix TᵀA T."""

    @abstractmethod
    def restrict(self, load: Floats) -> Floats:
        """Tᵀ load."""

    @abstractmethod
    def extend(self, x: Floats) -> Floats:
        """T x."""

    @abstractmethod
    def extension_rows(self, dofs: Ints) -> csr_array:
        """The rows of T for some owned dofs of the carrier, with global columns."""

    @abstractmethod
    def sample(self, u: fem.Function) -> Floats:
        """The unknowns of a function in the carrier; for T x + g they are x."""

    @abstractmethod
    def lift(self) -> Floats:
        """g, from the supports' present data."""

    @abstractmethod
    def destroy(self) -> None:
        """Free its PETSc objects."""

    def function(self, x: Floats, lift: Floats | float = 0.0) -> fem.Function:
        """T x + g, as a new Function."""
        return function_with(self.carrier, self.extend(x) + lift)

    def point_forces(self, forces: Floats) -> tuple[list[Floats], Floats]:
        """Split a(u, φ) − L(φ), on the carrier's owned dofs, into the point supports' forces and the rest."""
        return [], forces

    @property
    def unpinned(self) -> "Subspace":
        """The subspace before point supports eliminated some of its unknowns."""
        return self

    @property
    def kept(self) -> Ints | slice:
        """Which of the unknowns of ``unpinned`` are this one's."""
        return slice(None)


class MappedSubspace(Subspace):
    """The functions of ``base`` whose unknowns are N x, plus a lift that the subclass gives. Collective.

    Args:
        base: The larger subspace, which this one takes over.
        rows: This rank's rows of N, with global columns.
    """

    def __init__(self, base: Subspace, rows: csr_array, unknowns: Unknowns) -> None:
        self.base, self.carrier, self.unknowns = base, base.carrier, unknowns
        self._map = distributed(base.carrier.mesh.comm, rows, len(unknowns))

    def reduce(self, matrix: PETSc.Mat) -> PETSc.Mat:
        on_base = self.base.reduce(matrix)
        reduced = galerkin_product(on_base, self._map)
        on_base.destroy()
        return reduced

    def restrict(self, load: Floats) -> Floats:
        return multiply(self._map, self.base.restrict(load), transposed=True)

    def extend(self, x: Floats) -> Floats:
        return self.base.extend(multiply(self._map, x))

    def extension_rows(self, dofs: Ints) -> csr_array:
        return product(self.carrier.mesh.comm, self.base.extension_rows(dofs), local_rows(self._map))

    def destroy(self) -> None:
        self._map.destroy()
        self.base.destroy()
