"""Data that are a vector with the mesh's d components, or a symmetric 2×2 tensor in the plane."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.data.fields import Field, joint_samples
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.parallel.collective import failing_together, require

#: A scalar datum; a 2×2 array, nested list of data or UFL expression; or a callable that returns (4, n).
type TensorDatum = Datum | Floats | Sequence[Sequence[Datum]]

_PLACES = ((0, 0), (0, 1), (1, 0), (1, 1))
# The difference between the two shear components, relative to the largest, that rounding explains.
_ASYMMETRY = 1e-9
_COMPONENTS = {1: "one component", 2: "two components", 3: "three components"}
#: A list of d scalar data; a UFL expression of shape (d,); or a callable that returns d rows.
type VectorDatum = Sequence[Datum] | Floats | Expr | Callable[[Floats], Any]


class TensorField:
    """A tensor datum on a mesh, as a ``Field`` for each component. Every method is collective.

    Attributes:
        fields: One for a scalar, else four by rows.
        is_zero: Whether it is the number zero, which cannot change.
    """

    def __init__(self, name: str, datum: TensorDatum, mesh: Mesh) -> None:
        self._name, self._mesh = name, mesh
        with failing_together(mesh.comm):
            components = _components(name, datum)
        self.fields = [Field(name, component, mesh) for component in components]
        self.is_zero = all(field.is_zero for field in self.fields)
        if all(field.is_uniform for field in self.fields):
            self.require_symmetry()

    def in_form(self, degree: int) -> Expr:
        """A 2×2 coefficient that the ``refresh`` of its fields fills."""
        if len(self.fields) == 1:
            return self.fields[0].in_form(degree) * ufl.Identity(2)
        xx, xy, yy = (self.fields[place].in_form(degree) for place in (0, 1, 3))
        return ufl.as_matrix([[xx, xy], [xy, yy]])

    def is_semidefinite(self) -> bool:
        """Whether no sample of it has a negative eigenvalue."""
        holds = True
        for samples in joint_samples(self.fields):
            xx, xy, _, yy = samples if len(samples) == 4 else (samples[0], 0, 0, samples[0])
            holds &= bool(np.all((xx >= 0) & (yy >= 0) & (xx * yy >= xy**2)))
        return all(self._mesh.comm.allgather(holds))

    def require_symmetry(self) -> None:
        if len(self.fields) == 4:
            for samples in joint_samples(self.fields):
                require(
                    self._mesh.comm,
                    np.all(np.abs(samples[1] - samples[2]) <= _ASYMMETRY * np.abs(samples).max(axis=0)),
                    f"{self._name} must be symmetric: give the same xy and yx components.",
                )


def _components(name: str, datum: Any) -> list[Any]:
    """One scalar datum, or four by rows."""
    if isinstance(datum, Expr):
        shape, parts = datum.ufl_shape, lambda: [datum[place] for place in _PLACES]
    elif isinstance(datum, np.ndarray) and datum.size > 1:
        # Views, so that later changes to the array are seen.
        shape, parts = datum.shape, lambda: [datum[i, j : j + 1] for i, j in _PLACES]
    elif isinstance(datum, list | tuple):
        widths = {len(row) if isinstance(row, list | tuple | np.ndarray) else 0 for row in datum}
        shape, parts = (len(datum), *widths - {0}, *widths & {0}), lambda: [datum[i][j] for i, j in _PLACES]
    else:
        return [_component_of(datum, *place) for place in _PLACES] if callable(datum) else [datum]
    if shape not in ((), (2, 2)):
        raise ValueError(f"{name} must be a scalar or a 2×2 tensor, such as [[xx, xy], [xy, yy]].")
    return parts() if shape else [datum]


def _component_of(function: Callable[[Floats], Any], i: int, j: int) -> Callable[[Floats], Any]:
    def component(x: Floats) -> Any:
        values = function(x)
        if isinstance(values, list | tuple) and len(values) == 2 and isinstance(values[0], list | tuple):
            return values[i][j]
        values = np.asarray(values)
        if values.shape[:2] == (2, 2):
            return values[i, j]
        if values.ndim == 2 and len(values) == 4:
            return values[2 * i + j]
        return values if i == j else 0 * values

    return component


def vector_fields(name: str, datum: VectorDatum, mesh: Mesh) -> list[Field]:
    """The components of a vector datum. Collective."""
    with failing_together(mesh.comm):
        components = _split(name, datum, mesh.topology.dim)
    return [Field(f"{name}[{axis}]", component, mesh) for axis, component in enumerate(components)]


def _split(name: str, datum: Any, d: int) -> list[Any]:
    if isinstance(datum, Expr):
        if datum.ufl_shape == (d,):
            return [datum[axis] for axis in range(d)]
    elif isinstance(datum, np.ndarray):
        if datum.shape == (d,):
            # Views, so that later changes to the array are seen.
            return list(datum if datum.dtype == object else datum[:, None])
    elif isinstance(datum, list | tuple):
        if len(datum) == d:
            return list(datum)
    elif callable(datum):
        return [_row_of(name, datum, axis, d) for axis in range(d)]
    raise ValueError(
        f"{name} must be a vector {('along the line', 'in the plane', 'in space')[d - 1]}: a tuple such as "
        f"{(1, 0, 0)[:d]}, a Constant, Function or UFL expression of shape ({d},), or a callable of x that "
        f"returns {_COMPONENTS[d]}."
    )


def _row_of(name: str, function: Callable[[Floats], Any], axis: int, d: int) -> Callable[[Floats], Any]:
    def row(x: Floats) -> Any:
        rows = function(x)
        if not (isinstance(rows, list | tuple) or np.ndim(rows)) or len(rows) != d:
            example = ("(x[0],)", "(-x[1], x[0])", "(-x[1], x[0], 0)")[d - 1]
            raise ValueError(f"{name} must return {_COMPONENTS[d]}, such as {example}.")
        return rows[axis]

    return row
