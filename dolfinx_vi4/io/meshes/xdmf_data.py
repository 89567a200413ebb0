"""The arrays of an XDMF file, which are stored as XML, in HDF5 files or in raw binary files."""

import math
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from dolfinx_vi4.io.meshes.hdf5 import read_dataset
from dolfinx_vi4.io.meshes.text import file_beside, parse_numbers, whole

_ROLE = "the XDMF file keeps its data in"
_BINARY_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def resolve_references(root: Element) -> None:
    """Give each element that has a ``Reference`` the content of the element that it refers to."""
    for element in [element for element in root.iter() if "Reference" in element.attrib]:
        target, visited = element, set()
        while reference := target.get("Reference"):
            path = ((target.text or "") if reference == "XML" else reference).strip()
            visited.add(target)
            try:
                found = root.find("." + path.removeprefix("/Xdmf"))
            except (SyntaxError, TypeError, KeyError):
                found = None
            if found is None or found in visited or element in found.iter():
                raise ValueError(f"its Reference {path!r} leads to no data. Put the data in its place.")
            target = found
        own_name = {"Name": element.attrib["Name"]} if "Name" in element.attrib else {}
        element.attrib, element.text, element[:] = target.attrib | own_name, target.text, list(target)


def number_type(item: Element) -> str:
    return item.get("DataType", item.get("NumberType", "Float")).lower()


def read_array(item: Element, folder: Path) -> NDArray[Any]:
    """The values of a ``DataItem``, whose files lie in ``folder``."""
    kind = item.get("ItemType", item.get("Type", "Uniform"))
    if kind.lower() != "uniform" and len(item):
        raise ValueError(
            f"it has a DataItem of the type {kind}, which is not supported. Store the values themselves."
        )
    shape = whole(parse_numbers(item.get("Dimensions", ""))).tolist()
    storage, text = item.get("Format", "XML").upper(), (item.text or "").strip()
    if storage == "XML":
        values: NDArray[Any] = parse_numbers(text)
    elif storage == "HDF":
        name, _, dataset = text.rpartition(":")
        values = read_dataset(file_beside(folder, name.strip(), _ROLE), dataset.strip())
    elif storage == "BINARY":
        values = _binary(item, file_beside(folder, text, _ROLE), math.prod(shape))
    else:
        raise ValueError(f"it stores data as {storage}, which is not supported. Use HDF5 or XML data.")
    if not shape:
        return values
    if values.size != math.prod(shape):
        raise ValueError(
            f"it declares {' × '.join(map(str, shape))} numbers where it holds {values.size}. "
            "It is truncated or damaged: write it again."
        )
    return values.reshape(shape)


def _binary(item: Element, path: Path, count: int) -> NDArray[Any]:
    kind, order = number_type(item), ">" if item.get("Endian") == "Big" else "<"
    width = "1" if kind.endswith("char") else item.get("Precision", "4")
    widths = ("4", "8") if kind == "float" else ("1", "2", "4", "8")
    if kind not in _BINARY_KINDS or width not in widths or item.get("Compression", "Raw") != "Raw":
        raise ValueError(f"it stores data as {item.attrib}, which is not supported. Use HDF5 or XML data.")
    start, size = int(whole(parse_numbers(item.get("Seek", "0"))).sum()), path.stat().st_size
    start = min(max(start, 0), size)
    available = (size - start) // int(width)
    # Several arrays may share a file.
    return np.fromfile(path, f"{order}{_BINARY_KINDS[kind]}{width}", min(count, available), offset=start)
