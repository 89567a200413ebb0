"""The formats that Salome exports: I-DEAS universal files (UNV), and MED, which is HDF5.

Gmsh is not used. In UNV it skips Salome's groups, cuts names at a blank, and mixes the numbers of groups with
those of materials. In MED, which some of its builds lack, it drops polygons and all meshes but one.
"""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_vi4.arrays import Ints
from dolfinx_vi4.io.meshes.hdf5 import from_superblock
from dolfinx_vi4.io.meshes.mesh_file import (
    SOLID,
    ElementBlock,
    MeshFile,
    Numbering,
    check_count,
    check_nodes,
    concatenated,
    with_gmsh_tags,
)
from dolfinx_vi4.io.meshes.named_sets import NamedSet, elements_at, with_named_sets
from dolfinx_vi4.io.meshes.text import decoded, group_records, parse_numbers, whole

_DELIMITER = re.compile(r"^ {0,4}-1[ \t]*$", re.MULTILINE)
_NODES, _ELEMENTS = "2411", "2412"
# The datasets of groups, and the number of words for each member. The first two are its kind and its label.
_GROUPS = {"2417": 2, "2429": 2, "2430": 2, "2432": 2, "2435": 4, "2452": 4, "2467": 4, "2477": 4}
_NODE_MEMBER, _ELEMENT_MEMBER = 7, 8

_BEAMS, _SURFACES, _SOLIDS = range(11, 33), range(41, 97), range(101, 120)
# The descriptors of surfaces, their shape, and by the number of nodes their places in Gmsh's order. The nodes
# of a parabolic cell run round it. Gmsh writes its other cells of high order as linear, in its own order.
_UNV_KINDS: list[tuple[tuple[int, ...], str, dict[int, list[int]]]] = [
    ((41, 51, 61, 74, 81, 91), "triangle", {size: list(range(size)) for size in (3, 10)}),
    ((44, 54, 64, 71, 84, 94), "quadrilateral", {size: list(range(size)) for size in (4, 9, 16)}),
    ((42, 52, 62, 72, 82, 92), "triangle", {6: [0, 2, 4, 1, 3, 5], 7: [0, 2, 4, 1, 3, 5]}),
    (
        (45, 55, 65, 75, 85, 95),
        "quadrilateral",
        {8: [0, 2, 4, 6, 1, 3, 5, 7], 9: [0, 2, 4, 6, 1, 3, 5, 7, 8]},
    ),
]

# For each type, its shape, its number of nodes, and how many are kept. Their order is Gmsh's.
_MED_TYPES = {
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


def read_unv(text: str) -> MeshFile:
    """Groups are the tags. In a dimension that has no group, the numbers of materials are."""
    datasets = list(_datasets(text))
    if not any(number == _NODES for number, _ in datasets):
        raise ValueError(
            f"it has no dataset {_NODES} of nodes. It is truncated, holds results only, or has a format "
            "older than I-DEAS Master Series. Export the mesh again."
        )

    def text_of(wanted: str) -> str:
        return " ".join(body for number, body in datasets if number == wanted)

    words = parse_numbers(text_of(_NODES).upper().replace("D", "E"))
    if len(words) % 7:
        raise ValueError("one of its nodes is incomplete. It is truncated or damaged.")
    table = words.reshape(-1, 7)  # a label, two coordinate systems, a colour and the coordinates
    nodes = Numbering(whole(table[:, 0]), "node")

    blocks, labels, materials, left_out, warnings = [], [], [], [], []
    for (descriptor, size), (records, _) in group_records(
        whole(parse_numbers(text_of(_ELEMENTS))), _unv_record
    ).items():
        if descriptor in _BEAMS or descriptor in _SURFACES:
            blocks.append(_unv_block(descriptor, nodes.rows(records[:, -size:])))
            labels.append(records[:, 0])
            materials.append(records[:, 3].clip(min=0))
        else:
            left_out.append(records[:, 0])
            warnings.append(
                f"the elements of the type {descriptor} were left out: they are no part of a plate's mesh."
            )
    elements = Numbering(concatenated(labels + left_out), "element")

    sets = []
    for number, body in datasets:
        for tag, name, members in _unv_groups(body, _GROUPS[number]) if number in _GROUPS else ():
            node_rows = nodes.find(members[members[:, 0] == _NODE_MEMBER, 1])
            element_rows = elements.find(members[members[:, 0] == _ELEMENT_MEMBER, 1])
            # Gmsh lists a physical point as its node and as an element, which it does not write.
            are_points = len(node_rows) == len(element_rows) and (element_rows < 0).all()
            if (node_rows < 0).any() or ((element_rows < 0).any() and not are_points):
                warnings.append(f"the group {name} has members that the file does not list. Check the mesh.")
            points = ElementBlock("point", node_rows[node_rows >= 0, None])
            sets.append(NamedSet(name, tag, [points, *elements_at(blocks, element_rows)]))
    file = with_named_sets(MeshFile(table[:, 4:].astype(float), blocks, {}, warnings, is_deck=True), sets)

    grouped = {block.dimension for block in file.blocks if block.tags is not None}
    by_material = [
        part
        for block, numbers in zip(blocks, materials, strict=True)
        for part in ([block] if block.dimension in grouped else with_gmsh_tags(block, numbers))
    ]
    return replace(file, blocks=by_material + file.blocks[len(blocks) :])


def _datasets(text: str) -> Iterator[tuple[str, str]]:
    """The number and the lines of each dataset."""
    pieces = _DELIMITER.split(text)
    if len(pieces) % 2 == 0 or pieces[-1].strip():
        raise ValueError("its last dataset is not closed by -1. It is truncated or damaged.")
    for piece in pieces[1::2]:
        number, _, body = piece.lstrip().partition("\n")
        yield number.strip(), body


def _unv_record(words: list[int]) -> tuple[tuple[int, int], int, slice]:
    """For ``group_records``: six words, three more for the section of a beam, and the nodes."""
    _, descriptor, _, _, _, size = words
    if descriptor in _SOLIDS:
        raise ValueError(SOLID)
    if size < (2 if descriptor in _BEAMS else 1):
        raise ValueError(f"one of its elements has {size} nodes. It is truncated or damaged.")
    return (descriptor, size), (9 if descriptor in _BEAMS else 6) + size, slice(1, 6, 4)


def _unv_block(descriptor: int, nodes: Ints) -> ElementBlock:
    size = nodes.shape[1]
    if descriptor in _BEAMS:
        return ElementBlock("line", nodes[:, [0, 2, 1]] if size == 3 else nodes)
    for descriptors, shape, orders in _UNV_KINDS:
        if descriptor in descriptors and size in orders:
            return ElementBlock(shape, nodes[:, orders[size]])
    raise ValueError(
        f"it holds elements of the type {descriptor} with {size} nodes. It is damaged, or they are not "
        "supported: mesh it with triangles or quadrilaterals of order 1 or 2."
    )


def _unv_groups(body: str, width: int) -> Iterator[tuple[int, str, Ints]]:
    """The number, the name and the members of each group. Its first line ends in their count."""
    lines = iter(body.split("\n"))
    for first in filter(str.strip, lines):
        header = whole(parse_numbers(first)).tolist()
        name, count = next(lines, "").strip(), header[-1]
        words: list[str] = []
        while len(words) < count * width and (line := next(lines, None)) is not None:
            words += line.split()
        if len(words) != count * width:
            raise ValueError(
                f"its group {name} does not hold the {count} members that it declares. It is damaged."
            )
        yield header[0], name or str(header[0]), whole(parse_numbers(" ".join(words))).reshape(count, width)


def read_med(content: bytes) -> MeshFile:
    import pyfive

    stream = io.BytesIO(_ARRAY_TYPE.sub(_STRING_TYPE, content))
    try:
        with pyfive.File(from_superblock(stream, len(content))) as file:
            meshes = {name: _load_med(file, name) for name in file["ENS_MAA"]}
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
            blocks.append(block := _med_block(kind, nodes))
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


def _load_med(
    file: Any, name: str
) -> tuple[Any, dict[str, tuple[Ints, Ints]], dict[str, dict[str, list[int]]]]:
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
    return points, tables, {kind: _med_groups(families.get(kind, {})) for kind in ("ELEME", "NOEUD")}


def _med_groups(families: Any) -> dict[str, list[int]]:
    """Each node or element has one family, which lists the groups that it is in."""
    groups: dict[str, list[int]] = {}
    for family in sorted(families.values(), key=lambda family: abs(family.attrs["NUM"])):
        names = np.array(family["GRO/NOM"][...]).tobytes() if "GRO" in family else b""
        for start in range(0, len(names) - _NAME_LENGTH + 1, _NAME_LENGTH):
            name = decoded(names[start : start + _NAME_LENGTH].partition(b"\0")[0]).strip()
            groups.setdefault(name, []).append(int(family.attrs["NUM"]))
    return groups


def _med_block(kind: str, nodes: Ints) -> ElementBlock:
    """The first nodes of all elements come first, then all the second ones, and so on."""
    if _SOLID_TYPE.fullmatch(kind):
        raise ValueError(SOLID)
    if kind not in _MED_TYPES:
        raise ValueError(f"it holds elements of MED's type {kind}. Mesh it with triangles or quadrilaterals.")
    shape, size, kept = _MED_TYPES[kind]
    if len(nodes) % size:
        raise ValueError(f"its {kind} elements do not have {size} nodes each. It is damaged.")
    return ElementBlock(shape, nodes.reshape(size, -1).T[:, :kept])
