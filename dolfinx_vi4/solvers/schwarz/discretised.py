"""What a decomposition needs of a problem, and the passage between its unknowns and Functions."""

from typing import Protocol

from dolfinx import fem

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.system.system import System
from dolfinx_vi4.system.unknowns import Unknowns


class Space(Protocol):
    carrier: fem.FunctionSpace
    unknowns: Unknowns

    def extend(self, x: Floats) -> Floats: ...

    def sample(self, u: fem.Function) -> Floats: ...


class Discretised(Protocol):
    @property
    def _subspace(self) -> Space: ...

    def _system(self) -> tuple[System, Floats]: ...


def space_of(problem: Discretised) -> Space:
    if not hasattr(problem, "_subspace"):
        raise TypeError(
            f"problem must be a PlateProblem, a ControlProblem or a VIProblem, not {type(problem).__name__}."
        )
    return problem._subspace


def to_function(space: Space, x: Floats) -> fem.Function:
    """The function with the unknowns x and zero data on the supports. Collective."""
    function = fem.Function(space.carrier)
    values = space.extend(x)
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
    return function


def interpolated(name: str, datum: Datum, target: fem.FunctionSpace) -> fem.Function:
    """A datum, checked, as a new Function. Collective."""
    function = fem.Function(target)
    Field(name, datum, target.mesh).interpolate_into(function)
    return function
