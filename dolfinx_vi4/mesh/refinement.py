"""The relation between a mesh and a refinement of it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.mesh.cells import (
    entities_of_cells,
    entity_corners,
    facet_corners,
    facet_normals,
    is_simplex,
    local_cells,
    owned_cells,
    reference_corners,
)
from dolfinx_vi4.mesh.topology import entity_mask
from dolfinx_vi4.parallel.collective import Route


@dataclass(frozen=True, eq=False)
class Refinement:
    """A mesh, each cell of which lies in one cell of a parent mesh. Every method is collective.

    The two meshes are partitioned independently, so a cell's parent may be on another rank.

    Attributes:
        parents: For each cell, ghosts included, the global index of its parent.
        corners: For each cell, its corners (corner, d) in the parent's reference cell. They are binary
            fractions, and so are exact.
        copies: The Functions of the parent mesh that have been transferred, with their copies.
    """

    parent: Mesh
    mesh: Mesh
    parents: Ints
    corners: Floats
    copies: dict[fem.Function, fem.Function] = field(default_factory=dict)

    @classmethod
    def identity(cls, mesh: Mesh) -> "Refinement":
        """The refinement that changes nothing."""
        cells, corners = local_cells(mesh), reference_corners(mesh)
        parents = mesh.topology.index_map(mesh.topology.dim).local_to_global(cells)
        return cls(mesh, mesh, parents, np.broadcast_to(corners, (len(cells), *corners.shape)))

    @property
    def is_identity(self) -> bool:
        return self.mesh is self.parent

    @property
    def splits_boxes(self) -> bool:
        """Whether the parents are quadrilaterals or hexahedra, and their children are simplices."""
        return is_simplex(self.mesh) and not is_simplex(self.parent)

    def then(self, finer: "Refinement") -> "Refinement":
        """This refinement followed by a refinement of its mesh."""
        owned = len(owned_cells(self.mesh))
        corners = mapped(finer.inherit(self.corners[:owned]), finer.corners)
        return Refinement(self.parent, finer.mesh, finer.inherit(self.parents[:owned]), corners)

    def inherit(self, values: NDArray[Any]) -> NDArray[Any]:
        """Given a row for each owned cell of the parent mesh, the parent's row for each local cell."""
        route, rows = self._to_parents
        return route.reply(values[rows])

    def inherit_at_corners(self, values: NDArray[Any]) -> NDArray[Any]:
        """Given values (owned cell, corner) on the parent mesh, the same on this one: zero at new corners."""
        same = (self.corners[:, :, None] == reference_corners(self.parent)).all(axis=3)
        return (same * self.inherit(values)[:, None]).sum(axis=2)

    def sum_over_children(self, values: Floats) -> Floats:
        """Given a number for each owned cell, their sum in each owned cell of the parent mesh."""
        route, rows = self._to_parents
        padded = np.concatenate([values, np.zeros(len(self.parents) - len(values))])
        return np.bincount(rows, route.send(padded), len(owned_cells(self.parent))).astype(float)

    def max_over_children(self, values: Floats) -> Floats:
        """The same for the greatest of numbers that are not negative."""
        route, rows = self._to_parents
        result = np.zeros(len(owned_cells(self.parent)))
        np.maximum.at(result, rows, route.send(np.append(values, np.zeros(len(self.parents) - len(values)))))
        return result

    def facets(self, parent_facets: Ints) -> Ints:
        """The facets that lie on some of the parent's: sorted local indices, ghosts included."""
        return self.entities(self.mesh.topology.dim - 1, parent_facets)

    def entities(self, dimension: int, parent_entities: Ints) -> Ints:
        """The vertices, edges, faces or cells that are part of the parent's of the same dimension."""
        chosen = entity_mask(self.parent, dimension, parent_entities)
        chosen = self.inherit(chosen[entities_of_cells(self.parent, dimension)[owned_cells(self.parent)]])
        cells = np.flatnonzero(chosen.any(axis=1))
        is_on = _on_entities(self.parent, dimension, self.corners[cells])
        lies_on = is_on[:, entity_corners(self.mesh, dimension)].all(axis=2)  # cell, its entity, the parent's
        found = entities_of_cells(self.mesh, dimension)[cells][(lies_on & chosen[cells, None]).any(axis=2)]
        return np.flatnonzero(entity_mask(self.mesh, dimension, found)).astype(np.int32)

    @cached_property
    def _to_parents(self) -> tuple[Route, Ints]:
        return route_to_rows(self.mesh, len(owned_cells(self.parent)), self.parents)


def _on_entities(mesh: Mesh, dimension: int, points: Floats) -> Mask:
    """Whether exact reference points (…, d) lie on each entity of the reference cell, which is the last axis.

    They do if they lie on all the facets that meet there.
    """
    corners, normals = reference_corners(mesh), np.sign(facet_normals(mesh))
    levels = (corners[facet_corners(mesh)[:, 0]] * normals).sum(axis=1)
    meet_at = (corners[entity_corners(mesh, dimension)] @ normals.T == levels).all(axis=1)
    return ~((points @ normals.T != levels) @ meet_at.T)


def mapped(corners: Floats, points: Floats) -> Floats:
    """The images (cell, point, d) of reference points in simplices or parallelepipeds with these corners."""
    _, count, d = corners.shape
    on_axes = np.arange(1, count) if count == d + 1 else 2 ** np.arange(d)
    return corners[:, :1] + points @ (corners[:, on_axes] - corners[:, :1])


def route_to_rows(mesh: Mesh, owned: int, wanted: Ints) -> tuple[Route, Ints]:
    """For a table of which each rank owns some rows in turn: the route to the owners of the ``wanted`` rows,
    and the local rows that are wanted from this rank. Collective.
    """
    ranges = np.cumsum([0, *mesh.comm.allgather(owned)])
    route = Route(mesh.comm, np.searchsorted(ranges, wanted, side="right") - 1)
    return route, route.send(wanted) - ranges[mesh.comm.rank]
