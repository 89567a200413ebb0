"""How a plate is held."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Ints
from dolfinx_vi4.mesh.facets import boundary_facets
from dolfinx_vi4.model.fields import Datum, Field
from dolfinx_vi4.model.markers import Where, select_facets
from dolfinx_vi4.parallel.collective import anywhere, failing_together, require


@dataclass(frozen=True, eq=False)
class SimplySupported:
    """Edges with a given deflection, free to rotate. The plate stays in one piece across an inner line.

    Args:
        where: A marker function of x, or facet indices such as ``tags.find(3)``. ``None`` is the whole
            boundary.
        value: The deflection. It is evaluated on these edges alone.
    """

    where: Where = None
    value: Datum = 0


@dataclass(frozen=True, eq=False)
class Clamped:
    """Edges with a given deflection and slope.

    Args:
        where: A marker function of x, or facet indices such as ``tags.find(3)``. ``None`` is the whole
            boundary.
        value: The deflection. It is evaluated on these edges alone.
        slope: The derivative along the outward normal; a UFL expression may use the ``FacetNormal``.
            It must be zero on a line inside the plate, which has no outward side.
    """

    where: Where = None
    value: Datum = 0
    slope: Datum = 0


type Support = Clamped | SimplySupported


@dataclass(frozen=True, eq=False)
class BoundaryCondition:
    """A support, located on a mesh.

    Attributes:
        facets: Sorted local indices, ghosts included, on the boundary or inside the plate.
        value: The deflection.
        slope: The outward normal derivative, or ``None`` if the edges may rotate.
    """

    facets: Ints
    value: Field
    slope: Field | None

    def refresh(self) -> None:
        """Read the data again. Collective."""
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


def locate(mesh: Mesh, support: Support) -> BoundaryCondition:
    """Find one support's facets. Collective."""
    return locate_all(mesh, [support])[0]


def locate_all(mesh: Mesh, supports: Support | Iterable[Support]) -> list[BoundaryCondition]:
    """Find the supports' facets, each of which goes to the last entry that names it. Collective."""
    with failing_together(mesh.comm):
        entries = list(supports) if isinstance(supports, Iterable) else [supports]
        for entry in entries:
            if not isinstance(entry, Clamped | SimplySupported):
                raise TypeError(f"supports must list Clamped(...) and SimplySupported(...), not {entry!r}.")
    holder = np.full(len(boundary_facets(mesh)), -1)
    for index, entry in enumerate(entries):
        holder[select_facets(f"supports[{index}].where", entry.where, mesh)] = index
    bcs = []
    for index, entry in enumerate(entries):
        facets = np.flatnonzero(holder == index).astype(np.int32)
        value = Field(f"supports[{index}].value", entry.value, mesh, facets=facets)
        slope = None
        if isinstance(entry, Clamped):
            slope = Field(f"supports[{index}].slope", entry.slope, mesh, facets=facets)
        if anywhere(mesh.comm, len(facets)):
            bcs.append(BoundaryCondition(facets, value, slope))
    return bcs
