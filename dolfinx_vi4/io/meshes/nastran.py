"""Nastran bulk data. The property numbers of elements become their tags.

meshio is not used: it follows no INCLUDE, and misreads large fields and the optional fields of elements.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from dolfinx_vi4.io.meshes.mesh_file import SOLID, ElementBlock, MeshFile, Numbering, with_gmsh_tags
from dolfinx_vi4.io.meshes.text import parse_numbers, whole, with_includes

# A name in quotes may run over several lines. One without quotes goes on after a comma.
_INCLUDE = re.compile(
    r"""^[ \t]*INCLUDE\b[\s=,]*(?P<name>'[^']*'|"[^"]*"|(?:[^$\n]*,[ \t]*\n)*[^$\n]*).*""", re.I | re.M
)
_BEGIN = re.compile(r"^[ \t]*BEGIN[ \t]+BULK.*", re.I | re.M)
_END = re.compile(r"^[ \t]*ENDDATA", re.I | re.M)
_MESH_CARD = re.compile(r"^[ \t]*(?:GRID|CTRIA\w|CQUAD\w?)[ \t,*]+\d", re.I | re.M)
# Only a comma after the first field makes the fields free: equations and labels have commas too.
_FREE_FIELDS = re.compile(r" *(?:[A-Z][A-Z\d]* *\*?|[+*][^ ,]*)? *,")
_BROKEN_LIST = re.compile(r",[ \t]*\n(?=-?[.\d])")  # free fields that go on without a mark
_SHORT_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-])")  # 1.5-3 is 1.5E-3
# For each card, its shape and the numbers of nodes that it may have. Those on edges are optional.
_ELEMENTS: dict[str, tuple[str, tuple[int, ...]]] = {
    **dict.fromkeys(["CBAR", "CBEAM", "CROD", "CTUBE"], ("line", (2,))),
    **dict.fromkeys(["CTRIA3", "CTRIAR", "CPLSTS3", "CPLSTN3"], ("triangle", (3,))),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR", "CPLSTS4", "CPLSTN4"], ("quadrilateral", (4,))),
    **dict.fromkeys(["CTRIA6", "CPLSTS6", "CPLSTN6"], ("triangle", (3, 6))),
    **dict.fromkeys(["CQUAD8", "CPLSTS8", "CPLSTN8"], ("quadrilateral", (4, 8))),
    **dict.fromkeys(["CQUAD9", "CQUAD"], ("quadrilateral", (4, 8, 9))),
}


def read_nastran(text: str, folder: Path) -> MeshFile:
    bulk, warnings = _bulk_data(text, folder)
    # A card may be repeated exactly, as when two included files share nodes.
    nodes: dict[str, str] = {}
    elements: dict[tuple[str, str], list[str]] = {}
    for name, *fields in _cards(bulk):
        if name in ("GRID", "GRDSET") and fields[1].strip("0"):
            raise ValueError(
                f"its {name} uses the coordinate system {fields[1]}, which is not supported. "
                "Export the nodes in the basic coordinate system."
            )
        if name == "GRID":
            place = " ".join(field.replace(" ", "") or "0" for field in [*fields, ""][2:5])
            if nodes.setdefault(fields[0] or "blank", place) != place:
                raise ValueError(f"it lists node {fields[0]} more than once. It is damaged.")
        elif name in _ELEMENTS:
            element = [fields[1] or "0", *_element_nodes(name, fields)]
            if elements.setdefault((name, fields[0]), element) != element:
                raise ValueError(f"it lists element {fields[0]} more than once. It is damaged.")
        else:
            _check_other_card(name)
    if not nodes:
        raise ValueError("it has no GRID cards. It is truncated, or its nodes are in another file.")
    numbering = Numbering(whole(parse_numbers(" ".join(nodes))), "node")
    coordinates = parse_numbers(_SHORT_EXPONENT.sub("E", " ".join(nodes.values()).replace("D", "E")))

    by_kind: dict[tuple[str, int], list[str]] = {}
    for (name, _), element in elements.items():
        by_kind.setdefault((_ELEMENTS[name][0], len(element)), []).extend(element)
    blocks = []
    for (shape, width), words in by_kind.items():
        if len(numbers := whole(parse_numbers(" ".join(words)))) != len(words):
            raise ValueError("the fields of an element are out of their columns. It is damaged.")
        table = numbers.reshape(-1, width)
        blocks += with_gmsh_tags(ElementBlock(shape, numbering.rows(table[:, 1:])), table[:, 0])
    return MeshFile(coordinates.astype(float).reshape(-1, 3), blocks, {}, warnings, is_deck=True)


def _bulk_data(text: str, folder: Path) -> tuple[str, list[str]]:
    """What lies between BEGIN BULK and ENDDATA, with its included files, and warnings.

    A file that is meant to be included has neither line. Either may also stand in an included file.
    """
    before, bulk, after = _sections(text)
    bulk, warnings = with_includes(bulk, folder, _INCLUDE, _file_name)
    if not _BEGIN.search(text):
        before, bulk, after = _sections(f"{bulk}\n{after}")
    elif end := _END.search(bulk):
        bulk, after = bulk[: end.start()], bulk[end.start() :] + after
    if not after:
        warnings.append(
            "there is no ENDDATA, so the file may be truncated. If it is complete, add that line."
        )
    for place, outside in [("before BEGIN BULK", before), ("after an ENDDATA", after)]:
        if _MESH_CARD.search(outside):
            warnings.append(
                f"nodes or elements {place} were left out, as Nastran leaves them. If they belong to the "
                "plate, move that line, which may be in an included file."
            )
    # An included file may repeat BEGIN BULK. With a parameter, that starts another model.
    return _BEGIN.sub(lambda line: line[0] if "=" in line[0] else "", bulk).upper(), warnings


def _sections(text: str) -> tuple[str, str, str]:
    """The text before the bulk data, the bulk data, and the text from ENDDATA on."""
    start = begin.end() if (begin := _BEGIN.search(text)) else 0
    stop = end.start() if (end := _END.search(text, start)) else len(text)
    return text[:start], text[start:stop], text[stop:]


def _file_name(include: re.Match[str]) -> str:
    return "".join(line.strip(" \t,'\"") for line in include["name"].split("\n"))


def _cards(bulk: str) -> Iterator[list[str]]:
    """The name and the data fields of each card, from small, large or free fields."""
    card: list[str] = []
    for full_line in _BROKEN_LIST.sub(",", bulk).split("\n"):
        line = full_line.partition("$")[0].expandtabs(8).rstrip()
        if not line or line.startswith(("#", "//")):
            continue
        is_free = "," in line and _FREE_FIELDS.match(line)
        name, *fields = line.split(",") if is_free else [line[:8]]
        count = 4 if "*" in name else 8
        if not is_free:
            fields = [line[start : start + 64 // count] for start in range(8, 72, 64 // count)]
        elif len(fields) == count + 1 and not re.match(r" *[-.\d]", fields[-1]):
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


def _element_nodes(name: str, fields: list[str]) -> list[str]:
    sizes = _ELEMENTS[name][1]
    nodes = [node for node in fields[2 : 2 + max(sizes)] if node.strip("0")]
    if len(nodes) not in sizes or nodes != fields[2 : 2 + len(nodes)]:
        raise ValueError(
            f"its {name} {fields[0]} has {len(nodes)} of its {max(sizes)} nodes. "
            "It is damaged, or has cells of mixed order."
        )
    return nodes


def _check_other_card(name: str) -> None:
    """Refuse a card that cannot be skipped, because it is or may be a part of the mesh."""
    if name.startswith(("CTETRA", "CHEXA", "CPENTA", "CPYRA")):
        raise ValueError(SOLID)
    if name.startswith("BEGIN"):
        raise ValueError(
            "it has several sections of bulk data, such as superelements. Export the plate alone."
        )
    if re.split(r"[ *]", name)[0] in (*_ELEMENTS, "GRID"):
        raise ValueError(
            f"its card {name!r} is out of its columns. It is damaged: give each field eight columns, or put "
            "commas between them."
        )
    if name.startswith(("CTRI", "CTRAX", "CQUAD", "=")):
        raise ValueError(f"it has {name} cards, which are not supported. Use CTRIA3 or CQUAD4.")
    if not re.match(r"[A-Z][A-Z\d]*(?:[ =(]|$)", name):
        raise ValueError(f"it has {name!r} in place of the name of a card. It is damaged.")
