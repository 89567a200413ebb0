"""Tags from named sets of nodes and elements, as Abaqus, UNV and MED files have them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Ints
from dolfinx_vi4.io.meshes.cell_arrays import edge_keys
from dolfinx_vi4.io.meshes.mesh_file import ElementBlock, MeshFile, concatenated, nodes_of


class NamedSet(NamedTuple):
    """Members of the group ``name``, and the tag that it should have. Nodes are blocks of points."""

    name: str
    tag: int
    members: list[ElementBlock]


def with_named_sets(file: MeshFile, sets: list[NamedSet]) -> MeshFile:
    """The file with a group for each name. No two names share a tag within a dimension."""
    tags: dict[tuple[str, int], int] = {}
    taken: set[tuple[int, int]] = set()
    spare = max((each.tag for each in sets), default=0)
    tagged = []
    for name, wanted, members in sets + _edges_of_node_sets(file, sets):
        for block in (block for block in members if len(block.nodes)):
            key = name, block.dimension
            if key not in tags:
                tags[key] = (spare := spare + 1) if (block.dimension, wanted) in taken else wanted
                taken.add((block.dimension, tags[key]))
            tagged.append(replace(block, tags=np.full(len(block.nodes), tags[key])))
    groups = {}
    for name in dict.fromkeys(each.name for each in sets):
        # Curves come first, since supports are found by name.
        if dimensions := [dimension for dimension in (1, 2, 0) if (name, dimension) in tags]:
            groups[name] = dimensions[0], tags[name, dimensions[0]]
    return replace(file, blocks=file.blocks + tagged, groups=groups)


def elements_at(blocks: list[ElementBlock], rows: Ints) -> list[ElementBlock]:
    """The elements at these rows of all blocks together."""
    chosen, start = [], 0
    for block in blocks:
        if len(own := rows[(start <= rows) & (rows < start + len(block.nodes))]):
            chosen.append(ElementBlock(block.shape, block.nodes[own - start]))
        start += len(block.nodes)
    return chosen


def _edges_of_node_sets(file: MeshFile, sets: list[NamedSet]) -> list[NamedSet]:
    members: dict[str, list[ElementBlock]] = {}
    for each in sets:
        members.setdefault(each.name, []).extend(each.members)
    tags = {each.name: each.tag for each in sets if any(block.dimension == 0 for block in each.members)}
    if not tags:
        return []
    edges, found = _CellEdges(file), []
    for name, tag in tags.items():
        nodes = nodes_of([block for block in members[name] if block.dimension == 0])
        of_elements = nodes_of([block for block in members[name] if block.dimension > 0])
        # Abaqus/CAE writes an edge as its nodes and the cells beside it, and a face as its nodes and cells.
        if not (len(of_elements) and np.isin(of_elements, nodes).all()):
            found.append(NamedSet(name, tag, [ElementBlock("line", edges.along(nodes))]))
    return found


class _CellEdges:
    """The edges of all cells, for finding those that a set of nodes lies along."""

    def __init__(self, file: MeshFile) -> None:
        count = len(file.points)
        self._corners = [block.corners for block in file.blocks if block.dimension == 2]
        keys = concatenated(edge_keys(each, np.roll(each, -1, axis=1), count) for each in self._corners)
        distinct, self._edge_of_side, cell_counts = np.unique(keys, return_inverse=True, return_counts=True)
        self._ends, self._is_outer = np.column_stack(np.divmod(distinct, count)), cell_counts == 1
        self._on_boundary = np.isin(np.arange(count), self._ends[self._is_outer])

    def along(self, nodes: Ints) -> Ints:
        """The edges between the nodes, but for short cuts across corners. None if the nodes fill an area."""
        in_set = np.zeros_like(self._on_boundary)
        in_set[nodes] = True
        both = in_set[self._ends].all(axis=1)
        is_surrounded = np.zeros_like(in_set)
        is_surrounded[self._ends[both]] = True
        is_surrounded[self._ends[~both]] = False
        if (is_surrounded & ~self._on_boundary).any():
            return self._ends[:0]
        in_filled_cell = concatenated(
            np.repeat(in_set[corners].all(axis=1), corners.shape[1]) for corners in self._corners
        )
        is_short_cut = self._on_boundary[self._ends].all(axis=1)
        is_short_cut[self._edge_of_side[in_filled_cell > 0]] = True
        return self._ends[both & (self._is_outer | ~is_short_cut)]
