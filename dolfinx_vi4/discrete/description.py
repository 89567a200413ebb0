"""Problems that can be posed again on any refinement of their mesh."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.data.refined_data import transferred, update_copies
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.discrete.discrete_problem import DiscreteProblem, Solution
from dolfinx_vi4.elements.element import Element, Scheme
from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.results.difference import Difference


@dataclass(frozen=True, eq=False, kw_only=True)
class Description(ABC):
    """What the user asked for, with the arguments of the public class. Every method is collective.

    Attributes:
        element, enforce: As they were given, so ``None`` if the choice is ours.
        ancestry: The refinements from the mesh of the user's data to this one.
    """

    mesh: Mesh
    lower: Datum | None
    upper: Datum | None
    element: Element | None
    enforce: str | None
    petsc_options_prefix: str
    petsc_options: Mapping[str, object] | None
    ancestry: tuple[Refinement, ...] = ()

    def on(self, refinement: Refinement) -> Self:
        """The same problem on ``refinement.mesh``. It reads the same data."""
        if refinement.is_identity:
            return self
        place = {"mesh": refinement.mesh, "ancestry": (*self.ancestry, refinement)}
        return replace(self, **self._data_on(refinement) | place)

    @abstractmethod
    def discretised(self, scheme: Scheme | None, enforce: str | None) -> "Refinable":
        """The problem on an element's space. ``None`` is the element that was given, or else the default."""

    def for_point_values(self) -> Self:
        """The same problem, for ``adapt(pointwise=True)``."""
        raise ValueError("pointwise=True bounds the error of a plate's moments, and this problem has none.")

    def _data_on(self, refinement: Refinement) -> dict[str, Any]:
        return {
            name: transferred(datum, refinement) for name, datum in vars(self).items() if name != "ancestry"
        }


class Refinable(DiscreteProblem, ABC):
    """A discretised ``description``, in which the edges that markers named are now given by their indices."""

    description: Description
    scheme: Scheme
    can_adapt = True

    @abstractmethod
    def difference(self, coarse: Solution, rich: Solution, refinement: Refinement) -> Difference:
        """How a solution on ``refinement.parent`` differs from this problem's own, ``rich``."""

    def decay(self) -> tuple[Floats, Floats]:
        """On each owned cell, the stiffness, and the reciprocal of the length over which bending dies out."""
        assert self.flexure is not None
        return self.flexure.decay()

    def _read_data(self) -> None:
        for refinement in self.description.ancestry:
            update_copies(refinement)
        super()._read_data()
