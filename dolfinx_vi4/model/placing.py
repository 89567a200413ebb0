"""Placing the lists of supports and loads on a mesh."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, get_args

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Mask
from dolfinx_vi4.data.curves import closed_if_polygon, is_point_list
from dolfinx_vi4.data.markers import NamedEdges, select_facets
from dolfinx_vi4.mesh.topology import boundary_facets
from dolfinx_vi4.model.loads import (
    BoundaryMoment,
    EdgeForce,
    LineLoad,
    Load,
    PatchLoad,
    PolygonLoad,
    PolylineLoad,
)
from dolfinx_vi4.model.support_terms import (
    ElasticEdges,
    OneSidedPoints,
    PointSprings,
    RestingEdges,
    RigidEdges,
    RigidPoints,
    SupportTerm,
    point_term,
)
from dolfinx_vi4.model.supports import (
    Clamped,
    ElasticSupport,
    PointSupport,
    Resting,
    SimplySupported,
    Support,
)
from dolfinx_vi4.model.term import BoundaryCondition, Term
from dolfinx_vi4.parallel.collective import anywhere, failing_together, require, warn

_POINT_REMEDY = "Use PointSupport or point_loads for points, and a mesh with edges along any inner line."
_LOAD_REMEDY = (
    "Give facet indices, such as those of dolfinx.mesh.locate_entities, or a polyline for a LineLoad."
)


class Supports:
    """The list ``supports`` on a mesh. Collective.

    An edge goes to the last entry that names it, but a rotational spring takes only its slope.

    Attributes:
        entries: The descriptions, with their edges named once and for all.
        terms: The term of each.
        resting, pins, one_sided, springs: The terms of these kinds.
    """

    def __init__(self, mesh: Mesh, supports: Support | Iterable[Support]) -> None:
        self.entries = _checked_entries(mesh, "supports", supports, get_args(Support.__value__))
        deflections, slopes = owners = np.full((2, len(boundary_facets(mesh))), -1, np.int32)
        for index, entry in enumerate(self.entries):
            if not isinstance(entry, PointSupport):
                require(
                    mesh.comm,
                    entry.in_plane in (None, "fixed", "free"),
                    f'supports[{index}].in_plane must be "fixed", "free" or None, not {entry.in_plane!r}.',
                )
                facets = select_facets(
                    f"supports[{index}].where", entry.where, mesh, entry.interior, for_points=_POINT_REMEDY
                )
                self.entries[index], slopes[facets] = replace(entry, where=NamedEdges(facets)), index
                if not is_rotational_only(entry):
                    deflections[facets] = index
        self.terms = [
            _support_term(entry, f"supports[{index}]", mesh, owners == index)
            for index, entry in enumerate(self.entries)
        ]
        self.bcs = [bc for term in self.terms for bc in term.bcs]
        self.resting = [term for term in self.terms if isinstance(term, RestingEdges)]
        self.pins = [term for term in self.terms if isinstance(term, RigidPoints)]
        self.one_sided = [term for term in self.terms if isinstance(term, OneSidedPoints)]
        self.springs: list[SupportTerm] = [
            term for term in self.terms if isinstance(term, ElasticEdges | PointSprings)
        ]
        self.springs += [term for term in self.one_sided if not term.is_rigid]

    def __iter__(self) -> Iterator[tuple[Support, SupportTerm]]:
        return zip(self.entries, self.terms, strict=True)


def is_rotational_only(entry: Support) -> bool:
    return isinstance(entry, ElasticSupport) and isinstance(entry.stiffness, Real) and not entry.stiffness


def _support_term(entry: Support, name: str, mesh: Mesh, decided: Mask) -> SupportTerm:
    """The rows of ``decided`` are the facets on which the entry decides the deflection, and the slope."""
    if isinstance(entry, PointSupport):
        return point_term(entry, name, mesh)
    facets, slope_facets = (np.flatnonzero(each).astype(np.int32) for each in decided)
    if not isinstance(entry, Clamped | SimplySupported) and not anywhere(mesh.comm, decided):
        warn(f"{name} has no effect: later entries name all its edges, and so take them. List it last.")
    if isinstance(entry, Resting):
        return RestingEdges(entry, name, mesh, facets)
    if isinstance(entry, ElasticSupport):
        return ElasticEdges(entry, name, mesh, facets, slope_facets)
    return RigidEdges(entry, name, mesh, facets, slope_facets)


class Loads:
    """The list ``loads`` on a mesh, for basis functions of some degree, with members like ``Supports``."""

    def __init__(
        self, mesh: Mesh, loads: Load | Iterable[Load], degree: int, bcs: Sequence[BoundaryCondition]
    ) -> None:
        self.entries = _checked_entries(mesh, "loads", loads, get_args(Load.__value__))
        self.terms: list[Term] = []
        for index, entry in enumerate(self.entries):
            name = f"loads[{index}]"
            if isinstance(entry, PatchLoad):
                self.terms.append(PolygonLoad(entry, name, mesh, degree))
            elif isinstance(entry, LineLoad) and anywhere(mesh.comm, is_point_list(entry.where)):
                self.entries[index] = entry = replace(entry, where=closed_if_polygon(mesh, entry.where))
                self.terms.append(PolylineLoad(entry, name, mesh, degree))
            else:
                facets = select_facets(
                    f"{name}.where", entry.where, mesh, remedy=_LOAD_REMEDY, for_points=_POINT_REMEDY
                )
                self.entries[index] = replace(entry, where=NamedEdges(facets))
                if isinstance(entry, LineLoad):
                    self.terms.append(EdgeForce(entry, name, mesh, facets, degree))
                else:
                    self.terms.append(BoundaryMoment(entry, name, mesh, facets, degree, bcs))

    def __iter__(self) -> Iterator[tuple[Load, Term]]:
        return zip(self.entries, self.terms, strict=True)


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
