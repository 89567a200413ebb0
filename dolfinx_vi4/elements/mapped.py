"""A subspace of a subspace."""

from petsc4py import PETSc

from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.elements.element import Subspace
from dolfinx_vi4.parallel.products import distributed, galerkin_product, local_rows, multiply, product
from dolfinx_vi4.system.unknowns import Unknowns


class MappedSubspace(Subspace):
    """The functions of ``base`` whose unknowns are N x, plus a lift that the subclass gives. Collective.

    Args:
        base: The larger subspace, which this one takes over.
        rows: This rank's rows of N, with global columns.
    """

    def __init__(self, base: Subspace, rows: csr_array, unknowns: Unknowns) -> None:
        self.base, self.carrier, self.unknowns = base, base.carrier, unknowns
        self._map = distributed(base.carrier.mesh.comm, rows, len(unknowns))

    def reduce(self, matrix: PETSc.Mat) -> PETSc.Mat:
        on_base = self.base.reduce(matrix)
        reduced = galerkin_product(on_base, self._map)
        on_base.destroy()
        return reduced

    def restrict(self, load: Floats) -> Floats:
        return multiply(self._map, self.base.restrict(load), transposed=True)

    def extend(self, x: Floats) -> Floats:
        return self.base.extend(multiply(self._map, x))

    def extension_rows(self, dofs: Ints) -> csr_array:
        return product(self.carrier.mesh.comm, self.base.extension_rows(dofs), local_rows(self._map))

    def destroy(self) -> None:
        self._map.destroy()
        self.base.destroy()
