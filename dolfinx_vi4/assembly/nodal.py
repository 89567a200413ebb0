"""The unknowns that stand for the nodes of a Lagrange space, on which bounds and springs act."""

from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.elements.enforcement import BernsteinBasis
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.mesh.cells import basis_values, entities_of_cells
from dolfinx_vi4.parallel.halo import local_size, reduce_over_ghosts


class NodalUnknowns:
    """The values at the vertices, or with ``all_nodes`` every unknown of a Lagrange element. Collective.

    Arrays over ``space`` have an entry for each local dof, ghosts included.

    Attributes:
        space: The carrier, or else ``vertex_space``, the piecewise linear one.
        unknowns, dofs: These unknowns, before point supports eliminate any; and their dofs in ``space``.
        bernstein: The basis, if they are Bernstein coefficients.
        points: The reference points of a cell's dofs.
    """

    def __init__(self, subspace: Subspace, vertex_space: fem.FunctionSpace, all_nodes: bool) -> None:
        self._subspace, self._vertex_space = subspace, vertex_space
        whole = subspace.unpinned
        self.unknowns: Ints | slice
        if all_nodes and whole.dofs is not None:
            self.space, self.unknowns, self.dofs = whole.carrier, slice(None), whole.dofs
        else:
            self.space, self.unknowns = vertex_space, np.flatnonzero(whole.unknowns.is_vertex_value)
            self.dofs = vertex_dofs(vertex_space)[whole.unknowns.entities[self.unknowns]]
        is_bernstein = all_nodes and whole.enforce == "everywhere"
        self.bernstein = BernsteinBasis(self.space) if is_bernstein else None
        self.points = (
            self.space.element.interpolation_points if self.bernstein is None else self.bernstein.points
        )
        self.size, self.owned = (
            local_size(self.space.dofmap.index_map),
            self.space.dofmap.index_map.size_local,
        )

    def on_unknowns(self, values: Floats, elsewhere: float) -> Floats:
        """An array over the subspace's unknowns, from one over ``space``."""
        result = np.full(len(self._subspace.unpinned.unknowns), elsewhere)
        result[self.unknowns] = values[self.dofs]
        return result[self._subspace.kept]

    def on_dofs(self, values: Floats) -> Floats:
        """An array over ``space`` that is zero but for the subspace's unknowns."""
        whole, result = np.zeros(len(self._subspace.unpinned.unknowns)), np.zeros(self.size)
        whole[self._subspace.kept] = values
        result[self.dofs] = whole[self.unknowns]
        return result

    @cached_property
    def eliminated(self) -> Ints:
        """The dofs whose unknowns point supports have eliminated."""
        return self.dofs[self.on_dofs(np.ones(len(self._subspace.unknowns)))[self.dofs] == 0]

    @cached_property
    def fixed(self) -> Ints:
        """The owned dofs that boundary conditions give."""
        is_fixed = np.ones(self.owned, bool)
        is_fixed[self.dofs] = False
        return np.flatnonzero(is_fixed)

    def coefficients(self, field: Field) -> Floats:
        """The interpolant of a finite datum, in the basis of the unknowns."""
        values = field.at_nodes(self.space)
        return values if self.bernstein is None or field.is_uniform else self.bernstein.coefficients(values)

    def to_vertices(self, values: Floats, nearest: bool = False) -> Floats:
        """An array over ``vertex_space``, from one over ``space`` whose ghosts are ignored.

        Each value is shared among its cell's vertices by the hat functions, which keeps the sum and the first
        moments, or else is added whole to the ``nearest``.
        """
        mesh, dofmap = self.space.mesh, self._vertex_space.dofmap
        result = np.zeros(local_size(dofmap.index_map))
        if self.space is self._vertex_space:
            result[: self.owned] = values[: self.owned]
        else:
            hats = basis_values(
                basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1), self.points
            )
            shares = hats >= hats.max(axis=1, keepdims=True) - 1e-9 if nearest else hats
            dofs = np.flatnonzero(values[: self.owned])
            cells, local = np.divmod(self._places[dofs], len(hats))
            np.add.at(result, dofmap.list[cells], values[dofs, None] * shares[local])
        reduce_over_ghosts(mesh.comm, dofmap.index_map, result, MPI.SUM)
        return result

    @cached_property
    def _places(self) -> Ints:
        """For each dof, a position of it in the flattened dofmap."""
        places = np.empty(self.size, np.int64)
        places[self.space.dofmap.list.ravel()] = np.arange(self.space.dofmap.list.size)
        return places


def vertex_dofs(vertex_space: fem.FunctionSpace) -> Ints:
    """For each local vertex, its dof in the piecewise linear space."""
    dofs = np.empty(local_size(vertex_space.dofmap.index_map), np.int32)
    dofs[entities_of_cells(vertex_space.mesh, 0)] = vertex_space.dofmap.list
    return dofs
