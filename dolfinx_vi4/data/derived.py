"""A datum that is computed from several of the user's, such as a rigidity from a modulus and a thickness."""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.data.fields import FINITE, Field, Range


class DerivedField(Field):
    """``formula`` of the values of some fields, point by point. Each of those checks its own values."""

    def __init__(
        self, name: str, formula: Callable[..., Floats], parts: Sequence[Field], allowed: Range = FINITE
    ) -> None:
        super().__init__(name, fem.Constant(parts[0].mesh, 1.0), parts[0].mesh, allowed)
        self._formula, self._parts = formula, parts
        self.degree = 0 if all(part.degree == 0 for part in parts) else None
        self.rule = next((part.rule for part in parts if part.rule is not None), None)

    @property
    def is_uniform(self) -> bool:
        return all(part.is_uniform for part in self._parts)

    @property
    def is_callable(self) -> bool:
        return not self.is_uniform and all(part.is_uniform or part.is_callable for part in self._parts)

    def affords(self, cells: int, points: int) -> bool:
        return all(part.affords(cells, points) for part in self._parts)

    def value(self) -> float:
        value = self._of([np.array(part.value()) for part in self._parts])
        if not self._allowed.holds(value):
            raise ValueError(f"{self.name} must be {self._allowed.words}, not {value:g}.")
        return float(self._map(value))

    def sample(self, points: Floats, cells: Ints, facet: int | None = None) -> Floats:
        values = self._of([part.sample(points, cells, facet) for part in self._parts])
        return self._checked(values, points[None], cells[:, None])

    def sample_at(self, points: Floats, cells: Ints) -> Floats:
        return self._checked(self._of([part.sample_at(points, cells) for part in self._parts]), points, cells)

    def _of(self, values: Sequence[Floats]) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(self._formula(*values))
