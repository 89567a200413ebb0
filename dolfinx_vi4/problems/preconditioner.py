"""The multigrid cycle as a PETSc preconditioner, for the user's own solvers."""

from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import EPSILON, Floats, Mask
from dolfinx_vi4.discrete.discrete_forms import Conditions
from dolfinx_vi4.elements.lagrange import LagrangeSubspace, check_lagrange
from dolfinx_vi4.linalg.rows import OwnedRows
from dolfinx_vi4.mesh.checks import check_cells
from dolfinx_vi4.parallel.collective import anywhere, dot, require, warn
from dolfinx_vi4.parallel.products import multiply
from dolfinx_vi4.solvers.multilevel.multigrid.hierarchy import Hierarchy
from dolfinx_vi4.system.operator import DIAGONAL_RAISE, IndefiniteError

# Entries below this fraction of the diagonal neither join a row to others, nor spoil the symmetry.
_NEGLIGIBLE = 1e-10
# The ``rounding_effect`` that is warned of. On beams, the solution's error is 0.001 to 1 times that effect.
_SPOILT = 1e-3

_NOT_DEFINITE = (
    "Preconditioner needs a positive definite matrix, and this one is not. Check the signs of the form's "
    "terms, raise its interior penalty if it has one, and keep an eigensolver's shift below the spectrum. "
    "Or give the KSP a definite matrix to precondition with, as LinearProblem's P."
)
_ROUNDED = (
    "The matrix is so ill-conditioned that the rounding errors of its entries may change the solution by "
    "{:.1%} or more, whichever solver is used. Take fewer cells of a higher degree, or use VIProblem, which "
    "corrects these errors and needs no bounds. If the matrix is singular, add bcs or set its null space."
)
_ONE_CYCLE = (
    'With the ksp_type "preonly", one cycle of Preconditioner is taken for the solution, but it is only a '
    'rough approximation. Use "cg", or "gmres" if the matrix is not symmetric.'
)


class Preconditioner:
    """One multigrid cycle, as a context for PETSc's ``PCPYTHON``. Collective.

    It suits forms of second or fourth order in one, two or three dimensions, and needs no coarser meshes. It
    takes the matrix from the PC, and follows its changes. The cycle is linear, symmetric and positive
    definite, so conjugate gradients may use it::

        ksp.setType("cg")
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(Preconditioner(space, bcs))

    The matrix's symmetric part must be positive definite. A matrix that is refused raises a ``PETSc.Error``
    from the solve, on every rank, whose ``__cause__`` says why. One that rounding may have spoilt gets a
    warning. The methods are for PETSc to call.

    Args:
        space: The scalar, continuous Lagrange space that the matrix was assembled on.
        bcs: The Dirichlet conditions that it was assembled with. Their rows, and any others with nothing off
            the diagonal, are solved exactly and left out of the cycle.
    """

    def __init__(self, space: fem.FunctionSpace, bcs: Iterable[fem.DirichletBC] = ()) -> None:
        if not isinstance(space, fem.FunctionSpace):
            raise TypeError(f"space must be a dolfinx.fem.FunctionSpace, not {type(space).__name__}.")
        check_lagrange("The space of a Preconditioner", space)
        check_cells(space.mesh)
        self._space = space
        self._is_given = Conditions(space, bcs).fixed[: space.dofmap.index_map.size_local]
        # By the PC's handle, since one context may serve several.
        self._cycles: dict[int, _Cycle] = {}

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        self._check(matrix)
        diagonal, is_alone = _diagonal_and_lone_rows(matrix)
        require(
            self._space.mesh.comm,
            is_alone[self._is_given].all(),
            "Preconditioner's bcs fix rows that the matrix does not. Assemble it with the same bcs.",
        )
        cycle = self._cycles.get(pc.handle)
        if cycle is None or anywhere(self._space.mesh.comm, cycle.is_alone != is_alone):
            self.reset(pc)
            cycle = self._cycles[pc.handle] = _Cycle(self._space, is_alone)
        try:
            cycle.set_matrix(matrix, diagonal)
        except IndefiniteError:
            self.reset(pc)
            raise ValueError(_NOT_DEFINITE) from None
        if (effect := cycle.rounding_effect(matrix, diagonal)) > _SPOILT:
            warn(_ROUNDED.format(effect))

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        # One cycle is right inside another solver. DOLFINx's problems name their matrix after their own KSP.
        is_outermost = pc.getOperators()[0].getOptionsPrefix() == f"{ksp.getOptionsPrefix()}A_"
        if is_outermost and ksp.getType() == "preonly":
            warn(_ONE_CYCLE)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if pc.handle not in self._cycles:  # after a refusal, PETSc may take an older set-up to be valid
            self.setUp(pc)
        y.array_w[:] = self._cycles[pc.handle].apply(x.array_r)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.apply(pc, x, y)

    def reset(self, pc: PETSc.PC) -> None:
        if cycle := self._cycles.pop(pc.handle, None):
            cycle.destroy()

    def destroy(self, pc: PETSc.PC) -> None:
        self.reset(pc)

    def _check(self, matrix: PETSc.Mat) -> None:
        if "aij" not in matrix.getType():
            raise TypeError(
                f"Preconditioner needs an assembled AIJ matrix, not one of type {matrix.getType()}. Give the "
                "KSP one as its second operator, as LinearProblem's P."
            )
        nodes, (rows, columns) = self._space.dofmap.index_map, matrix.getSize()
        if not rows == columns == nodes.size_global:
            raise ValueError(
                f"The matrix has the wrong size for this Preconditioner: {rows} rows and {columns} columns, "
                f"where the space has {nodes.size_global} degrees of freedom. Make it with the space that "
                "the matrix was assembled on. For bounds, whose PETSc solvers remove rows, use VIProblem."
            )
        require(
            matrix.comm.tompi4py(),
            matrix.getLocalSize() == (nodes.size_local, nodes.size_local),
            "The matrix's rows are not shared among the ranks as the degrees of freedom of the "
            "Preconditioner's space are. Assemble it on that space.",
        )


class _Cycle:
    """The multigrid of the rows that are joined, and the inverse diagonal of the others. Collective."""

    def __init__(self, space: fem.FunctionSpace, is_alone: Mask) -> None:
        self.is_alone, self._comm = is_alone, space.mesh.comm
        fixed = np.pad(is_alone, (0, space.dofmap.index_map.num_ghosts))
        self._joined = LagrangeSubspace(space, fixed, np.zeros_like(fixed), lambda: np.zeros(len(fixed)))
        self._rows: OwnedRows | None = None
        self._hierarchy: Hierarchy | None = None

    def set_matrix(self, matrix: PETSc.Mat, diagonal: Floats) -> None:
        self._inverse = 1 / np.where(diagonal != 0, diagonal, 1)
        if not anywhere(self._comm, ~self.is_alone):
            return
        whole = matrix.convert("aij", PETSc.Mat()) if "baij" in matrix.getType() else matrix
        reduced = self._joined.reduce(whole)
        if whole is not matrix:
            whole.destroy()
        _take_symmetric_part(reduced, self._joined.restrict(diagonal))
        _raise_diagonal(reduced)
        earlier, self._rows = self._rows, OwnedRows(reduced)
        reduced.destroy()
        is_new = earlier is None or anywhere(self._comm, not self._rows.has_pattern_of(earlier))
        if earlier is not None:
            earlier.destroy()
        if is_new or self._hierarchy is None:
            self._drop_hierarchy()
            self._hierarchy = Hierarchy(self._rows, self._joined.unknowns)
        else:
            self._hierarchy.update(self._rows)
        self._hierarchy.check_definite()

    def apply(self, residual: Floats) -> Floats:
        result = self._inverse * residual
        if self._hierarchy is not None:
            result[self._joined.dofs] = self._hierarchy.apply(self._joined.restrict(residual))
        return result

    def rounding_effect(self, matrix: PETSc.Mat, diagonal: Floats) -> float:
        """ε Σ aᵢᵢyᵢ² / yᵀAy: the relative change in the softest mode's energy, if each row is off by ε.

        The ratio is at most ε over the least eigenvalue of A scaled to a unit diagonal, whatever y is. One
        cycle on a random load is a step of inverse iteration, which brings out that mode if it is soft.
        """
        scale = np.sqrt(np.where(self.is_alone, 0.0, diagonal))
        load = _less_null_space(matrix, scale * _probe(matrix))
        mode = _less_null_space(matrix, self.apply(load))
        energy = abs(dot(self._comm, mode, load))
        return EPSILON * dot(self._comm, scale * mode, scale * mode) / energy if energy else 0.0

    def destroy(self) -> None:
        self._drop_hierarchy()
        if self._rows is not None:
            self._rows.destroy()

    def _drop_hierarchy(self) -> None:
        if self._hierarchy is not None:
            self._hierarchy.destroy()
        self._hierarchy = None


def _probe(matrix: PETSc.Mat) -> Floats:
    """A vector with no structure, for which a row's terms will not cancel."""
    return np.random.default_rng(matrix.comm.rank).uniform(1, 2, matrix.getLocalSize()[1])


def _less_null_space(matrix: PETSc.Mat, x: Floats) -> Floats:
    """In place."""
    if null_space := matrix.getNullSpace():
        vector = PETSc.Vec().createWithArray(x, comm=matrix.comm)
        null_space.remove(vector)
        vector.destroy()
    return x


def _diagonal_and_lone_rows(matrix: PETSc.Mat) -> tuple[Floats, Mask]:
    """The diagonal, and the rows that have nothing else."""
    vector, probe = matrix.getDiagonal(), _probe(matrix)
    diagonal, product = np.array(vector.array_r), multiply(matrix, probe)
    vector.destroy()
    message = "The matrix has entries that are NaN or infinite. Check the form's coefficients."
    require(matrix.comm.tompi4py(), np.isfinite(product).all(), message)
    return diagonal, np.abs(product - diagonal * probe) <= _NEGLIGIBLE * np.abs(diagonal)


def _raise_diagonal(matrix: PETSc.Mat) -> None:
    diagonal = matrix.getDiagonal()
    diagonal.scale(1 + DIAGONAL_RAISE)
    matrix.setDiagonal(diagonal)
    diagonal.destroy()


def _take_symmetric_part(matrix: PETSc.Mat, diagonal: Floats) -> None:
    """In place. The Jacobian of a nonlinear problem is often not quite symmetric."""
    probe = _probe(matrix)
    skew = multiply(matrix, probe) - multiply(matrix, probe, transposed=True)
    if anywhere(matrix.comm.tompi4py(), np.abs(skew) > _NEGLIGIBLE * diagonal):
        transposed = matrix.transpose(PETSc.Mat())
        matrix.axpy(1.0, transposed)
        matrix.scale(0.5)
        transposed.destroy()
