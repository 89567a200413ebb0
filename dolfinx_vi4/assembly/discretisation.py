"""A problem's terms on the space of an element."""

from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.assembly.direct_terms import slope_load, with_direct_load
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.mesh.cells import entities_of_cells
from dolfinx_vi4.mesh.topology import entity_mask, vertices_of
from dolfinx_vi4.model.compiler import Compile
from dolfinx_vi4.model.term import CellMatrices, Functional, Term
from dolfinx_vi4.parallel.collective import require
from dolfinx_vi4.parallel.halo import local_size, reduce_over_ghosts


class Discretisation:
    """The sum ½a(u, u) − L(u) + c of some terms, on a subspace. Every method is collective.

    Attributes:
        near_supports: Owned dofs of the carrier, sorted. The supports' values reach no others.
        further_load: This rank's share of a load that is no term's, for the carrier's local dofs.
    """

    def __init__(
        self,
        subspace: Subspace,
        terms: Sequence[Term],
        near_supports: Ints | None = None,
        compiler: Compile = fem.form,
    ) -> None:
        self.subspace, self.terms, self.compiler = subspace, terms, compiler
        self._carrier = carrier = subspace.carrier
        self.bcs = [bc for term in terms for bc in term.bcs]
        self.needs_c1 = any(term.needs_c1 for term in terms)
        v = ufl.TestFunction(carrier)
        self._direct = with_direct_load(terms, carrier.mesh)
        self.further_load: Floats | float = 0.0
        self._slope_energy = 0.0
        self._others = [term for term in terms if term not in self._direct]
        self._linear_forms = [form for term in self._others if (form := term.linear_form(v)) is not None]
        self.near_supports = self._near_supports() if near_supports is None else near_supports

    @cached_property
    def forms(self) -> list[ufl.Form]:
        """The UFL parts of a. Each is compiled by itself, so that one term's code serves many problems."""
        u, v = ufl.TrialFunction(self._carrier), ufl.TestFunction(self._carrier)
        return [form for term in self.terms if (form := term.bilinear_form(u, v)) is not None]

    def refresh(self) -> None:
        """Read the user's data again."""
        for term in self.terms:
            term.refresh()

    def fields(self) -> list[Field]:
        """The user's data in all terms."""
        return [field for term in self.terms for field in term.all_fields()]

    def coefficient_arrays(self) -> list[Floats]:
        """The arrays that ``refresh`` and ``prepare_matrix`` write."""
        return [array for term in self.terms for array in term.coefficient_arrays()]

    def why_unresolved(self) -> list[str]:
        """A warning for each datum that the latest assembly found too narrow for the mesh."""
        return [reason for term in self.terms if (reason := term.why_unresolved()) is not None]

    def why_wrong(self, is_c1: bool) -> list[str]:
        """A warning for each term that an element with or without continuous slopes gets wrong."""
        return [reason for term in self.terms if (reason := term.why_wrong(is_c1)) is not None]

    def prepare_matrix(self) -> None:
        """Update what derives from the data, before a is assembled again."""
        for term in self.terms:
            term.prepare_matrix()

    def cell_matrices(self) -> list[CellMatrices]:
        """The parts of a that are not in ``forms``. The list has the same length on every rank."""
        return [part for term in self.terms if (part := term.cell_matrices(self._carrier)) is not None]

    def load(self) -> Floats:
        """L(φ) for the basis functions φ of the carrier's owned dofs."""
        comm, dofs = self._carrier.mesh.comm, self._carrier.dofmap.index_map
        load = np.zeros(local_size(dofs)) + self.further_load
        for assemble in self._functionals:
            load += assemble()
        self._slope_energy = 0.0
        for term in self._direct:
            forces, energy = slope_load(term, self._carrier)
            load += forces
            self._slope_energy += energy
        reduce_over_ghosts(comm, dofs, load, MPI.SUM)
        require(comm, np.isfinite(load).all(), "L assembles to NaN or infinity. Check the data in it.")
        return load[: dofs.size_local]

    def constant_energy(self) -> float:
        """c, for the data of the latest ``load``. It may depend on what ``prepare_matrix`` computes."""
        return float(self._carrier.mesh.comm.allreduce(self._slope_energy)) + sum(
            term.constant_energy() for term in self._others
        )

    def why_indefinite(self) -> str | None:
        """``None`` if theory shows a to be positive semidefinite. Else the message for when it is not."""
        reasons = [reason for term in self.terms if (reason := term.why_indefinite()) is not None]
        return " Or: ".join(reasons) or None

    @cached_property
    def _functionals(self) -> list[Functional]:
        direct = [each for term in self.terms if (each := term.functional(self._carrier)) is not None]
        return direct + [_functional(self.compiler(form)) for form in self._linear_forms]

    def _near_supports(self) -> Ints:
        """The owned dofs of the cells that touch a support."""
        mesh = self._carrier.mesh
        vertices = entities_of_cells(mesh, 0)
        supported = vertices_of(
            mesh, np.concatenate([np.zeros(0, np.int32), *(bc.facets for bc in self.bcs)])
        )
        supported |= entity_mask(mesh, 0, vertices[self.subspace.pinned_cells].ravel())
        return dofs_near(self._carrier, np.asarray(supported[vertices].any(axis=1)))


def dofs_near(space: fem.FunctionSpace, cells: Mask) -> Ints:
    """The owned dofs of the cells that any rank marks, sorted. Collective."""
    dofs = space.dofmap.index_map
    near = np.zeros(local_size(dofs), np.int8)
    near[space.dofmap.list[cells]] = 1
    reduce_over_ghosts(space.mesh.comm, dofs, near, MPI.MAX)
    return np.flatnonzero(near[: dofs.size_local])


def _functional(form: fem.Form) -> Functional:
    return lambda: fem.assemble_vector(form).array
