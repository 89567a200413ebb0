"""What all problems share: solving, and the results that concern the obstacles."""

import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Protocol

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.assembly.assembler import Assembler
from dolfinx_vi4.assembly.bounds import Bounds
from dolfinx_vi4.assembly.discretisation import Discretisation
from dolfinx_vi4.assembly.equilibrium import Equilibrium
from dolfinx_vi4.elements.element import Subspace
from dolfinx_vi4.elements.enrichment import Enrichment
from dolfinx_vi4.model.boundary_condition import BoundaryCondition
from dolfinx_vi4.model.fields import Datum, Field
from dolfinx_vi4.parallel.collective import require, warn
from dolfinx_vi4.parallel.lifetime import release_dropped, release_when_dropped
from dolfinx_vi4.results.penetration import Penetration
from dolfinx_vi4.solvers.active_set import ActiveSet
from dolfinx_vi4.solvers.driver import minimise
from dolfinx_vi4.solvers.free_motions import UnheldError
from dolfinx_vi4.solvers.history import History, Observer
from dolfinx_vi4.solvers.multilevel import MultilevelSchwarz
from dolfinx_vi4.solvers.report import NotConvergedError, Report
from dolfinx_vi4.solvers.solver import Outcome, Solver
from dolfinx_vi4.system.operator import IndefiniteError, Operator
from dolfinx_vi4.system.options import PetscOptions
from dolfinx_vi4.system.system import Point, System

#: A result that is computed on demand: its Function, and what fills that from the latest solution.
type Derived = tuple[fem.Function, Callable[[], None]]


class Assembles(Protocol):
    """What a problem needs of an ``Assembler``."""

    def system(self, lower: Floats, upper: Floats, lift: Floats) -> System: ...

    def forces_near_supports(self, u: Floats) -> Floats: ...

    def release(self) -> None: ...


class Problem:
    """Minimise F_h(u) = ½a_h(u, u) − L(u) over a subspace, within bounds.

    Each result that is a Function stays the same object, which every solve overwrites.
    """

    # Adaptivity turns this off, since it makes meshes that it knows to be too coarse.
    _checks_resolution = True
    # And this, where it needs no energy: summing that free of rounding takes a further pass over the mesh.
    _reports_exact_energy = True

    def __init__(
        self,
        discretisation: Discretisation,
        lower: Datum | None,
        upper: Datum | None,
        petsc_options_prefix: str,
        petsc_options: Mapping[str, object] | None,
        u: fem.Function | None = None,
    ) -> None:
        self._options = PetscOptions(petsc_options_prefix, petsc_options)
        self._discretisation = discretisation
        self._subspace = subspace = discretisation.subspace
        self._mesh = subspace.carrier.mesh
        self._shape = zlib.crc32(self._mesh.geometry.x)
        self._assembler = self._new_assembler()
        release_when_dropped(self, self._mesh, self._assembler.release)

        self._equilibrium = Equilibrium(discretisation)
        self._bounds = Bounds(discretisation, lower, upper)
        self._observer: Observer | None = None
        self._trusted: Operator | None = None
        self._x: Floats | None = None
        self._u = fem.Function(subspace.carrier, name="u") if u is None else u
        self._contact_force = fem.Function(self._bounds.space, name="contact_force")
        self._contact_set = fem.Function(self._bounds.space, name="contact_set")
        self._support_forces = np.zeros(len(discretisation.near_supports))
        self._derived: dict[str, Derived] = {}
        self._resting_forces = np.zeros(self._bounds.nodes.size)
        self._solved_data: list[tuple[Floats, Floats]] = []
        self._report: Report | None = None

    def solve(
        self, solver: Solver | None = None, *, initial: Datum | None = None, progress: bool = False
    ) -> fem.Function:
        """Solve with the data's present values. Collective.

        The matrix, and the solver's hierarchy or factors, are kept while the data in them do not change.

        Args:
            solver: ``MultilevelSchwarz()`` if ``None``.
            initial: A first guess, of any kind that a load may be, which is clipped to the bounds. The
                default is the last answer, if there is one.
            progress: Whether rank 0 prints a line for each iteration.

        Returns:
            ``self.u``.

        Raises:
            ValueError, TypeError: The data are bad. ``u`` and the other results are left as they were.
            NotConvergedError: The solver stopped short. The results describe its last feasible iterate.
        """
        is_ours, solver = solver is None, MultilevelSchwarz() if solver is None else solver
        if not isinstance(solver, Solver):
            raise TypeError(f"solver must be a solver object, such as ActiveSet(), not {solver!r}.")
        comm = self._mesh.comm
        history = History(comm, _printing(self._observer) if progress and comm.rank == 0 else self._observer)
        release_dropped(comm)
        PETSc.garbage_cleanup(comm)
        with self._options.in_force():
            try:
                with history.timing("assemble"):
                    start = self._x if initial is None else self._unknowns_of(initial)
                    system, lift = self._system()
                with history.timing("solve"):
                    outcome = self._minimise(solver, system, start, history)
                    while is_ours and not outcome.failure:
                        finer = self._finer_solver(system, lift, outcome)
                        if finer is None or finer.rtol > solver.rtol / 2:
                            break
                        solver, outcome = finer, self._minimise(finer, system, outcome.x, history)
                    system, outcome = self._equilibrium.restored(solver, system, lift, outcome, history)
            except IndefiniteError as error:
                if (reason := self._discretisation.why_indefinite()) is not None:
                    error.args = (reason,)
                raise
            except UnheldError as error:
                if (reason := self._bounds.why_missed()) is not None:
                    error.args = (reason,)
                raise
        self._record(system, lift, outcome, history)
        if outcome.failure:
            raise NotConvergedError(outcome.failure, self.report)
        self._options.check_use(comm, _option_readers(solver))
        if self._checks_resolution:
            for message in self._resolution_warnings():
                warn(message)
        return self._u

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return self._mesh

    @property
    def u(self) -> fem.Function:
        """The solution. It exists before the first solve, so that forms and writers can refer to it."""
        return self._u

    @property
    def report(self) -> Report:
        """The record of the last solve."""
        return self._solved("report")

    @property
    def contact_force(self) -> fem.Function:
        """The obstacles' force on each vertex, signed like a load, as a P1 Function. Its values add up."""
        self._solved("contact_force")
        return self._contact_force

    @property
    def contact_set(self) -> fem.Function:
        """A P1 Function: +1 on the upper obstacle, −1 on the lower or on a ``Resting`` support, else 0."""
        self._solved("contact_set")
        return self._contact_set

    @property
    def penetration(self) -> float:
        """How far the solution passes a bound where that is not enforced. Reading it is collective."""
        self._solved("penetration")
        return self._penetration.depth()

    def enrich(self, u: fem.Function | None = None) -> fem.Function:
        """E_h u: a new C1 Function with the vertex values of ``u``, which meets the supports. Collective.

        Args:
            u: A Function in the solution's space. The default is the solution.
        """
        if u is None:
            self._solved("enrich()")
        for bc in self._bcs():
            bc.refresh()
        return self._enrichment(self._u if u is None else u)

    def _new_assembler(self) -> Assembles:
        return Assembler(self._discretisation, self._options.prefix)

    def _finer_solver(self, system: System, lift: Floats, outcome: Outcome) -> MultilevelSchwarz | None:
        """The solver to go on with, if the default tolerance is too loose for the results. Collective."""
        return None

    def _resolution_warnings(self) -> list[str]:
        """What the latest solution shows the mesh to be too coarse for. Collective."""
        penetration = self._penetration.warning()
        return self._discretisation.why_unresolved() + ([] if penetration is None else [penetration])

    def _bcs(self) -> Sequence[BoundaryCondition]:
        """The essential boundary conditions. Collective."""
        return self._discretisation.bcs

    @cached_property
    def _enrichment(self) -> Enrichment:
        enrichment = Enrichment(self._subspace, self._bcs())
        release_when_dropped(self, self._mesh, enrichment.destroy)
        return enrichment

    def _owned(self, subspace: Subspace) -> Subspace:
        """Have ``subspace`` freed with the problem, even if the constructor goes on to fail."""
        release_when_dropped(self, subspace.carrier.mesh, subspace.destroy)
        return subspace

    def _system(self) -> tuple[System, Floats]:
        """The system for the data's present values, and the lift g. Collective."""
        require(
            self._mesh.comm,
            zlib.crc32(self._mesh.geometry.x) == self._shape,
            "The mesh has moved since the problem was made. Make a new problem on it.",
        )
        self._discretisation.refresh()
        lift = self._subspace.lift()
        return self._assembler.system(*self._bounds.on_unknowns(lift), lift), lift

    def _unknowns_of(self, initial: Datum) -> Floats:
        function = fem.Function(self._subspace.carrier)
        Field("initial", initial, self._mesh).interpolate_into(function)
        return self._subspace.sample(function)

    def _minimise(self, solver: Solver, system: System, start: Floats | None, history: History) -> Outcome:
        is_new = system.operator is not self._trusted
        check_matrix = is_new and self._discretisation.why_indefinite() is not None
        outcome = minimise(solver, system, start, history, check_matrix=check_matrix)
        self._trusted = system.operator
        return outcome

    def _record(self, system: System, lift: Floats, outcome: Outcome, history: History) -> None:
        x, residual = outcome.point(system)
        self._x = x
        values = self._subspace.extend(x) + lift
        by_matrix = self._assembler.forces_near_supports(values)
        self._support_forces[:] = self._equilibrium.support_forces(by_matrix)
        self._u.x.array[: len(values)] = values
        self._u.x.scatter_forward()
        is_active = system.active_sides(Point(x, residual)) != 0
        self._contact_force.x.array[:], self._resting_forces[:] = self._bounds.split(
            np.where(is_active, -residual, 0.0)
        )
        touched = (x >= system.upper).astype(float) - (x <= system.lower)
        sides = np.where(is_active & (residual != 0), np.sign(residual), touched)
        self._contact_set.x.array[:] = self._bounds.contact_set(sides)
        self._penetration = Penetration(self._bounds, self._u, self._subspace.enforce)
        self._solved_data = [(array, array.copy()) for array in self._discretisation.coefficient_arrays()]
        if self._reports_exact_energy:
            energy = self._equilibrium.energy(system, lift, Point(x, residual))
        else:
            energy = system.energy(x, residual)
        self._report = history.report(energy, outcome.error_estimate, not outcome.failure)
        self._record_forces()
        for _, fill in self._derived.values():
            fill()

    def _record_forces(self) -> None:
        """Keep what a subclass's results need of the data, now that ``u`` is the solution. Collective."""

    def _solved(self, wanted: str) -> Report:
        if self._report is None:
            raise RuntimeError(f"{wanted} needs a solution. Call solve() first.")
        return self._report

    def _on_demand(self, name: str, make: Callable[[], Derived]) -> fem.Function:
        self._solved(name)
        if name not in self._derived:
            with self._data_as_solved():
                function, fill = make()
                function.name = name
                fill()
            self._derived[name] = function, fill
        return self._derived[name][0]

    @contextmanager
    def _data_as_solved(self) -> Iterator[None]:
        """Put back the coefficients of the last solution, which a refused solve may have overwritten."""
        present = [array.copy() for array, _ in self._solved_data]
        for array, then in self._solved_data:
            array[...] = then
        try:
            yield
        finally:
            for (array, _), now in zip(self._solved_data, present, strict=True):
                array[...] = now


def _option_readers(solver: Solver) -> list[str]:
    """The prefixes of the PETSc objects that a solve with this solver is sure to make."""
    return ["A_", "direct_"] if isinstance(solver, ActiveSet) else ["A_"]


def _printing(observer: Observer | None) -> Observer:
    started = time.perf_counter()

    def observe(iteration: int, x: Floats, error_estimate: float) -> None:
        seconds = time.perf_counter() - started
        print(
            f"iteration {iteration:4d}   error estimate {error_estimate:8.1e}   {seconds:8.2f} s", flush=True
        )
        if observer is not None:
            observer(iteration, x, error_estimate)

    return observe
