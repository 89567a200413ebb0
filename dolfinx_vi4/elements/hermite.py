"""Elements whose unknowns include derivatives, and their subspaces."""

from collections.abc import Sequence
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.elements.bending_energy import BendingEnergy
from dolfinx_vi4.elements.constraints import Constraints
from dolfinx_vi4.elements.dofs import DofLayout, HermiteDofs
from dolfinx_vi4.elements.element import Scheme
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.mesh.skeleton import Skeleton
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.term import BoundaryCondition
from dolfinx_vi4.parallel.products import galerkin_product, local_rows, multiply
from dolfinx_vi4.system.unknowns import Unknowns

_CELLS_NEEDED = {"triangles": "straight-sided triangles", "rectangles": "axis-parallel rectangles"}
_ALTERNATIVES = {"triangles": "Argyris(), Morley() or C0IP()", "rectangles": "BognerFoxSchmit() or C0IP()"}


class Hermite(Scheme):
    """An element given by its ``DofLayout``. Its unknowns meet the supports, so forms have no edge terms."""

    bounds_nodes = False

    def __init__(self, layout: DofLayout) -> None:
        self.layout, (family, self.degree) = layout, layout.carrier
        self.is_c1, self.needs_rectangles = family != "DG", layout.shape == "rectangles"

    def subspace(self, mesh: Mesh, bcs: Sequence[BoundaryCondition]) -> "HermiteSubspace":
        return HermiteSubspace(Skeleton(mesh), self.layout, bcs)

    def energy(
        self, carrier: fem.FunctionSpace, law: Bending, bcs: Sequence[BoundaryCondition]
    ) -> BendingEnergy:
        # UFL cannot tell that rectangles, or straight cells of a second-order mesh, are affine.
        hessians = self.degree if self.needs_rectangles else self.degree - 2
        return BendingEnergy(carrier.mesh, law, 2 * hessians + law.plate.degree, self.is_c1)


class HermiteSubspace(Subspace):
    """T = B N, where B holds the basis functions' values at the carrier's nodes and the columns of N span
    the degrees of freedom that the supports leave free. Collective.
    """

    def __init__(self, skeleton: Skeleton, layout: DofLayout, bcs: Sequence[BoundaryCondition]) -> None:
        if skeleton.shape != layout.shape:
            raise ValueError(
                f"{layout.name} needs a mesh of {_CELLS_NEEDED[layout.shape]}, and this one has "
                f"{skeleton.shape}. Use element={_ALTERNATIVES.get(skeleton.shape, 'C0IP()')} on it."
            )
        self.carrier = fem.functionspace(skeleton.mesh, layout.carrier)
        self.all_dofs = dofs = HermiteDofs(skeleton, layout)
        self.constraints = constraints = Constraints(dofs, bcs)
        chosen = self._in_cell_order(np.flatnonzero(constraints.free & dofs.owned))
        self.unknowns = self._describe(chosen)
        self._numbers = self._global_numbers(chosen)

        basis = dofs.basis(self.carrier)
        given = np.concatenate([np.repeat(constraints.constrained, dofs.width), constraints.clamped[1]])
        self._on_supports = np.flatnonzero(given[: len(dofs)])
        self._lifting = basis[:, self._on_supports]
        nodes = self.carrier.dofmap.index_map
        self._extension = self._distribute(
            basis @ constraints.free_basis,
            np.arange(*nodes.local_range),
            self._numbers,
            (nodes.size_local, len(chosen)),
        )

    def reduce(self, matrix: PETSc.Mat) -> PETSc.Mat:
        return galerkin_product(matrix, self._extension)

    def restrict(self, load: Floats) -> Floats:
        return multiply(self._extension, load, transposed=True)

    def extend(self, x: Floats) -> Floats:
        return multiply(self._extension, x)

    def extension_rows(self, dofs: Ints) -> sparse.csr_array:
        return local_rows(self._extension)[dofs]

    def sample(self, u: fem.Function) -> Floats:
        return multiply(self._sampling, u.x.array[: self.carrier.dofmap.index_map.size_local])

    def lift(self) -> Floats:
        return np.asarray(self._lifting @ self.constraints.values()[self._on_supports])

    def averaging(self, space: fem.FunctionSpace) -> PETSc.Mat:
        """A new matrix from a function's nodal values to each unknown's mean over the cells that share it."""
        nodes = space.dofmap.index_map
        columns = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
        means = self.constraints.free_basis.T @ self.all_dofs.averages(space)
        return self._distribute(means, self._numbers, columns, (len(self.unknowns), nodes.size_local))

    def destroy(self) -> None:
        self._extension.destroy()
        if "_sampling" in vars(self):
            self._sampling.destroy()

    @cached_property
    def _sampling(self) -> PETSc.Mat:
        return self.averaging(self.carrier)

    def _in_cell_order(self, chosen: Ints) -> Ints:
        """Neighbours in the mesh become neighbours in memory; a vertex's unknowns stay together."""
        of_cells = self.all_dofs.of_cells
        first_cell = np.full(len(self.all_dofs), len(of_cells))
        np.minimum.at(first_cell, of_cells, np.arange(len(of_cells))[:, None])
        return chosen[np.argsort(first_cell[chosen], kind="stable")]

    def _describe(self, chosen: Ints) -> Unknowns:
        dofs, constraints, skeleton = self.all_dofs, self.constraints, self.all_dofs.skeleton
        fixed = np.concatenate(constraints.fixed)
        return Unknowns(
            mesh=skeleton.mesh,
            points=dofs.points()[chosen],
            functionals=constraints.free_basis[:, chosen].T @ dofs.functionals(),
            entity_dimensions=dofs.dimensions[chosen],
            entities=dofs.entities[chosen],
            is_vertex_value=dofs.is_value[chosen],
            is_bounded=dofs.is_value[chosen],
            supported_points=np.vstack([skeleton.points, skeleton.midpoints])[fixed],
            supported_slopes=np.concatenate(constraints.clamped)[fixed],
        )

    def _global_numbers(self, chosen: Ints) -> Ints:
        """For each free degree of freedom, ghosts included, the row of its unknown."""
        dofs, skeleton = self.all_dofs, self.all_dofs.skeleton
        numbers = np.zeros(dofs.first_on_edges + skeleton.counts[1])
        numbers[chosen] = (skeleton.mesh.comm.exscan(len(chosen)) or 0) + np.arange(len(chosen))
        parts = (
            numbers[: dofs.first_on_edges].reshape(-1, dofs.width),
            numbers[dofs.first_on_edges :],
        )
        shared = [skeleton.sum_at(dim, np.arange(len(part)), part).ravel() for dim, part in enumerate(parts)]
        return np.concatenate(shared).astype(np.int64)

    def _distribute(
        self, terms: sparse.sparray, rows: Ints, columns: Ints, owned: tuple[int, int]
    ) -> PETSc.Mat:
        """The sum of every rank's terms, given the global index of each local row and column."""
        entries = terms.tocoo()
        matrix = PETSc.Mat().create(self.carrier.mesh.comm)
        matrix.setSizes([(size, PETSc.DETERMINE) for size in owned])
        matrix.setType("aij")
        matrix.setPreallocationCOO(
            *(at.astype(PETSc.IntType) for at in (rows[entries.row], columns[entries.col]))
        )
        matrix.setValuesCOO(entries.data)
        return matrix
