"""Tags that are stored in other files than the mesh."""

from dataclasses import replace

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.io.meshes.cell_arrays import set_keys
from dolfinx_vi4.io.meshes.mesh_file import ElementBlock, MeshFile, check_nodes, nodes_of

# Of the mesh's width: one of the files may have single precision.
_SAME_PLACE = 1e-6
_OTHER_MESH = "It belongs to another mesh: write both files from the same one."


def on_nodes_of(mesh: MeshFile, tags: MeshFile) -> MeshFile:
    """The tagged elements of ``tags``, with the node numbers of ``mesh``."""
    blocks = [
        ElementBlock(block.shape, block.corners, block.tags)
        for block in tags.blocks
        if block.tags is not None and len(block.nodes)
    ]
    if not blocks:
        raise ValueError("it holds no tags. It needs cell data of whole numbers, such as name_to_read.")
    # A file with no points of its own, as DOLFINx writes it, refers to those of the mesh.
    if len(tags.points) and len(mesh.points):
        rows = _matching_rows(mesh, tags.points, nodes_of(blocks))
        blocks = [replace(block, nodes=rows[block.nodes]) for block in blocks]
    check_nodes(blocks, len(mesh.points))
    blocks = [_whole_cells(mesh, block) if block.dimension == 2 else block for block in blocks]
    return replace(tags, points=mesh.points, blocks=blocks)


def with_tags_of(mesh: MeshFile, files: list[MeshFile]) -> MeshFile:
    """The mesh with the tags of ``files``, in place of its own of the same dimensions."""
    added = [block for file in files for block in file.blocks]
    replaced = {block.dimension for block in added}
    blocks = [replace(block, tags=None) if block.dimension in replaced else block for block in mesh.blocks]
    groups = {name: group for name, group in mesh.groups.items() if group[0] not in replaced}
    for file in files:
        groups |= file.groups
    return replace(mesh, blocks=blocks + added, groups=groups)


def _matching_rows(mesh: MeshFile, points: Floats, used: Ints) -> Ints:
    """For each of the ``used`` points, the mesh's node at that place."""
    from scipy.spatial import KDTree

    width = min(mesh.points.shape[1], points.shape[1])  # meshio's recipe may drop z from either file
    nodes, points = mesh.points[:, :width], points[:, :width]
    if not (np.isfinite(nodes).all() and np.isfinite(points[used]).all()):
        raise ValueError("it or the mesh has coordinates that are not finite.")
    tolerance = _SAME_PLACE * np.ptp(nodes, axis=0).max()
    rows = np.arange(len(points))
    # Equal numbering also tells apart the two sides of a slit.
    if len(points) == len(nodes) and np.abs(nodes[used] - points[used]).max() <= tolerance:
        return rows
    is_corner = np.zeros(len(nodes), bool)
    for block in mesh.blocks:
        is_corner[block.corners] |= block.dimension == 2
    candidates = np.flatnonzero(is_corner) if is_corner.any() else np.arange(len(nodes))
    distances, nearest = KDTree(nodes[candidates]).query(points[used], 2)
    if len(far := points[used][distances[:, 0] > tolerance]):
        raise ValueError(f"its node at {tuple(far[0].tolist())} is no vertex of the mesh. {_OTHER_MESH}")
    if len(ambiguous := points[used][distances[:, 1] <= 2 * distances[:, 0] + 1e-6 * tolerance]):
        raise ValueError(
            f"its node at {tuple(ambiguous[0].tolist())} matches several nodes of the mesh. "
            "Write both files with the same list of points."
        )
    rows[used] = candidates[nearest[:, 0]]
    return rows


def _whole_cells(mesh: MeshFile, block: ElementBlock) -> ElementBlock:
    """The mesh's own cells that have the corners of the block's."""
    alike = [each for each in mesh.blocks if each.shape == block.shape and len(each.nodes)]
    if len({each.nodes.shape[1] for each in alike}) == 1:
        cells = ElementBlock(block.shape, np.vstack([each.nodes for each in alike]))
        own, wanted = np.split(set_keys(np.vstack([cells.corners, block.corners])), [len(cells.nodes)])
        order = np.argsort(own)
        found = order.take(np.searchsorted(own[order], wanted), mode="clip")
        if np.array_equal(own[found], wanted):
            return replace(block, nodes=cells.nodes[found])
    raise ValueError(f"it tags {block.shape}s that are no cells of the mesh. {_OTHER_MESH}")
