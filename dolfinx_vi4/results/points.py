"""The values of a Function at points that the user names."""

from itertools import combinations
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from dolfinx_vi4.arrays import EPSILON, Floats, Ints
from dolfinx_vi4.mesh.cells import (
    adjugates,
    basis_values,
    cell_nodes,
    facet_centres,
    facet_normals,
    geometry_element,
    lengths,
)
from dolfinx_vi4.mesh.checks import check_cell_type
from dolfinx_vi4.mesh.location import in_space, locate
from dolfinx_vi4.parallel.collective import failing_together, require
from dolfinx_vi4.parallel.lifetime import hold_communicator

# A reference point this close to a facet is on it.
_ON_FACET = 1e-7
_POINT_FORMS = {1: ("x", "(x, 0, 0)"), 2: ("(x, y)", "(x, y, 0)"), 3: ("(x, y, z)",)}


def evaluate(function: fem.Function, points: ArrayLike) -> Floats:
    """The values of a Function at points of its mesh. Collective.

    Where the Function jumps, the value is its mean over a small disc or ball about the point: each cell
    counts by the angle that it fills there.

    Args:
        function: Any Function, such as ``problem.u`` or ``plate.moments``.
        points: A list of points, the same on every rank: numbers on a line, ``(x, y)`` in the plane, and
            ``(x, y, z)`` in a solid. One point counts as a list of one. Further coordinates must be zero.

    Returns:
        One row for each point, on every rank. The shape is (n,) for a scalar, and for example (n, 2) for a
        vector and (n, 2, 2) for a tensor.

    Raises:
        ValueError: A point is off the mesh, or the ranks give different points.
    """
    mesh = _mesh_of(function)
    hold_communicator(mesh)
    x = _checked_points(mesh.comm, points, mesh.topology.dim)
    rows, cells, reference = locate(mesh, x, lambda row: f"points[{row}] is")
    weights = _filled_shares(mesh, cells, reference)
    values = values_in_cells(function, cells, reference)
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
    check_cell_type(mesh)
    if mesh.topology.dim != mesh.geometry.dim:
        raise ValueError(
            f"function is on a curve or a surface in space. Give its mesh gdim={mesh.topology.dim} if it is "
            "flat, or else use Function.eval."
        )
    if element.is_mixed:
        raise ValueError("function is in a mixed space. Evaluate each part, such as function.sub(0).")
    if element.is_quadrature:
        raise ValueError("function has values at quadrature points only. Project it into a Lagrange space.")
    return mesh


def _checked_points(comm: MPI.Comm, points: Any, d: int) -> Floats:
    expected = f"points must be one {_POINT_FORMS[d][0]} or a list of them"
    with failing_together(comm):
        try:
            is_array = isinstance(points, np.ndarray) or (d == 1 and np.isscalar(points))
            given = np.asarray(points if is_array else list(points))
            x = given.astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise TypeError(f"{expected}, with real coordinates.") from None
        x = x.reshape(-1, d) if x.shape == (0,) or (d == 1 and x.ndim < 2) else np.atleast_2d(x)
        if x.ndim != 2 or x.shape[1] not in (d, 3):
            raise ValueError(f"{expected}, one point to a row, but has shape {given.shape}.")
        for row in np.flatnonzero(~np.isfinite(x).all(axis=1) | x[:, d:].any(axis=1)):
            forms = " or ".join(_POINT_FORMS[d])
            raise ValueError(f"points[{row}] must be a finite {forms}, not {x[row].tolist()}.")
    x = x[:, :d]
    require(
        comm,
        np.array_equal(x, comm.bcast(x)),
        "points differs between ranks. Give every rank the whole list: each gets all the values.",
    )
    return x


def _mapped(mesh: Mesh, cells: Ints, reference: Floats) -> Floats:
    """For one reference point in each cell: its image x, then each ∂x/∂Xₐ, with shape (d, 1 + d, cell)."""
    shape_functions = geometry_element(mesh).tabulate(1, reference)[..., 0]
    return np.einsum("icn,acn->iac", cell_nodes(mesh, cells), shape_functions)


def _filled_shares(mesh: Mesh, cells: Ints, reference: Floats) -> Floats:
    """The share of a small ball about its point that each cell fills.

    If the point lies on k facets, that is 2⁻ᵏ(1 + Σ (2θ/π − 1)), with the angle θ between each two of them.
    """
    normals = facet_normals(mesh)
    is_on = np.abs(reference @ normals.T - (facet_centres(mesh) * normals).sum(axis=1)).T <= _ON_FACET
    outwards = np.einsum("fa,aic->fic", normals, adjugates(_mapped(mesh, cells, reference)[:, 1:]))
    outwards /= np.linalg.norm(outwards, axis=1, keepdims=True)
    shares = np.ones(len(cells))
    for one, other in combinations(range(len(normals)), 2):
        first, second = outwards[one], outwards[other]
        angles = 2 * np.arctan2(lengths(first + second), lengths(first - second))
        shares += np.where(is_on[one] & is_on[other], 2 * angles / np.pi - 1, 0)
    return shares.clip(min=EPSILON) / 2.0 ** is_on.sum(axis=0)


def values_in_cells(function: fem.Function, cells: Ints, reference: Floats) -> NDArray[Any]:
    """The values (cell, component) at one reference point in each cell."""
    space, components = function.function_space, int(np.prod(function.ufl_shape))
    mesh, element = space.mesh, space.element.basix_element
    if not len(cells):
        return np.zeros((0, components), function.x.array.dtype)
    # Function.eval inverts the cell's map again, and gives up on small curved cells far from the origin.
    if element.family == basix.ElementFamily.P and space.dofmap.bs == components:
        coefficients = function.x.array.reshape(-1, components)[space.dofmap.list[cells]]
        return np.einsum("cn,cnk->ck", basis_values(element, reference), coefficients)
    x = in_space(_mapped(mesh, cells, reference)[:, 0].T)
    return function.eval(x, cells.astype(np.int32)).reshape(len(cells), components)
