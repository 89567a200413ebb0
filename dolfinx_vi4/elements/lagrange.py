"""A Lagrange space less its fixed nodes, for which T only selects."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.mesh.cells import entities_of_cells
from dolfinx_vi4.parallel.halo import local_size
from dolfinx_vi4.system.unknowns import Unknowns, derivatives


class LagrangeSubspace(Subspace):
    """The unknowns are the values at the free nodes, in the carrier's order.

    Args:
        carrier: A scalar, continuous Lagrange space.
        fixed: The nodes, ghosts included, whose value is given.
        clamped: Those of them where the slope is given too.
        boundary_values: Gives an array over the nodes that is right where they are fixed.
    """

    is_selection = True

    def __init__(
        self, carrier: fem.FunctionSpace, fixed: Mask, clamped: Mask, boundary_values: Callable[[], Floats]
    ) -> None:
        self.carrier = carrier
        self._boundary_values = boundary_values
        self._fixed = fixed[: carrier.dofmap.index_map.size_local]
        self.dofs = self._free = np.flatnonzero(~self._fixed)
        d = carrier.mesh.topology.dim
        points, value = carrier.tabulate_dof_coordinates()[:, :d], np.eye(len(derivatives(d)))[0]
        dimensions, entities = node_entities(carrier)
        self.unknowns = Unknowns(
            mesh=carrier.mesh,
            points=points[self._free],
            functionals=np.broadcast_to(value, (len(self._free), len(value))),
            entity_dimensions=dimensions[self._free],
            entities=entities[self._free],
            is_vertex_value=dimensions[self._free] == 0,
            is_bounded=dimensions[self._free] == 0,
            supported_points=points[fixed],
            supported_slopes=clamped[fixed],
        )

    def reduce(self, matrix: PETSc.Mat) -> PETSc.Mat:
        rows = (self._free + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        free = PETSc.IS().createGeneral(rows, comm=matrix.comm)
        reduced = matrix.createSubMatrix(free, free)
        free.destroy()
        return reduced

    def restrict(self, load: Floats) -> Floats:
        return load[self._free]

    def extend(self, x: Floats) -> Floats:
        values = np.zeros(len(self._fixed))
        values[self._free] = x
        return values

    def extension_rows(self, dofs: Ints) -> csr_array:
        comm, rows = self.carrier.mesh.comm, np.flatnonzero(~self._fixed[dofs])
        counts = comm.allgather(len(self._free))
        columns = sum(counts[: comm.rank]) + np.searchsorted(self._free, dofs[rows])
        return csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(dofs), sum(counts)))

    def sample(self, u: fem.Function) -> Floats:
        return u.x.array[self._free]

    def lift(self) -> Floats:
        return np.where(self._fixed, self._boundary_values()[: len(self._fixed)], 0.0)

    def destroy(self) -> None:
        """There is no PETSc object to free."""


def check_lagrange(name: str, space: fem.FunctionSpace) -> None:
    element = space.ufl_element()
    nodal = element.family_name == "P" and not element.reference_value_shape and not element.discontinuous
    if not (nodal and space.element.interpolation_ident) or space.component():
        raise ValueError(
            f"{name} must be a scalar, continuous Lagrange space, not {element}. Use "
            'functionspace(mesh, ("Lagrange", 2)), or collapse a subspace.'
        )


def node_entities(space: fem.FunctionSpace) -> tuple[Ints, Ints]:
    """The dimension and local index of the mesh entity that each node, ghosts included, belongs to."""
    mesh, dofmap = space.mesh, space.dofmap
    size = local_size(dofmap.index_map)
    dimensions, entities = np.empty(size, np.int8), np.empty(size, np.int32)
    for dimension in range(mesh.topology.dim + 1):
        if not dofmap.dof_layout.entity_dofs(dimension, 0):
            continue
        of_cell = entities_of_cells(mesh, dimension)
        for local in range(of_cell.shape[1]):
            nodes = dofmap.list[:, dofmap.dof_layout.entity_dofs(dimension, local)]
            dimensions[nodes] = dimension
            entities[nodes] = of_cell[:, [local]]
    return dimensions, entities
