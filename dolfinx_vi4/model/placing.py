"""Placing a list of supports on a mesh."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Ints
from dolfinx_vi4.mesh.facets import boundary_facets
from dolfinx_vi4.model.edge_supports import SupportTerm, edge_term, is_rotational_only
from dolfinx_vi4.model.markers import select_facets
from dolfinx_vi4.model.point_supports import point_term
from dolfinx_vi4.model.supports import Clamped, EdgeSupport, PointSupport, SimplySupported, Support
from dolfinx_vi4.parallel.collective import anywhere, failing_together, warn


class PlacedSupport(NamedTuple):
    """An entry of ``supports``, the edges that its ``where`` names, and its term."""

    support: Support
    named: Ints | None
    term: SupportTerm


def place_supports(mesh: Mesh, supports: Support | Iterable[Support]) -> list[PlacedSupport]:
    """An edge goes to the last entry that names it; a rotational spring takes only its slope. Collective."""
    with failing_together(mesh.comm):
        entries = list(supports) if isinstance(supports, Iterable) else [supports]
        for entry in entries:
            if not isinstance(entry, EdgeSupport.__value__ | PointSupport):
                raise TypeError(
                    "supports must list Clamped(...), SimplySupported(...), Guided(...), Resting(...), "
                    f"ElasticSupport(...) and PointSupport(...), not {entry!r}."
                )
    owners = np.full((2, len(boundary_facets(mesh))), -1)
    named: dict[int, Ints] = {}
    for index, entry in enumerate(entries):
        if not isinstance(entry, PointSupport):
            named[index] = select_facets(f"supports[{index}]", entry.where, mesh, entry.interior)
            owners[int(is_rotational_only(entry)) :, named[index]] = index
    placed = []
    for index, entry in enumerate(entries):
        name = f"supports[{index}]"
        if isinstance(entry, PointSupport):
            placed.append(PlacedSupport(entry, None, point_term(entry, name, mesh)))
            continue
        facets, slope_facets = (np.flatnonzero(owner == index).astype(np.int32) for owner in owners)
        is_rigid = isinstance(entry, Clamped | SimplySupported)
        if not is_rigid and not anywhere(mesh.comm, owners == index):
            warn(f"{name} has no effect: later entries name all its edges, and so take them. List it last.")
        placed.append(PlacedSupport(entry, named[index], edge_term(entry, name, mesh, facets, slope_facets)))
    return placed
