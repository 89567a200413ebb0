"""Warnings for numbers that have no limit: they grow without bound as the mesh is refined."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.mesh.cells import entities_of_cells, owned_cells
from dolfinx_vi4.mesh.topology import vertices_of
from dolfinx_vi4.model.support_terms import SupportTerm
from dolfinx_vi4.results.singular_points import NO_POINTS, SingularPoints


@dataclass
class Infinities:
    """Where a result's exact values are infinite. A magnitude, such as a stress, is +∞ there."""

    name: str
    is_magnitude: bool = False
    places: SingularPoints = NO_POINTS

    def why_no_extremum(self, sign: int, point: Floats, size: float) -> str | None:
        """For the greatest value of ``sign`` times the result, found at a point of a cell of this size."""
        places = self.places
        if not len(places.points) or (self.is_magnitude and sign < 0):
            return None
        distance, nearest = places.nearest(point)
        index = int(nearest)
        if distance > max(size, places.radius / 4):
            if not (self.is_magnitude and places.are_from_data.any()):
                return None
            index = int(np.where(places.are_from_data, places.exponents, np.inf).argmin())
        others = f" and at {len(places.points) - 1} more" if len(places.points) > 1 else ""
        return (
            f"The {'maximum' if sign > 0 else 'minimum'} of {self.name} has no limit: it grows without bound "
            f"as the mesh is refined. In plate theory it is infinite at {places.describe(index)}"
            f"{others}. Spread a point force over its real area, round off a corner, or read values a little "
            "way off after adapt(pointwise=True)."
        )


class SingularFunction(fem.Function):
    """A view of a Function, which knows where its exact values are infinite. So do its components."""

    def __init__(self, function: fem.Function, infinities: Infinities) -> None:
        super().__init__(function.function_space, function.x, function.name)
        self.infinities = infinities

    def sub(self, i: int) -> "SingularFunction":
        return SingularFunction(super().sub(i), self.infinities)

    def collapse(self) -> "SingularFunction":
        return SingularFunction(super().collapse(), replace(self.infinities))


def why_no_reactions(
    mesh: Mesh, supports: Sequence[SupportTerm], singular: SingularPoints, of_points: bool
) -> str | None:
    """If rigid supports meet where their force per length, r^(λ−2), has no integral. Collective.

    The infinite parts cancel, so the sum over those that meet converges. With ``of_points``, only a point
    support's share matters.
    """
    corners = singular.chosen(singular.exponents < 1)
    if not len(corners.points) or len(supports) < 2:
        return None
    indices, vertices = corners.at_corners(mesh), entities_of_cells(mesh, 0)[owned_cells(mesh)]
    meets = np.zeros((len(supports), len(corners.points)))
    for row, support in zip(meets, supports, strict=True):
        for bc in support.bcs:
            if bc.value is not None:
                row[indices[(indices >= 0) & vertices_of(mesh, bc.facets)[vertices]]] = 1
        if support.pins is not None:
            distances, nearest = corners.nearest(support.pins.x)
            row[nearest[distances <= 1e-6 * corners.radius]] = 1
    meets = mesh.comm.allreduce(meets) > 0
    has_pins = meets[[support.pins is not None for support in supports]].any(axis=0)
    shared = np.flatnonzero((meets.sum(axis=0) > 1) & (has_pins | (not of_points)))
    if not len(shared):
        return None
    worst = shared[corners.exponents[shared].argmin()]
    names = " and ".join(f"supports[{k}]" for k in np.flatnonzero(meets[:, worst]))
    others = f" The same holds at {len(shared) - 1} more." if len(shared) > 1 else ""
    return (
        f"The reactions of {names} have no limit: they grow without bound as the mesh is refined. "
        f"These supports meet at {corners.describe(int(worst))}, where in plate theory they carry "
        f"infinite and opposite forces.{others} Use their sum, which converges, or give them their real "
        "stiffness with ElasticSupport."
    )
