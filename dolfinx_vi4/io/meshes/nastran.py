"""Nastran bulk data, through meshio. The property numbers of elements become their tags."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_vi4.io.meshes.mesh_file import SOLID, MeshFile, with_gmsh_tags
from dolfinx_vi4.io.meshes.meshio_adapter import call_meshio, element_blocks
from dolfinx_vi4.io.meshes.text import with_includes

_INCLUDE = re.compile(r"""^ *INCLUDE +['"]?([^'"\n]+?)['"]? *$""", re.IGNORECASE | re.MULTILINE)
_BEGIN = re.compile(r"^ *BEGIN +BULK.*", re.IGNORECASE | re.MULTILINE)
_END = re.compile(r"^ *ENDDATA", re.IGNORECASE | re.MULTILINE)
# For each card, its number of nodes and its number of corners.
_ELEMENTS = {
    **dict.fromkeys(["CBAR", "CBEAM", "CROD", "CTUBE"], (2, 2)),
    **dict.fromkeys(["CTRIA3", "CTRIAR", "CPLSTS3", "CPLSTN3"], (3, 3)),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR", "CPLSTS4", "CPLSTN4"], (4, 4)),
    **dict.fromkeys(["CTRIA6", "CPLSTS6", "CPLSTN6"], (6, 3)),
    **dict.fromkeys(["CQUAD8", "CPLSTS8", "CPLSTN8"], (8, 4)),
    **dict.fromkeys(["CQUAD9", "CQUAD"], (9, 4)),
}
_MESHIO_CARDS = {2: "CROD", 3: "CTRIA3", 4: "CQUAD4", 6: "CTRIA6", 8: "CQUAD8", 9: "CQUAD9"}


def read_nastran(text: str, folder: Path) -> MeshFile:
    """meshio gets the nodes and elements as free fields, without the optional fields that it misreads."""
    nodes: dict[str, str] = {}
    elements: dict[str, tuple[str, str]] = {}
    for name, *fields in _cards(_bulk_data(with_includes(text, folder, _INCLUDE))):
        if name in ("GRID", "GRDSET") and fields[1].strip("0"):
            raise ValueError(
                f"its {name} uses the coordinate system {fields[1]}, which is not supported. "
                "Export the nodes in the basic coordinate system."
            )
        if name == "GRID":
            line = ",".join(["GRID", fields[0], "", *(x.replace("D", "E") or "0" for x in fields[2:5])])
            if nodes.setdefault(fields[0].lstrip("0"), line) != line:
                raise ValueError(f"it lists node {fields[0]} more than once. It is damaged.")
        elif name in _ELEMENTS:
            element = _element(name, fields)
            if elements.setdefault(name + fields[0], element) != element:
                raise ValueError(f"it lists element {fields[0]} more than once. It is damaged.")
        elif name.startswith(("CTETRA", "CHEXA", "CPENTA", "CPYRA")):
            raise ValueError(SOLID)
        elif name.startswith(("CTRI", "CTRAX", "CQUAD", "=")):
            raise ValueError(f"it has {name} cards, which are not supported. Use CTRIA3 or CQUAD4.")
        elif not re.fullmatch(r"[A-Z][A-Z\d]*", name):
            raise ValueError(f"it has {name!r} in place of the name of a card. It is damaged.")
    if not nodes:
        raise ValueError("it has no GRID cards.")
    if unknown := {node for _, line in elements.values() for node in line.split(",")[2:]} - nodes.keys():
        raise ValueError(f"an element uses node {min(unknown)}, which the file does not list. It is damaged.")
    by_kind = sorted(elements.values(), key=lambda element: element[0])
    lines = ["BEGIN BULK", *nodes.values(), *map(",".join, by_kind), "ENDDATA\n"]
    mesh = call_meshio("nastran", "\n".join(lines).encode(), ".bdf")
    pairs = zip(element_blocks(mesh), mesh.cell_data.get("nastran:ref", []), strict=True)
    blocks = [part for block, tags in pairs for part in with_gmsh_tags(block, tags)]
    return MeshFile(np.asarray(mesh.points, float), blocks, is_deck=True)


def _bulk_data(text: str) -> str:
    bulk = _BEGIN.split(text, maxsplit=1)[-1]  # Gmsh writes no BEGIN BULK
    if not (end := _END.search(bulk)):
        raise ValueError("it has no ENDDATA, so it may be truncated. If it is complete, add that line.")
    return bulk[: end.start()].upper()


def _cards(bulk: str) -> Iterator[list[str]]:
    """The name and the data fields of each card, from small, large or free fields."""
    card: list[str] = []
    for full_line in bulk.split("\n"):
        line = full_line.partition("$")[0].expandtabs(8).rstrip()
        if not line or line.startswith(("#", "//")):
            continue
        name, *fields = line.split(",") if "," in line else [line[:8]]
        count = 4 if "*" in name else 8
        if "," not in line:
            fields = [line[start : start + 64 // count] for start in range(8, 72, 64 // count)]
        elif len(fields) == count + 1 and not fields[-1].strip().isdecimal():
            fields.pop()  # the mark of a continuation
        name, fields = name.strip(), [field.strip() for field in fields] + [""] * (count - len(fields))
        if name and name[0] not in "+*":
            if card:
                yield card
            card = [name.rstrip("* ")]
        if card:
            card += fields
    if card:
        yield card


def _element(name: str, fields: list[str]) -> tuple[str, str]:
    """The card that meshio knows for an element, and its fields."""
    size, corner_count = _ELEMENTS[name]
    nodes = [node for node in fields[2 : 2 + size] if node.strip("0")]
    # Nodes on edges are optional.
    if len(nodes) not in (corner_count, size, 8) or nodes != fields[2 : 2 + len(nodes)]:
        raise ValueError(
            f"its {name} {fields[0]} has {len(nodes)} of its {size} nodes. "
            "It is damaged, or has cells of mixed order."
        )
    return _MESHIO_CARDS[len(nodes)], ",".join(
        [fields[0], fields[1] or "0", *(node.lstrip("0") for node in nodes)]
    )
