"""Tags from the element sets, node sets and surfaces of an Abaqus input file.

meshio's sets are not used: it puts some in the wrong block, and keeps one of several cards of a name.
"""

import numpy as np

from dolfinx_vi4.arrays import Ints, Mask
from dolfinx_vi4.io.meshes.abaqus_cards import Card
from dolfinx_vi4.io.meshes.edges import edge_keys
from dolfinx_vi4.io.meshes.mesh_file import ElementBlock
from dolfinx_vi4.io.meshes.text import parse_numbers, whole


class _NamedSets:
    """Sets of nodes or of elements, as rows of the list of them. Names are in upper case."""

    def __init__(self, numbers: Ints) -> None:
        self.members: dict[str, Ints] = {}
        self._order = np.argsort(numbers)
        self._numbers = numbers[self._order]

    def add(self, name: str, rows: Ints) -> None:
        self.members[name] = np.union1d(self.members.get(name, rows), rows)

    def numbered(self, numbers: Ints) -> Ints:
        """The rows of those of the numbers that exist."""
        if not len(self._numbers):
            return self._order
        places = np.searchsorted(self._numbers, numbers).clip(max=len(self._numbers) - 1)
        return self._order[places[self._numbers[places] == numbers]]

    def listed(self, fields: list[str]) -> Ints:
        """The rows of numbers and of earlier sets, either of which may follow the name of an instance."""
        names = [field.upper() for field in fields if field and not field.isdecimal()]
        names = [name if name in self.members else name.rpartition(".")[2] for name in names]
        if unknown := [name for name in names if name not in self.members and not name.isdecimal()]:
            raise ValueError(f"it refers to the set {unknown[0]!r}, which it does not define. It is damaged.")
        numbers = whole(parse_numbers(" ".join(word for word in fields + names if word.isdecimal())))
        return np.concatenate(
            [self.numbered(numbers), *(self.members[n] for n in names if not n.isdecimal())]
        )

    def of_card(self, card: Card) -> Ints:
        if "GENERATE" not in card.parameters:
            return self.listed([field for row in card.rows() for field in row])
        chosen = np.zeros(len(self._numbers), bool)
        for row in card.rows():
            first, last, step = [*whole(parse_numbers(" ".join(row))).tolist(), 1, 0, 0][:3]
            if len(row) not in (2, 3) or step < 1:
                raise ValueError(f"a generated set has the range {', '.join(row)}. It is damaged.")
            chosen |= (
                (first <= self._numbers) & (self._numbers <= last) & ((self._numbers - first) % step == 0)
            )
        return self._order[chosen]


class _CellEdges:
    """The edges of all cells, for finding those that a node set lies along."""

    def __init__(self, blocks: list[ElementBlock], point_count: int) -> None:
        self._corners = [block.corners for block in blocks if block.dimension == 2]
        keys = [edge_keys(each, np.roll(each, -1, axis=1), point_count).ravel() for each in self._corners]
        distinct, self._edge_of_side, counts = np.unique(
            np.concatenate([np.empty(0, int), *keys]), return_inverse=True, return_counts=True
        )
        self._ends, self._is_outer = np.column_stack(np.divmod(distinct, point_count)), counts == 1
        self._on_boundary = np.isin(np.arange(point_count), self._ends[self._is_outer])

    def along(self, in_set: Mask) -> Ints:
        """The edges between nodes of the set, but for short cuts across corners. None if it fills an area."""
        both = in_set[self._ends].all(axis=1)
        is_surrounded = np.zeros_like(in_set)
        is_surrounded[self._ends[both]] = True
        is_surrounded[self._ends[~both]] = False
        if (is_surrounded & ~self._on_boundary).any():
            return self._ends[:0]
        filled = [np.repeat(in_set[corners].all(axis=1), corners.shape[1]) for corners in self._corners]
        is_short_cut = self._on_boundary[self._ends].all(axis=1)
        is_short_cut[self._edge_of_side[np.concatenate([np.empty(0, bool), *filled])]] = True
        return self._ends[both & (self._is_outer | ~is_short_cut)]


def tags_of_sets(
    cards: list[Card],
    numbers: dict[Card, Ints],
    node_numbers: Ints,
    element_numbers: Ints,
    blocks: list[ElementBlock],
) -> tuple[list[ElementBlock], dict[str, tuple[int, int]]]:
    """The tagged elements and the named groups. Names are numbered from 1, in the order of the file.

    Args:
        cards: Those of the mesh.
        numbers: The numbers of the nodes or elements that each card defines.
        node_numbers: Those of all points.
        element_numbers: Those of the elements of all blocks.
        blocks: The elements.
    """
    nodes, elements = _NamedSets(node_numbers), _NamedSets(element_numbers)
    spellings: dict[str, str] = {}
    members: dict[str, list[ElementBlock]] = {}
    for card in cards:
        for parameter, owner, sets in [("NSET", "NODE", nodes), ("ELSET", "ELEMENT", elements)]:
            name = card.parameters.get(parameter)
            # meshio writes its own bookkeeping as if it were a set.
            if card.keyword in (parameter, owner) and name and name != "gmsh:bounding_entities":
                spellings.setdefault(name.upper(), name)
                if card.keyword == owner:
                    rows = sets.numbered(numbers.get(card, np.empty(0, int)))
                elif sets is nodes and "ELSET" in card.parameters:
                    rows = _nodes_of(_chosen(blocks, elements.listed([card.parameters["ELSET"]])))
                else:
                    rows = sets.of_card(card)
                sets.add(name.upper(), rows)
    for name, rows in elements.members.items():
        members[name] = _chosen(blocks, rows)
    for card in cards:
        if card.keyword == "SURFACE" and card.parameters.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            name = card.parameters.get("NAME", "")
            spellings.setdefault(name.upper(), name)
            members.setdefault(name.upper(), []).extend(_faces(card, elements, blocks))
    edges = _CellEdges(blocks, len(node_numbers)) if nodes.members else None
    for name, rows in nodes.members.items():
        listed = members.setdefault(name, [])
        # Abaqus/CAE writes an edge as its nodes and the cells beside it, and a face as its nodes and cells.
        if edges and not (listed and np.isin(_nodes_of(listed), rows).all()):
            listed.append(ElementBlock("line", edges.along(np.isin(np.arange(len(node_numbers)), rows))))
        listed.append(ElementBlock("point", rows[:, None]))

    tagged, groups = [], {}
    for tag, (name, spelling) in enumerate(spellings.items(), 1):
        listed = [block for block in members[name] if len(block.nodes)]
        tagged += [ElementBlock(block.shape, block.nodes, np.full(len(block.nodes), tag)) for block in listed]
        if dimensions := {block.dimension for block in listed}:
            groups[spelling] = 1 if 1 in dimensions else max(dimensions), tag
    return tagged, groups


def _chosen(blocks: list[ElementBlock], rows: Ints) -> list[ElementBlock]:
    """The elements at these rows of all blocks together."""
    chosen, start = [], 0
    for block in blocks:
        if len(own := rows[(start <= rows) & (rows < start + len(block.nodes))]):
            chosen.append(ElementBlock(block.shape, block.nodes[own - start]))
        start += len(block.nodes)
    return chosen


def _nodes_of(blocks: list[ElementBlock]) -> Ints:
    return np.unique(np.concatenate([np.empty(0, int), *(block.nodes.ravel() for block in blocks)]))


def _faces(card: Card, elements: _NamedSets, blocks: list[ElementBlock]) -> list[ElementBlock]:
    """A surface lists elements with a face each: Sn or En is their n-th edge, and any other the cell."""
    by_face: dict[str, list[str]] = {}
    for listed, face, *_ in ([*row, ""] for row in card.rows()):
        by_face.setdefault(face.upper(), []).append(listed)
    faces = []
    for face, fields in by_face.items():
        for block in _chosen(blocks, elements.listed(fields)):
            if block.dimension == 2 and face[1:] in ("1", "2", "3", "4"):
                block = ElementBlock("line", np.roll(block.corners, 1 - int(face[1]), axis=1)[:, :2])
            faces.append(block)
    return faces
