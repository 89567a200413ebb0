"""The matrix of a sum of terms on the carrier.

Terms that have local matrices are summed directly. The others are compiled by FFCx and
assembled by DOLFINx, and then the whole matrix is PETSc's.
"""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import cached_property, partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Grad

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.assembly.direct_terms import is_direct, local_matrices
from dolfinx_vi4.assembly.matrix_sum import LocalMatrices, MatrixSum
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.linalg.rows import GlobalRows
from dolfinx_vi4.model.compiler import Compile
from dolfinx_vi4.model.term import CellMatrices, Term
from dolfinx_vi4.parallel.collective import require
from dolfinx_vi4.parallel.halo import local_size, reduce_over_ghosts

_NOT_FINITE = "a assembles to NaN or infinity. Check the data in it."


class BilinearForm:
    """The sum of the terms' bilinear forms. Every method is collective.

    Attributes:
        inputs: The arrays of the Constants and Functions that the matrix depends on.
    """

    def __init__(
        self, carrier: fem.FunctionSpace, terms: Sequence[Term], compiler: Compile = fem.form
    ) -> None:
        self._carrier, self._compiler = carrier, compiler
        self._direct_terms: list[Term] = []
        self._forms: list[ufl.Form] = []
        data: list[object] = []
        u, v = ufl.TrialFunction(carrier), ufl.TestFunction(carrier)
        for term in terms:
            if term.plain_form is not None and is_direct(term, carrier.mesh):
                self._direct_terms.append(term)
                data += term.plain_form.coefficients
            elif (form := term.bilinear_form(u, v)) is not None:
                self._forms.append(form)
                data += [*form.constants(), *form.coefficients()]
        self.inputs = [each.value for each in data if isinstance(each, fem.Constant)]
        self.inputs += [each.x.array for each in data if isinstance(each, fem.Function)]

    def assemble(self, cell_matrices: Sequence[CellMatrices]) -> "DirectMatrix | PetscMatrix":
        """The matrix for the present data, with ``cell_matrices`` added. The caller closes it."""
        carrier = self._carrier
        comm, dofmap = carrier.mesh.comm, carrier.dofmap
        groups = [
            LocalMatrices(dofmap.list[cells], partial(_copy_triangles, blocks), annul_constants=False)
            for cells, blocks in cell_matrices
        ]
        groups += [group for term in self._direct_terms for group in local_matrices(term, carrier)]
        # An overflow is refused later, when it has reached the entries.
        with np.errstate(over="ignore", invalid="ignore"):
            direct = MatrixSum(comm, dofmap.index_map, groups) if groups else None
        action = np.zeros(local_size(dofmap.index_map)) if direct is None else direct.on_constant
        for form in self._compiled_on_constant:
            action += fem.assemble_vector(form).array
        reduce_over_ghosts(comm, dofmap.index_map, action, MPI.SUM)
        action = action[: dofmap.index_map.size_local]
        if direct is not None and not self._forms:
            return DirectMatrix(direct, action)
        return PetscMatrix(direct, self._compiled, action)

    @cached_property
    def _compiled(self) -> list[fem.Form]:
        return [self._compiler(form) for form in self._forms]

    @cached_property
    def _compiled_on_constant(self) -> list[fem.Form]:
        return [self._compiler(action) for form in self._forms if (action := on_constant(form)) is not None]


class DirectMatrix:
    """A carrier's matrix that is a sum of local ones. Only the parts that are asked for are formed.

    Attributes:
        on_constant: a(1, φ) for the basis functions φ of the owned dofs, free of cancellation.
    """

    def __init__(self, matrices: MatrixSum, on_constant: Floats) -> None:
        self._matrices, self.on_constant = matrices, on_constant

    def rows(self, dofs: Ints) -> GlobalRows:
        """The rows of some owned dofs."""
        return _finite(self._matrices.rows(dofs))

    def reduced(self, subspace: Subspace) -> GlobalRows | PETSc.Mat:
        """TᵀA T."""
        if subspace.is_selection:
            assert subspace.dofs is not None
            return _finite(self._matrices.submatrix(subspace.dofs))
        whole = _finite(self._matrices.submatrix(np.arange(len(self.on_constant)))).to_petsc()
        try:
            return subspace.reduce(whole)
        finally:
            whole.destroy()

    def close(self) -> None:
        del self._matrices


class PetscMatrix:
    """A carrier's matrix that has compiled ``forms`` in it. Its members are those of ``DirectMatrix``."""

    def __init__(self, direct: MatrixSum | None, forms: Sequence[fem.Form], on_constant: Floats) -> None:
        self.on_constant = on_constant
        with ExitStack() as on_failure:
            if direct is None:
                matrix, forms = assemble_matrix(forms[0]), forms[1:]
                matrix.assemble()
            else:
                matrix = direct.submatrix(np.arange(len(on_constant))).to_petsc()
            on_failure.callback(matrix.destroy)
            for form in forms:
                other = assemble_matrix(form)
                other.assemble()
                matrix.axpy(1.0, other)
                other.destroy()
            if not np.isfinite(matrix.norm(PETSc.NormType.FROBENIUS)):
                raise ValueError(_NOT_FINITE)
            on_failure.pop_all()
        self._matrix = matrix

    def rows(self, dofs: Ints) -> GlobalRows:
        comm, (first, last) = self._matrix.comm, self._matrix.getOwnershipRange()
        rows = PETSc.IS().createGeneral((first + dofs).astype(PETSc.IntType), comm=comm)
        columns = PETSc.IS().createStride(last - first, first, 1, comm=comm)
        chosen = self._matrix.createSubMatrix(rows, columns)
        arrays = chosen.getValuesCSR()
        for temporary in (rows, columns, chosen):
            temporary.destroy()
        return GlobalRows(comm.tompi4py(), last - first, *arrays)

    def reduced(self, subspace: Subspace) -> PETSc.Mat:
        return subspace.reduce(self._matrix)

    def close(self) -> None:
        self._matrix.destroy()


def matrix_of(term: Term, subspace: Subspace) -> PETSc.Mat:
    """A new matrix TᵀA T for one term's bilinear form, which need not be definite. Collective."""
    with closing(BilinearForm(subspace.carrier, [term]).assemble([])) as matrix:
        reduced = matrix.reduced(subspace)
    return reduced.to_petsc() if isinstance(reduced, GlobalRows) else reduced


def _copy_triangles(blocks: Floats, places: Ints, triangles: Floats) -> None:
    triangles[:] = blocks[places][:, *np.tril_indices(blocks.shape[1])]


def _finite(rows: GlobalRows) -> GlobalRows:
    with np.errstate(over="ignore", invalid="ignore"):
        require(rows.comm, np.isfinite(rows.values.sum()), _NOT_FINITE)
    return rows


def on_constant(form: ufl.Form) -> ufl.Form | None:
    """The linear form a(1, v), or ``None`` if the trial function appears only in derivatives.

    Derivatives of the trial function become those of a Function that is zero, and so vanish exactly. They
    stay in the form, which therefore gets the same quadrature rules as the matrix.
    """
    trial = form.arguments()[1]
    one, zero = (fem.Function(trial.ufl_function_space()) for _ in range(2))
    one.x.array[:] = 1
    integrals = ufl.replace(expand_derivatives(form), {Grad(trial): Grad(zero), trial: one}).integrals()
    kinds = {each.integral_type() for each in integrals if one in extract_coefficients(each.integrand())}
    return ufl.Form([each for each in integrals if each.integral_type() in kinds]) if kinds else None
