"""What every element provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.elements.energy import BendingEnergy
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.boundary_condition import BoundaryCondition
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

    @property
    def unpinned(self) -> "Subspace":
        """The subspace before point supports eliminated some of its unknowns."""
        return self

    @property
    def kept(self) -> Ints | slice:
        """Which of the unknowns of ``unpinned`` are this one's."""
        return slice(None)


class Element(ABC):
    """A choice of discretisation. It holds no mesh, so one may serve many problems."""

    #: The values of ``enforce`` that it can honour.
    _enforcements: ClassVar[tuple[str, ...]] = ("vertices", "nodes", "everywhere")
    #: Whether its functions have continuous slopes.
    _is_c1: ClassVar[bool] = False

    @abstractmethod
    def _subspace(self, mesh: Mesh, bcs: Sequence[BoundaryCondition]) -> Subspace:
        """The element's space on a mesh, or a ``ValueError`` on every rank if the mesh does not suit it."""

    @property
    @abstractmethod
    def _degree(self) -> int:
        """The degree of its carrier."""

    def _energy(
        self, carrier: fem.FunctionSpace, bending: Bending, bcs: Sequence[BoundaryCondition]
    ) -> BendingEnergy:
        """The element's version of the bending energy."""
        return BendingEnergy(carrier.mesh, bending)

    def _why_too_soft(self, law: Bending, u: fem.Function) -> str | None:
        """A warning, if a solution shows that the element does not suit the material. Collective."""
        return None

    def _why_moments_mislead(self, subspace: Subspace) -> str | None:
        """A warning, if its moments do not converge at the supports of ``subspace``. Collective."""
        return None
