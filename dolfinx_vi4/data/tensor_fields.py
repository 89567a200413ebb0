"""Data that are a vector in the plane, or a symmetric 2×2 tensor, for which a scalar may stand."""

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
#: A pair of scalar data; a UFL expression of shape (2,); or a callable that returns two rows.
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
    """The x and y components of a vector datum. Collective."""
    with failing_together(mesh.comm):
        components = _split(name, datum)
    return [Field(f"{name}[{axis}]", component, mesh) for axis, component in enumerate(components)]


def _split(name: str, datum: Any) -> list[Any]:
    if isinstance(datum, Expr):
        if datum.ufl_shape == (2,):
            return [datum[0], datum[1]]
    elif isinstance(datum, np.ndarray):
        if datum.shape == (2,):
            # Views, so that later changes to the array are seen.
            return list(datum) if datum.dtype == object else [datum[:1], datum[1:]]
    elif isinstance(datum, list | tuple):
        if len(datum) == 2:
            return list(datum)
    elif callable(datum):
        return [_row_of(name, datum, axis) for axis in (0, 1)]
    raise ValueError(
        f"{name} must be a vector in the plane: a pair such as (1, 0), a Constant, Function or UFL "
        "expression of shape (2,), or a callable of x that returns two components."
    )


def _row_of(name: str, function: Callable[[Floats], Any], axis: int) -> Callable[[Floats], Any]:
    def row(x: Floats) -> Any:
        rows = function(x)
        if not (isinstance(rows, list | tuple) or np.ndim(rows)) or len(rows) != 2:
            raise ValueError(f"{name} must return two components, such as (-x[1], x[0]).")
        return rows[axis]

    return row
