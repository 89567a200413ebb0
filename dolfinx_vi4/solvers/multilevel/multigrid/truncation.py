"""The change in a matrix whose rows and columns on the active set are cleared, when that set changes."""

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Mask
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.jit import in_place_kernel


def change_of_truncation(matrix: BlockMatrix, is_border: Mask, before: Mask, after: Mask) -> BlockMatrix:
    """The owned rows of the change.

    Args:
        matrix: The owned rows of a symmetric matrix.
        is_border: Those of them that have entries in ghosts' columns.
        before, after: The active sets, ghosts included.
    """
    is_near = np.zeros(len(before), bool)
    is_near[: matrix.height] = is_border
    # Pages of the surplus are never touched.
    room = len(matrix.columns) + 1
    change = BlockMatrix(np.zeros_like(matrix.indptr), np.empty(room, np.uint32), np.empty(room))
    _collect(*matrix, before, after, is_near, *change)
    return change.top(matrix.height)


@in_place_kernel
def _collect(
    indptr: Indices, columns: Indices, values: Floats, before: Mask, after: Mask, is_near: Mask,
    change_indptr: Indices, change_columns: Indices, change_values: Floats,
) -> None:  # fmt: skip
    for row in range(len(indptr) - 1):
        if before[row] != after[row]:
            for entry in range(indptr[row], indptr[row + 1]):
                is_near[columns[entry]] = True
    count = 0
    for row in range(len(indptr) - 1):
        if is_near[row]:
            for entry in range(indptr[row], indptr[row + 1]):
                column = columns[entry]
                sign = np.int64(before[row] | before[column]) - (after[row] | after[column])
                change_columns[np.uint32(count)], change_values[np.uint32(count)] = (
                    column,
                    sign * values[entry],
                )
                count += sign != 0
        change_indptr[row + 1] = count
