"""The keyword cards of an Abaqus input file that describe its one mesh."""

import re
from dataclasses import dataclass
from pathlib import Path

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.io.meshes.text import decoded, file_beside, normalised, parse_numbers, with_includes

_INCLUDE = re.compile(r'^[ \t]*\*INCLUDE\s*,\s*INPUT *= *"?([^",\n]+?)"?[ \t]*(?:,.*)?$', re.I | re.M)
_COMMENT = re.compile(r"^[ \t]*\*\*.*\n?", re.MULTILINE)
# A keyword line that ends in a comma goes on, if the next line has a parameter.
_KEYWORD_LINE = re.compile(r"^[ \t]*\*(.*(?:(?<=,)[ \t]*\n[ \t]*[A-Za-z].*=.*)*)", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class Card:
    """A keyword, its parameters by their names in upper case, and the lines of data that follow."""

    keyword: str
    parameters: dict[str, str]
    data: str

    def rows(self) -> list[list[str]]:
        lines = (line.rstrip(", \t") for line in self.data.split("\n"))
        return [[field.strip(' \t"') for field in line.split(",")] for line in lines if line]

    def numbers(self) -> Floats | Ints:
        return parse_numbers(self.data.replace(",", " "))


def mesh_cards(text: str, folder: Path) -> list[Card]:
    """The cards of the mesh. In an assembly these belong to its one instance that has elements."""
    parts: dict[str, list[Card]] = {}
    instances: dict[str, list[Card]] = {}
    outside: list[Card] = []
    current = outside
    for card in _cards(text, folder):
        name = card.parameters.get("NAME", "").upper()
        if card.keyword == "PART":
            current = parts[name] = []
        elif card.keyword == "INSTANCE":
            current = instances[name] = [*parts.get(card.parameters.get("PART", "").upper(), []), card]
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.append(card)
    if current is not outside:
        raise ValueError("it ends within a part or an instance. It is truncated: write it again.")
    meshes = {name: cards for name, cards in (instances or parts).items() if _has_elements(cards)}
    if len(meshes) > 1:
        raise ValueError(
            f"it has several meshed parts or instances ({', '.join(meshes)}), and only one is supported. "
            "Merge them in Abaqus, or export the plate alone."
        )
    for name, cards in meshes.items():
        # The assembly numbers its own nodes, which are reference points, from 1 again.
        return cards + [
            card
            for card in outside
            if card.keyword == "SURFACE" or card.parameters.get("INSTANCE", "").upper() == name
        ]
    return outside


def _has_elements(cards: list[Card]) -> bool:
    return any(card.keyword == "ELEMENT" for card in cards)


def _cards(text: str, folder: Path) -> list[Card]:
    _, *pieces = _KEYWORD_LINE.split(_COMMENT.sub("", with_includes(text, folder, _INCLUDE)))
    cards = []
    for line, data in zip(pieces[::2], pieces[1::2], strict=True):
        keyword, *settings = line.split(",")
        pairs = (setting.partition("=") for setting in settings)
        parameters = {name.strip().upper(): value.strip().strip('"').strip() for name, _, value in pairs}
        keyword = "".join(keyword.upper().split())
        if keyword in ("NODE", "ELEMENT") and "INPUT" in parameters:
            path = file_beside(folder, parameters["INPUT"], "the mesh file includes")
            data = _COMMENT.sub("", decoded(normalised(path.read_bytes())))
        cards.append(Card(keyword, parameters, data))
    return cards
