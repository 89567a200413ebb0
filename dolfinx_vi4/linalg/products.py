"""Products with PETSc matrices, for callers that hold plain arrays."""

from petsc4py import PETSc

import numpy as np

from dolfinx_vi4.linalg.arrays import Floats


def multiply(matrix: PETSc.Mat, x: Floats, *, transposed: bool = False) -> Floats:
    """A x or Aᵀx, from and to owned entries. Collective."""
    vector, product = matrix.createVecs()[:: -1 if transposed else 1]
    vector.array_w[:] = x
    (matrix.multTranspose if transposed else matrix.mult)(vector, product)
    result = np.array(product.array_r)
    vector.destroy()
    product.destroy()
    return result
