"""Placing the lists of supports and loads on a mesh, and moving their entries to a refined one."""

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple, get_args

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Ints
from dolfinx_vi4.mesh.facets import boundary_facets
from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.model.boundary_condition import BoundaryCondition
from dolfinx_vi4.model.edge_supports import SupportTerm, edge_term, is_rotational_only
from dolfinx_vi4.model.load_terms import BoundaryMoment, EdgeForce, PolygonLoad, PolylineLoad
from dolfinx_vi4.model.loads import EdgeMoment, Load, PatchLoad
from dolfinx_vi4.model.markers import select_facets
from dolfinx_vi4.model.point_supports import point_term
from dolfinx_vi4.model.refined_data import transferred
from dolfinx_vi4.model.supports import Clamped, PointSupport, SimplySupported, Support
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.parallel.collective import anywhere, failing_together, require, warn

_PLACES = ("where", "points", "polygon")
_LOAD_REMEDY = (
    "Give facet indices, such as those of dolfinx.mesh.locate_entities, or a polyline for a LineLoad."
)


class PlacedSupport(NamedTuple):
    """An entry of ``supports``, the edges that its ``where`` names, and its term."""

    support: Support
    named: Ints | None
    term: SupportTerm


class PlacedLoad(NamedTuple):
    """An entry of ``loads``, the edges that its ``where`` names, and its term."""

    load: Load
    named: Ints | None
    term: Term


def place_supports(mesh: Mesh, supports: Support | Iterable[Support]) -> list[PlacedSupport]:
    """An edge goes to the last entry that names it; a rotational spring takes only its slope. Collective."""
    entries = _checked_entries(mesh, "supports", supports, get_args(Support.__value__))
    owners = np.full((2, len(boundary_facets(mesh))), -1, np.int32)
    named: dict[int, Ints] = {}
    for index, entry in enumerate(entries):
        if not isinstance(entry, PointSupport):
            named[index] = select_facets(f"supports[{index}].where", entry.where, mesh, entry.interior)
            owners[int(is_rotational_only(entry)) :, named[index]] = index
    placed = []
    for index, entry in enumerate(entries):
        name = f"supports[{index}]"
        if isinstance(entry, PointSupport):
            placed.append(PlacedSupport(entry, None, point_term(entry, name, mesh)))
            continue
        facets, slope_facets = (np.flatnonzero(owner == index).astype(np.int32) for owner in owners)
        is_rigid = isinstance(entry, Clamped | SimplySupported)
        if not is_rigid and not anywhere(mesh.comm, len(facets) + len(slope_facets)):
            warn(f"{name} has no effect: later entries name all its edges, and so take them. List it last.")
        placed.append(PlacedSupport(entry, named[index], edge_term(entry, name, mesh, facets, slope_facets)))
    return placed


def place_loads(
    mesh: Mesh, loads: Load | Iterable[Load], degree: int, bcs: Sequence[BoundaryCondition]
) -> list[PlacedLoad]:
    """The terms of the loads, for basis functions of this degree. Collective."""
    placed = []
    for index, entry in enumerate(_checked_entries(mesh, "loads", loads, get_args(Load.__value__))):
        name, facets = f"loads[{index}]", None
        term: Term
        if isinstance(entry, PatchLoad):
            term = PolygonLoad(entry, name, mesh, degree)
        elif isinstance(entry, EdgeMoment):
            facets = select_facets(f"{name}.where", entry.where, mesh, remedy=_LOAD_REMEDY)
            term = BoundaryMoment(entry, name, mesh, facets, degree, bcs)
        elif anywhere(mesh.comm, _is_polyline(entry.where)):
            term = PolylineLoad(entry, name, mesh, degree)
        else:
            facets = select_facets(f"{name}.where", entry.where, mesh, remedy=_LOAD_REMEDY)
            term = EdgeForce(entry, name, mesh, facets, degree)
        placed.append(PlacedLoad(entry, facets, term))
    return placed


def refined_entry(entry: Any, named: Ints | None, refinement: Refinement) -> Any:
    """A support, load, foundation or material on a refined mesh. Collective.

    Edges are inherited from the ``named`` ones, since a marker's answer would change with the mesh.
    """
    data = [field.name for field in fields(entry) if field.name not in _PLACES]
    changes = {name: transferred(getattr(entry, name), refinement) for name in data}
    return replace(entry, **changes, **({} if named is None else {"where": refinement.facets(named)}))


def _checked_entries(mesh: Mesh, name: str, given: Any, kinds: tuple[type, ...]) -> list[Any]:
    with failing_together(mesh.comm):
        entries = [] if given is None else list(given) if isinstance(given, Iterable) else [given]
        for entry in entries:
            if not isinstance(entry, kinds):
                *some, last = (f"{kind.__name__}(...)" for kind in kinds)
                raise TypeError(f"{name} must list {', '.join(some)} and {last}, not {entry!r}.")
    order = [type(entry) for entry in entries]
    require(mesh.comm, order == mesh.comm.bcast(order), f"{name} must have the same entries on every rank.")
    return entries


def _is_polyline(where: Any) -> bool:
    is_list = isinstance(where, list | tuple) or (isinstance(where, np.ndarray) and where.ndim > 0)
    return is_list and len(where) > 0 and np.ndim(where[0]) > 0
