"""Users' data, checked, as values at points or as a coefficient of a form."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from numbers import Real
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.mesh.cells import along_edges, batches, entities_of_cells, local_cells, scattered_positions
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.model.fitting import CellFit, EdgeFit
from dolfinx_vi4.model.sources import Callback, Datum, Uniform, source_of
from dolfinx_vi4.parallel.collective import failing_together
from dolfinx_vi4.parallel.ghosts import local_size, reduce_over_ghosts

__all__ = ["FINITE", "NOT_NEGATIVE", "POSITIVE", "Datum", "Field", "Range", "joint_samples"]


class Range(NamedTuple):
    """The values that a datum may take, as a test and in words."""

    holds: Callable[[Floats], Mask]
    words: str


FINITE = Range(np.isfinite, "finite")
POSITIVE = Range(lambda values: (values > 0) & (values < np.inf), "positive and finite")
NOT_NEGATIVE = Range(lambda values: (values >= 0) & (values < np.inf), "finite and not negative")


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

    def on(self, facets: Ints) -> "Field":
        """The same datum on some of its facets."""
        part = copy(self)
        part.facets, part._fits = facets, {}
        return part

    def mapped(self, function: Callable[[Floats], Floats]) -> "Field":
        """A function of the datum."""
        image = copy(self)
        image._map, image._fits, image.is_zero = function, {}, False
        image.degree = 0 if self.degree == 0 else None
        if self.is_uniform:
            image._constant = fem.Constant(self.mesh, float(function(self._constant.value)))
        return image

    def in_form(self, degree: int) -> Expr:
        """A coefficient that ``refresh`` fills: a Constant, or polynomials of ``degree`` at most.

        Whatever the datum, forms are thus the same, and are compiled once. If the field has ``facets``,
        the coefficient suits integrals over those.
        """
        if self.is_uniform:
            return self._constant
        if degree not in self._fits:
            if self.facets is None:
                exact = degree if self.degree is None else min(degree, self.degree)
                self._fits[degree] = CellFit(self.mesh, exact, self.sample)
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

    def sample(self, points: Floats, cells: Ints, edge: int | None = None) -> Floats:
        """The values (cell, point) at reference points, which lie on the local ``edge`` if there is one."""
        return self._checked(self._source.values(points, cells, edge), points[None], cells[:, None])

    def sample_at(self, points: Floats, cells: Ints) -> Floats:
        """The value at one reference point in each listed cell."""
        return self._checked(self._source.scattered_values(points, cells), points, cells)

    def on_edges(self, fractions: Floats) -> Iterator[tuple[int, Ints, Floats]]:
        """For each local edge: its number, the cells where it is among ``facets``, and values along it."""
        for edge, points in enumerate(along_edges(self.mesh, fractions)):
            cells = self._cells_at(edge)
            yield edge, cells, self.sample(points, cells, edge)

    def at_nodes(self, space: fem.FunctionSpace, least: bool = False) -> Floats:
        """The values at the nodes of a Lagrange space, ghosts included; zero at those off ``facets``.

        Where the datum jumps, a node takes the greatest of its values, or else the ``least``.
        """
        index_map, sign = space.dofmap.index_map, -1 if least else 1
        if self.is_uniform and self.facets is None:
            return np.full(local_size(index_map), self.value())
        values = np.full(local_size(index_map), -np.inf)
        points = space.element.interpolation_points
        for edge, chosen, cells in self._nodes_to_sample(points):
            for batch in batches(self.mesh.comm, cells):
                sampled = sign * self.sample(points[chosen], batch, edge)
                np.maximum.at(values, space.dofmap.list[batch][:, chosen].ravel(), sampled.ravel())
        reduce_over_ghosts(self.mesh.comm, index_map, values, MPI.MAX)
        return sign * (values if self.facets is None else np.where(values == -np.inf, 0.0, values))

    def interpolate_into(self, function: fem.Function) -> None:
        function.x.array[:] = self.at_nodes(function.function_space)

    def _checked(self, values: Floats, points: Floats, cells: Ints) -> Floats:
        """``points`` and ``cells`` broadcast against ``values``."""
        with failing_together(self.mesh.comm):
            if not (allowed := self._allowed.holds(values)).all():
                first = tuple(np.argwhere(~allowed)[:1].T)
                point, cell = (
                    np.broadcast_to(points, (*values.shape, 2)),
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
        for edge, (start, end) in enumerate(along_edges(self.mesh, np.array([0.0, 1.0]))):
            (dx, dy), (x, y) = end - start, (points - start).T
            yield edge, np.abs(dx * y - dy * x) < 1e-12, self._cells_at(edge)

    def _cells_at(self, edge: int) -> Ints:
        assert self.facets is not None
        edges = entities_of_cells(self.mesh, 1)[:, edge]
        is_named = np.zeros(local_size(self.mesh.topology.index_map(1)), bool)
        is_named[self.facets] = True
        return np.flatnonzero(is_named[edges]).astype(np.int32)


def joint_samples(fields: Sequence[Field]) -> Iterator[Floats]:
    """Batches (field, sample) of the values of several fields at the same points. Collective."""
    if all(field.is_uniform for field in fields):
        yield np.array([[field.value()] for field in fields])
        return
    mesh = fields[0].mesh
    points = basix.make_quadrature(mesh.basix_cell(), 4)[0]
    for cells in batches(mesh.comm, local_cells(mesh)):
        yield np.array([field.sample(points, cells).ravel() for field in fields])
