"""Abaqus input files. meshio reads the nodes and elements, and ``abaqus_sets`` the named sets."""

import re
from pathlib import Path

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.io.meshes.abaqus_cards import Card, mesh_cards
from dolfinx_vi4.io.meshes.abaqus_sets import tags_of_sets
from dolfinx_vi4.io.meshes.mesh_file import SOLID, ElementBlock, MeshFile
from dolfinx_vi4.io.meshes.meshio_adapter import call_meshio, element_blocks
from dolfinx_vi4.io.meshes.text import parse_numbers, whole

_SURFACE = re.compile(r"(?:STRI|S|DS|CPS|CPEG?|D?CAX|(?:SF)?M3D|R3D|[AD]C2D)([34689])")
_LINE = re.compile(r"T[23]D[23]|B[23][123]|R[B]?[23]D2|DC1D[23]|PIPE|FRAME")
_SOLID = re.compile(r"[AD]?C3D|COH3D|SC[68]|CSS8")
_DISCRETE = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|GAP|DCOUP")
# One type that meshio knows for each dimension and number of nodes.
_MESHIO_TYPES = {
    (1, 2): "T3D2",
    (1, 3): "T3D3",
    (2, 3): "S3",
    (2, 4): "S4",
    (2, 6): "STRI65",
    (2, 8): "S8R",
    (2, 9): "S9R5",
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")


def read_abaqus(text: str, folder: Path) -> MeshFile:
    cards = mesh_cards(text, folder)
    _refuse_generators(cards)
    node_rows = {card: card.rows() for card in cards if card.keyword == "NODE"}
    lines = ["*NODE", *(_node_line(row) for rows in node_rows.values() for row in rows)]
    numbers = {card: _node_numbers(rows) for card, rows in node_rows.items()}
    node_numbers = _unique(list(numbers.values()), "node")
    element_cards, warnings = [], []
    for card in (card for card in cards if card.keyword == "ELEMENT" and card.data.strip()):
        if _DISCRETE.match(kind := card.parameters.get("TYPE", "").upper()):
            warnings.append(
                f"the elements of the type {kind} were left out: they are no part of a plate's mesh."
            )
            continue
        meshio_type, table = _element_table(card, kind, node_numbers)
        lines += [f"*ELEMENT, TYPE={meshio_type}", card.data]
        numbers[card] = table[:, 0]
        element_cards.append(card)
    element_numbers = _unique([numbers[card] for card in element_cards], "element")

    mesh = call_meshio("abaqus", "\n".join(lines).encode(), ".inp")
    points = _placed(mesh.points.reshape(-1, 3), cards)
    blocks = [_with_ends_first(points, block) for block in element_blocks(mesh)]
    if element_cards and cards[-1] is element_cards[-1]:
        warnings += _truncation_warnings(text, len(points), blocks)
    tagged, groups = tags_of_sets(cards, numbers, node_numbers, element_numbers, blocks)
    return MeshFile(points, blocks + tagged, groups, list(dict.fromkeys(warnings)), is_deck=True)


def _refuse_generators(cards: list[Card]) -> None:
    for card in cards:
        is_curvilinear = card.keyword == "NODE" and card.parameters.get("SYSTEM", "R").upper() != "R"
        if is_curvilinear or (card.keyword in _GENERATORS and (card.data.strip() or card.parameters)):
            raise ValueError(
                f"it uses *{card.keyword}{', SYSTEM' * is_curvilinear}, which is not supported. "
                "Export it with every node and element listed, in global coordinates."
            )


def _node_line(row: list[str]) -> str:
    """Exactly three coordinates. A normal may follow them, and a blank means zero."""
    if len(row) < 3:
        raise ValueError(
            f"its node {row[0][:20]} has fewer than two coordinates. It is truncated or damaged."
        )
    return ",".join(field or "0" for field in [*row, ""][:4]).upper().replace("D", "E")


def _node_numbers(rows: list[list[str]]) -> Ints:
    return whole(parse_numbers(" ".join(row[0] or "blank" for row in rows)))


def _unique(lists: list[Ints], what: str) -> Ints:
    numbers = np.concatenate([np.empty(0, int), *lists])
    distinct, counts = np.unique(numbers, return_counts=True)
    if len(distinct) < len(numbers):
        raise ValueError(f"it lists {what} {distinct[counts > 1][0]} more than once. It is damaged.")
    return numbers


def _element_table(card: Card, kind: str, node_numbers: Ints) -> tuple[str, Ints]:
    """meshio's type for the elements of a card, and a row (number, nodes) for each."""
    if _SOLID.match(kind):
        raise ValueError(SOLID)
    if _LINE.match(kind):
        dimension, size = 1, len(card.data.strip().partition("\n")[0].replace(",", " ").split()) - 1
    elif match := _SURFACE.match(kind):
        dimension, size = 2, int(match[1])
    else:
        raise ValueError(
            f"it holds elements of the type {kind!r}, which is not supported. "
            "Use shell, membrane or plane elements, such as S3 or S4."
        )
    words = whole(card.numbers())
    if (dimension, size) not in _MESHIO_TYPES or len(words) % (size + 1):
        raise ValueError(
            f"one of its {kind} elements has the wrong number of nodes. It is truncated or damaged."
        )
    table = words.reshape(-1, size + 1)
    if len(unknown := table[:, 1:][~np.isin(table[:, 1:], node_numbers)]):
        raise ValueError(f"an element uses node {unknown[0]}, which the file does not list. It is damaged.")
    return _MESHIO_TYPES[dimension, size], table


def _placed(points: Floats, cards: list[Card]) -> Floats:
    """An instance is translated, and then rotated about an axis through two points."""
    for card in cards:
        if card.keyword == "INSTANCE" and len(placement := card.numbers().astype(float)):
            if len(placement) not in (3, 10):
                raise ValueError(
                    "its *INSTANCE is not followed by a translation and a rotation. It is damaged."
                )
            points = points + placement[:3]
            if len(placement) == 10 and placement[9]:
                from scipy.spatial.transform import Rotation

                origin, axis = placement[3:6], placement[6:9] - placement[3:6]
                rotation = Rotation.from_rotvec(placement[9] * axis / np.linalg.norm(axis), degrees=True)
                points = origin + rotation.apply(points - origin)
    return points


def _with_ends_first(points: Floats, block: ElementBlock) -> ElementBlock:
    """Abaqus lists the middle node of a line second, and meshio writes it last."""
    if block.shape != "line" or block.nodes.shape[1] == 2:
        return block
    start, second, third = points[block.nodes.T]
    middle_is_second = np.linalg.norm(second - start, axis=1) < np.linalg.norm(third - start, axis=1)
    return ElementBlock("line", np.where(middle_is_second[:, None], block.nodes[:, [0, 2, 1]], block.nodes))


def _truncation_warnings(text: str, point_count: int, blocks: list[ElementBlock]) -> list[str]:
    """The format has no last line, so only unused nodes show that a list of elements was cut short."""
    unused = point_count - len(np.unique(np.concatenate([block.nodes.ravel() for block in blocks])))
    found = f"the list of elements comes last, and {unused} of the {point_count} nodes are in no element"
    if unused and not text.endswith("\n"):
        raise ValueError(f"{found}. It is truncated; if it is complete, end its last line.")
    # A few unused nodes are usual: the centres of arcs, and reference points.
    return [f"{found}. The file may be truncated: check the mesh."] if unused > 0.02 * point_count + 1 else []
