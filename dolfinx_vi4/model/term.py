"""The parts of which a problem is a list."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.model.boundary_condition import BoundaryCondition
from dolfinx_vi4.model.fields import Field

#: Assembles a linear functional: this rank's share of its value for each basis function, ghosts included.
type Functional = Callable[[], Floats]


class CellMatrices(NamedTuple):
    """Dense ``blocks`` (k, n, n) that add to the matrix on the dofs of owned ``cells`` (k,)."""

    cells: Ints
    blocks: Floats


class EdgeMomentDensity(NamedTuple):
    """A bending moment per length on ``facets``. The expression suits integrals over those."""

    facets: Ints
    density: Expr


class Term:
    """A support, load, foundation or material, placed on a mesh.

    It adds ½a(u, u) − L(u) + c to the energy, and may constrain u. A subclass overrides what it has. Every
    method is collective.

    Attributes:
        fields: The user's data in it.
        bcs: Its essential boundary conditions.
        line_facets, line_segments: Where it puts a force per length on the plate: mesh edges, and the ends
            (n, 2, 2) of segments that need not follow them.
        needs_c1: Whether only an element with continuous slopes gets it right, as for a rib on edges.
    """

    fields: Sequence[Field] = ()
    bcs: Sequence[BoundaryCondition] = ()
    line_facets: Ints = np.zeros(0, np.int32)
    line_segments: Floats = np.zeros((0, 2, 2))
    needs_c1: bool = False

    def refresh(self) -> None:
        """Read the user's data again, and check them."""
        for field in self.fields:
            field.refresh()
        for bc in self.bcs:
            bc.refresh()

    def coefficient_arrays(self) -> list[Floats]:
        """The arrays that ``refresh`` writes."""
        return [array for field in self.all_fields() for array in field.coefficient_arrays()]

    def all_fields(self) -> list[Field]:
        """``fields``, and the data of ``bcs``."""
        return [
            *self.fields,
            *(datum for bc in self.bcs for datum in (bc.value, bc.slope) if datum is not None),
        ]

    def bilinear_form(self, u: Expr, v: ufl.Argument) -> ufl.Form | None:
        """a(u, v)."""
        return None

    def cell_matrices(self, space: fem.FunctionSpace) -> CellMatrices | None:
        """The part of a that is no integral, such as a spring at a point."""
        return None

    def linear_form(self, v: ufl.Argument) -> ufl.Form | None:
        """L(v)."""
        return None

    def functional(self, space: fem.FunctionSpace) -> Functional | None:
        """The part of L that is integrated without UFL."""
        return None

    def constant_energy(self) -> float:
        """c, for the present data."""
        return 0.0

    def prepare_matrix(self) -> None:
        """Update the coefficients of a that derive from the data, before a is assembled again."""

    def why_indefinite(self) -> str | None:
        """``None`` if theory shows a to be positive semidefinite. Else the message for when it is not."""
        return None

    def why_unresolved(self) -> str | None:
        """A warning, if the latest assembly found data that are too narrow for the mesh."""
        return None

    def edge_moment(self, u: fem.Function) -> EdgeMomentDensity | None:
        """The moment per length that it puts on the plate u. On the boundary M_nn equals it."""
        return None
