"""Users' data, checked, as values at points or as a coefficient of a form.

In a form, polynomials stand for a datum. They are fitted to samples taken strictly inside each cell or edge.
A datum that jumps between cells, or a slope that jumps at a corner, so keeps the right value on each side.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cached_property
from numbers import Real
from typing import ClassVar, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.data.sources import Callback, Datum, Uniform, source_of
from dolfinx_vi4.mesh.cells import (
    basis_values,
    batches,
    facet_centres,
    facet_normals,
    facet_rule,
    facets_of_cells,
    lattice,
    local_cells,
    on_facets,
    owned_cells,
    reference_corners,
    scattered_positions,
)
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.mesh.topology import count_facets
from dolfinx_vi4.parallel.collective import anywhere, failing_together
from dolfinx_vi4.parallel.halo import local_size, reduce_over_ghosts

# The samples are the nodes, moved this fraction of the way to the cell's centre.
_INSET = 1e-3
# A fit may pass the range of its samples by this fraction of their least magnitude, so it keeps their sign.
_OVERSHOOT = 0.25
_VALUES_AT_ONCE = 2**18


class Range(NamedTuple):
    """The values that a datum may take, as a test and in words."""

    holds: Callable[[Floats], Mask]
    words: str


FINITE = Range(np.isfinite, "finite")
POSITIVE = Range(lambda values: (values > 0) & (values < np.inf), "positive and finite")
NOT_NEGATIVE = Range(lambda values: (values >= 0) & (values < np.inf), "finite and not negative")
LOWER_BOUND = Range(lambda values: values < np.inf, "finite or -inf")
UPPER_BOUND = Range(lambda values: values > -np.inf, "finite or +inf")


class Field:
    """A scalar datum on a mesh, or on some of its facets. It is read anew on each use, so changes are seen.

    Every method is collective, and raises on every rank if it meets a value outside ``allowed``.

    Attributes:
        facets: If not ``None``, the datum is evaluated on these alone, so need not be defined elsewhere.
        is_zero: Whether it is the number zero, which cannot change.
        degree, rule: As for a ``Source``.
    """

    def __init__(
        self, name: str, datum: Datum, mesh: Mesh, allowed: Range = FINITE, facets: Ints | None = None
    ) -> None:
        self.name = name
        self.mesh = mesh
        self.facets = facets
        self._allowed = allowed
        self._map: Callable[[Floats], Floats] = np.asarray
        self._source = source_of(name, datum, mesh, on_edges=facets is not None)
        self._fits: dict[int, CellFit | EdgeFit] = {}
        self.degree, self.rule = self._source.degree, self._source.rule
        self.is_zero = isinstance(datum, Real) and datum == 0
        if isinstance(self._source, Uniform):
            # Only a number is judged now: anything else may be given its value before the solve.
            self._constant = fem.Constant(
                mesh, self.value() if isinstance(datum, Real) else self._source.value()
            )

    @property
    def is_uniform(self) -> bool:
        return isinstance(self._source, Uniform)

    @property
    def is_callable(self) -> bool:
        """Whether it is a Python function, so that sampling new points needs no compiler and no search."""
        return isinstance(self._source, Callback)

    def affords(self, cells: int, points: int) -> bool:
        """Whether so many extra samples in each of so many cells take little time."""
        in_all, in_a_cell = self._source.sample_budget
        return cells * points <= in_all and points <= in_a_cell

    def coefficient_arrays(self) -> list[Floats]:
        """The arrays that ``refresh`` writes."""
        return [self._constant.value] if self.is_uniform else [fit.array for fit in self._fits.values()]

    def averaged_cells(self) -> Mask:
        """The local cells in which a coefficient is only the datum's mean, as where that jumps inside."""
        masks = [fit.is_averaged for fit in self._fits.values() if isinstance(fit, CellFit)]
        return np.any([np.zeros(len(local_cells(self.mesh)), bool), *masks], axis=0)

    def on(self, facets: Ints) -> "Field":
        """The same datum on some of its facets."""
        part = copy(self)
        part.facets, part._fits = facets, {}
        vars(part).pop("_sides", None)
        return part

    def mapped(self, function: Callable[[Floats], Floats]) -> "Field":
        """A function of the datum."""
        image = copy(self)
        image._map, image._fits, image.is_zero = function, {}, False
        image.degree = 0 if self.degree == 0 else None
        if self.is_uniform:
            image._constant = fem.Constant(self.mesh, float(function(self._constant.value)))
        return image

    def in_form(self, degree: int, is_height: bool = False) -> Expr:
        """A coefficient that ``refresh`` fills: a Constant, or polynomials of ``degree`` at most.

        Whatever the datum, forms are thus the same, and are compiled once. If the field has ``facets``,
        the coefficient suits integrals over those. The fit of a height does not depend on where zero is.
        """
        if self.is_uniform:
            return self._constant
        if degree not in self._fits:
            if self.facets is None:
                exact = degree if self.degree is None else min(degree, self.degree)
                self._fits[degree] = CellFit(self.mesh, exact, self.sample, is_height)
            else:
                self._fits[degree] = EdgeFit(self.mesh, degree, self.on_edges)
        return self._fits[degree].coefficient

    def refresh(self) -> None:
        """Bring the coefficients of ``in_form`` up to date."""
        if self.is_uniform:
            self._constant.value = self.value()
        for fit in self._fits.values():
            fit.refresh()

    def value(self) -> float:
        """The value of a uniform field."""
        assert isinstance(self._source, Uniform)
        with failing_together(self.mesh.comm):
            value = self._source.value()
            if not self._allowed.holds(np.array(value)):
                raise ValueError(f"{self.name} must be {self._allowed.words}, not {value:g}.")
        return float(self._map(np.array(value)))

    def sample(self, points: Floats, cells: Ints, facet: int | None = None) -> Floats:
        """The values (cell, point) at reference points, which lie on the local ``facet`` if there is one."""
        return self._checked(self._source.values(points, cells, facet), points[None], cells[:, None])

    def sample_at(self, points: Floats, cells: Ints) -> Floats:
        """The value at one reference point in each listed cell."""
        return self._checked(self._source.scattered_values(points, cells), points, cells)

    def on_edges(self, points: Floats) -> Iterator[tuple[int, Ints, Floats]]:
        """For each local facet: its number, the cells where it is among ``facets``, and the values on it.

        ``points`` lie in the reference facet. In the plane they are fractions of the way along an edge.
        """
        for facet, (in_cell, cells) in enumerate(zip(on_facets(self.mesh, points), self._sides, strict=True)):
            yield facet, cells, self.sample(in_cell, cells, facet)

    def at_nodes(self, space: fem.FunctionSpace, least: bool = False) -> Floats:
        """The values at the nodes of a Lagrange space, ghosts included; zero at those off ``facets``.

        Where the datum jumps, a node takes the greatest of its values, or else the ``least``.
        """
        index_map, sign = space.dofmap.index_map, -1 if least else 1
        if self.is_uniform and self.facets is None:
            return np.full(local_size(index_map), self.value())
        own = self._source.nodal_values(space) if self.facets is None else None
        if own is not None and not anywhere(self.mesh.comm, ~self._allowed.holds(own)):
            values = sign * self._map(own)
        else:
            values = np.full(local_size(index_map), -np.inf)
            points = space.element.interpolation_points
            for facet, chosen, cells in self._nodes_to_sample(points):
                for batch in batches(self.mesh.comm, cells):
                    sampled = sign * self.sample(points[chosen], batch, facet)
                    np.maximum.at(values, space.dofmap.list[batch][:, chosen].ravel(), sampled.ravel())
        reduce_over_ghosts(self.mesh.comm, index_map, values, MPI.MAX)
        return sign * (values if self.facets is None else np.where(values == -np.inf, 0.0, values))

    def at_centres(self) -> Floats:
        """The value at the centre of each owned cell."""
        return self.sample(reference_corners(self.mesh).mean(axis=0, keepdims=True), owned_cells(self.mesh))[
            :, 0
        ]

    def _checked(self, values: Floats, points: Floats, cells: Ints) -> Floats:
        """``points`` and ``cells`` broadcast against ``values``."""
        with failing_together(self.mesh.comm):
            if not (allowed := self._allowed.holds(values)).all():
                first = tuple(np.argwhere(~allowed)[:1].T)
                point, cell = (
                    np.broadcast_to(points, (*values.shape, points.shape[-1])),
                    np.broadcast_to(cells, values.shape),
                )
                where = point_text(scattered_positions(self.mesh, point[first], cell[first])[:, 0])
                raise ValueError(
                    f"{self.name} must be {self._allowed.words}, but is {values[first][0]:g} at {where}."
                )
        return self._map(values)

    def _nodes_to_sample(self, points: Floats) -> Iterator[tuple[int | None, Mask, Ints]]:
        if self.facets is None:
            yield None, np.ones(len(points), bool), local_cells(self.mesh)
            return
        planes = zip(facet_centres(self.mesh), facet_normals(self.mesh), strict=True)
        for facet, (centre, normal) in enumerate(planes):
            yield facet, np.abs((points - centre) @ normal) < 1e-12, self._sides[facet]

    @cached_property
    def _sides(self) -> list[Ints]:
        """For each local facet, the cells where it is among ``facets``."""
        assert self.facets is not None
        is_named = np.zeros(count_facets(self.mesh), bool)
        is_named[self.facets] = True
        return [np.flatnonzero(each).astype(np.int32) for each in is_named[facets_of_cells(self.mesh).T]]


def function_with(space: fem.FunctionSpace, values: Floats, name: str | None = None) -> fem.Function:
    """A new Function with these values at its owned dofs. Collective."""
    function = fem.Function(space, name=name)
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
    return function


def interpolated(name: str, datum: Datum, space: fem.FunctionSpace) -> fem.Function:
    """A datum, checked, as a new Function of a Lagrange space. Collective."""
    return function_with(space, Field(name, datum, space.mesh).at_nodes(space))


def cell_by_cell(quantity: Expr, mesh: Mesh, degree: int) -> fem.Function:
    """An expression, as a new discontinuous Function. Collective."""
    function = fem.Function(fem.functionspace(mesh, ("DG", degree, quantity.ufl_shape or None)))
    function.interpolate(
        fem.Expression(quantity, function.function_space.element.interpolation_points, mesh.comm)
    )
    function.x.scatter_forward()
    return function


def joint_samples(fields: Sequence[Field]) -> Iterator[Floats]:
    """Batches (field, sample) of the values of several fields at the same points. Collective."""
    if all(field.is_uniform for field in fields):
        yield np.array([[field.value()] for field in fields])
        return
    mesh = fields[0].mesh
    points = basix.make_quadrature(mesh.basix_cell(), 4)[0]
    for cells in batches(mesh.comm, local_cells(mesh)):
        yield np.array([field.sample(points, cells).ravel() for field in fields])


class CellFit:
    """A polynomial on each cell. Where it would overshoot, as at a jump within the cell, it is the mean."""

    def __init__(
        self, mesh: Mesh, degree: int, sample: Callable[[Floats, Ints], Floats], is_height: bool
    ) -> None:
        self._sample, self._is_height = sample, is_height
        self.coefficient = fem.Function(fem.functionspace(mesh, ("DG", degree)))
        self.array, self.is_averaged = self.coefficient.x.array, np.zeros(len(local_cells(mesh)), bool)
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
        at_once = _VALUES_AT_ONCE // self._to_lattice.shape[1] + 1
        for cells in batches(space.mesh.comm, local_cells(space.mesh), at_once):
            samples = self._sample(self._points, cells)
            nodal = samples[:, :1] + (samples - samples[:, :1]) @ self._to_nodes
            between = nodal @ self._to_lattice
            excess = np.maximum(
                between.max(axis=1) - samples.max(axis=1), samples.min(axis=1) - between.min(axis=1)
            )
            spread = np.ptp(samples, axis=1)
            wild = excess > (
                spread if self._is_height else _OVERSHOOT * np.abs(samples).min(axis=1) + 1e-9 * spread
            )
            nodal[wild], self.is_averaged[cells] = samples[wild].mean(axis=1, keepdims=True), wild
            self.coefficient.x.array[space.dofmap.list[cells]] = nodal


class EdgeFit:
    """A polynomial on each facet of a cell, stored as the reference normal component of a vector field."""

    _tables: ClassVar[dict[tuple[basix.CellType, int], Floats]] = {}

    def __init__(
        self, mesh: Mesh, degree: int, on_edges: Callable[[Floats], Iterator[tuple[int, Ints, Floats]]]
    ) -> None:
        self._on_edges, d = on_edges, mesh.topology.dim
        self._field = fem.Function(fem.functionspace(mesh, ("DG", degree, (d,))))
        self.array = self._field.x.array
        self.coefficient = ufl.dot(self._field, ufl.classes.ReferenceNormal(mesh))
        self._points = facet_rule(mesh, 2 * degree)[0]
        if (kind := (mesh.basix_cell(), degree)) not in self._tables:
            element = self._field.function_space.element.basix_element
            traces = [
                np.kron(basis_values(element, points), normal)
                for points, normal in zip(on_facets(mesh, self._points), facet_normals(mesh), strict=True)
            ]
            self._tables[kind] = np.linalg.pinv(np.vstack(traces)).T.reshape(len(traces), -1, element.dim, d)
        self._to_nodes = self._tables[kind]

    def refresh(self) -> None:
        nodal = self._field.x.array.reshape(-1, *self._field.ufl_shape)
        nodal[:] = 0
        for facet, cells, values in self._on_edges(self._points):
            nodal[self._field.function_space.dofmap.list[cells]] += np.tensordot(
                values, self._to_nodes[facet], 1
            )
