"""A problem on the space of an element, and its solutions."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Protocol

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.assembly.assembler import Assembler
from dolfinx_vi4.assembly.bounds import Bounds
from dolfinx_vi4.assembly.discretisation import Discretisation
from dolfinx_vi4.assembly.equilibrium import Equilibrium
from dolfinx_vi4.data.fields import function_with, interpolated
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.elements.enrichment import Enrichment
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.model.term import BoundaryCondition
from dolfinx_vi4.parallel.collective import anywhere, require
from dolfinx_vi4.parallel.lifetime import release_dropped, release_when_dropped
from dolfinx_vi4.results.contact_region import ContactRegion, contact_regions
from dolfinx_vi4.results.flexure import Flexure
from dolfinx_vi4.results.penetration import Penetration
from dolfinx_vi4.results.singular_points import NO_POINTS, SingularPoints
from dolfinx_vi4.solvers.driver import minimise
from dolfinx_vi4.solvers.free_motions import UnheldError
from dolfinx_vi4.solvers.history import History, Observer
from dolfinx_vi4.solvers.multilevel import MultilevelSchwarz
from dolfinx_vi4.solvers.report import Report
from dolfinx_vi4.solvers.solver import Outcome, Solver
from dolfinx_vi4.system.operator import IndefiniteError, Operator
from dolfinx_vi4.system.options import PetscOptions
from dolfinx_vi4.system.system import System

#: Solvers stop at their rounding floor before they reach this.
TIGHTEST_RTOL = 1e-15
# The default solver goes on until its error is at most this share of the bending, however small that is.
_STRESS_ACCURACY = 1e-4


class Assembles(Protocol):
    """What a problem needs of an ``Assembler``."""

    def system(self, lower: Floats, upper: Floats, lift: Floats) -> System: ...

    def forces_near_supports(self, u: Floats) -> Floats: ...

    def release(self) -> None: ...


class DiscreteProblem:
    """Minimise a sum of terms over a subspace, within bounds. Every method is collective.

    Each solve reads the user's data into the terms' coefficients. If it is refused, they are put back. So
    between calls they are always those of the latest ``Solution``, whose results can be computed at any time.

    Attributes:
        flexure: Its bending, if it has a plate's energy.
    """

    can_adapt = False

    def __init__(
        self,
        discretisation: Discretisation,
        bounds: Bounds,
        options: PetscOptions,
        flexure: Flexure | None = None,
        assembler: Assembles | None = None,
    ) -> None:
        self.discretisation, self.bounds, self.options, self.flexure = (
            discretisation,
            bounds,
            options,
            flexure,
        )
        self.subspace, self.mesh = discretisation.subspace, discretisation.subspace.carrier.mesh
        self.assembler = assembler or Assembler(discretisation, options.prefix)
        release_when_dropped(self, self.mesh, self.assembler.release)
        self.equilibrium = Equilibrium(discretisation)
        self._shape = zlib.crc32(self.mesh.geometry.x)
        self._trusted: Operator | None = None
        self._solved_coefficients: list[tuple[Floats, Floats]] = []
        self._solved_data: list[Floats] = []

    def solve(
        self,
        solver: Solver | None = None,
        previous: "Solution | None" = None,
        initial: Datum | None = None,
        observer: Observer | None = None,
    ) -> "Solution":
        """Solve for the data's present values, from ``initial`` or else from the ``previous`` solution."""
        history = History(self.mesh.comm, observer)
        release_dropped(self.mesh.comm)
        PETSc.garbage_cleanup(self.mesh.comm)
        with self._reading_data(), self.options.in_force(), self._explaining_refusals():
            with history.timing("assemble"):
                start = previous if initial is None else self.unknowns_of(initial)
                system, lift = self._assembled()
            with history.timing("solve"):
                solution = self._solution(solver, system, lift, start, history)
            self._solved_coefficients = [
                (each, each.copy()) for each in self.discretisation.coefficient_arrays()
            ]
            self._solved_data = self._data_in(system, lift)
        if not solution.failure:
            self.options.check_use(self.mesh.comm, (solver or MultilevelSchwarz())._option_readers)
        return solution

    def system(self) -> System:
        """The system for the data's present values."""
        with self._reading_data():
            return self._assembled()[0]

    def data_have_changed(self) -> bool:
        """Whether the data differ from those of the latest solution."""
        with self._reading_data(), self.options.in_force():
            pairs = [*zip(self._data_in(*self._assembled()), self._solved_data, strict=True)]
            return anywhere(self.mesh.comm, [_differ(*pair) for pair in pairs + self._solved_coefficients])

    def unknowns_of(self, initial: Datum) -> Floats:
        return self.subspace.sample(interpolated("initial", initial, self.subspace.carrier))

    def count_unknowns(self) -> int:
        return int(self.mesh.comm.allreduce(len(self.subspace.unknowns)))

    def enriched(self, u: fem.Function) -> fem.Function:
        """E_h u, for the supports' present data."""
        with self._reading_data():
            for bc in self._bcs():
                bc.refresh()
            return self._enrichment(u)

    def _bcs(self) -> Sequence[BoundaryCondition]:
        return self.discretisation.bcs

    def _owned(self, subspace: Subspace) -> Subspace:
        """Have ``subspace`` freed with the problem, even if the constructor goes on to fail."""
        release_when_dropped(self, subspace.carrier.mesh, subspace.destroy)
        return subspace

    def _read_data(self) -> None:
        """Bring the terms' coefficients up to date."""
        require(
            self.mesh.comm,
            zlib.crc32(self.mesh.geometry.x) == self._shape,
            "The mesh has moved since the problem was made. Make a new problem on it.",
        )
        self.discretisation.refresh()

    def _assembled(self) -> tuple[System, Floats]:
        """The system for the data's present values, and the lift g."""
        self._read_data()
        lift = self.subspace.lift()
        return self.assembler.system(*self.bounds.on_unknowns(lift), lift), lift

    def _data_in(self, system: System, lift: Floats) -> list[Floats]:
        """Arrays that show a change in the data which are no coefficients."""
        return [system.load, system.lower, system.upper, system.operator.diagonal, lift]

    def _solution(
        self, solver: Solver | None, system: System, lift: Floats, start: "Start", history: History
    ) -> "Solution":
        return Solution(self, *self._minimum(solver, system, lift, start, history), lift, history)

    def _minimum(
        self, given: Solver | None, system: System, lift: Floats, start: "Start", history: History
    ) -> tuple[System, Outcome]:
        """The minimum, and the system whose residual there gives its forces."""
        default = MultilevelSchwarz()
        check_matrix = (
            system.operator is not self._trusted and self.discretisation.why_indefinite() is not None
        )
        x = start.x if isinstance(start, Solution) else start
        outcome = minimise(given or default, system, x, history, check_matrix=check_matrix)
        self._trusted = system.operator
        while given is None and (rtol := self._rtol_for_stresses(system, lift, outcome)) < default.rtol / 2:
            default = MultilevelSchwarz(rtol)
            outcome = minimise(default, system, outcome.x, history, check_matrix=False)
        return self.equilibrium.restored(given or default, system, lift, outcome, history)

    def _rtol_for_stresses(self, system: System, lift: Floats, outcome: Outcome) -> float:
        """Solvers measure against the whole energy, and little of that bends a settled or taut plate."""
        if (
            self.flexure is None
            or self.flexure.is_whole_energy
            or outcome.failure
            or not outcome.error_estimate
        ):
            return np.inf
        bending = self.flexure.norm(self.subspace.function(outcome.x, lift))
        needed = _STRESS_ACCURACY * bending / system.size(*outcome.point(system))
        return max(needed / 10, TIGHTEST_RTOL) if needed < outcome.error_estimate else np.inf

    @contextmanager
    def _reading_data(self) -> Iterator[None]:
        try:
            yield
        finally:
            for array, solved in self._solved_coefficients:
                array[...] = solved

    @contextmanager
    def _explaining_refusals(self) -> Iterator[None]:
        """Solvers see only a system. The terms and the bounds may know the cause."""
        try:
            yield
        except IndefiniteError as error:
            error.args = (self._why_indefinite() or str(error),)
            raise
        except UnheldError as error:
            error.args = (self.bounds.why_missed() or str(error),)
            raise

    def _why_indefinite(self) -> str | None:
        return self.discretisation.why_indefinite()

    @cached_property
    def _enrichment(self) -> Enrichment:
        enrichment = Enrichment(self.subspace, self._bcs())
        release_when_dropped(self, self.mesh, enrichment.destroy)
        return enrichment


class Solution:
    """What one solve found. Results that are cached properties are collective when they are first read.

    Attributes:
        system, x, residual: The system that it solves, its unknowns, and their residual.
        active: +1 or −1 for the unknowns that their upper or lower bound holds, and else 0.
        size: The norm of ``u`` against which solvers measure.
        error_estimate: The solver's error, over ``size``.
        failure: The cause and the remedy, if the solver stopped short.
    """

    #: Whether ``adapt`` has found it to be as accurate as the user asked.
    meets_tolerance = False

    def __init__(
        self, problem: DiscreteProblem, system: System, outcome: Outcome, lift: Floats, history: History
    ) -> None:
        self.problem, self.system, self._lift, self._history = problem, system, lift, history
        self.error_estimate, self.failure = outcome.error_estimate, outcome.failure
        self._point = self.x, self.residual = outcome.point(system)
        self.u, bounds = problem.subspace.function(self.x, lift), problem.bounds
        self.active = system.active_sides(self._point)
        self.penetration = Penetration(bounds, self.u, problem.subspace)
        if bounds.resting or bounds.one_sided is not None:
            # Which forces are the supports' depends on the bounds as they are now.
            _ = self._split_forces, self.contact_set

    @cached_property
    def contact_force(self) -> fem.Function:
        return function_with(self.problem.bounds.space, self._split_forces[0])

    @property
    def resting_forces(self) -> Floats:
        """Those of ``Resting`` supports, at the nodes that carry bounds."""
        return self._split_forces[1]

    @cached_property
    def contact_set(self) -> fem.Function:
        system, bounds, (x, residual) = self.system, self.problem.bounds, self._point
        touched = (x >= system.upper).astype(float) - (x <= system.lower)
        sides = np.where((self.active != 0) & (residual != 0), np.sign(residual), touched)
        return function_with(bounds.space, bounds.contact_set(sides))

    def contact_regions(self) -> dict[int, ContactRegion] | None:
        """In the plane, where it lies on each obstacle. ``None`` if those have changed, and are lost."""
        bounds, sides = self.problem.bounds, np.where(self.residual != 0, self.active, 0.0)
        if (obstacles := self.penetration.solved_obstacles()) is None:
            return None
        if bounds.one_sided is not None:
            sides = bounds.one_sided.obstacle_sides(sides)
        sides = np.where(self.resting_forces == 0, bounds.nodes.on_dofs(sides), 0.0)
        return contact_regions(self.u, *obstacles, bounds.nodes, sides)

    @cached_property
    def contact_area(self) -> float:
        if (regions := self.contact_regions()) is None:
            raise RuntimeError(
                "An obstacle has changed since the last solve, so the area of contact is unknown. Read "
                "contact_area before you change it, or call solve() again."
            )
        return sum((region.area for region in regions.values()), 0.0)

    @cached_property
    def _split_forces(self) -> tuple[Floats, Floats]:
        return self.problem.bounds.split(np.where(self.active, -self.residual, 0.0))

    @cached_property
    def size(self) -> float:
        return self.system.size(*self._point)

    @cached_property
    def report(self) -> Report:
        energy = self.problem.equilibrium.energy(self.system, self._lift, self._point)
        return self._history.report(energy, self.error_estimate, not self.failure)

    @cached_property
    def singular_points(self) -> SingularPoints:
        """Where the exact moments are infinite."""
        return NO_POINTS

    def complete(self) -> None:
        """Compute the results that need the user's own data, right after the solve, before those change."""
        _ = self.report

    def why_unrealistic(self) -> list[str]:
        """What it shows the problem itself to leave out, on any mesh."""
        return []

    def why_unresolved(self) -> list[str]:
        """What it shows the mesh to be too coarse for. Call it right after the solve."""
        penetration = self.penetration.warning(self.problem.can_adapt)
        return self.problem.discretisation.why_unresolved() + ([] if penetration is None else [penetration])


#: Where a solver starts: at a solution, at some unknowns, or at a point of its own choice.
type Start = Solution | Floats | None


def _differ(one: Floats, other: Floats) -> bool:
    scale = np.abs(one[np.isfinite(one)]).max(initial=0.0)
    return not np.allclose(one, other, rtol=0, atol=1e-10 * scale)
