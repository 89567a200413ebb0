"""Data that are a vector in the plane."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.model.fields import Datum, Field
from dolfinx_vi4.parallel.collective import failing_together

#: A pair of scalar data; a UFL expression of shape (2,); or a callable that returns two rows.
type VectorDatum = Sequence[Datum] | Floats | Expr | Callable[[Floats], Any]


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
