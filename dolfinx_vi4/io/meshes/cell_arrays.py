"""The cells of a file as arrays, brought to one kind, and their edges."""

from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx.io.gmsh import cell_perm_array
from dolfinx.mesh import CellType

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.io.meshes.mesh_file import SHAPES, ElementBlock
from dolfinx_vi4.mesh.location import point_text

_DEGREES = {3: 1, 6: 2, 10: 3, 4: 1, 8: 2, 9: 2, 16: 3}  # by the number of nodes in a cell
# The corners of the two triangles on each diagonal of the unit square.
_HALVES = np.array(
    [
        [[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]],
        [[(0, 0), (1, 0), (0, 1)], [(1, 0), (1, 1), (0, 1)]],
    ]
)


@dataclass(frozen=True, eq=False)
class TaggedCells:
    """Distinct cells of one kind.

    Attributes:
        shape: ``"triangle"`` or ``"quadrilateral"``.
        nodes: Those of each cell, in Gmsh's order.
        memberships: A row (cell, tag) for each group that a cell is in.
    """

    shape: str
    nodes: Ints
    memberships: Ints

    @property
    def degree(self) -> int:
        return _DEGREES[self.nodes.shape[1]]

    @property
    def corners(self) -> Ints:
        return self.nodes[:, : SHAPES[self.shape][1]]

    def in_dolfinx_order(self) -> Ints:
        return self.nodes.take(cell_perm_array(CellType[self.shape], self.nodes.shape[1]), axis=1)


def coordinate_element(shape: str, degree: int) -> Any:
    # Below degree 3 all variants coincide, and the default one shares compiled forms with other meshes.
    variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
    return basix.ufl.element("Lagrange", shape, degree, variant, shape=(2,))


def of_one_kind(points: Floats, blocks: list[ElementBlock]) -> tuple[Floats, TaggedCells]:
    """The cells of the blocks, with quadrilaterals split if there are triangles too. Points may be added."""
    blocks = [part for block in blocks for part in _without_collapsed_edges(block)]
    kinds = sorted({(block.shape, block.nodes.shape[1]) for block in blocks})
    if len({_DEGREES[size] for _, size in kinds}) > 1:
        raise ValueError(
            f"it has mixed cells of different orders, {' and '.join(f'{n}-node {s}s' for s, n in kinds)}. "
            "Mesh it again with one order."
        )
    common_shape = kinds[-1][0]  # triangles, if there are any
    nodes: list[Ints] = []
    memberships = []
    for shape, size in kinds:
        cells = _distinct([block for block in blocks if (block.shape, block.nodes.shape[1]) == (shape, size)])
        if size == 8:
            points, cells = _with_centres(points, cells)
        if shape != common_shape:
            cells = _split(points, cells)
        memberships.append(cells.memberships + np.array([sum(map(len, nodes)), 0]))
        nodes.append(cells.nodes)
    return points, TaggedCells(common_shape, np.vstack(nodes), np.vstack(memberships))


def set_keys(rows: Ints) -> Ints:
    """A number for each row, which is the same for rows that have the same entries in any order."""
    columns, base = np.sort(rows).T.astype(np.int64), int(rows.max(initial=0)) + 1
    keys = columns[0]
    for column in columns[1:]:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def _without_collapsed_edges(block: ElementBlock) -> list[ElementBlock]:
    """Some programs write a triangle as a quadrilateral that repeats a node."""
    if block.nodes.shape[1] != 4:
        return [block]
    is_new = block.nodes != np.roll(block.nodes, 1, axis=1)
    collapsed = is_new.sum(axis=1) == 3
    triangles = block.nodes[collapsed][is_new[collapsed]].reshape(-1, 3)
    parts = [("triangle", triangles, collapsed), ("quadrilateral", block.nodes[~collapsed], ~collapsed)]
    return [
        ElementBlock(shape, nodes, None if block.tags is None else block.tags[rows])
        for shape, nodes, rows in parts
        if len(nodes)
    ]


def _distinct(blocks: list[ElementBlock]) -> TaggedCells:
    """Each cell once, in the order of the file."""
    shape, nodes = blocks[0].shape, np.concatenate([block.nodes for block in blocks])
    keys = set_keys(nodes[:, : SHAPES[shape][1]])
    cell_of_row = np.arange(len(nodes))
    if not np.diff(np.sort(keys)).all():
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        is_first = np.zeros(len(nodes), bool)
        is_first[first] = True
        nodes, cell_of_row = nodes[is_first], (np.cumsum(is_first) - 1)[first[inverse]]
    rows = np.split(cell_of_row, np.cumsum([len(block.nodes) for block in blocks]))
    memberships = [
        np.column_stack([cells, block.tags])
        for block, cells in zip(blocks, rows, strict=False)
        if block.tags is not None
    ]
    return TaggedCells(shape, nodes, np.vstack([np.empty((0, 2), np.int64), *memberships]))


def _with_centres(points: Floats, cells: TaggedCells) -> tuple[Floats, TaggedCells]:
    """Nine-node quadrilaterals with the same geometry as the given eight-node ones."""
    centres = points[cells.nodes[:, 4:]].sum(axis=1) / 2 - points[cells.nodes[:, :4]].sum(axis=1) / 4
    nodes = np.column_stack([cells.nodes, len(points) + np.arange(len(centres))])
    return np.vstack([points, centres]), TaggedCells(cells.shape, nodes, cells.memberships)


def _split(points: Floats, cells: TaggedCells) -> TaggedCells:
    """Two triangles of the same order for each quadrilateral, made of its own nodes."""
    square, triangle = (_reference_nodes(shape, cells.degree) for shape in ("quadrilateral", "triangle"))
    wanted = _HALVES[:, :, :1] + triangle @ (_HALVES[:, :, 1:] - _HALVES[:, :, :1])
    halves = np.abs(wanted[..., None, :] - square).sum(axis=-1).argmin(axis=-1)  # diagonal, half, node

    # Take the diagonal whose worse triangle has the better shape. One outside the cell scores below zero.
    corners = points[cells.nodes[:, halves[..., :3]]]
    sides = np.roll(corners, -1, axis=3) - corners
    areas = sides[..., 0, 0] * sides[..., 1, 1] - sides[..., 0, 1] * sides[..., 1, 0]
    areas *= np.sign(areas.sum(axis=2, keepdims=True))
    quality = (areas / (sides**2).sum(axis=(3, 4)).clip(min=np.finfo(float).tiny)).min(axis=2)
    diagonal = (quality[:, 1] > quality[:, 0] + 1e-9).astype(int)

    nodes = np.take_along_axis(cells.nodes[:, None], halves[diagonal], axis=2).reshape(-1, len(triangle))
    memberships = [cells.memberships * np.array([2, 1]) + np.array([half, 0]) for half in range(2)]
    return TaggedCells("triangle", nodes, np.vstack(memberships))


def _reference_nodes(shape: str, degree: int) -> Floats:
    """The nodes of the reference cell, in Gmsh's order."""
    nodes = coordinate_element(shape, degree).basix_element.points
    return nodes[np.argsort(cell_perm_array(CellType[shape], len(nodes)))]


@dataclass(frozen=True, eq=False)
class BoundaryEdges:
    """The edges that have a cell on one side only.

    Attributes:
        nodes: Those along each edge, from end to end, with the cell on the left.
        centres: The centre of that cell.
        heights: Its least width.
    """

    nodes: Ints
    centres: Floats
    heights: Floats


def edge_keys(first: Ints, second: Ints, point_count: int) -> Ints:
    """A number for each edge, whichever way it runs."""
    return np.minimum(first, second).astype(np.int64) * point_count + np.maximum(first, second)


def is_among(keys: Ints, sorted_keys: Ints) -> Mask:
    return sorted_keys.take(np.searchsorted(sorted_keys, keys), mode="clip") == keys


def find_edges(points: Floats, cells: TaggedCells, anticlockwise: Mask) -> tuple[Ints, BoundaryEdges]:
    """The sorted keys of all edges, and the boundary. An edge may have one cell on each of its sides."""
    starts, ends = np.ascontiguousarray(cells.corners), np.roll(cells.corners, -1, axis=1)
    keys = edge_keys(starts, ends, len(points))
    cell_is_left = (starts < ends) == anticlockwise[:, None]  # looking from the lower node to the higher
    sided = np.sort((2 * keys + cell_is_left).ravel())
    if len(repeated := sided[1:][sided[1:] == sided[:-1]]):
        middle = points[list(divmod(repeated[0] // 2, len(points)))].mean(axis=0)
        raise ValueError(
            f"it is degenerate: cells overlap at the edge near {point_text(middle)}. Mesh it again, and "
            "remove any surface that covers another."
        )
    every_key = sided // 2
    differs = np.concatenate([[True], every_key[1:] != every_key[:-1], [True]])
    outer = every_key[differs[1:] & differs[:-1]]

    on_boundary = np.zeros(len(points), bool)
    on_boundary[np.concatenate(np.divmod(outer, len(points)))] = True
    cell, side = np.nonzero(on_boundary[starts] & on_boundary[ends])
    is_outer = is_among(keys[cell, side], outer)
    cell, side = cell[is_outer], side[is_outer]
    inner = starts.shape[1] + side[:, None] * (cells.degree - 1) + np.arange(cells.degree - 1)
    nodes = np.column_stack([starts[cell, side], cells.nodes[cell[:, None], inner], ends[cell, side]])
    nodes = np.where(anticlockwise[cell, None], nodes, nodes[:, ::-1])

    corners = points[starts[cell]]
    sides = np.roll(corners, -1, axis=1) - corners
    areas = np.abs(cross(sides, np.roll(sides, -1, axis=1))).min(axis=1)
    return every_key, BoundaryEdges(nodes, corners.mean(axis=1), areas / np.hypot(*sides.T).max(axis=0))


def cross(first: Floats, second: Floats) -> Floats:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
