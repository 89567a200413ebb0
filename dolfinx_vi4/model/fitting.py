"""Polynomials that stand for a datum in forms.

They are fitted to samples taken strictly inside each cell or edge. A datum that jumps between cells, or a
slope that jumps at a corner, so keeps the right value on each side.
"""

from collections.abc import Callable, Iterator

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.mesh.cells import (
    along_edges,
    basis_values,
    batches,
    lattice,
    local_cells,
    reference_corners,
)

# The samples are the nodes, moved this fraction of the way to the cell's centre.
_INSET = 1e-3
# A fit may pass the range of its samples by this fraction of their least magnitude.
_OVERSHOOT = 0.25


class CellFit:
    """A polynomial on each cell. Where it would overshoot, as at a jump within the cell, it is the mean."""

    def __init__(self, mesh: Mesh, degree: int, sample: Callable[[Floats, Ints], Floats]) -> None:
        self._sample = sample
        self.coefficient = fem.Function(fem.functionspace(mesh, ("DG", degree)))
        self.array = self.coefficient.x.array
        element = self.coefficient.function_space.element.basix_element
        centre = reference_corners(mesh).mean(axis=0)
        # Both sets of points move, or a linear datum that is zero at a node would seem to overshoot.
        self._points, between = (
            x + _INSET * (centre - x) for x in (element.points, lattice(mesh, 3 * degree + 1))
        )
        self._to_nodes = np.linalg.inv(basis_values(element, self._points)).T
        self._to_lattice = basis_values(element, between).T

    def refresh(self) -> None:
        space = self.coefficient.function_space
        for cells in batches(space.mesh.comm, local_cells(space.mesh)):
            samples = self._sample(self._points, cells)
            nodal = samples[:, :1] + (samples - samples[:, :1]) @ self._to_nodes
            between = nodal @ self._to_lattice
            excess = np.maximum(
                between.max(axis=1) - samples.max(axis=1), samples.min(axis=1) - between.min(axis=1)
            )
            wild = excess > _OVERSHOOT * np.abs(samples).min(axis=1) + 1e-9 * np.ptp(samples, axis=1)
            nodal[wild] = samples[wild].mean(axis=1, keepdims=True)
            self.coefficient.x.array[space.dofmap.list[cells]] = nodal


class EdgeFit:
    """A polynomial on each edge of a cell, stored as the reference normal component of a vector field."""

    def __init__(
        self, mesh: Mesh, degree: int, on_edges: Callable[[Floats], Iterator[tuple[int, Ints, Floats]]]
    ) -> None:
        self._on_edges = on_edges
        self._field = fem.Function(fem.functionspace(mesh, ("DG", degree, (2,))))
        self.array = self._field.x.array
        self.coefficient = ufl.dot(self._field, ufl.classes.ReferenceNormal(mesh))
        self._fractions = basix.make_quadrature(basix.CellType.interval, 2 * degree)[0]
        element = self._field.function_space.element.basix_element
        normals = basix.cell.facet_outward_normals(mesh.basix_cell())
        traces = [
            np.kron(basis_values(element, points), normal)
            for points, normal in zip(along_edges(mesh, self._fractions), normals, strict=True)
        ]
        self._to_nodes = np.linalg.pinv(np.vstack(traces)).T.reshape(len(traces), -1, element.dim, 2)

    def refresh(self) -> None:
        nodal = self._field.x.array.reshape(-1, 2)
        nodal[:] = 0
        for edge, cells, values in self._on_edges(self._fractions):
            nodal[self._field.function_space.dofmap.list[cells]] += np.tensordot(
                values, self._to_nodes[edge], 1
            )
