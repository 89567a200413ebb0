"""The bounds on a lumped control and its desired value, at the vertices.

A vertex's control acts on its share ∫φ of each cell round it. So its datum is the mean of the datum's limits
from within those cells, weighted by the shares. That is the value at the vertex where the datum is
continuous, and it keeps the datum's integral where it jumps between cells.
"""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import EPSILON, Floats, Ints
from dolfinx_vi4.data.fields import LOWER_BOUND, UPPER_BOUND, Field
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.mesh.cells import (
    basis_values,
    batches,
    cell_nodes,
    determinants,
    jacobians,
    owned_cells,
    reference_corners,
)
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.mesh.sampling import batches_to_sample, centres_of_parts
from dolfinx_vi4.parallel.collective import failing_together
from dolfinx_vi4.parallel.halo import local_size, reduce_over_ghosts

# Limits are sampled this fraction of the way to the cell's centre: farther than a mesh file misplaces a node.
_INSET = 1e-3
# Over that distance, a change of more than this fraction of the change across the cell is a jump.
_JUMP = 0.1
# The fraction of a bound that rounding explains.
_ROUNDING = 64 * EPSILON


class ControlData:
    """The desired control and the bounds on the control, on a piecewise linear space. Collective."""

    def __init__(
        self, space: fem.FunctionSpace, desired: Field, lower: Datum | None, upper: Datum | None
    ) -> None:
        self._space, self._mesh, self._desired = space, space.mesh, desired
        self._fields = (
            Field("control_lower", -np.inf if lower is None else lower, space.mesh, LOWER_BOUND),
            Field("control_upper", np.inf if upper is None else upper, space.mesh, UPPER_BOUND),
        )

    def desired(self) -> Floats:
        """The present desired control on the owned dofs."""
        cells = owned_cells(self._mesh)[: 1 if self._desired.is_uniform else None]
        return self._mean(self._desired, _near_corners(self._desired, cells)[0])

    def bounds(self) -> tuple[Floats, Floats]:
        """The present bounds on the owned dofs, once they are found not to cross."""
        cells = owned_cells(self._mesh)
        if all(field.is_uniform for field in self._fields):
            cells = cells[:1]
        limits, inside = zip(*(_near_corners(field, cells) for field in self._fields), strict=True)
        self._require_order(*inside)
        lower, upper = map(self._mean, self._fields, limits)
        return np.minimum(lower, upper), upper

    def missed_by(self, control: fem.Function, adjoint: fem.Function, beta: float) -> Floats:
        """On each owned cell, the squared L² norm of what a control misses of the data between the vertices.

        There too it should be the desired control less adjoint/β, clipped to the bounds.
        """
        mesh, data = self._mesh, (*self._fields, self._desired)
        squares = np.zeros(len(owned_cells(mesh)))
        if all(field.is_uniform for field in data):
            return squares
        fields = *data, Field("control", control, mesh), Field("adjoint", adjoint, mesh)
        cell = mesh.basix_cell()
        for divisions, cells in batches_to_sample(mesh, dense=any(field.degree is None for field in data)):
            points = centres_of_parts(cell, divisions)
            lower, upper, desired, values, p = (each.sample(points, cells) for each in fields)
            errors = values - (desired - p / beta).clip(lower, upper)
            scales = np.abs(determinants(jacobians(mesh, points.mean(axis=0, keepdims=True), cells)))[:, 0]
            squares[cells] = basix.cell.volume(cell) * scales * (errors**2).mean(axis=1)
        return squares

    def _require_order(self, lower: Floats, upper: Floats) -> None:
        comm, sizes = self._mesh.comm, np.abs([lower, upper])
        size = comm.allreduce(sizes[np.isfinite(sizes)].max(initial=0.0), MPI.MAX)
        with failing_together(comm):
            for cell, corner in np.argwhere(lower - upper > _ROUNDING * size)[:1]:
                where = point_text(cell_nodes(self._mesh, np.array([cell]))[:, 0, corner])
                raise ValueError(
                    f"The bounds on the control cross: control_lower is {lower[cell, corner]:.8g} and "
                    f"control_upper is {upper[cell, corner]:.8g} at {where}."
                )

    def _mean(self, field: Field, limits: Floats) -> Floats:
        index_map = self._space.dofmap.index_map
        if field.is_uniform:
            return np.full(index_map.size_local, field.value())
        dofs = self._space.dofmap.list[: len(limits)].ravel()

        def over_cells(values: Floats, combine: np.ufunc, operation: MPI.Op, neutral: float) -> Floats:
            result = np.full(local_size(index_map), neutral)
            combine.at(result, dofs, values.ravel())
            reduce_over_ghosts(self._mesh.comm, index_map, result, operation)
            return result[: index_map.size_local]

        shares = self._shares()
        integral, area = (over_cells(values, np.add, MPI.SUM, 0.0) for values in (shares * limits, shares))
        least = over_cells(limits, np.minimum, MPI.MIN, np.inf)
        greatest = over_cells(limits, np.maximum, MPI.MAX, -np.inf)
        # The mean of equal limits is then exact.
        return np.clip(integral / area, least, greatest)

    def _shares(self) -> Floats:
        """∫φ (cell, corner) over each owned cell."""
        mesh = self._mesh
        points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * mesh.geometry.cmaps[0].degree)
        hats = weights[:, None] * basis_values(self._space.element.basix_element, points)
        return np.abs(determinants(jacobians(mesh, points, owned_cells(mesh)))) @ hats


def _near_corners(field: Field, cells: Ints) -> tuple[Floats, Floats]:
    """The limits (cell, corner) of a datum from within the cells, and its values just inside the corners."""
    corners = reference_corners(field.mesh)
    centre = corners.mean(axis=0)
    points = np.vstack([corners, corners + _INSET * (centre - corners), centre])
    samples = np.vstack([field.sample(points, batch) for batch in batches(field.mesh.comm, cells)])
    at, inside, middle = np.split(samples, [len(corners), -1], axis=1)
    if field.degree is not None:
        # A Function on this mesh is read cell by cell. An infinite node does not spread to the others.
        return at, np.where(np.isfinite(inside), inside, at)
    with np.errstate(invalid="ignore"):
        changes = np.abs(inside - middle)
        variation = np.where(np.isfinite(changes), changes, 0).max(axis=1, keepdims=True)
        # On a jump, the value at the corner itself may be that of either side.
        is_continuous = np.abs(at - inside) < _JUMP * variation + _ROUNDING * np.abs(inside)
    return np.where(is_continuous, at, inside), inside
