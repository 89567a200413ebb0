"""Salome's MED files, which are HDF5.

Gmsh is not used: some of its builds lack MED, and it drops groups of nodes, polygons, and all meshes but one.
"""

import io
import re
from typing import Any

import numpy as np

from dolfinx_vi4.arrays import Ints
from dolfinx_vi4.io.meshes.hdf5 import from_superblock
from dolfinx_vi4.io.meshes.mesh_file import SOLID, ElementBlock, MeshFile, check_count, check_nodes
from dolfinx_vi4.io.meshes.named_sets import NamedSet, with_named_sets
from dolfinx_vi4.io.meshes.text import decoded

# For each type, its shape, its number of nodes, and how many are kept. Their order is Gmsh's.
_TYPES = {
    "PO1": ("point", 1, 1),
    **{f"SE{size}": ("line", size, size) for size in (2, 3, 4)},
    **{f"TR{size}": ("triangle", size, min(size, 6)) for size in (3, 6, 7)},
    **{f"QU{size}": ("quadrilateral", size, size) for size in (4, 8, 9)},
}
_SOLID_TYPE = re.compile(r"TE4|PY5|PE6|HE8|POE|[THPO]\d\d")
_NAME_LENGTH = 80
# HDF5's description of an array of 80 bytes, which pyfive cannot read, and that of a string of 80 bytes.
_ARRAY_TYPE = re.compile(rb"[\x2a\x3a]\0\0\0\x50\0\0\0(?=\x01(?:\0\0\0)?\x50\0\0\0(?:\0\0\0\0)?\x10)")
_STRING_TYPE = b"\x13\0\0\0\x50\0\0\0"


def read_med(content: bytes) -> MeshFile:
    import pyfive

    stream = io.BytesIO(_ARRAY_TYPE.sub(_STRING_TYPE, content))
    try:
        with pyfive.File(from_superblock(stream, len(content))) as file:
            meshes = {name: _load(file, name) for name in file["ENS_MAA"]}
    except Exception as error:  # a damaged file fails in pyfive with errors of every kind
        raise ValueError(
            f"it is truncated or damaged, or holds no unstructured mesh ({error!r}). "
            "Export it again, or as UNV."
        ) from error
    if len(meshes) != 1:
        raise ValueError(f"it holds {len(meshes)} meshes ({', '.join(meshes)}). Export the plate's alone.")
    ((points, tables, families),) = meshes.values()

    blocks, members = [], []
    for kind, (nodes, numbers) in tables.items():
        if kind == "NOE":
            block = ElementBlock("point", nodes[:, None])
        else:
            blocks.append(block := _block(kind, nodes))
        check_count(len(block.nodes), len(numbers), "numbers of families")
        members.append((block, numbers, families["NOEUD" if kind == "NOE" else "ELEME"]))
    check_nodes(blocks, len(points))

    names = dict.fromkeys([*families["ELEME"], *families["NOEUD"]])
    sets = [
        NamedSet(name, tag, [ElementBlock(block.shape, block.nodes[np.isin(numbers, groups[name])])])
        for tag, name in enumerate(names, 1)
        for block, numbers, groups in members
        if name in groups
    ]
    return with_named_sets(MeshFile(points, blocks, is_deck=True), sets)


def _load(file: Any, name: str) -> tuple[Any, dict[str, tuple[Ints, Ints]], dict[str, dict[str, list[int]]]]:
    """The points; the nodes and the families of each type of element; and the families of each group."""
    mesh = file["ENS_MAA"][name]
    # From version 3 on, a mesh has time steps, and its families lie elsewhere.
    step = mesh if "NOE" in mesh else mesh[min(mesh)]
    families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {})
    coordinates = step["NOE/COO"]
    points = np.array(coordinates[...], float).reshape(-1, int(coordinates.attrs["NBR"])).T
    if points.shape[1] not in (2, 3):
        raise ValueError(f"its points have {points.shape[1]} coordinates")

    def numbers(entities: Any, count: int) -> Ints:
        return np.array(entities["FAM"][...]) if "FAM" in entities else np.zeros(count, int)

    tables = {"NOE": (np.arange(len(points)), numbers(step["NOE"], len(points)))}
    for kind, elements in step.get("MAI", {}).items():
        nodes = elements["NOD"]
        tables[kind] = np.array(nodes[...], np.int64) - 1, numbers(elements, int(nodes.attrs["NBR"]))
    return points, tables, {kind: _groups(families.get(kind, {})) for kind in ("ELEME", "NOEUD")}


def _groups(families: Any) -> dict[str, list[int]]:
    """Each node or element has one family, which lists the groups that it is in."""
    groups: dict[str, list[int]] = {}
    for family in sorted(families.values(), key=lambda family: abs(family.attrs["NUM"])):
        names = np.array(family["GRO/NOM"][...]).tobytes() if "GRO" in family else b""
        for start in range(0, len(names) - _NAME_LENGTH + 1, _NAME_LENGTH):
            name = decoded(names[start : start + _NAME_LENGTH].partition(b"\0")[0]).strip()
            groups.setdefault(name, []).append(int(family.attrs["NUM"]))
    return groups


def _block(kind: str, nodes: Ints) -> ElementBlock:
    """The first nodes of all elements come first, then all the second ones, and so on."""
    if _SOLID_TYPE.fullmatch(kind):
        raise ValueError(SOLID)
    if kind not in _TYPES:
        raise ValueError(f"it holds elements of MED's type {kind}. Mesh it with triangles or quadrilaterals.")
    shape, size, kept = _TYPES[kind]
    if len(nodes) % size:
        raise ValueError(f"its {kind} elements do not have {size} nodes each. It is damaged.")
    return ElementBlock(shape, nodes.reshape(size, -1).T[:, :kept])
