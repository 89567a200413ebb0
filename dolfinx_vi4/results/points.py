"""The values of a Function at points that the user names."""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.mesh.cells import basis_values, cell_nodes, edge_ends, geometry_element, reference_corners
from dolfinx_vi4.mesh.location import locate
from dolfinx_vi4.parallel.collective import failing_together, require
from dolfinx_vi4.parallel.lifetime import hold_communicator

# A reference point this close to an edge is on it.
_ON_EDGE = 1e-7


def evaluate(function: fem.Function, points: ArrayLike) -> Floats:
    """The values of a Function at points of its mesh. Collective.

    Where the Function jumps, the value is its mean over a small disc about the point: each cell counts by
    the angle that it fills there.

    Args:
        function: Any Function on a plane mesh, such as ``plate.u`` or ``plate.moments``.
        points: A list of ``(x, y)``, the same on every rank. One ``(x, y)`` counts as a list of one. A third
            coordinate must be zero.

    Returns:
        One row for each point, on every rank. The shape is (n,) for a scalar, (n, 2) for a vector and
        (n, 2, 2) for a tensor.

    Raises:
        ValueError: A point is off the plate, or the ranks give different points.
    """
    mesh = _mesh_of(function)
    hold_communicator(mesh)
    x = _checked_points(mesh.comm, points)
    rows, cells, reference = locate(mesh, x, lambda row: f"points[{row}] is")
    weights = _angles(mesh, cells, reference)
    values = _in_cells(function, cells, reference)
    sums = np.zeros((len(x), 1 + values.shape[1]), np.result_type(values, float))
    np.add.at(sums, rows, np.column_stack([weights, weights[:, None] * values]))
    mesh.comm.Allreduce(MPI.IN_PLACE, sums)
    return (sums[:, 1:] / sums[:, :1]).reshape(len(x), *function.ufl_shape)


def _mesh_of(function: object) -> Mesh:
    if not isinstance(function, fem.Function):
        raise TypeError(
            f"function must be a DOLFINx Function, such as problem.u, not {type(function).__name__}. For a "
            "component, evaluate the whole Function and index the array; interpolate a UFL expression first."
        )
    mesh, element = function.function_space.mesh, function.ufl_element()
    if mesh.topology.dim != 2 or mesh.geometry.dim != 2:
        raise ValueError("function must be defined on a mesh of triangles or quadrilaterals in the plane.")
    if element.is_mixed:
        raise ValueError("function is in a mixed space. Evaluate each part, such as function.sub(0).")
    if element.is_quadrature:
        raise ValueError("function has values at quadrature points only. Project it into a Lagrange space.")
    return mesh


def _checked_points(comm: MPI.Comm, points: Any) -> Floats:
    expected = "points must be one (x, y) or a list of them"
    with failing_together(comm):
        try:
            given = np.asarray(points if isinstance(points, np.ndarray) else list(points))
            x = given.astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise TypeError(f"{expected}, with real coordinates.") from None
        x = np.empty((0, 2)) if x.shape == (0,) else np.atleast_2d(x)
        if x.ndim != 2 or x.shape[1] not in (2, 3):
            raise ValueError(f"{expected}, one point to a row, but has shape {given.shape}.")
        for row in np.flatnonzero(~np.isfinite(x).all(axis=1) | x[:, 2:].any(axis=1)):
            raise ValueError(f"points[{row}] must be a finite (x, y) or (x, y, 0), not {x[row].tolist()}.")
    x = x[:, :2]
    require(
        comm,
        np.array_equal(x, comm.bcast(x)),
        "points differs between ranks. Give every rank the whole list: each gets all the values.",
    )
    return x


def _mapped(mesh: Mesh, cells: Ints, reference: Floats) -> Floats:
    """For one reference point in each cell: its image x, then ∂x/∂X and ∂x/∂Y, with shape (cell, 3, 2)."""
    shape_functions = geometry_element(mesh).tabulate(1, reference)[..., 0]
    return np.einsum("icn,acn->cai", cell_nodes(mesh, cells), shape_functions)


def _angles(mesh: Mesh, cells: Ints, reference: Floats) -> Floats:
    """The angle that a cell fills about its point if that is a vertex, and otherwise π."""
    corners, ends = reference_corners(mesh), edge_ends(mesh)
    jacobians = _mapped(mesh, cells, reference)[:, 1:]
    angles = np.full(len(cells), np.pi)
    for corner, position in enumerate(corners):
        here = np.abs(reference - position).max(axis=1) <= _ON_EDGE
        neighbours = ends[(ends == corner).any(axis=1)].sum(axis=1) - corner
        (ax, ay), (bx, by) = ((corners[neighbours] - position) @ jacobians[here]).transpose(1, 2, 0)
        angles[here] = np.arctan2(np.abs(ax * by - ay * bx), ax * bx + ay * by)
    return angles


def _in_cells(function: fem.Function, cells: Ints, reference: Floats) -> NDArray[Any]:
    """The values (cell, component) at one reference point in each cell."""
    space, components = function.function_space, int(np.prod(function.ufl_shape))
    mesh, element = space.mesh, space.element.basix_element
    if not len(cells):
        return np.zeros((0, components), function.x.array.dtype)
    # Function.eval inverts the cell's map again, and gives up on small curved cells far from the origin.
    if element.family == basix.ElementFamily.P and space.dofmap.bs == components:
        coefficients = function.x.array.reshape(-1, components)[space.dofmap.list[cells]]
        return np.einsum("cn,cnk->ck", basis_values(element, reference), coefficients)
    x = np.column_stack([_mapped(mesh, cells, reference)[:, 0], np.zeros(len(cells))])
    return function.eval(x, cells.astype(np.int32)).reshape(len(cells), components)
