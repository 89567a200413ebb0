"""Where bounds hold: the argument ``enforce``, and the Bernstein basis for bounds that hold everywhere.

The functions of that basis are not negative and add up to 1. So a polynomial is not negative anywhere on a
cell if its coefficients are not, and such bounds are a box.
"""

from dataclasses import replace
from math import factorial, prod
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import EPSILON, Floats, Ints
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.elements.subspace import MappedSubspace, Subspace
from dolfinx_vi4.mesh.cells import basis_values, batches, is_simplex, lattice, local_cells, positions
from dolfinx_vi4.parallel.collective import require
from dolfinx_vi4.parallel.halo import Halo, local_size, reduce_over_ghosts
from dolfinx_vi4.system.unknowns import derivatives

# An obstacle is compared with its interpolant on a lattice this many times finer than the nodes, and the
# largest excess there is multiplied by the margin, to allow for the points in between.
_FINER, _MARGIN = 4, 1.25
_SAMPLES_AT_ONCE = 2**17


class BernsteinBasis:
    """The change between nodal values and Bernstein coefficients. Both are numbered as the space's dofs.

    Attributes:
        points: The reference point of each of a cell's coefficients: the evenly spaced nodes.
        to_values: The Bernstein polynomials (columns) at a cell's nodes (rows).
        to_coefficients: Its inverse.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._space, element = space, space.element.basix_element
        cell, degree = element.cell_type, element.degree
        self.points = basix.create_element(
            basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
        ).points
        x, indices = element.points.T, np.rint(degree * self.points).astype(int)
        if is_simplex(space.mesh):
            columns = [_bernstein(degree, index, x) for index in indices]
        else:
            columns = [
                np.prod([_bernstein(degree, index[[axis]], x[[axis]]) for axis in range(len(x))], axis=0)
                for index in indices
            ]
        self.to_values = _without_rounding(np.column_stack(columns))
        self.to_coefficients = _without_rounding(np.linalg.inv(self.to_values).astype(float))

    def coefficients(self, values: Floats) -> Floats:
        """From the values at all local dofs."""
        return self._by_cell(self.to_coefficients, values)

    def values(self, coefficients: Floats) -> Floats:
        """From the coefficients of all local dofs."""
        return self._by_cell(self.to_values, coefficients)

    def majorant(self, field: Field, sign: int) -> Floats:
        """The coefficients, ghosts included, of a function that is at least sign·field. Collective.

        On each cell it is the interpolant, raised by its error, or the greatest sample if that is lower.
        """
        space, element = self._space, self._space.element.basix_element
        mesh, count = space.mesh, element.dim
        if field.is_uniform:
            return np.full(local_size(space.dofmap.index_map), sign * field.value())
        points = np.vstack([element.points, lattice(mesh, _FINER * element.degree)])
        to_points = basis_values(element, points).T
        result = np.full(local_size(space.dofmap.index_map), -np.inf)
        for cells in batches(mesh.comm, local_cells(mesh), max(_SAMPLES_AT_ONCE // len(points), 1)):
            samples = sign * field.sample(points, cells)
            greatest, is_finite = (
                samples.max(axis=1, keepdims=True),
                np.isfinite(samples).all(axis=1, keepdims=True),
            )
            samples = np.where(is_finite, samples, 0)
            level, rounding = samples[:, :1], 64 * EPSILON * np.abs(samples).max(axis=1, keepdims=True)
            nodal = samples[:, :count] - level
            excess = (samples - level - nodal @ to_points).max(axis=1, keepdims=True)
            raised = level + nodal @ self.to_coefficients.T + np.where(excess > rounding, _MARGIN * excess, 0)
            is_better = is_finite & (raised.mean(axis=1, keepdims=True) <= greatest)
            np.maximum.at(result, space.dofmap.list[cells], np.where(is_better, raised, greatest))
        reduce_over_ghosts(mesh.comm, space.dofmap.index_map, result, MPI.MAX)
        return result

    def _by_cell(self, matrix: Floats, entries: Floats) -> Floats:
        dofs, result = self._space.dofmap.list, np.empty_like(entries)
        result[dofs] = entries[dofs] @ matrix.T
        return result


class BernsteinSubspace(MappedSubspace):
    """A Lagrange subspace whose unknowns are Bernstein coefficients. Collective."""

    enforce = "everywhere"

    def __init__(self, base: Subspace) -> None:
        assert base.dofs is not None
        self.carrier = carrier = base.carrier
        self.dofs, self._basis = base.dofs, BernsteinBasis(carrier)
        comm, dofmap, count = carrier.mesh.comm, carrier.dofmap, len(base.dofs)
        self._owned = dofmap.index_map.size_local
        counts = comm.allgather(count)
        numbers = np.full(self._owned, -1)
        numbers[base.dofs] = sum(counts[: comm.rank]) + np.arange(count)
        self._numbers = self._with_ghosts(numbers)
        is_fixed = (self._numbers < 0)[dofmap.list]
        require(
            comm,
            not (is_fixed & (~is_fixed @ (self._basis.to_values != 0).T)).any(),
            'enforce="everywhere" needs bcs that fix whole facets, with their corners, or vertices alone. '
            'Locate the dofs with locate_dofs_topological, or use enforce="nodes".',
        )
        place = np.empty(len(self._numbers), np.int64)
        place[dofmap.list.ravel()] = np.arange(dofmap.list.size)
        cells, local = np.divmod(place[base.dofs], dofmap.list.shape[1])
        columns, weights = self._numbers[dofmap.list[cells]], self._basis.to_values[local]
        rows, entry = np.nonzero((columns >= 0) & (weights != 0))
        matrix = csr_array((weights[rows, entry], (rows, columns[rows, entry])), shape=(count, sum(counts)))
        points, functionals = self._describe(cells, local)
        unknowns = replace(
            base.unknowns, points=points, functionals=functionals, is_bounded=np.ones(count, bool)
        )
        super().__init__(base, matrix, unknowns)

    def sample(self, u: fem.Function) -> Floats:
        return self._basis.coefficients(u.x.array)[self.dofs]

    def lift(self) -> Floats:
        """The function with the supports' values whose other Bernstein coefficients are zero."""
        given, is_fixed = self._with_ghosts(self.base.lift()), self._numbers < 0
        values = self._basis.values(np.where(is_fixed, self._basis.coefficients(given), 0))
        return np.where(is_fixed, given, values)[: self._owned]

    def _describe(self, cells: Ints, local: Ints) -> tuple[Floats, Floats]:
        """Each coefficient as a combination of derivatives at its control point, exact for quadratics."""
        weights = self._basis.to_coefficients[local]
        nodes = positions(self.carrier.mesh, self.carrier.element.interpolation_points, cells)
        origins = nodes[:, np.arange(len(cells)), local]
        points = origins + ((nodes - origins[..., None]) * weights).sum(axis=2)
        offsets, orders = nodes - points[..., None], derivatives(len(points))
        functionals = np.zeros((len(cells), len(orders)))
        functionals[:, 0] = 1
        for column, order in enumerate(orders):
            if sum(order) == 2:
                first, second = np.repeat(np.arange(len(order)), order)
                functionals[:, column] = (offsets[first] * offsets[second] * weights).sum(axis=1) / max(order)
        return np.ascontiguousarray(points.T), functionals

    def _with_ghosts(self, owned: NDArray[Any]) -> NDArray[Any]:
        halo = Halo(self.carrier.mesh.comm, self._owned, self.carrier.dofmap.index_map.ghosts)
        extended = halo.extended(owned)
        halo.destroy()
        return extended


def _bernstein(degree: int, index: Ints, x: Floats) -> Floats:
    """The Bernstein polynomial with this index on the reference simplex, at the columns of ``x``."""
    powers, barycentric = np.append(index, degree - index.sum()), np.vstack([x, 1 - x.sum(axis=0)])
    return factorial(degree) // prod(map(factorial, powers)) * (barycentric ** powers[:, None]).prod(axis=0)


def _without_rounding(matrix: Floats) -> Floats:
    """With exact zeros and ones, so that an edge depends on its own dofs alone."""
    whole = np.rint(matrix)
    return np.where(np.abs(matrix - whole) < 1e-12, whole, matrix)


def enforced(subspace: Subspace, enforce: str | None) -> Subspace:
    """A new subspace of an element, made to carry these bounds. It takes ``subspace`` over. Collective."""
    if enforce is not None and (
        not isinstance(enforce, str) or enforce not in ("vertices", "nodes", "everywhere")
    ):
        subspace.destroy()
        raise ValueError(f'enforce must be None, "vertices", "nodes" or "everywhere", not {enforce!r}.')
    if enforce in (None, "vertices"):
        return subspace
    if subspace.dofs is None:
        subspace.destroy()
        raise ValueError(
            "Morley, Argyris and BognerFoxSchmit can enforce bounds at vertices only, since their other "
            f'unknowns are derivatives. For enforce="{enforce}", use element=C0IP(degree).'
        )
    if enforce == "everywhere" and subspace.carrier.ufl_element().degree > 1:
        return BernsteinSubspace(subspace)
    subspace.enforce = str(enforce)
    subspace.unknowns = replace(subspace.unknowns, is_bounded=np.ones(len(subspace.unknowns), bool))
    return subspace
