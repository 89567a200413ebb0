"""The kinds of datum that users give, each behind one way to evaluate it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Argument, Coefficient, Constant, Expr, GeometricQuantity, ScalarValue, Terminal

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.mesh.cells import basis_values, facet_normals, positions, scattered_positions
from dolfinx_vi4.mesh.location import Probe, point_text
from dolfinx_vi4.parallel.collective import failing_together, require

#: A number, a callable of x as ``Function.interpolate`` takes, a Constant, a Function or a UFL expression.
type Datum = float | Callable[[Floats], Any] | fem.Constant | fem.Function | Expr


#: Data of unknown degree are treated as polynomials of this one.
ASSUMED_DEGREE = 6


class Source(ABC):
    """A scalar datum, read anew on each use.

    Attributes:
        degree: Its polynomial degree on each cell, if that is known.
        rule: The points and weights of the only quadrature rule on which it has values, if it is so confined.
    """

    degree: int | None = None
    rule: tuple[Floats, Floats] | None = None
    #: How many extra samples are worth their time to resolve it, and how many of them in one cell.
    sample_budget: tuple[int, float] = (2**22, np.inf)

    def __init__(self, name: str, datum: Any, mesh: Mesh) -> None:
        self._name, self._datum, self._mesh = name, datum, mesh

    @abstractmethod
    def values(self, points: Floats, cells: Ints, facet: int | None) -> Floats:
        """The values (cell, point) at reference points, which lie on the local ``facet`` if there is one.

        Collective.
        """

    def nodal_values(self, space: fem.FunctionSpace) -> Floats | None:
        """Its own array, if it is a Function of that space."""
        is_of_space = isinstance(self._datum, fem.Function) and self._datum.function_space == space
        return self._datum.x.array if is_of_space else None

    def scattered_values(self, points: Floats, cells: Ints) -> Floats:
        """The value at one reference point in each listed cell, by interpolation. Collective."""
        degree = ASSUMED_DEGREE if self.degree is None else self.degree
        variant = basix.LagrangeVariant.gl_centroid
        element = basix.create_element(
            basix.ElementFamily.P, self._mesh.basix_cell(), degree, variant, discontinuous=True
        )
        distinct, places = np.unique(cells, return_inverse=True)
        nodal = self.values(element.points, distinct, None)[places]
        with np.errstate(invalid="ignore"):
            values = (nodal * basis_values(element, points)).sum(axis=1)
            # A polynomial cannot follow a jump or an infinity, which show as many equal samples.
            is_piecewise = (np.diff(np.sort(nodal), axis=1) == 0).mean(axis=1) > 0.9 if degree else True
        nearest = np.square(points[:, None] - element.points).sum(axis=2).argmin(axis=1)
        return np.where(is_piecewise | ~np.isfinite(values), nodal[np.arange(len(nodal)), nearest], values)


class Uniform(Source):
    """A number, an array that holds one, a Constant, or a UFL expression of Constants."""

    degree = 0

    def value(self) -> float:
        datum = self._datum
        if isinstance(datum, fem.Constant):
            return float(datum.value)
        if isinstance(datum, Expr):
            numbers = {c: _as_ufl(c.value) for c in extract_type(datum, Constant)}
            try:
                return float(ufl.replace(datum, numbers)(()))
            except (ArithmeticError, TypeError, ValueError):
                return np.nan
        return float(np.asarray(datum).item())

    def values(self, points: Floats, cells: Ints, facet: int | None) -> Floats:
        return np.full((len(cells), len(points)), self.value())


class _Pointwise(Source):
    """A datum that is defined by its value at physical points."""

    def values(self, points: Floats, cells: Ints, facet: int | None) -> Floats:
        x = positions(self._mesh, points, cells)
        return self._at(x.reshape(len(x), -1)).reshape(len(cells), len(points))

    def scattered_values(self, points: Floats, cells: Ints) -> Floats:
        return self._at(scattered_positions(self._mesh, points, cells))

    @abstractmethod
    def _at(self, x: Floats) -> Floats:
        """The values at the columns of ``x``. Collective."""


class Callback(_Pointwise):
    def _at(self, x: Floats) -> Floats:
        with failing_together(self._mesh.comm):
            values = call_at(self._name, self._datum, x)
        return values.astype(float)


class _Nodal(Source):
    """A Lagrange Function on the mesh. It needs no compiler, and its nodes may hold infinities."""

    def __init__(self, name: str, datum: fem.Function, mesh: Mesh) -> None:
        super().__init__(name, datum, mesh)
        self.degree = datum.ufl_element().degree

    def values(self, points: Floats, cells: Ints, facet: int | None) -> Floats:
        space = self._datum.function_space
        basis = basis_values(space.element.basix_element, points).T
        coefficients = self._datum.x.array[space.dofmap.list[cells]]
        finite = np.isfinite(coefficients)
        values = np.where(finite, coefficients, 0) @ basis
        for node in np.flatnonzero(~finite.all(axis=0)):
            with np.errstate(invalid="ignore"):
                values[np.ix_(~finite[:, node], basis[node] != 0)] += coefficients[
                    ~finite[:, node], node, None
                ]
        return values


class _Foreign(_Pointwise):
    """A Lagrange Function on another mesh."""

    def __init__(self, name: str, datum: fem.Function, mesh: Mesh) -> None:
        super().__init__(name, datum, mesh)
        other = datum.function_space.mesh
        if other.topology.dim != mesh.topology.dim or other.geometry.x.dtype != np.float64:
            raise ValueError(
                f"{name} lives on another mesh, which must be in double precision and "
                f"{('a line', 'plane', 'solid')[mesh.topology.dim - 1]}, as this one is."
            )
        if other.comm.size > 1 and MPI.Comm.Compare(other.comm, mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError(f"{name} lives on other ranks than the mesh. Give both the same communicator.")
        self._probe = Probe(datum)
        self.sample_budget = (2**17, np.inf)

    def _at(self, x: Floats) -> Floats:
        values, missing = self._probe(x.T)
        with failing_together(self._mesh.comm):
            for outside in x.T[missing][:1]:
                raise ValueError(
                    f"{self._name} is a Function on another mesh, which does not reach "
                    f"{point_text(outside)}. Define it on a mesh that covers this one."
                )
        return values


class _Symbolic(Source):
    """A UFL expression. On a support it may use the ``FacetNormal``."""

    # The points are compiled into its code.
    sample_budget = (2**22, 2**13)

    def __init__(self, name: str, datum: Expr, mesh: Mesh) -> None:
        if any(domain != mesh.ufl_domain() for domain in _domains(datum)):
            raise ValueError(
                f"{name} is an expression on another mesh. Build it from this mesh's SpatialCoordinate and "
                "Functions, or interpolate it into a Lagrange Function and pass that."
            )
        self._reference_normal = fem.Constant(mesh, np.zeros(mesh.topology.dim))
        normal = ufl.JacobianInverse(mesh).T * self._reference_normal
        # The form compiler cannot write an infinite literal.
        infinite = [
            literal for literal in extract_type(datum, ScalarValue) if not np.isfinite(float(literal))
        ]
        changes = {literal: fem.Constant(mesh, float(literal)) for literal in infinite}
        changes[ufl.FacetNormal(mesh)] = normal / ufl.sqrt(ufl.dot(normal, normal))
        super().__init__(name, ufl.replace(datum, changes), mesh)
        self._compiled: dict[bytes, fem.Expression] = {}
        for function in extract_type(datum, Coefficient):
            if function.ufl_element().has_custom_quadrature:
                self.rule = function.ufl_element().custom_quadrature()

    def values(self, points: Floats, cells: Ints, facet: int | None) -> Floats:
        if self.rule is not None and not np.array_equal(points, self.rule[0]):
            raise ValueError(
                f"{self._name} has values at quadrature points only, which suits a load or a target alone. "
                "Use a Lagrange or a discontinuous Function."
            )
        if facet is not None:
            self._reference_normal.value = facet_normals(self._mesh)[facet]
        key = points.tobytes()
        if key not in self._compiled:
            self._compiled[key] = fem.Expression(self._datum, points, self._mesh.comm)
        return self._compiled[key].eval(self._mesh, cells).reshape(len(cells), len(points))


def source_of(name: str, datum: Datum, mesh: Mesh, on_edges: bool = False) -> Source:
    """Recognise a datum's kind, or refuse it. Collective."""
    with failing_together(mesh.comm):
        source = _recognised(name, datum, mesh)
    if isinstance(datum, Expr) and not on_edges:
        on_facets = extract_type(datum, ufl.classes.GeometricFacetQuantity)
        require(
            mesh.comm, not on_facets, f"{name} is needed inside cells, so it cannot use facet quantities."
        )
    return source


def call_at(name: str, function: Callable[[Floats], Any], x: Floats) -> Floats:
    """A user's callable at the columns of ``x`` (d, n), as one real value for each."""
    if not x.size:
        return np.zeros(0)
    x = np.vstack([x, np.zeros((3 - len(x), x.shape[1]))])
    # np.where evaluates both branches, so a warning says little. Callers check the values.
    with np.errstate(all="ignore"):
        values = np.asarray(function(x))
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must return real numbers, not values of type {values.dtype}.")
    if values.size != 1 and values.squeeze().shape != x.shape[1:]:
        raise ValueError(
            f"{name} must return one value for each point: x has shape (3, n), with a row for each "
            f"coordinate. For n = {x.shape[1]} it returned shape {values.shape}."
        )
    return np.broadcast_to(values.ravel(), x.shape[1:])


def _recognised(name: str, datum: Any, mesh: Mesh) -> Source:
    if isinstance(datum, Expr):
        return _recognised_ufl(name, datum, mesh)
    if isinstance(datum, Real) and not isinstance(datum, bool):
        return Uniform(name, datum, mesh)
    if isinstance(datum, np.ndarray) and datum.size == 1 and datum.dtype.kind in "iuf":
        return Uniform(name, datum, mesh)
    if callable(datum) and not isinstance(datum, ufl.Form):
        return Callback(name, datum, mesh)
    raise TypeError(
        f"{name} must be a real number, a callable of x, a Constant, a Function or a UFL expression, "
        f"not {type(datum).__name__}."
    )


def _recognised_ufl(name: str, datum: Expr, mesh: Mesh) -> Source:
    if datum.ufl_shape or datum.ufl_free_indices:
        raise ValueError(f"{name} must be scalar, but has shape {datum.ufl_shape}.")
    if extract_type(datum, Argument) or isinstance(datum, ufl.classes.Condition):
        raise TypeError(
            f"{name} must have a value: it cannot be a condition, or hold a test or trial function."
        )
    inputs = extract_type(datum, Coefficient) | extract_type(datum, Constant)
    if any(getattr(term, "dtype", None) != np.float64 for term in inputs):
        raise TypeError(f"{name} must be made of DOLFINx Functions and Constants of type float64.")
    if not isinstance(datum, Terminal):
        # Derivatives may leave a constant, which DOLFINx could not tie to the mesh.
        datum = remove_complex_nodes(expand_derivatives(datum))
    if not _domains(datum):
        return Uniform(name, datum, mesh)
    if isinstance(datum, fem.Function) and datum.ufl_element().family_name == "P":
        at_home = datum.function_space.mesh.ufl_domain() == mesh.ufl_domain()
        return (_Nodal if at_home else _Foreign)(name, datum, mesh)
    return _Symbolic(name, datum, mesh)


def _domains(expression: Expr) -> list[ufl.Mesh]:
    """The meshes over which an expression varies."""
    varying = extract_type(expression, Coefficient) | extract_type(expression, GeometricQuantity)
    return [ufl.domain.extract_unique_domain(term) for term in varying]


def _as_ufl(value: Floats) -> Expr:
    return ufl.as_tensor(value.tolist()) if value.ndim else ufl.as_ufl(float(value))
