"""Names for array types, and the index arithmetic of compressed rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]
#: Unsigned, so that compiled loops need not allow for negative indices.
Indices = NDArray[np.uint32]

EPSILON = float(np.finfo(np.float64).eps)


def offsets(lengths: NDArray[np.integer]) -> Indices:
    result = np.zeros(len(lengths) + 1, np.uint32)
    np.cumsum(lengths, out=result[1:], dtype=np.uint32)
    return result


def spans(starts: NDArray[np.integer], lengths: NDArray[np.integer]) -> Ints:
    """The ranges ``start, …, start + length − 1``, one after another."""
    placed = offsets(lengths)
    return np.arange(placed[-1], dtype=np.int64) + np.repeat(starts.astype(np.int64) - placed[:-1], lengths)
