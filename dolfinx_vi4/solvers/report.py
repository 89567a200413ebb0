"""What a solve tells its caller."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Report:
    """The record of one solve, the same on every rank.

    Attributes:
        converged: Whether the tolerance, or the rounding floor, was reached.
        iterations: Rounds, Schwarz steps or active-set steps.
        energy: F_h of the answer.
        energies: F_h at the start and after each iteration.
        error_estimate: The estimated distance to the discrete solution, relative, in the energy norm.
        timings: Seconds by phase on the slowest rank: ``"assemble"``, ``"solve"`` and parts of the latter.
        cycles: Multigrid cycles on the fine mesh, over all rounds. Zero for solvers that use none.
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
        return (
            f"{'Converged' if self.converged else 'Not converged'} after {self.iterations} "
            f"iteration{'' if self.iterations == 1 else 's'}{cycles}\n"
            f"  energy          {self.energy:.10g}\n"
            f"  error estimate  {self.error_estimate:.1e}\n"
            f"  seconds         {self.timings['assemble']:.3f} to assemble, "
            f"{self.timings['solve']:.3f} to solve"
        )


class NotConvergedError(RuntimeError):
    """A solver stopped short of its tolerance. The problem's ``u`` holds the last feasible iterate."""

    def __init__(self, message: str, report: Report) -> None:
        super().__init__(message)
        self.report = report
