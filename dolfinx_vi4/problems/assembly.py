"""From forms on a carrier to a system, assembling the matrix only when its coefficients changed."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix

from dolfinx_vi4.elements.element import Subspace
from dolfinx_vi4.linalg.arrays import Floats
from dolfinx_vi4.linalg.collective import anywhere, dot
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.system import System


class Assembler:
    """Compiled forms and the latest matrices."""

    def __init__(
        self, subspace: Subspace, a: ufl.Form, L: ufl.Form, refresh: Callable[[], None], options_prefix: str
    ) -> None:
        self._subspace = subspace
        self._comm = subspace.carrier.mesh.comm
        self._refresh = refresh
        self._options_prefix = options_prefix
        self._inputs = [c.value for c in a.constants()] + [c.x.array for c in a.coefficients()]
        self._assembled_from: list[Floats] = []
        self._a, self._L = fem.form(a), fem.form(L)
        self._matrices: tuple[PETSc.Mat, Operator] | None = None

    def system(self, lower: Floats, upper: Floats) -> tuple[System, Floats]:
        """The system with these bounds on its unknowns, and the lift g. Collective."""
        carrier_matrix, operator = self._current_matrices()
        assembled = fem.assemble_vector(self._L)
        assembled.scatter_reverse(la.InsertMode.add)
        lift = self._subspace.lift()
        load = assembled.array[: len(lift)]
        vector, product = carrier_matrix.createVecs()
        vector.array_w[:] = lift
        carrier_matrix.mult(vector, product)
        lifted = product.array_r.copy()
        vector.destroy()
        product.destroy()
        square = dot(self._comm, lift, lifted)
        system = System(
            operator,
            load=self._subspace.restrict(load - lifted),
            lower=lower,
            upper=upper,
            energy_at_zero=0.5 * square - dot(self._comm, lift, load),
            lift_coupling=self._subspace.restrict(lifted),
            lift_square=square,
        )
        return system, lift

    def _current_matrices(self) -> tuple[PETSc.Mat, Operator]:
        changed = not all(map(np.array_equal, self._inputs, self._assembled_from))
        if self._matrices is not None and anywhere(self._comm, changed):
            for stale in self._matrices:
                stale.destroy()
            self._matrices = None
            self._refresh()
        if self._matrices is None:
            matrix = assemble_matrix(self._a)
            matrix.assemble()
            reduced = self._subspace.reduce(matrix)
            self._matrices = matrix, Operator(reduced, self._subspace.unknowns, self._options_prefix)
            self._assembled_from = [np.array(values) for values in self._inputs]
        return self._matrices
