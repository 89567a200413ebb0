"""From forms on a carrier to a system, assembling the matrix only when its coefficients changed."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.elements.element import Subspace
from dolfinx_vi4.model.loads import Load
from dolfinx_vi4.parallel.collective import anywhere, dot, require
from dolfinx_vi4.parallel.ghosts import reduce_over_ghosts
from dolfinx_vi4.parallel.products import multiply
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.options import configure_matrix
from dolfinx_vi4.system.system import System


@dataclass(frozen=True, eq=False)
class Discretisation:
    """The energy ½a(u, u) − Σ loads(u) on a subspace.

    Attributes:
        near_supports: Owned nodes of the carrier, sorted. The supports' values reach no others.
        read_data: Brings the coefficients of the forms up to date with the user's data.
        prepare_matrix: Brings what derives from those coefficients up to date, before ``a`` is assembled.
        doubt: ``None`` if theory shows that the present matrix is positive definite, else the likely cause
            and the mend should it not be.
        on_one: a(1, v), if the matrix's diagonal is to be mended to agree with it.
    """

    subspace: Subspace
    a: ufl.Form
    loads: Sequence[Load]
    near_supports: Ints
    read_data: Callable[[], None]
    prepare_matrix: Callable[[], None]
    doubt: Callable[[], str | None]
    on_one: Load | None = None


class Assembler:
    """The compiled form and the latest matrix. Every method is collective.

    Of the carrier's matrix it keeps only the columns near the supports, which give both the load that the
    supports' values cause and the forces that the supports exert.
    """

    def __init__(self, discretisation: Discretisation, options_prefix: str) -> None:
        self._parts = discretisation
        self._subspace = discretisation.subspace
        self._comm = self._subspace.carrier.mesh.comm
        self._options_prefix = options_prefix
        a = discretisation.a
        self._inputs = [c.value for c in a.constants()] + [c.x.array for c in a.coefficients()]
        self._assembled_from: list[Floats] = []
        self._matrices: tuple[PETSc.Mat, Operator] | None = None
        self._load_near_supports = np.empty(0)

    def system(self, lower: Floats, upper: Floats, lift: Floats) -> System:
        """The system with these bounds on its unknowns and this lift g."""
        # The matrix comes first, since a weakly imposed slope needs the penalty that is prepared for it.
        columns, operator = self._current_matrices()
        load = self._load()[: len(lift)]
        near = self._parts.near_supports
        self._load_near_supports = load[near]
        lifted = multiply(columns, lift[near])
        square = dot(self._comm, lift, lifted)
        return System(
            operator,
            load=self._subspace.restrict(load - lifted),
            lower=lower,
            upper=upper,
            energy_at_zero=0.5 * square - dot(self._comm, lift, load),
            lift_coupling=self._subspace.restrict(lifted),
            lift_square=square,
        )

    def forces_near_supports(self, u: Floats) -> Floats:
        """a(φ, u) − L(φ) for the basis functions φ of the nodes near the supports."""
        assert self._matrices is not None
        return multiply(self._matrices[0], u, transposed=True) - self._load_near_supports

    def release(self) -> None:
        """Free the matrices. They are assembled again when next needed."""
        for matrix in self._matrices or ():
            matrix.destroy()
        self._matrices = None

    @cached_property
    def _form(self) -> fem.Form:
        return fem.form(self._parts.a)

    def _load(self) -> Floats:
        load = np.sum([assemble() for assemble in self._parts.loads], axis=0)
        reduce_over_ghosts(self._comm, self._subspace.carrier.dofmap.index_map, load, MPI.SUM)
        require(self._comm, np.isfinite(load).all(), "L assembles to NaN or infinity. Check the data in it.")
        return load

    def _current_matrices(self) -> tuple[PETSc.Mat, Operator]:
        if anywhere(self._comm, not all(map(np.array_equal, self._inputs, self._assembled_from))):
            self.release()
        if self._matrices is None:
            self._parts.prepare_matrix()
            self._matrices = self._assemble()
            self._assembled_from = [np.array(values) for values in self._inputs]
        return self._matrices

    def _assemble(self) -> tuple[PETSc.Mat, Operator]:
        with ExitStack() as temporary, ExitStack() as on_failure:
            matrix = assemble_matrix(self._form)
            temporary.callback(matrix.destroy)
            matrix.assemble()
            if not np.isfinite(matrix.norm(PETSc.NormType.FROBENIUS)):
                raise ValueError("a assembles to NaN or infinity. Check the data in it.")
            first, last = matrix.getOwnershipRange()
            rows = PETSc.IS().createStride(last - first, first, 1, comm=matrix.comm)
            near = PETSc.IS().createGeneral(
                (first + self._parts.near_supports).astype(PETSc.IntType), comm=matrix.comm
            )
            temporary.callback(rows.destroy)
            temporary.callback(near.destroy)
            columns, reduced = matrix.createSubMatrix(rows, near), self._subspace.reduce(matrix)
            on_failure.callback(columns.destroy)
            on_failure.callback(reduced.destroy)
            temporary.close()
            if self._parts.on_one is not None:
                self._balance(reduced, columns, self._parts.on_one())
            configure_matrix(reduced, self._options_prefix)
            operator = Operator(reduced, self._subspace.unknowns, self._options_prefix)
            on_failure.pop_all()
        return columns, operator

    def _balance(self, reduced: PETSc.Mat, columns: PETSc.Mat, on_one: Floats) -> None:
        """Mend the diagonal, so that the matrix acts on the constant function as the form does.

        Rounding is alike in cells of like shape, so it adds up to a false elastic foundation of order h⁻⁴.
        """
        subspace = self._subspace
        reduce_over_ghosts(self._comm, subspace.carrier.dofmap.index_map, on_one, MPI.SUM)
        one = np.array(subspace.unknowns.functionals[:, 0])
        held = 1 - subspace.extend(one)
        wanted = subspace.restrict(on_one[: len(held)] - multiply(columns, held[self._parts.near_supports]))
        diagonal = reduced.getDiagonal()
        diagonal.array[:] += one * (wanted - multiply(reduced, one))
        reduced.setDiagonal(diagonal)
        diagonal.destroy()
