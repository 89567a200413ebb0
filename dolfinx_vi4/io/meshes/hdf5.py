"""Datasets of HDF5 files, through pyfive, since h5py would load a second HDF5 beside DOLFINx's."""

import io
import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Where each version of the superblock has its base address. The file's length comes two addresses later.
_BASE_ADDRESS = {0: 24, 1: 28, 2: 12, 3: 12}
_BEST_COMPRESSION = 1100  # deflate cannot pass 1032 to 1
_READABLE_FILTERS = {1, 2, 3}  # deflate, shuffle and the checksum
_FILTER_NAMES = {4: "szip", 5: "nbit", 6: "scaleoffset", 307: "bzip2", 32000: "lzf", 32001: "blosc"}


def read_dataset(path: Path, name: str) -> NDArray[Any]:
    import pyfive

    filters = []
    try:
        with path.open("rb") as stream, pyfive.File(from_superblock(stream, path.stat().st_size)) as file:
            dataset = file[name]
            filters = [entry["filter_id"] for entry in dataset.id.filter_pipeline or []]
            if math.prod(dataset.shape) * dataset.dtype.itemsize > _BEST_COMPRESSION * path.stat().st_size:
                raise ValueError(f"it declares the shape {dataset.shape}, more than it could hold")
            values = np.array(dataset[...]) if math.prod(dataset.shape) else np.empty(0)
    except Exception as error:  # a damaged file fails in pyfive with errors of every kind
        others = [_FILTER_NAMES.get(each, str(each)) for each in filters if each not in _READABLE_FILTERS]
        if others:
            feature = f"the HDF5 filter {others[0]}"
        elif isinstance(error, AssertionError | RuntimeError):
            feature = f"a feature such as an external link or the chunk index of HDF5 1.10 ({error!r})"
        else:
            raise ValueError(
                f"{name} in {path.name} is missing, truncated or damaged ({error!r})."
            ) from error
        raise ValueError(
            f"{name} in {path.name} uses {feature}, which is not supported. "
            "With h5py installed, convert it: meshio convert old.xdmf new.xdmf"
        ) from error
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} in {path.name} holds values of the type {values.dtype}, not numbers.")
    return values


def from_superblock(stream: BinaryIO, size: int) -> BinaryIO:
    """A complete file without its user block, behind which pyfive reads data from the wrong place."""
    start = 0
    while not (superblock := stream.read(64)).startswith(_SIGNATURE):
        if (start := max(512, 2 * start)) >= size:
            raise ValueError("it is no HDF5 file")
        stream.seek(start)
    place = _BASE_ADDRESS[superblock[8]]
    base, _, end = np.frombuffer(superblock, "<u8", 3, place).tolist()
    if size - start < end - base:
        raise ValueError(f"it has {size - start} of its {end - base} bytes")
    if not start:
        stream.seek(0)
        return stream
    return io.BytesIO(superblock[:place] + bytes(8) + superblock[place + 8 :] + stream.read())
