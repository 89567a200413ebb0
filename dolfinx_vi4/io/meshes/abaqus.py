"""Abaqus input files: one mesh, with its element sets, node sets and surfaces as named groups.

meshio is not used: it knows few types of element and no assembly, puts some sets in the wrong block, and
keeps one of several cards of a name.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.io.meshes.mesh_file import SOLID, ElementBlock, MeshFile, Numbering, concatenated, nodes_of
from dolfinx_vi4.io.meshes.named_sets import NamedSet, elements_at, with_named_sets
from dolfinx_vi4.io.meshes.text import included_text, parse_numbers, whole, with_includes

# A keyword line that ends in a comma goes on, if the next line has a parameter.
_REST_OF_KEYWORD = r"(?:.*,[ \t]*\n(?=[ \t]*(?:[A-Z].*=|GENERATE\b)))*.*"
_KEYWORD_LINE = re.compile(rf"^[ \t]*\*({_REST_OF_KEYWORD})", re.I | re.M)
_INCLUDE = re.compile(rf"^[ \t]*\*[ \t]*INCLUDE\b({_REST_OF_KEYWORD})", re.I | re.M)
_COMMENT = re.compile(r"^[ \t]*\*\*.*\n?", re.MULTILINE)
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')

_SURFACE = re.compile(r"(?:STRI|S|DS|CPS|CPEG?|D?CAX|(?:SF)?M3D|R3D|[AD]C2D)([34689])")
_LINE = re.compile(r"T[23]D[23]|B[23][123]|R[B]?[23]D2|DC1D[23]|PIPE|FRAME")
_SOLID = re.compile(r"[AD]?C3D|COH3D|SC[68]|CSS8")
_DISCRETE = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|GAP|DCOUP")
_OWNERS = {"NSET": "NODE", "ELSET": "ELEMENT"}  # the keyword that defines the members of each kind of set
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")


@dataclass(frozen=True, eq=False)
class _Card:
    """A keyword, its parameters by their names in upper case, and the lines of data that follow."""

    keyword: str
    parameters: dict[str, str]
    data: str

    def upper(self, parameter: str, default: str = "") -> str:
        return self.parameters.get(parameter, default).upper()

    def rows(self) -> list[list[str]]:
        lines = (line.rstrip(", \t") for line in self.data.replace('"', "").split("\n"))
        return [[field.strip() for field in line.split(",")] for line in lines if line]

    @property
    def has_elements(self) -> bool:
        return self.keyword == "ELEMENT" and bool(self.data.strip())

    @property
    def is_meshed(self) -> bool:
        return self.has_elements and not _DISCRETE.match(self.upper("TYPE"))


@dataclass(frozen=True, eq=False)
class _Deck:
    """The cards of a file. Each instance and the assembly have their own numbers and their own names.

    Attributes:
        plate: The name of the one instance that has a mesh. It is empty if the file has no parts.
        cards: Those of that instance and of its part.
        assembly: Those outside all parts and instances, unless these are the plate's.
        others: The names of the other instances, such as rigid tools, in upper case.
    """

    plate: str
    cards: list[_Card]
    assembly: list[_Card]
    others: list[str]


def read_abaqus(text: str, folder: Path) -> MeshFile:
    expanded, warnings = with_includes(text, folder, _INCLUDE, _file_name)
    model = _model(_cards(expanded, folder))
    _refuse_generators(model.cards)
    node_tables = {card: _node_table(card) for card in model.cards if card.keyword == "NODE"}
    numbers = {card: whole(table[:, 0]) for card, table in node_tables.items()}
    nodes = Numbering(concatenated(numbers.values()), "node")
    points = _placed(np.vstack([np.empty((0, 4)), *node_tables.values()])[:, 1:], model.cards)

    blocks = []
    element_cards = [card for card in model.cards if card.is_meshed]
    for card in element_cards:
        shape, table = _element_table(card)
        numbers[card] = table[:, 0]
        blocks.append(_with_ends_first(points, ElementBlock(shape, nodes.rows(table[:, 1:]))))
    elements = Numbering(concatenated(numbers[card] for card in element_cards), "element")
    warnings += [
        f"the elements of the type {card.upper('TYPE')} were left out: they are no part of a plate's mesh."
        for card in model.cards + model.assembly
        if card.has_elements and card not in numbers
    ]
    if element_cards and element_cards[-1] is (model.cards + model.assembly)[-1]:
        warnings += _truncation_warnings(text, len(points), blocks)
    sets = _Sets(model, numbers, nodes, elements, blocks)
    warnings = list(dict.fromkeys(warnings + sets.warnings))
    return with_named_sets(MeshFile(points, blocks, {}, warnings, is_deck=True), sets.named())


def _parameters(line: str) -> dict[str, str]:
    """Blanks and case mean nothing in the name of a parameter, and GENERATE is often cut short."""
    parameters = {}
    for field in _FIELD.findall(line):
        name, _, value = field.partition("=")
        if name := "".join(name.upper().split()):
            parameters["GENERATE" if "GENERATE".startswith(name) else name] = value.replace('"', "").strip()
    return parameters


def _file_name(include: re.Match[str]) -> str:
    if not (name := _parameters(include[1]).get("INPUT")):
        raise ValueError("it has an *INCLUDE with no INPUT. It is damaged.")
    return name


def _cards(text: str, folder: Path) -> list[_Card]:
    _, *pieces = _KEYWORD_LINE.split(_COMMENT.sub("", text))
    cards = []
    for line, data in zip(pieces[::2], pieces[1::2], strict=True):
        keyword, _, settings = line.partition(",")
        keyword, parameters = "".join(keyword.upper().split()), _parameters(settings)
        if keyword in ("NODE", "ELEMENT", "NSET", "ELSET") and "INPUT" in parameters:
            data = _COMMENT.sub("", included_text(folder, parameters["INPUT"]))
        cards.append(_Card(keyword, parameters, data))
    return cards


def _model(cards: list[_Card]) -> _Deck:
    parts: dict[str, list[_Card]] = {}
    instances: dict[str, list[_Card]] = {}
    outside: list[_Card] = []
    current = outside
    for card in cards:
        if card.keyword == "PART":
            current = parts[card.upper("NAME")] = []
        elif card.keyword == "INSTANCE":
            current = instances[card.parameters.get("NAME", "")] = [*parts.get(card.upper("PART"), []), card]
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.append(card)
    if current is not outside:
        raise ValueError("it ends within a part or an instance. It is truncated: write it again.")
    bodies = instances or parts
    meshed = [name for name, own in bodies.items() if any(card.is_meshed for card in own)]
    if not meshed:
        return _Deck("", outside, [], [name.upper() for name in bodies])
    if any(card.is_meshed and _SURFACE.match(card.upper("TYPE")) for card in outside):
        meshed.append("the assembly itself")
    if len(meshed) > 1:
        raise ValueError(
            f"it has several meshed parts or instances ({', '.join(meshed)}), and only one is supported. "
            "Merge them in Abaqus, or export the plate alone."
        )
    return _Deck(
        meshed[0], bodies[meshed[0]], outside, [name.upper() for name in bodies if name != meshed[0]]
    )


def _refuse_generators(cards: list[_Card]) -> None:
    for card in cards:
        if card.keyword == "NODE" and card.upper("SYSTEM", "R") != "R":
            feature = "*NODE, SYSTEM"
        elif card.keyword in _GENERATORS and (card.data.strip() or card.parameters):
            feature = f"*{card.keyword}"
        else:
            continue
        raise ValueError(
            f"it uses {feature}, which is not supported. "
            "Export it with every node and element listed, in global coordinates."
        )


def _table(rows: list[list[str]], width: int) -> Floats:
    """The first ``width`` numbers of each row. A blank or missing one is zero."""
    text = " ".join(field or "0" for row in rows for field in (row + [""] * width)[:width])
    numbers = parse_numbers(text.upper().replace("D", "E"))
    if len(numbers) != width * len(rows):
        raise ValueError("it has numbers with no comma between them. It is damaged.")
    return numbers.astype(float).reshape(-1, width)


def _node_table(card: _Card) -> Floats:
    """A number and three coordinates for each node. A normal may follow them in the file."""
    rows = card.rows()
    if short := [row[0] for row in rows if len(row) < 3]:
        raise ValueError(
            f"its node {short[0][:20]} has fewer than two coordinates. It is truncated or damaged."
        )
    return _table(rows, 4)


def _element_table(card: _Card) -> tuple[str, Ints]:
    """The shape of the elements of a card, and a row (number, nodes) for each."""
    kind, data = card.upper("TYPE"), card.data.replace(",", " ").strip()
    if _SOLID.match(kind):
        raise ValueError(SOLID)
    if _LINE.match(kind):
        shape, size = "line", len(data.partition("\n")[0].split()) - 1
    elif match := _SURFACE.match(kind):
        size = int(match[1])
        shape = "triangle" if size in (3, 6) else "quadrilateral"
    else:
        raise ValueError(
            f"it holds elements of the type {kind!r}, which is not supported. "
            "Use shell, membrane or plane elements, such as S3 or S4."
        )
    words = whole(parse_numbers(data))
    if (shape == "line" and size not in (2, 3)) or len(words) % (size + 1):
        raise ValueError(
            f"one of its {kind} elements has the wrong number of nodes. It is truncated or damaged."
        )
    return shape, words.reshape(-1, size + 1)


def _placed(points: Floats, cards: list[_Card]) -> Floats:
    """An instance is translated, and then rotated about an axis through two points."""
    rows = next((card.rows() for card in cards if card.keyword == "INSTANCE"), [])
    if not rows:
        return points
    if len(rows[0]) > 3 or [len(row) for row in rows[1:]] not in ([], [7]):
        raise ValueError("its *INSTANCE is not followed by a translation and a rotation. It is damaged.")
    points = points + _table(rows[:1], 3)
    for rotation in _table(rows[1:], 7):
        origin, axis, degrees = rotation[:3], rotation[3:6] - rotation[:3], rotation[6]
        if degrees:
            from scipy.spatial.transform import Rotation

            turn = Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), degrees=True)
            points = origin + turn.apply(points - origin)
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
    unused = point_count - len(nodes_of(blocks))
    found = f"the list of elements comes last, and {unused} of the {point_count} nodes are in no element"
    if unused and not text.endswith("\n"):
        raise ValueError(f"{found}. It is truncated; if it is complete, end its last line.")
    # A few unused nodes are usual: the centres of arcs, and reference points.
    return [f"{found}. The file may be truncated: check the mesh."] if unused > 0.02 * point_count + 1 else []


# The instance that a name or a number belongs to, in upper case, or None for the assembly; and the name.
type _Reference = tuple[str | None, str]


class _Sets:
    """The sets and surfaces of a model, as far as they lie on the plate.

    Args:
        model: The cards.
        numbers: Those of the nodes or elements that each of the plate's cards defines.
        nodes: The numbering of the points.
        elements: That of the elements of all blocks.
        blocks: The elements.
    """

    def __init__(
        self,
        model: _Deck,
        numbers: dict[_Card, Ints],
        nodes: Numbering,
        elements: Numbering,
        blocks: list[ElementBlock],
    ) -> None:
        self.warnings: list[str] = []
        self._model, self._plate, self._blocks = model, model.plate.upper(), blocks
        self._numberings = {"NSET": nodes, "ELSET": elements}
        self._rows: dict[str, dict[_Reference, Ints]] = {"NSET": {}, "ELSET": {}}
        self._spellings: dict[_Reference, str] = {}
        self._surfaces: dict[_Reference, list[ElementBlock]] = {}
        keywords = {card.keyword for card in model.assembly}
        self._numbered_by_assembly = {kind for kind, owner in _OWNERS.items() if owner in keywords}
        scoped = [(self._plate, card) for card in model.cards] + [(None, card) for card in model.assembly]
        for scope, card in scoped:
            for kind, owner in _OWNERS.items():
                # meshio writes its own bookkeeping as if it were a set.
                if card.keyword in (kind, owner) and card.upper(kind) not in ("", "GMSH:BOUNDING_ENTITIES"):
                    if card.keyword == owner:
                        rows = self._numberings[kind].find(numbers.get(card, np.empty(0, int)))
                    else:
                        rows = self._members(kind, card, card.upper("INSTANCE") or scope)
                    key = self._declare(scope, card.parameters[kind])
                    self._rows[kind][key] = np.union1d(self._rows[kind].get(key, rows), rows)
        for scope, card in scoped:
            if card.keyword == "SURFACE" and card.upper("TYPE", "ELEMENT") in ("ELEMENT", "NODE"):
                key = self._declare(scope, card.parameters.get("NAME", ""))
                self._surfaces.setdefault(key, []).extend(self._surface(card, scope))

    def named(self) -> list[NamedSet]:
        """Tags count from 1. Where the assembly uses a name, the instance's set is ``instance.name``."""
        sets = []
        for tag, (key, name) in enumerate(self._spellings.items(), 1):
            members = elements_at(self._blocks, self._rows["ELSET"].get(key, np.empty(0, int)))
            members += self._surfaces.get(key, [])
            if key in self._rows["NSET"]:
                members.append(ElementBlock("point", self._rows["NSET"][key][:, None]))
            is_hidden = key[0] is not None and (None, key[1]) in self._spellings
            sets.append(NamedSet(f"{self._model.plate}.{name}" if is_hidden else name, tag, members))
        return sets

    def _declare(self, scope: str | None, name: str) -> _Reference:
        self._spellings.setdefault((scope, name.upper()), name)
        return scope, name.upper()

    def _members(self, kind: str, card: _Card, scope: str | None) -> Ints:
        """The rows that a card *NSET or *ELSET lists."""
        if kind == "NSET" and "ELSET" in card.parameters:
            return nodes_of(elements_at(self._blocks, self._listed("ELSET", [card.upper("ELSET")], scope)))
        if "GENERATE" not in card.parameters:
            return self._listed(kind, [field for row in card.rows() for field in row], scope)
        numbers = self._numberings[kind].numbers
        chosen = np.zeros(len(numbers), bool)
        for row in card.rows():
            references = [self._reference(kind, field, scope) for field in row]
            words = [word for _, word in references]
            if len(words) not in (2, 3) or not all(word.isdecimal() and int(word) for word in words):
                raise ValueError(f"a generated set has the range {', '.join(row)}. It is damaged.")
            first, last, step = map(int, [*words, "1"][:3])
            if references[0][0] == self._plate:
                chosen |= (first <= numbers) & (numbers <= last) & ((numbers - first) % step == 0)
        return np.flatnonzero(chosen)

    def _listed(self, kind: str, fields: list[str], scope: str | None) -> Ints:
        """The rows of numbers and of earlier sets. The assembly's own nodes are reference points."""
        numbers, parts = [], []
        for field in filter(None, fields):
            owner, word = reference = self._reference(kind, field, scope)
            if word.isdecimal():
                numbers += [word] if owner == self._plate else []
            elif reference in self._rows[kind]:
                parts.append(self._rows[kind][reference])
            elif owner not in self._model.others:
                raise ValueError(f"it refers to the set {word!r}, which it does not define. It is damaged.")
        rows = self._numberings[kind].find(whole(parse_numbers(" ".join(numbers))))
        return concatenated([rows[rows >= 0], *parts])

    def _reference(self, kind: str, field: str, scope: str | None) -> _Reference:
        """A field may start with an instance and a dot, and with the assembly before that."""
        word, known = field.upper(), self._rows[kind]
        if word.isdecimal():
            return self._plate if scope is None and kind not in self._numbered_by_assembly else scope, word
        if (scope, word) in known:
            return scope, word
        for name in (word, word.partition(".")[2]):
            for instance in (self._plate, *self._model.others):
                if name.startswith(f"{instance}."):
                    return instance, name.removeprefix(f"{instance}.")
        if scope in self._model.others:
            return scope, word
        return next(((owner, word) for owner in (None, self._plate) if (owner, word) in known), (scope, word))

    def _surface(self, card: _Card, scope: str | None) -> list[ElementBlock]:
        """Its nodes, or its elements with a face each: Sn or En is an edge, and any other the cell."""
        if "COMBINE" in card.parameters or "CROP" in card.parameters:
            self.warnings.append(
                f"the surface {card.parameters.get('NAME')} was left out, since it is made from others. "
                "To use it, list its elements."
            )
            return []
        if card.upper("TYPE") == "NODE":
            return [
                ElementBlock("point", self._listed("NSET", [row[0] for row in card.rows()], scope)[:, None])
            ]
        by_face: dict[str, list[str]] = {}
        for row in card.rows():
            by_face.setdefault(row[1].upper() if len(row) > 1 else "", []).append(row[0])
        faces = []
        for face, fields in by_face.items():
            for block in elements_at(self._blocks, self._listed("ELSET", fields, scope)):
                if block.dimension == 2 and face[1:] in ("1", "2", "3", "4"):
                    block = ElementBlock("line", np.roll(block.corners, 1 - int(face[1]), axis=1)[:, :2])
                faces.append(block)
        return faces
