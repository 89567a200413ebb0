"""The data of a plate that stretches: its stiffness in its plane, and how its edges are held there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_indices
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.data.markers import NamedEdges
from dolfinx_vi4.mesh.cells import owned_cells
from dolfinx_vi4.mesh.topology import boundary_facets
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.materials import Tension
from dolfinx_vi4.model.placing import is_rotational_only
from dolfinx_vi4.model.supports import EdgeSupport, Support
from dolfinx_vi4.model.term import Term

_PLACES = (0, 0), (1, 1), (0, 1)
_UNIT_STRAINS = [[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 0.5], [0.5, 0]]


class InPlaneEdges(NamedTuple):
    """The facets that cannot move in the plane, and those that can only slide along themselves."""

    fixed: Ints
    symmetric: Ints


def in_plane_edges(mesh: Mesh, supports: Sequence[Support], unspecified: str | None = None) -> InPlaneEdges:
    """An edge goes to the last entry that names it, as for its deflection.

    Args:
        supports: With their edges named.
        unspecified: What holds on simple supports that do not say. With ``None`` they must.
    """
    holds = np.full(len(boundary_facets(mesh)), "free", "U9")
    for index, entry in enumerate(supports):
        if not isinstance(entry, EdgeSupport.__value__) or (is_rotational_only(entry) and not entry.in_plane):
            continue
        hold = entry.in_plane or entry._usual_in_plane or unspecified
        if hold is None:
            raise ValueError(
                f"With large_deflection, supports[{index}] must say whether its edges can move in the "
                'plane, since deflections differ twofold. Pass in_plane="fixed" or in_plane="free".'
            )
        assert isinstance(entry.where, NamedEdges)
        holds[entry.where.facets] = hold
    return InPlaneEdges(*(np.flatnonzero(holds == each).astype(np.int32) for each in ("fixed", "symmetric")))


def membrane_moduli(mesh: Mesh, bending: Bending, thickness: Expr, points: Floats) -> Floats:
    """The matrix (3, 3, cell, point) from strains to forces: 12/t² times that from curvatures to moments."""
    if bending.is_isotropic:
        rigidity, poisson, t = _at_points(mesh, [*bending.coefficients[:2], thickness], points)
        one, zero = np.ones_like(t), np.zeros_like(t)
        matrix = np.array([[one, poisson, zero], [poisson, one, zero], [zero, zero, (1 - poisson) / 2]])
        return 12 * rigidity / t**2 * matrix
    moments = [bending.apply(ufl.as_matrix(unit))[place] for unit in _UNIT_STRAINS for place in _PLACES]
    *entries, t = _at_points(mesh, [*moments, thickness], points)
    return 12 / t**2 * np.reshape(entries, (3, 3, *t.shape))


class Membrane(Term):
    """What estimates need to know of the in-plane forces. Their energy is not quadratic, so is no form.

    Attributes:
        mean_force: N on each cell, for the latest solution.
    """

    def __init__(self, mesh: Mesh, tension: Tension) -> None:
        self._mesh, self._tension, self.fields = mesh, tension, tension.fields
        self.mean_force = fem.Function(fem.functionspace(mesh, ("DG", 0, (2, 2))))

    def refresh(self) -> None:
        self._tension.refresh()

    def coefficient_arrays(self) -> list[Floats]:
        return [*super().coefficient_arrays(), self.mean_force.x.array]

    def bearing_form(self, u: Expr, v: ufl.Argument) -> ufl.Form:
        return ufl.dot(self.mean_force * ufl.grad(u), ufl.grad(v)) * ufl.dx

    def prestress(self, points: Floats) -> Floats:
        """The force (3, cell, point) before the plate moves."""
        return _at_points(self._mesh, [expand_indices(self._tension.force[each]) for each in _PLACES], points)


def _at_points(mesh: Mesh, data: Sequence[Expr], points: Floats) -> Floats:
    """The values (datum, cell, point), with one cell and one point if all are uniform. Collective."""
    fields = [Field("stiffness", datum, mesh) for datum in data]
    if all(field.is_uniform for field in fields):
        return np.array([field.value() for field in fields])[:, None, None]
    return np.array([field.sample(points, owned_cells(mesh)) for field in fields])
