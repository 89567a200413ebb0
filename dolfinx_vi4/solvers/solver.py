"""What every solver provides."""

from abc import ABC, abstractmethod
from dataclasses import replace
from numbers import Integral, Real
from typing import ClassVar, NamedTuple, Self

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.system.nonlinear import Hessian, LinearMap
from dolfinx_vi4.system.system import Point, System

#: The relative error of a solver that has no tolerance.
EXACT = 1e-10


class Outcome(NamedTuple):
    """The last feasible iterate.

    Attributes:
        failure: The cause and the remedy, if it has not converged.
        residual: That of x, if the solver has it anyway.
    """

    x: Floats
    error_estimate: float
    failure: str | None = None
    residual: Floats | None = None

    def point(self, system: System) -> Point:
        """Collective."""
        return system.point(self.x) if self.residual is None else Point(self.x, self.residual)


class Solver(ABC):
    """A choice of method and settings. It keeps no state, so one may serve many problems."""

    max_it: int = 200
    #: The prefixes of the PETSc objects that every solve with this method makes.
    _option_readers: ClassVar[tuple[str, ...]] = ("A_",)
    #: Whether it has a ``_preconditioner``, and can minimise the models of Newton's method.
    _serves_newton: ClassVar[bool] = False
    #: Whether a given start is clipped to the bounds before it gets it.
    _needs_feasible_start: ClassVar[bool] = True

    @abstractmethod
    def _minimise(self, system: System, start: Floats | None, history: History) -> Outcome:
        """Iterate from the feasible ``start``, or from a point of the method's own choice. Collective."""

    def _preconditioner(self, system: System, hessian: Hessian, fixed: Mask) -> LinearMap:
        """Roughly the inverse of the Hessian's sparse matrix, less the ``fixed`` unknowns. Collective."""
        raise NotImplementedError

    @property
    def _rtol(self) -> float:
        """The relative error at which it stops."""
        return EXACT

    def _with_rtol(self, rtol: float) -> Self:
        """The same method with another tolerance, if it has one."""
        return self


class IterativeSolver(Solver):
    """A solver that has the field ``rtol``."""

    rtol: float

    @property
    def _rtol(self) -> float:
        return self.rtol

    def _with_rtol(self, rtol: float) -> Self:
        return replace(self, rtol=rtol)  # type: ignore[type-var]

    def _check_stopping(self) -> None:
        if not isinstance(self.rtol, Real):
            raise TypeError(f"rtol must be a number, not {self.rtol!r}.")
        if not 0 <= self.rtol < 1:
            raise ValueError(f"rtol must lie in [0, 1), not {self.rtol}.")
        check_count("max_it", self.max_it, 1)


def check_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def out_of_iterations(max_it: int, error_estimate: float, rtol: float) -> str:
    return (
        f"The error estimate is {error_estimate:.1e} after max_it={max_it} iterations, above rtol={rtol:g}. "
        "Raise max_it, or call solve() again to go on from here."
    )
