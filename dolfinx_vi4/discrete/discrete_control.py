"""Optimal control: its description, its two formulations, and the results of a solution."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Real

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.assembly.bounds import Bounds
from dolfinx_vi4.assembly.control_assembler import ControlAssembler
from dolfinx_vi4.assembly.control_data import ControlData
from dolfinx_vi4.assembly.discretisation import Discretisation
from dolfinx_vi4.data.fields import Field, cell_by_cell, function_with
from dolfinx_vi4.data.markers import NamedEdges, Where
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.data.tensor_fields import VectorDatum
from dolfinx_vi4.discrete.description import Description, Refinable
from dolfinx_vi4.discrete.discrete_problem import Solution, Start
from dolfinx_vi4.elements.c0ip import C0IP
from dolfinx_vi4.elements.element import Scheme, scheme_of
from dolfinx_vi4.elements.enforcement import enforced
from dolfinx_vi4.elements.lumped_p1 import LumpedP1
from dolfinx_vi4.mesh.cells import is_affine
from dolfinx_vi4.mesh.checks import check_mesh, require_plane
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.mesh.outline import outline_of
from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.model.bending import IsotropicBending
from dolfinx_vi4.model.control_terms import ControlCost, StateEquation, Tracking
from dolfinx_vi4.model.support_terms import simply_supported_boundary
from dolfinx_vi4.parallel.collective import bounding_box, warn
from dolfinx_vi4.parallel.products import multiply
from dolfinx_vi4.results.difference import Difference, Pair, control_difference
from dolfinx_vi4.results.flexure import Flexure
from dolfinx_vi4.solvers.control.bounded_control import minimise_with_control_bounds
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.multilevel import MultilevelSchwarz
from dolfinx_vi4.solvers.solver import Outcome, Solver
from dolfinx_vi4.system.control_system import ControlSystem
from dolfinx_vi4.system.options import PetscOptions
from dolfinx_vi4.system.system import System


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlDescription(Description):
    """Only ``LumpedP1`` can honour the data that have a default here."""

    target: Datum
    beta: Datum
    control_lower: Datum | None = None
    control_upper: Datum | None = None
    source: Datum = 0
    conductivity: Datum = 1
    velocity: VectorDatum | None = None
    reaction: Datum = 0
    weight: Datum = 1
    boundary_value: Datum = 0
    neumann: Where = None
    flux: Datum = 0
    robin: Datum = 0
    desired_control: Datum = 0

    def discretised(self, scheme: Scheme | None, enforce: str | None) -> Refinable:
        check_mesh(self.mesh)
        scheme = scheme or self._checked_scheme()
        return (SmoothControl if scheme.has_hessians else LumpedControl)(self, scheme, enforce)

    def cost_terms(self) -> tuple[Tracking, ControlCost]:
        mesh = self.mesh
        return Tracking(mesh, self.target, self.weight), ControlCost(mesh, self.beta, self.desired_control)

    def _checked_scheme(self) -> Scheme:
        """That of the element to use, or a refusal if the given one cannot honour the data."""
        defaults = {each.name: each.default for each in fields(self) if isinstance(each.default, Real | None)}
        general = [name for name, default in defaults.items() if not _is_same(getattr(self, name), default)]
        if self.element is None:
            is_plain = not general and self.mesh.topology.dim == 2
            return scheme_of(
                C0IP() if is_plain and outline_of(self.mesh).reflex_point is None else LumpedP1()
            )
        scheme, name = scheme_of(self.element), type(self.element).__name__
        if not scheme.has_hessians:
            return scheme
        require_plane(self.mesh, f"Control with {name}", "Use element=LumpedP1(), or leave element out.")
        if general:
            raise ValueError(
                f"{name} cannot honour {', '.join(general)}: it solves only −Δy = control with y = 0 on the "
                "boundary, bounds on the state and the cost ½β∫control². Use element=LumpedP1(), or leave "
                "element out."
            )
        if (reflex_point := outline_of(self.mesh).reflex_point) is not None:
            warn(
                f"The domain is not convex: its boundary turns inwards at {point_text(reflex_point)}. {name} "
                "seeks a state in H², and at a re-entrant corner the optimal one is not. The answer then "
                "solves a different problem, and its control is not the optimal one. Use element=LumpedP1(), "
                "or leave element out."
            )
        return scheme


def _is_same(datum: object, default: object) -> bool:
    return datum is default or (isinstance(datum, Real) and datum == default)


class SmoothControl(Refinable):
    """Minimise ½∫β(Δy)² + y² − ∫target·y over H² ∩ H¹₀, with an element for plates."""

    flexure: Flexure

    def __init__(self, control: ControlDescription, scheme: Scheme, enforce: str | None) -> None:
        mesh, self.scheme = control.mesh, scheme
        self.tracking, cost = control.cost_terms()
        boundary, self.beta = simply_supported_boundary(mesh), cost.beta.in_form(0)
        subspace = self._owned(enforced(scheme.subspace(mesh, boundary.bcs), enforce))
        # ∫(Δy)² = ∫|∇²y|² + ∮κ(∂ₙy)². Where the curvature κ is zero, Park's paper takes the Hessian.
        if outline_of(mesh).is_curved:
            energy = scheme.laplacian_energy(subspace.carrier, self.beta, boundary.bcs)
        else:
            energy = scheme.energy(subspace.carrier, IsotropicBending(self.beta, 0), boundary.bcs)
        energy.fields, terms = [cost.beta], [boundary, energy, self.tracking]
        options = PetscOptions(control.petsc_options_prefix, control.petsc_options)
        bounds = Bounds(subspace, control.lower, control.upper)
        super().__init__(
            Discretisation(subspace, terms), bounds, options, Flexure(subspace.carrier, energy, terms)
        )
        self.description = replace(control, petsc_options=options.values)

    def difference(self, coarse: Solution, rich: Solution, refinement: Refinement) -> Difference:
        comm, states = self.mesh.comm, Pair(coarse.u, rich.u, refinement)
        hessian, layers = ufl.grad(ufl.grad(states.w)), self.flexure.missed_layers(rich.u)
        state = states.difference(self.tracking.weight * states.w**2)
        bending = states.difference(ufl.inner(self.flexure.bending.apply(hessian), hessian)).plus(
            comm, layers
        )
        control = states.difference(self.beta * ufl.tr(hessian) ** 2).plus(comm, layers)
        return control_difference(comm, [state, bending], control)

    def _solution(
        self, solver: Solver | None, system: System, lift: Floats, start: Start, history: History
    ) -> "SmoothSolution":
        return SmoothSolution(self, *self._minimum(solver, system, lift, start, history), lift, history)


class LumpedControl(Refinable):
    """The whole problem, for a linear state and control with a lumped mass."""

    def __init__(self, control: ControlDescription, scheme: Scheme, enforce: str | None) -> None:
        mesh, self.scheme = control.mesh, scheme
        self.tracking, cost = control.cost_terms()
        self._beta = cost.beta
        self._equation = equation = StateEquation(
            mesh,
            source=control.source,
            conductivity=control.conductivity,
            velocity=control.velocity,
            reaction=control.reaction,
            boundary_value=control.boundary_value,
            neumann=control.neumann,
            flux=control.flux,
            robin=control.robin,
        )
        subspace = self._owned(enforced(scheme.subspace(mesh, equation.bcs), enforce))
        whole = Discretisation(subspace, [equation, equation.source, self.tracking, cost])
        options = PetscOptions(control.petsc_options_prefix, control.petsc_options)
        limits = control.control_lower, control.control_upper
        self.has_limits = any(limit is not None for limit in limits)
        self._data = ControlData(subspace.carrier, cost.desired, *limits)
        assembler = ControlAssembler(whole, equation, self.tracking, cost.beta, self._data, options.prefix)
        super().__init__(whole, Bounds(subspace, control.lower, control.upper), options, assembler=assembler)
        neumann = None if control.neumann is None else NamedEdges(equation.neumann)
        self.description = replace(control, neumann=neumann, petsc_options=options.values)

    def difference(self, coarse: Solution, rich: Solution, refinement: Refinement) -> Difference:
        assert isinstance(coarse, LumpedSolution) and isinstance(rich, LumpedSolution)
        states, controls = Pair(coarse.u, rich.u, refinement), Pair(coarse.control, rich.control, refinement)
        comm, beta = self.mesh.comm, rich.system.beta
        state = states.difference(self.tracking.weight * states.w**2)
        control = controls.difference(fem.Constant(self.mesh, beta) * controls.w**2)
        # Cells where the control is at a bound, or the weight is zero, show no error but still cause one.
        in_state, in_adjoint = (
            states.local_squares(),
            Pair(coarse.adjoint, rich.adjoint, refinement).local_squares(),
        )
        causes = np.add(*(each / (comm.allreduce(each.sum()) or 1) for each in (in_state, in_adjoint)))
        state = state.traced(comm, self._weights() * in_state, causes)
        control = control.traced(comm, beta * controls.local_squares(), causes)
        # Where a datum of the control jumps, the richer control is hardly better. The datum shows its error.
        control = control.plus(comm, beta * self._data.missed_by(rich.control, rich.adjoint, beta))
        # What a solver leaves of a solution that is zero would otherwise look like an error of 100%.
        least = beta * rich.system.negligible_control(np.zeros(len(rich.x))) ** 2
        norm = max(control.norm, beta * rich.slight_control() ** 2, least)
        return control_difference(comm, [state, control], control._replace(norm=norm, least=least))

    def decay(self) -> tuple[Floats, Floats]:
        stiffness = self._beta.value() * self._equation.conductivity.at_centres() ** 2
        return stiffness, (self._weights() / stiffness) ** 0.25

    def _why_indefinite(self) -> str:
        return (
            "The cost has a minimum, but rounding hides it: the matrix is too ill-conditioned for double "
            "precision. Use larger cells where they are smallest (a line seldom needs more than 10,000), or "
            "a smaller beta, or make the conductivities less unequal."
        )

    def _weights(self) -> Floats:
        return Field("weight", self.tracking.weight, self.mesh).at_centres().clip(min=0)

    def _data_in(self, system: System, lift: Floats) -> list[Floats]:
        assert isinstance(system, ControlSystem)
        return [
            *super()._data_in(system, lift),
            system.control_lower,
            system.control_upper,
            system.desired_control,
            system.dirichlet_control,
            system.equation_load,
        ]

    def _solution(
        self, solver: Solver | None, system: System, lift: Floats, start: Start, history: History
    ) -> "LumpedSolution":
        assert isinstance(system, ControlSystem)
        if system.has_control_bounds:
            x, guess = (start.x, start.unclipped) if isinstance(start, LumpedSolution) else (start, None)
            assert not isinstance(x, Solution)
            outcome, unclipped = minimise_with_control_bounds(
                solver or MultilevelSchwarz(), system, x, guess, history
            )
        else:
            outcome = self._minimum(solver, system, lift, start, history)[1]
            unclipped = system.control(outcome.x)
        if system.floating_pieces:
            outcome = Outcome(_levelled(system, outcome.x), outcome.error_estimate, outcome.failure)
        return LumpedSolution(self, system, outcome, lift, history, unclipped)


def _levelled(system: ControlSystem, x: Floats) -> Floats:
    """With each floating piece at its best level within the bounds. The control stays as it is.

    Only the tracking term fixes that level. Beside a dear control, solvers cannot see it.
    """
    tracking, x = system.hessian.factors.tracking, x.copy()
    pull, mass = system.tracking_load - multiply(tracking, x), multiply(tracking, np.ones(len(x)))
    for piece in system.floating_pieces:
        best = np.divide(*system.comm.allreduce(np.array([pull[piece].sum(), mass[piece].sum()])))
        bound = (system.upper if best > 0 else system.lower)[piece]
        gaps = np.abs(bound - x[piece])
        step = system.comm.allreduce(gaps.min(initial=abs(best)), MPI.MIN)
        x[piece] = np.where(gaps <= step, bound, x[piece] + math.copysign(step, best))
    return x


class ControlSolution(Solution):
    """Its results are those of ``ControlProblem``.

    Attributes:
        control_set: If the control has bounds, a P1 Function: +1 at the upper one, −1 at the lower, else 0.
    """

    problem: SmoothControl | LumpedControl
    control: fem.Function
    adjoint: fem.Function
    control_set: fem.Function | None = None

    def complete(self) -> None:
        _ = self.cost

    @cached_property
    def cost(self) -> float:
        # Where the target is met, the two cancel to their rounding errors.
        return max(self.report.energy + self.problem.tracking.constant_cost(), 0.0)


class SmoothSolution(ControlSolution):
    """A solution with an element for plates."""

    problem: SmoothControl

    @cached_property
    def control(self) -> fem.Function:  # type: ignore[override]
        mesh, degree = self.problem.mesh, self.problem.scheme.degree
        return cell_by_cell(-ufl.div(ufl.grad(self.u)), mesh, degree - 2 if is_affine(mesh) else degree)

    @cached_property
    def adjoint(self) -> fem.Function:  # type: ignore[override]
        return function_with(self.control.function_space, -self.problem.beta.value * self.control.x.array)


class LumpedSolution(ControlSolution):
    """A solution with ``LumpedP1``.

    Attributes:
        unclipped: The control plus the multiplier of its bounds, over β.
    """

    system: ControlSystem

    def __init__(
        self,
        problem: LumpedControl,
        system: ControlSystem,
        outcome: Outcome,
        lift: Floats,
        history: History,
        unclipped: Floats,
    ) -> None:
        # What is then left of the residual is the force of the state's bounds.
        balanced = system.with_multiplier(unclipped - system.control(outcome.x))
        super().__init__(problem, balanced, outcome, lift, history)
        self.unclipped, subspace = unclipped, problem.subspace
        self.control = subspace.function(system.clip_control(unclipped), system.dirichlet_control)
        self.adjoint = subspace.function(system.beta * (system.desired_control - unclipped))
        if problem.has_limits:
            sides = np.select(
                [unclipped >= system.control_upper, unclipped <= system.control_lower], [1.0, -1.0]
            )
            self.control_set = function_with(problem.bounds.space, subspace.extend(sides))

    def slight_control(self) -> float:
        """The L² norm of a control that would change the state by about 1% of its range.

        Errors are relative to this if the control is smaller. No mesh is fine enough for one that is zero.
        """
        system, mesh = self.system, self.problem.mesh
        span = np.ptp(bounding_box(mesh.comm, self.u.x.array[:, None]))
        diameter = np.linalg.norm(np.ptp(bounding_box(mesh.comm, mesh.geometry.x), axis=0))
        conductivity = mesh.comm.allreduce(system.hessian.conductivity.min(initial=np.inf), MPI.MIN)
        # The slowest mode's eigenvalue is about 40 conductivity/diameter².
        slight = 0.4 * conductivity * span / diameter**2
        return float(slight * math.sqrt(mesh.comm.allreduce(system.areas.sum())))
