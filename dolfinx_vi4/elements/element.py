"""What every element provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from petsc4py import PETSc

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.supports import BoundaryCondition
from dolfinx_vi4.system.unknowns import Unknowns


class Subspace(ABC):
    """The functions T x + g of a DOLFINx space, the carrier: x are the unknowns and g meets the supports.

    Arrays hold owned entries, of the unknowns or of the carrier. Every method is collective.
    """

    carrier: fem.FunctionSpace
    unknowns: Unknowns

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
    def sample(self, u: fem.Function) -> Floats:
        """The unknowns of a function in the carrier; for T x + g they are x."""

    @abstractmethod
    def lift(self) -> Floats:
        """g, from the supports' present data."""

    @abstractmethod
    def destroy(self) -> None:
        """Free the PETSc objects that it holds."""


@dataclass(frozen=True, eq=False)
class BendingForms:
    """The discrete bending energy on a carrier.

    Attributes:
        a: The bilinear form.
        slope_terms: What weakly imposed slopes add to the load.
        refresh: Updates coefficients that derive from the stiffness, before ``a`` is assembled again.
    """

    a: ufl.Form
    slope_terms: tuple[ufl.Form, ...] = ()
    refresh: Callable[[], None] = lambda: None


class Element(ABC):
    """A choice of discretisation. It holds no mesh, so one may serve many problems."""

    @abstractmethod
    def _subspace(self, mesh: Mesh, bcs: Sequence[BoundaryCondition]) -> Subspace:
        """The element's space on a mesh, or a ``ValueError`` on every rank if the mesh does not suit it."""

    def _forms(
        self, carrier: fem.FunctionSpace, bending: Bending, bcs: Sequence[BoundaryCondition]
    ) -> BendingForms:
        return BendingForms(bending.form(ufl.TrialFunction(carrier), ufl.TestFunction(carrier)))
