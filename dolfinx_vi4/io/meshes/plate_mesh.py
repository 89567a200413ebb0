"""The checked plane mesh and the tags that the elements of a file describe."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_vi4.arrays import EPSILON, Floats, Ints
from dolfinx_vi4.io.meshes.cell_arrays import (
    BoundaryEdges,
    TaggedCells,
    coordinate_element,
    cross,
    edge_keys,
    find_edges,
    is_among,
    of_one_kind,
)
from dolfinx_vi4.io.meshes.mesh_file import MeshFile, concatenated
from dolfinx_vi4.io.meshes.seams import FUSE, Seams, find_seams
from dolfinx_vi4.mesh.checks import cell_orientations
from dolfinx_vi4.mesh.location import point_text

# Of the plate's width. Nastran's short fields and single precision keep only six or seven digits.
_FLATNESS = 1e-5


@dataclass(frozen=True, eq=False)
class PlateMesh:
    """A plane mesh with no unused point and no repeated cell.

    Attributes:
        shape: ``"triangle"`` or ``"quadrilateral"``.
        degree: That of the geometry.
        points: Two coordinates each.
        cells: The nodes of each cell, in DOLFINx's order.
        memberships: By dimension, a row (key, tag) for each group that an entity is in. The key of a vertex
            or a cell is its row, and that of an edge comes from ``edge_keys``.
        groups: The dimension and the tag of each named group.
        warnings: As in ``MeshFile``.
    """

    shape: str
    degree: int
    points: Floats
    cells: Ints
    memberships: dict[int, Ints]
    groups: dict[str, tuple[int, int]]
    warnings: list[str]

    def emptied(self) -> "PlateMesh":
        """The same kinds of cell and tag, with no data: what the ranks that do not read contribute."""
        memberships = {dimension: rows[:0] for dimension, rows in self.memberships.items()}
        return replace(self, points=self.points[:0], cells=self.cells[:0], memberships=memberships)


def plate_mesh(file: MeshFile, merge: bool) -> PlateMesh:
    """The plate in a file. A ``ValueError`` completes the sentence "Cannot read the file: …"."""
    blocks = [block for block in file.blocks if block.dimension == 2 and len(block.nodes)]
    if not blocks:
        raise ValueError(
            "it holds no triangles or quadrilaterals. It may be truncated. If it is a file of tags, pass it "
            "as read_mesh(mesh_path, tags=path). Gmsh saves only physical groups once a model has any, so "
            "add a Physical Surface; and mesh in two dimensions (gmsh -2)."
        )
    if not len(file.points):
        raise ValueError("it holds no points. If it is a file of tags, pass it as tags=path.")
    rows = _rows_of_used(len(file.points), [block.nodes for block in blocks])
    points, warnings = _in_plane(file.points[rows >= 0])
    points, cells = of_one_kind(points, [replace(block, nodes=rows[block.nodes]) for block in blocks])
    edges, boundary = _checked_edges(points, cells)
    seams = find_seams(points, boundary)
    representatives = seams.representatives if merge else np.arange(len(points))
    warnings += _seam_warnings(points, seams, merge)
    if file.is_deck:
        warnings += _lost_cell_warnings(points, boundary)

    # Merging leaves nodes unused, and so may a cell that is listed twice.
    kept = _rows_of_used(len(points), [representatives[cells.nodes]])
    if (kept < 0).any():
        points, new_rows = points[kept >= 0], kept[representatives]
        cells, rows = replace(cells, nodes=new_rows[cells.nodes]), np.where(rows < 0, -1, new_rows[rows])
        edges, _ = _checked_edges(points, cells)

    lines, line_warnings = _tagged_edges(file, rows, points, edges)
    memberships = {0: _tagged_vertices(file, rows, cells), 1: lines, 2: cells.memberships}
    for listed in memberships.values():
        if (largest := np.abs(listed[:, 1]).max(initial=0)) >= 2**31:
            raise ValueError(
                f"it has the tag {largest}, and tags must be below 2³¹. Number its groups again."
            )
    return PlateMesh(
        cells.shape,
        cells.degree,
        points,
        cells.in_dolfinx_order(),
        {dimension: listed for dimension, listed in memberships.items() if len(listed)},
        file.groups,
        file.warnings + warnings + line_warnings,
    )


def _rows_of_used(point_count: int, node_lists: list[Ints]) -> Ints:
    """For each point, its row among those that are used, or −1."""
    is_used = np.zeros(point_count, bool)
    for nodes in node_lists:
        is_used[nodes] = True
    return np.where(is_used, np.cumsum(is_used) - 1, -1)


def _checked_edges(points: Floats, cells: TaggedCells) -> tuple[Ints, BoundaryEdges]:
    element = coordinate_element(cells.shape, cells.degree).basix_element
    orientations = cell_orientations(element, points, cells.in_dolfinx_order())
    if len(degenerate := np.flatnonzero(orientations == 0)):
        raise ValueError(
            f"it has degenerate cells ({len(degenerate)} of {len(orientations)}), the first near "
            f"{point_text(points[cells.nodes[degenerate[0]]].mean(axis=0))}: they have no area, are not "
            "convex or fold over. Mesh it again, more finely there if the cells are curved."
        )
    return find_edges(points, cells, orientations > 0)


def _seam_warnings(points: Floats, seams: Seams, merge: bool) -> list[str]:
    effect = "so the plate is cut there, and carries no force across the cut"
    if len(seams.hanging):
        found = (
            f"surfaces touch but their nodes do not match: {len(seams.hanging)} hanging nodes lie on edges "
            f"of other cells, the first at {point_text(seams.hanging[0])}"
        )
        if merge:
            raise ValueError(f"{found}. merge=True joins only nodes that coincide. {FUSE}")
        return [f"{found}, {effect}. Unless that is meant as a slit, join them; merge=True cannot. {FUSE}"]
    repeated = points[seams.representatives != np.arange(len(points))]
    if merge or not len(repeated):
        return []
    return [
        f"surfaces touch but are not joined: {len(repeated)} nodes coincide with others, the first at "
        f"{point_text(repeated[0])}, {effect}. Unless that is meant as a slit, pass merge=True to read_mesh."
    ]


def _lost_cell_warnings(points: Floats, boundary: BoundaryEdges) -> list[str]:
    """A hole of three edges is hardly ever meant. The boundary of a hole runs clockwise."""
    first, second = boundary.nodes[:, 0], boundary.nodes[:, -1]
    following = np.full(len(points), -1)
    following[first] = second
    third = following[second]
    a, b, c = points[first], points[second], points[third]
    is_hole = (following[third] == first) & (cross(b - a, c - a) < 0)
    if not is_hole.any():
        return []
    centre = point_text((a + b + c)[is_hole][0] / 3)
    return [f"there is a hole of one triangle at {centre}. Unless that is meant, an element is lost."]


def _tagged(file: MeshFile, dimension: int) -> tuple[Ints, Ints]:
    """The corners and the tags of the file's points (0) or lines (1) that are in groups."""
    blocks = [block for block in file.blocks if block.dimension == dimension and block.tags is not None]
    corners = concatenated(block.corners for block in blocks).reshape(-1, dimension + 1)
    return corners, concatenated(block.tags for block in blocks if block.tags is not None)


def _tagged_vertices(file: MeshFile, rows: Ints, cells: TaggedCells) -> Ints:
    """Points that are no vertices, such as the centre of a hole, are left out."""
    corners, tags = _tagged(file, 0)
    listed = np.column_stack([rows[corners[:, 0]], tags])
    return listed[np.isin(listed[:, 0], cells.corners)] if len(listed) else listed


def _tagged_edges(file: MeshFile, rows: Ints, points: Floats, edges: Ints) -> tuple[Ints, list[str]]:
    corners, tags = _tagged(file, 1)
    keys = edge_keys(rows[corners[:, 0]], rows[corners[:, 1]], len(points))
    is_edge = is_among(keys, edges)
    listed = np.column_stack([keys, tags])[is_edge]
    if is_edge.all():
        return listed, []
    loose = np.flatnonzero(~is_edge)[0]
    middle = ", ".join(f"{coordinate:g}" for coordinate in file.points[corners[loose]].mean(axis=0))
    found = f"a line with tag {tags[loose]}, near ({middle}), is not an edge of any cell"
    if file.is_deck:
        return listed, [f"{found}. All such lines were left out: beams are no part of a plate's mesh."]
    raise ValueError(
        f"{found}. In Gmsh, embed it (Curve{{...}} In Surface{{...}}) or take it out of its group."
    )


def _in_plane(points: Floats) -> tuple[Floats, list[str]]:
    """The points in the xy-plane, with distances kept, and a warning if the axes are not the file's."""
    if not np.isfinite(points).all():
        point = points[~np.isfinite(points).all(axis=1)][0]
        raise ValueError(f"a node has the coordinates {tuple(point.tolist())}, which are not finite.")
    if np.abs(points).max() > 1e100:
        raise ValueError(f"a node has the coordinate {np.abs(points).max():g}. It is damaged.")
    if points.shape[1] == 2:
        return points, []
    extents = np.array([np.ptp(coordinate) for coordinate in points.T])
    tolerance = _FLATNESS * extents.max() + 16 * EPSILON * np.abs(points).max()
    # The second test is for a strip so narrow that it is within the tolerance of several planes.
    if extents[2] <= tolerance and extents[2] <= extents.min() + tolerance / 100:
        return np.ascontiguousarray(points[:, :2]), []
    if extents.min() <= tolerance:
        axes = np.delete(np.eye(3), extents.argmin(), axis=0)
    else:
        axes = _fitted_axes(points, tolerance)
    x, y = map(_formula, axes)
    return points @ axes.T, [
        "the plate is not parallel to the xy-plane, so it was laid there. In terms of the file's X, Y and Z, "
        f"the mesh has x = {x} and y = {y}. Give loads, obstacles and markers in x and y."
    ]


def _fitted_axes(points: Floats, tolerance: float) -> Floats:
    """Orthonormal axes of the least-squares plane, as close as possible to two of the file's."""
    centred = points - points.mean(axis=0)
    normal = np.linalg.svd(centred, full_matrices=False)[2][-1]
    thickness = np.ptp(centred @ normal)
    if thickness > tolerance:
        raise ValueError(
            f"it is not planar: its nodes span {thickness:.3g} across the plane that fits them best. "
            "Shells are not supported: mesh one flat face."
        )
    # Ties go to z, so that a plate at 45° keeps x and y as far as it can.
    nearest = 2 - int(np.abs(normal[::-1]).round(6).argmax())
    axes = np.delete(np.eye(3) - np.outer(normal, normal), nearest, axis=0)
    axes[0] /= np.linalg.norm(axes[0])
    axes[1] -= (axes[1] @ axes[0]) * axes[0]
    axes[1] /= np.linalg.norm(axes[1])
    return axes


def _formula(axis: Floats) -> str:
    terms = [
        name if weight == 1 else f"{weight:.9g} {name}"
        for weight, name in zip(axis.round(9), "XYZ", strict=True)
        if weight
    ]
    return " + ".join(terms).replace("+ -", "- ")
