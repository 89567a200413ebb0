"""From the elements of a file to a checked plane mesh and its tags."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.io.gmsh import cell_perm_array
from dolfinx.mesh import CellType

from dolfinx_vi4.arrays import EPSILON, Floats, Ints, Mask
from dolfinx_vi4.io.mesh_file import SHAPES, Block, MeshFile

_DEGREES = {3: 1, 6: 2, 10: 3, 4: 1, 9: 2, 16: 3}  # by the number of nodes in a cell
_FLATNESS = 1e-7  # of the plate's width: the default tolerance of Gmsh's geometry kernels
_THINNEST_CELL = 1e-12  # its Jacobian determinant, over its width squared


@dataclass(frozen=True, eq=False)
class PlateMesh:
    """A plane mesh with no unused point and no repeated cell.

    Attributes:
        shape: ``"triangle"`` or ``"quadrilateral"``.
        degree: That of the geometry.
        points: Two coordinates each.
        cells: The nodes of each cell, in DOLFINx's order.
        tagged: By dimension, the vertices of tagged entities and their tags, with a row for each membership.
    """

    shape: str
    degree: int
    points: Floats
    cells: Ints
    tagged: dict[int, tuple[Ints, Ints]]


def plate_mesh(file: MeshFile) -> PlateMesh:
    """The plate in a file. A ``ValueError`` completes the sentence "Cannot read the file: …"."""
    blocks = [block for block in file.blocks if len(block.nodes)]
    shape, cells = _cells([block for block in blocks if block.dimension == 2])
    used = np.unique(cells)
    renumbered = np.full(len(file.points), -1)
    renumbered[used] = np.arange(len(used))
    points, cells = _in_plane(file.points[used]), renumbered[cells]
    if cells.shape[1] == 8:
        points, cells = _with_centres(points, cells)
    degree = _DEGREES[cells.shape[1]]
    ordered = _in_dolfinx_order(shape, cells)
    corners = cells[:, : SHAPES[shape][1]]
    edges = _edges(points, corners, _counterclockwise(shape, degree, points[ordered]))

    tagged = {}
    for dimension in range(3):
        listed = [(b.corners, b.tags) for b in blocks if b.dimension == dimension and b.tags is not None]
        if listed:
            in_file, tags = map(np.concatenate, zip(*listed, strict=True))
            vertices = renumbered[in_file]
            if dimension == 0:  # such as the centre of a hole, which is no part of the mesh
                on_plate = np.isin(vertices[:, 0], corners)
                vertices, tags = vertices[on_plate], tags[on_plate]
            elif dimension == 1:
                _check_lines(_edge_keys(np.sort(vertices), len(points)), edges, file.points[in_file], tags)
            else:
                vertices = _in_dolfinx_order(shape, vertices)
            if len(tags):
                tagged[dimension] = vertices, tags
    return PlateMesh(shape, degree, points, ordered, tagged)


def _cells(blocks: list[Block]) -> tuple[str, Ints]:
    kinds = sorted({(block.shape, block.nodes.shape[1]) for block in blocks})
    if not kinds:
        raise ValueError(
            "it holds no triangles or quadrilaterals. Once a model has physical groups Gmsh saves nothing "
            "else, so add a Physical Surface; and mesh in two dimensions (gmsh -2)."
        )
    if len(kinds) > 1:
        raise ValueError(
            f"it has mixed cells, {' and '.join(f'{size}-node {shape}s' for shape, size in kinds)}, but a "
            "mesh must have one kind. In Gmsh, remove Recombine for triangles alone, or set "
            "Mesh.SubdivisionAlgorithm = 1 for quadrilaterals alone."
        )
    cells = np.concatenate([block.nodes for block in blocks])
    first = np.unique(np.sort(cells[:, : SHAPES[kinds[0][0]][1]]), axis=0, return_index=True)[1]
    return kinds[0][0], cells[np.sort(first)]


def _in_plane(points: Floats) -> Floats:
    finite = np.isfinite(points).all(axis=1)
    if not finite.all():
        raise ValueError(f"a node has the coordinates {_place(points[~finite][0])}, which are not finite.")
    height = points[:, 2:]
    rounding = 16 * EPSILON * np.abs(points).max()
    if height.size and np.ptp(height) > _FLATNESS * np.ptp(points[:, :2], axis=0).max() + rounding:
        raise ValueError(
            f"it is not planar, or not parallel to the xy-plane: z runs from {height.min():g} to "
            f"{height.max():g}. Rotate a flat plate into the xy-plane; shells are not supported."
        )
    return np.ascontiguousarray(points[:, :2])


def _with_centres(points: Floats, cells: Ints) -> tuple[Floats, Ints]:
    """Nine-node quadrilaterals with the same geometry as the given eight-node ones."""
    centres = points[cells[:, 4:]].sum(axis=1) / 2 - points[cells[:, :4]].sum(axis=1) / 4
    return np.vstack([points, centres]), np.column_stack([cells, len(points) + np.arange(len(cells))])


def _in_dolfinx_order(shape: str, cells: Ints) -> Ints:
    return cells[:, cell_perm_array(CellType[shape], cells.shape[1])]


def _counterclockwise(shape: str, degree: int, nodes: Floats) -> Mask:
    """Which cells run counterclockwise. The Jacobian determinant must keep its sign within each."""
    cell = basix.CellType[shape]
    element = basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced)
    samples = basix.create_lattice(cell, 1 if degree == 1 else 2 * degree, basix.LatticeType.equispaced, True)
    slopes = np.asarray(element.tabulate(1, samples))[1:, :, :, 0]
    x, y = np.moveaxis(nodes - nodes[:, :1], 2, 0)
    determinants = (x @ slopes[0].T) * (y @ slopes[1].T) - (x @ slopes[1].T) * (y @ slopes[0].T)
    width = np.hypot(x, y).max(axis=1)
    least = width * (_THINNEST_CELL * width + 4 * EPSILON * np.abs(nodes).max(axis=(1, 2)))
    positive, negative = determinants.min(axis=1) > least, determinants.max(axis=1) < -least
    degenerate = np.flatnonzero(~(positive | negative))
    if len(degenerate):
        raise ValueError(
            f"it has degenerate cells ({len(degenerate)} of {len(nodes)}), the first near "
            f"{_place(nodes[degenerate[0]].mean(axis=0))}: they have no area, are not convex or fold over. "
            "Mesh it again, more finely there if the cells are curved."
        )
    return positive


def _edges(points: Floats, corners: Ints, counterclockwise: Mask) -> Ints:
    """A key for each edge. Each may have one cell on its left and one on its right."""
    corners = np.where(counterclockwise[:, None], corners, corners[:, ::-1])
    directed = np.stack([corners, np.roll(corners, -1, axis=1)], axis=2).reshape(-1, 2)
    _, first, repeats = np.unique(_edge_keys(directed, len(points)), return_index=True, return_counts=True)
    if (repeats > 1).any():
        middle = points[directed[first[repeats > 1][0]]].mean(axis=0)
        raise ValueError(
            f"it is degenerate: cells overlap at the edge near {_place(middle)}. Mesh it again, and remove "
            "any surface that covers another."
        )
    return _edge_keys(np.sort(directed), len(points))


def _edge_keys(ends: Ints, point_count: int) -> Ints:
    return ends[:, 0] * point_count + ends[:, 1]


def _check_lines(keys: Ints, edges: Ints, ends: Floats, tags: Ints) -> None:
    loose = np.flatnonzero(~np.isin(keys, edges))
    if len(loose):
        raise ValueError(
            f"a line with tag {tags[loose[0]]}, near {_place(ends[loose[0]].mean(axis=0)[:2])}, is not an "
            "edge of any cell. In Gmsh, embed it (Curve{...} In Surface{...}) or take it out of its group."
        )


def _place(point: Floats) -> str:
    return f"({', '.join(f'{coordinate:g}' for coordinate in point)})"
