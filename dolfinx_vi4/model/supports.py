"""How a plate is held."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh, exterior_facet_indices, locate_entities

from dolfinx_vi4.linalg.arrays import Floats, Ints, Mask
from dolfinx_vi4.model.fields import Datum, Field

type Where = Callable[[Floats], Mask] | Ints | Sequence[int] | None


@dataclass(frozen=True, eq=False)
class SimplySupported:
    """Edges with a given deflection, free to rotate.

    Args:
        where: A marker function or facet indices. ``None`` is the whole boundary.
        value: The deflection.
    """

    where: Where = None
    value: Datum = 0


@dataclass(frozen=True, eq=False)
class Clamped:
    """Edges with a given deflection and slope.

    Args:
        where: A marker function or facet indices. ``None`` is the whole boundary.
        value: The deflection.
        slope: The derivative along the outward normal.
    """

    where: Where = None
    value: Datum = 0
    slope: Datum = 0


@dataclass(frozen=True, eq=False)
class Restraint:
    """A support, located on a mesh.

    Attributes:
        facets: Sorted local indices, ghosts included, on the boundary or inside the plate.
        value: The deflection.
        slope: The outward normal derivative, or ``None`` if the edges may rotate.
    """

    facets: Ints
    value: Field
    slope: Field | None


def locate(mesh: Mesh, support: Clamped | SimplySupported) -> Restraint:
    """Find a support's facets. Collective."""
    mesh.topology.create_connectivity(1, 2)
    if support.where is None:
        facets = exterior_facet_indices(mesh.topology)
    elif callable(support.where):
        facets = locate_entities(mesh, 1, support.where)
    else:
        facets = np.asarray(support.where, np.int32)
    chosen = la.vector(mesh.topology.index_map(1))
    chosen.array[facets] = 1
    chosen.scatter_reverse(la.InsertMode.add)
    chosen.scatter_forward()
    slope = Field("slope", support.slope, mesh) if isinstance(support, Clamped) else None
    return Restraint(
        np.flatnonzero(chosen.array).astype(np.int32), Field("value", support.value, mesh), slope
    )
