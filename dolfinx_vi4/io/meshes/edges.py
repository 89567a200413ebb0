"""The edges of cells that are given as arrays."""

from dataclasses import dataclass

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.io.meshes.cell_kinds import TaggedCells
from dolfinx_vi4.mesh.location import point_text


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
    sided = np.sort((2 * keys + ((starts < ends) == anticlockwise[:, None])).ravel())
    if len(repeated := sided[1:][sided[1:] == sided[:-1]]):
        middle = points[list(divmod(repeated[0] // 2, len(points)))].mean(axis=0)
        raise ValueError(
            f"it is degenerate: cells overlap at the edge near {point_text(middle)}. Mesh it again, and "
            "remove any surface that covers another."
        )
    every_key = sided >> 1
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
