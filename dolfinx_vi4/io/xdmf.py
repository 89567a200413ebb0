"""XDMF meshes as DOLFINx and meshio write them.

HDF5 data are read by pyfive, which is pure Python: h5py would load a second HDF5 beside DOLFINx's.
"""

import errno
import math
import os
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from dolfinx_vi4.arrays import Ints
from dolfinx_vi4.io.mesh_file import (
    SOLID,
    Block,
    MeshFile,
    group_records,
    parse_numbers,
    whole,
    without_zero_tags,
)

# The names of a topology, its code within a mixed one, its shape and its number of nodes.
_TOPOLOGIES = [
    (("polyvertex",), 0x01, "point", 1),
    (("polyline",), 0x02, "line", 2),
    (("edge_3",), 0x22, "line", 3),
    (("triangle",), 0x04, "triangle", 3),
    (("triangle_6", "tri_6"), 0x24, "triangle", 6),
    (("quadrilateral",), 0x05, "quadrilateral", 4),
    (("quadrilateral_8", "quad_8"), 0x25, "quadrilateral", 8),
    (("quadrilateral_9", "quad_9"), 0x23, "quadrilateral", 9),
]
_BY_NAME = {name: (shape, size) for names, _, shape, size in _TOPOLOGIES for name in names}
_BY_CODE = {code: (shape, size) for _, code, shape, size in _TOPOLOGIES}
_SOLID_NAMES = ("tet", "hex", "wedge", "pyramid")
_SOLID_CODES = {*range(0x06, 0x0A), *range(0x26, 0x49)}
_USUAL_TAG_NAMES = ("gmsh:physical", "name_to_read", "cell_tags", "facet_tags")
_BEST_COMPRESSION = 1100  # deflate cannot pass 1032 to 1


def read_xdmf(content: bytes, folder: Path) -> MeshFile:
    """Parse a file whose data lie in ``folder``. A ``ValueError`` completes "Cannot read the file: …"."""
    try:
        root = ElementTree.fromstring(content)
    except ElementTree.ParseError as error:
        raise ValueError(f"its XML is truncated or damaged ({error}).") from None
    grids = root.findall("Domain/Grid[Topology]") or root.findall(".//Grid[Topology]")[:1]
    geometries = [item for grid in grids for item in grid.findall("Geometry/DataItem")]
    if len({(item.text or "").strip() for item in geometries}) != 1:
        raise ValueError(
            f"it must hold one set of points, and has {len(geometries)}. "
            "To choose one of several meshes, use dolfinx.io.XDMFFile.read_mesh(name=...)."
        )
    points = _data(geometries[0], folder).astype(float)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError(f"its points have the shape {points.shape}, not two or three coordinates each.")

    blocks: list[Block] = []
    for grid in sorted(grids, key=lambda grid: grid.get("Name") not in _USUAL_TAG_NAMES):
        # Tags of separate grids mean separate things, so only one grid may tag each dimension.
        tagged = {block.dimension for block in blocks if block.tags is not None}
        for block in _blocks(grid, folder):
            if block.nodes.size and not 0 <= block.nodes.min() <= block.nodes.max() < len(points):
                raise ValueError(f"an element uses a node beyond the {len(points)} that the file lists.")
            blocks.append(Block(block.shape, block.nodes) if block.dimension in tagged else block)
    return MeshFile(points, blocks)


def _blocks(grid: Element, folder: Path) -> list[Block]:
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    if kind.startswith(_SOLID_NAMES):
        raise ValueError(SOLID)
    item = topology.find("DataItem")
    if item is None or (kind != "mixed" and kind not in _BY_NAME):
        raise ValueError(f"its topology {kind!r} is not a list of triangles or quadrilaterals.")
    words = whole(_data(item, folder)).ravel()
    if kind == "mixed":
        parts = _mixed(words)
    else:
        shape, size = _BY_NAME[kind]
        if len(words) % size:
            raise ValueError(f"its cells do not have {size} nodes each. It is damaged.")
        parts = [(shape, words.reshape(-1, size), np.arange(len(words) // size))]
    name, tags = _tags(grid, folder, sum(len(rows) for _, _, rows in parts))
    blocks = [Block(shape, nodes, None if tags is None else tags[rows]) for shape, nodes, rows in parts]
    if name == "gmsh:physical":
        return [part for block in blocks for part in without_zero_tags(block)]
    return blocks


def _mixed(words: Ints) -> list[tuple[str, Ints, Ints]]:
    """The shape, the nodes and the positions in the list of each kind of element."""
    codes = []

    def describe(listed: list[int], start: int) -> tuple[int, int]:
        code = listed[start]
        if code not in _BY_CODE:
            raise ValueError(SOLID if code in _SOLID_CODES else f"it holds elements of XDMF's type {code}.")
        codes.append(code)
        return code, 1 + (code <= 0x02) + _BY_CODE[code][1]  # points and lines also state their size

    tables = group_records(words, describe)
    return [
        (_BY_CODE[code][0], table[:, -_BY_CODE[code][1] :], np.flatnonzero(np.array(codes) == code))
        for code, table in tables.items()
    ]


def _tags(grid: Element, folder: Path, count: int) -> tuple[str | None, Ints | None]:
    """The name and values of the first attribute that has a whole number for each element."""
    attributes = grid.findall("Attribute[@Center='Cell'][DataItem]")
    for attribute in sorted(attributes, key=lambda each: each.get("Name") not in _USUAL_TAG_NAMES):
        if attribute.get("Name") != "gmsh:geometrical":
            values = _data(attribute.findall("DataItem")[0], folder).ravel()
            if len(values) == count and np.all((values == np.rint(values)) & (np.abs(values) < 2**31)):
                return attribute.get("Name"), whole(values)
    return None, None


def _data(item: Element, folder: Path) -> NDArray[Any]:
    shape = whole(parse_numbers(item.get("Dimensions", ""))).tolist()
    storage, text = item.get("Format", "XML"), (item.text or "").strip()
    if storage == "XML":
        values = parse_numbers(text)
    elif storage == "HDF":
        name, _, dataset = text.rpartition(":")
        values = _hdf5(_beside(folder, name), dataset)
    else:
        kind = item.get("DataType", item.get("NumberType", "Float"))[:1].lower()
        order = ">" if item.get("Endian") == "Big" else "<"
        if storage != "Binary" or kind not in ("f", "i", "u") or item.get("Precision", "4") not in ("4", "8"):
            raise ValueError(f"it stores data as {item.attrib}. Write it with HDF5 or XML data.")
        values = np.fromfile(_beside(folder, text), f"{order}{kind}{item.get('Precision', '4')}")
    if values.size != math.prod(shape):
        raise ValueError(
            f"it declares {' × '.join(map(str, shape))} numbers where it holds {values.size}. "
            "It is truncated or damaged: write it again."
        )
    return values.reshape(shape)


def _beside(folder: Path, name: str) -> Path:
    """A data file. Some writers name it relative to their working directory, not to the XDMF file."""
    for path in (folder / name, folder / Path(name).name):
        if path.is_file():
            return path
    raise FileNotFoundError(
        errno.ENOENT, f"{os.strerror(errno.ENOENT)}; the XDMF file keeps its data in", str(folder / name)
    )


def _hdf5(path: Path, name: str) -> NDArray[Any]:
    import pyfive

    try:
        with pyfive.File(str(path)) as file:
            dataset = file[name]
            if math.prod(dataset.shape) * dataset.dtype.itemsize > _BEST_COMPRESSION * path.stat().st_size:
                raise ValueError(f"it declares the shape {dataset.shape}, more than it could hold")
            return np.array(dataset[...]) if math.prod(dataset.shape) else np.empty(0)
    except Exception as error:  # a damaged file fails in pyfive with errors of every kind
        raise ValueError(f"{name} in {path.name} is missing, truncated or damaged ({error!r}).") from error
