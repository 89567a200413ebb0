"""What a solve tells its caller."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn


class Timings(dict[str, float]):
    """Seconds by phase: a read-only dictionary, which can be pickled and copied."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("A report's timings cannot be changed. Copy them with dict(report.timings).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return Timings, (dict(self),)


@dataclass(frozen=True)
class Report:
    """The record of one solve, the same on every rank.

    Attributes:
        converged: Whether the tolerance, or the rounding floor, was reached.
        iterations: Newton iterations, Schwarz steps or active-set steps.
        energy: F_h of the answer.
        energies: F_h at the start and after each iteration.
        error_estimate: The estimated distance to the discrete solution, relative, in the energy norm. It says
            nothing of the mesh's error, which ``problem.estimate_error()`` gives.
        timings: Seconds by phase on the slowest rank: ``"assemble"``, ``"solve"`` and parts of the latter.
            Time spent compiling the package's kernels is in ``"compile"``, and in no other phase.
        cycles: Multigrid cycles on the fine mesh, over all iterations. Zero for solvers that use none.
    """

    converged: bool
    iterations: int
    energy: float
    energies: tuple[float, ...]
    error_estimate: float
    timings: Mapping[str, float]
    cycles: int = 0

    def __str__(self) -> str:
        cycles = f" ({self.cycles} multigrid cycles)" if self.cycles else ""
        compiling = f", {self.timings['compile']:.1f} to compile, once" if "compile" in self.timings else ""
        return (
            f"{'Converged' if self.converged else 'Not converged'} after {self.iterations} "
            f"iteration{'' if self.iterations == 1 else 's'}{cycles}\n"
            f"  energy          {self.energy:.10g}\n"
            f"  error estimate  {self.error_estimate:.1e} (of the solver, not of the mesh)\n"
            f"  seconds         {self.timings['assemble']:.3f} to assemble, "
            f"{self.timings['solve']:.3f} to solve{compiling}"
        )


class NotConvergedError(RuntimeError):
    """A solver stopped short of its tolerance. The problem's ``u`` holds the last feasible iterate.

    Attributes:
        report: The record of that solve.
        problem: The best problem that ``adapt`` reached, or ``None``. It is not pickled.
    """

    def __init__(self, message: str, report: Report, problem: Any = None) -> None:
        super().__init__(message)
        self.report = report
        self.problem = problem

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.report)
