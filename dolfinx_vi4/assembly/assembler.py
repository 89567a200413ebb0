"""From forms on a carrier to a system, assembling the matrix only when its coefficients changed."""

from collections.abc import Sequence
from contextlib import ExitStack, closing

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csc_array

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.assembly.bilinear_form import BilinearForm
from dolfinx_vi4.assembly.discretisation import Discretisation
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.linalg.rows import GlobalRows, OwnedRows
from dolfinx_vi4.model.term import CellMatrices
from dolfinx_vi4.parallel.collective import anywhere, dot
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.options import configure_matrix
from dolfinx_vi4.system.system import System

# Basis functions are of order one, so they sum to one if they miss it by less than this.
_PARTITION_OF_UNITY = 1e-11


class Assembler:
    """The bilinear form and its latest matrix. Every method is collective.

    Of the carrier's matrix it keeps only the rows near the supports, which give both the load that the
    supports' values cause and the forces that the supports exert.
    """

    def __init__(self, discretisation: Discretisation, options_prefix: str) -> None:
        self._parts = discretisation
        self._subspace = discretisation.subspace
        self._comm = self._subspace.carrier.mesh.comm
        self._options_prefix = options_prefix
        self._form = BilinearForm(self._subspace.carrier, discretisation.terms, discretisation.compiler)
        self._assembled_from: list[Floats] = []
        self._matrices: tuple[SupportRows, Operator] | None = None
        self._load_near_supports = np.empty(0)

    def system(self, lower: Floats, upper: Floats, lift: Floats) -> System:
        """The system with these bounds on its unknowns and this lift g."""
        # The matrix comes first, since a weakly imposed slope needs the penalty that is prepared for it.
        support_rows, operator = self._current_matrices()
        load = self._parts.load()
        self._load_near_supports = load[self._parts.near_supports]
        lifted = support_rows.coupling(lift)
        square = dot(self._comm, lift, lifted)
        return System(
            operator,
            load=self._subspace.restrict(load - lifted),
            lower=lower,
            upper=upper,
            energy_at_zero=0.5 * square - dot(self._comm, lift, load) + self._parts.constant_energy(),
            lift_coupling=self._subspace.restrict(lifted),
            lift_square=square,
        )

    def operator(self) -> Operator:
        """The matrix alone."""
        return self._current_matrices()[1]

    def forces_near_supports(self, u: Floats) -> Floats:
        """a(φ, u) − L(φ) for the basis functions φ of the nodes near the supports."""
        assert self._matrices is not None
        return self._matrices[0].forces(u, self._load_near_supports)

    def release(self) -> None:
        """Free the matrices. They are assembled again when next needed."""
        for matrix in self._matrices or ():
            matrix.destroy()
        self._matrices = None

    def _current_matrices(self) -> tuple["SupportRows", Operator]:
        cell_matrices = self._parts.cell_matrices()
        inputs = self._form.inputs + [part.blocks for part in cell_matrices]
        if anywhere(self._comm, not all(map(np.array_equal, inputs, self._assembled_from))):
            self.release()
        if self._matrices is None:
            self._parts.prepare_matrix()
            self._matrices = self._assemble(cell_matrices)
            self._assembled_from = [np.array(values) for values in inputs]
        return self._matrices

    def _assemble(self, cell_matrices: Sequence[CellMatrices]) -> tuple["SupportRows", Operator]:
        subspace, near, prefix = self._subspace, self._parts.near_supports, self._options_prefix
        with ExitStack() as on_failure:
            with closing(self._form.assemble(cell_matrices)) as matrix:
                action = matrix.on_constant
                support_rows = SupportRows(matrix.rows(near), near, action)
                on_failure.callback(support_rows.destroy)
                reduced = matrix.reduced(subspace)
            if isinstance(reduced, GlobalRows) and PETSc.Options(f"{prefix}A_").getAll():
                reduced = reduced.to_petsc()
            if not isinstance(reduced, GlobalRows):
                on_failure.callback(reduced.destroy)
                configure_matrix(reduced, prefix)
            on_unknowns = support_rows.reduced_action(subspace, action)
            operator = Operator(reduced, subspace.unknowns, prefix, on_unknowns)
            on_failure.pop_all()
        return support_rows, operator


class SupportRows:
    """Couples the supports' values to the unknowns, and gives the supports' forces.

    Arrays hold owned entries of the carrier. Every method is collective.

    Args:
        rows: The rows ``near`` of the carrier's matrix. They are taken over.
        near: The owned dofs near the supports, sorted.
        on_constant: a(1, φ) for each basis function φ. With ``None`` the rows are taken to be exact.
    """

    def __init__(self, rows: GlobalRows, near: Ints, on_constant: Floats | None) -> None:
        self._near = near
        self._rows = OwnedRows(rows)
        indptr, columns, values = self._rows.matrix
        shape = self._rows.halo.size, len(near)
        self._transpose = csc_array((values, columns.view(np.int32), indptr.view(np.int32)), shape)
        self._defect: Floats | float = 0.0
        if on_constant is not None:
            self._defect = self._rows.residual(on_constant[near], np.ones(len(on_constant)))

    def coupling(self, lift: Floats) -> Floats:
        """a(g, φ) for every φ, where g is zero away from the supports."""
        coupling = self._transpose @ lift[self._near]
        self._rows.halo.reverse(coupling)
        coupling[self._near] += self._defect * lift[self._near]
        return coupling[: len(lift)]

    def reduced_action(self, subspace: Subspace, on_constant: Floats) -> Floats:
        """TᵀA T c, where T c is the constant function less its part on the supports."""
        supported = 1 - subspace.extend(np.array(subspace.unknowns.functionals[:, 0]))
        supported[np.abs(supported) < _PARTITION_OF_UNITY] = 0
        return subspace.restrict(on_constant - self.coupling(supported))

    def forces(self, u: Floats, load_near: Floats) -> Floats:
        """a(u, φ) − L(φ) for the φ near the supports, in the difference form."""
        return self._defect * u[self._near] - self._rows.residual(load_near, u)

    def destroy(self) -> None:
        self._rows.destroy()
