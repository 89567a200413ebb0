"""A rank's rows of a PETSc matrix as plain arrays, for compiled loops."""

from typing import Any

from petsc4py import PETSc

import numpy as np
from numba import extending, types

from dolfinx_vi4.arrays import Floats, Indices, Ints
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.jit import exact_kernel
from dolfinx_vi4.parallel.halo import Halo


class OwnedRows:
    """Compressed rows whose columns are positions in ``halo``. Collective."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        first, last = matrix.getOwnershipRange()
        indptr, columns, values = matrix.getValuesCSR()
        foreign = _outside(columns, first, last)
        ghosts, places = np.unique(columns[foreign], return_inverse=True)
        self.halo = Halo(matrix.comm.tompi4py(), last - first, ghosts)
        columns -= first
        columns[foreign] = self.halo.owned + places
        self.matrix = BlockMatrix(_unsigned(indptr), _unsigned(columns), values)

    def residual(self, load: Floats, x: Floats) -> Floats:
        """``load − A x``, as if computed in twice the precision.

        The terms of a fourth-order row exceed their sum by h⁻⁴, so a plain product would leave only
        noise on a fine mesh. This is Dot2 of Ogita, Rump and Oishi, "Accurate sum and dot product".
        """
        result = load.copy()
        _subtract_product(*self.matrix, self.halo.extended(x), result)
        return result

    def destroy(self) -> None:
        self.halo.destroy()


def _unsigned(indices: Ints) -> Indices:
    return indices.astype(np.int32, copy=False).view(np.uint32)


@exact_kernel
def _outside(indices: Ints, first: int, last: int) -> Ints:
    count = 0
    for index in indices:
        count += (index < first) | (index >= last)
    places = np.empty(count, np.int64)
    for place in range(len(indices) - 1, -1, -1):
        if count == 0:
            break
        if not first <= indices[place] < last:
            count -= 1
            places[count] = place
    return places


@extending.intrinsic
def _fused_multiply_add(_context: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@exact_kernel
def _subtract_product(indptr: Indices, columns: Indices, values: Floats, x: Floats, result: Floats) -> None:
    for row in range(len(result)):
        total, lost = result[row], 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            a, b = -values[entry], x[columns[entry]]
            product = a * b
            updated = total + product
            taken = updated - total
            lost += (total - (updated - taken)) + (product - taken) + _fused_multiply_add(a, b, -product)
            total = updated
        result[row] = total + lost
