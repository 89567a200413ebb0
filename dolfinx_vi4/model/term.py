"""The parts of which a problem is a list."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.mesh.topology import boundary_facets
from dolfinx_vi4.parallel.collective import anywhere, require

#: Assembles a linear functional: this rank's share of its value for each basis function, ghosts included.
type Functional = Callable[[], Floats]


@dataclass(frozen=True, eq=False)
class BoundaryCondition:
    """A given deflection, a given slope, or both, on some edges.

    Attributes:
        facets: Sorted local indices, ghosts included, on the boundary or inside the plate.
        value: The deflection, or ``None`` if it is free.
        slope: The outward normal derivative, or ``None`` if the edges may rotate.
    """

    facets: Ints
    value: Field | None
    slope: Field | None

    def refresh(self) -> None:
        """Read the data again. Collective."""
        if self.value is not None:
            self.value.refresh()
        if self.slope is None:
            return
        self.slope.refresh()
        mesh = self.slope.mesh
        inside = self.facets[~boundary_facets(mesh)[self.facets]]
        if anywhere(mesh.comm, len(inside)):
            slopes = [values for *_, values in self.slope.on(inside).on_edges(np.array([0.2, 0.5, 0.8]))]
            require(
                mesh.comm,
                not np.concatenate(slopes).any(),
                f"{self.slope.name} must be zero on lines inside the plate, which have no outward normal. "
                "Give those lines an entry of their own.",
            )


class CellMatrices(NamedTuple):
    """Dense ``blocks`` (k, n, n) that add to the matrix on the dofs of owned ``cells`` (k,)."""

    cells: Ints
    blocks: Floats


class EdgeMomentDensity(NamedTuple):
    """A bending moment per length on ``facets``. The expression suits integrals over those."""

    facets: Ints
    density: Expr


class PlainForm(NamedTuple):
    """A bilinear form that can be assembled without the compiler: ∫ k u v, ∫ ∇u·N∇v or a bending energy.

    Attributes:
        order: That of its derivatives: 0, 1 or 2.
        coefficients: k; N_xx, N_yy and N_xy; or those of the bending law and of the penalty.
    """

    order: int
    coefficients: Sequence[Expr | float]


class Term:
    """A support, load, foundation or material, placed on a mesh.

    It adds ½a(u, u) − L(u) + c to the energy, and may constrain u. A subclass overrides what it has. Every
    method is collective.

    Attributes:
        fields: The user's data in it.
        bcs: Its essential boundary conditions.
        line_facets, line_segments: Where it puts a force per length on the plate: mesh edges, and the ends
            (n, 2, 2) of segments that need not follow them.
        force_points: Where it puts a force on a point, or on a patch that may be as small: shape (n, 2).
        pressures: Those of its data that are a force per area.
        plain_form: Its bilinear form, if that is a plain one.
        applies_moments: Whether it may put moments on edges that ``edge_moment`` does not give.
        needs_c1: Whether only an element with continuous slopes gets it right, as for a rib on edges.
    """

    fields: Sequence[Field] = ()
    bcs: Sequence[BoundaryCondition] = ()
    line_facets: Ints = np.zeros(0, np.int32)
    line_segments: Floats = np.zeros((0, 2, 2))
    force_points: Floats = np.zeros((0, 2))
    pressures: Sequence[Field] = ()
    plain_form: PlainForm | None = None
    applies_moments: bool = False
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

    def bearing_form(self, u: Expr, v: ufl.Argument) -> ufl.Form | None:
        """What a(u, v) would be if the term acted everywhere, and both ways."""
        return self.bilinear_form(u, v)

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

    def why_wrong(self, is_c1: bool) -> str | None:
        """A warning, if an element with or without continuous slopes does not converge to the answer."""
        return None

    def pressure_per_unit(self, u: fem.Function) -> dict[Field, Floats | float]:
        """For each datum that presses on the plate u, what one unit more would add in each owned cell."""
        return dict.fromkeys(self.pressures, 1.0)

    def patch_force(self) -> float | None:
        """If it loads the polygon ``force_points``, its total force in the latest assembly."""
        return None

    def edge_moment(self, u: fem.Function) -> EdgeMomentDensity | None:
        """The moment per length that it puts on the plate u. On the boundary M_nn equals it."""
        return None
