"""Distributed products by PETSc, for callers that hold arrays: their own rows, with global columns."""

from contextlib import ExitStack

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats


def multiply(matrix: PETSc.Mat, x: Floats, *, transposed: bool = False) -> Floats:
    """A x or Aᵀx, from and to owned entries. Collective."""
    vector, product = matrix.createVecs()[:: -1 if transposed else 1]
    vector.array_w[:] = x
    (matrix.multTranspose if transposed else matrix.mult)(vector, product)
    vector.destroy()
    result = np.array(product.array_r)
    product.destroy()
    return result


def product(comm: MPI.Comm, left: csr_array | PETSc.Mat, right: csr_array) -> csr_array:
    """This rank's rows of left·right."""
    with ExitStack() as stack:
        if not isinstance(left, PETSc.Mat):
            left = _distributed(stack, comm, left, right.shape[0])
        return _taken(left.matMult(_distributed(stack, comm, right, PETSc.DECIDE)))


def transposed_product(comm: MPI.Comm, left: csr_array, right: csr_array, owned: int) -> csr_array:
    """This rank's ``owned`` rows of leftᵀ·right."""
    with ExitStack() as stack:
        matrix = _distributed(stack, comm, left, owned)
        return _taken(matrix.transposeMatMult(_distributed(stack, comm, right, PETSc.DECIDE)))


def summed(comm: MPI.Comm, share: csr_array) -> csr_array:
    """On every rank, the sum over the ranks of a matrix of the coarse problem's size."""
    return csr_array(comm.allreduce(csr_array(share)))


def local_rows(matrix: PETSc.Mat) -> csr_array:
    indptr, columns, values = matrix.getValuesCSR()
    return csr_array((values, columns, indptr), shape=(len(indptr) - 1, matrix.getSize()[1]))


def distributed(comm: MPI.Comm, rows: csr_array, owned_columns: int) -> PETSc.Mat:
    """A new PETSc matrix from each rank's rows."""
    rows = rows.sorted_indices()
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data.astype(float)
    sizes = (rows.shape[0], PETSc.DECIDE), (owned_columns, rows.shape[1])
    return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)


def galerkin_product(matrix: PETSc.Mat, basis: PETSc.Mat) -> PETSc.Mat:
    """A new matrix basisᵀ·matrix·basis."""
    product = matrix.ptap(basis)
    # The product keeps its intermediate matrices alive, and a copy does not.
    result = product.copy()
    product.destroy()
    return result


def _distributed(stack: ExitStack, comm: MPI.Comm, rows: csr_array, owned_columns: int) -> PETSc.Mat:
    matrix = distributed(comm, rows, owned_columns)
    stack.callback(matrix.destroy)
    return matrix


def _taken(matrix: PETSc.Mat) -> csr_array:
    rows = local_rows(matrix)
    matrix.destroy()
    return rows
