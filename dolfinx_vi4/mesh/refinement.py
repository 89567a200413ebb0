"""The relation between a mesh and a refinement of it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, Mesh
from numpy.typing import NDArray

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.mesh.cells import (
    edge_ends,
    entities_of_cells,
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
        corners: For each cell, its corners (corner, 2) in the parent's reference cell. They are binary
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
        parents = mesh.topology.index_map(2).local_to_global(cells)
        return cls(mesh, mesh, parents, np.broadcast_to(corners, (len(cells), *corners.shape)))

    @property
    def is_identity(self) -> bool:
        return self.mesh is self.parent

    @property
    def splits_quadrilaterals(self) -> bool:
        """Whether the parents are quadrilaterals and their children are triangles."""
        return self.parent.topology.cell_type == CellType.quadrilateral and self.corners.shape[1] == 3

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

    def facets(self, parent_facets: Ints) -> Ints:
        """The facets that lie on some of the parent's: sorted local indices, ghosts included."""
        return self.entities(1, parent_facets)

    def entities(self, dimension: int, parent_entities: Ints) -> Ints:
        """The vertices, facets or cells that are part of the parent's of the same dimension."""
        chosen, cells = entity_mask(self.parent, dimension, parent_entities), owned_cells(self.parent)
        if dimension == 2:
            return np.flatnonzero(self.inherit(chosen[cells])).astype(np.int32)
        chosen = chosen[entities_of_cells(self.parent, dimension)[cells]]
        if dimension == 0:
            inherited = self.inherit_at_corners(chosen) > 0
        else:
            start, end = reference_corners(self.parent)[edge_ends(self.parent).T]
            normals = (end - start)[:, ::-1] * [1, -1]
            on_line = self.corners @ normals.T == (start * normals).sum(axis=1)
            lies_on = on_line[:, edge_ends(self.mesh)].all(axis=2)  # cell, its edge, the parent's edge
            inherited = (lies_on & self.inherit(chosen)[:, None]).any(axis=2)
        found = entities_of_cells(self.mesh, dimension)[inherited]
        return np.flatnonzero(entity_mask(self.mesh, dimension, found)).astype(np.int32)

    @cached_property
    def _to_parents(self) -> tuple[Route, Ints]:
        return route_to_rows(self.mesh, len(owned_cells(self.parent)), self.parents)


def mapped(corners: Floats, points: Floats) -> Floats:
    """The images (cell, point, 2) of reference points in triangles or parallelograms with these corners."""
    return corners[:, :1] + points @ (corners[:, 1:3] - corners[:, :1])


def route_to_rows(mesh: Mesh, owned: int, wanted: Ints) -> tuple[Route, Ints]:
    """For a table of which each rank owns some rows in turn: the route to the owners of the ``wanted`` rows,
    and the local rows that are wanted from this rank. Collective.
    """
    ranges = np.cumsum([0, *mesh.comm.allgather(owned)])
    route = Route(mesh.comm, np.searchsorted(ranges, wanted, side="right") - 1)
    return route, route.send(wanted) - ranges[mesh.comm.rank]
