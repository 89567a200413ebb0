"""What every local solver provides."""

from typing import Protocol

from dolfinx_vi4.arrays import Floats


class LocalSolveError(RuntimeError):
    """A local problem was not solved. The message names the cause and the remedy."""


class LocalSolver(Protocol):
    """Solves obstacle problems with one small matrix A, on one rank, without communicating."""

    def solve(self, residual: Floats, lower: Floats, upper: Floats) -> Floats:
        """The w that minimises ½wᵀAw − residualᵀw over lower ≤ w ≤ upper.

        Zero need not be feasible. Where a bound is active, w equals it exactly.

        Raises:
            LocalSolveError: If the optimality conditions are not met.
        """
        ...

    def destroy(self) -> None: ...
