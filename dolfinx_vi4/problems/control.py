"""Distributed optimal control, with bounds on the state and on the control."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.assembly.control_assembler import ControlAssembler
from dolfinx_vi4.assembly.discretisation import Discretisation
from dolfinx_vi4.elements.c0ip import chosen_element
from dolfinx_vi4.elements.element import Element
from dolfinx_vi4.elements.enforcement import enforced, supported_enforcement
from dolfinx_vi4.elements.lumped_p1 import LumpedP1
from dolfinx_vi4.mesh.cells import owned_cells, reference_corners
from dolfinx_vi4.mesh.checks import check_mesh
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.mesh.outline import Outline, outline_of
from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.model.bending import IsotropicBending
from dolfinx_vi4.model.edge_supports import simply_supported_boundary
from dolfinx_vi4.model.fields import POSITIVE, Datum, Field
from dolfinx_vi4.model.markers import Where
from dolfinx_vi4.model.refined_data import transferred
from dolfinx_vi4.model.state_equation import StateEquation
from dolfinx_vi4.model.tracking import Tracking
from dolfinx_vi4.model.vector_fields import VectorDatum
from dolfinx_vi4.parallel.collective import warn
from dolfinx_vi4.problems.adaptivity import AdaptiveProblem
from dolfinx_vi4.problems.problem import Assembles
from dolfinx_vi4.results.control_estimate import in_energy_norm, lumped_difference
from dolfinx_vi4.results.curvature import curvature_result
from dolfinx_vi4.results.estimate import Difference, Pair
from dolfinx_vi4.solvers.control.bounded_control import minimise_with_control_bounds
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.solver import Outcome, Solver
from dolfinx_vi4.system.control_system import ControlSystem
from dolfinx_vi4.system.system import System

# The arguments that only LumpedP1 can honour, with the values at which they ask for nothing.
_LUMPED_ONLY = {
    "control_lower": None,
    "control_upper": None,
    "source": 0,
    "conductivity": 1,
    "velocity": None,
    "reaction": 0,
    "weight": 1,
    "boundary_value": 0,
    "neumann": None,
    "flux": 0,
}


class ControlProblem(AdaptiveProblem):
    """Optimal control of an elliptic equation, with bounds on the state y and on the control. Collective.

    Minimise ½∫weight·(y − target)² + ½β∫control², where

        −div(conductivity ∇y) + velocity·∇y + reaction·y = control + source,

    lower ≤ y ≤ upper and control_lower ≤ control ≤ control_upper. Eliminating the control leaves a
    fourth-order inequality for y. ``LumpedP1()`` discretises all of this. The H² elements of plates take only
    −Δy = control with y = 0 on the boundary and bounds on y, and are right only on convex domains.

    Args:
        mesh: Triangles or quadrilaterals in the plane, which may be curved.
        target: A number, a callable of x, a Constant, a Function or a UFL expression, as are the other data.
        beta: The cost of the control: a positive number or Constant.
        lower, upper: Bounds on the state. They may be infinite in places.
        control_lower, control_upper: Bounds on the control. They may be infinite, or equal, in places.
        source, conductivity, reaction: Of the state equation. The conductivity must be positive.
        velocity: A pair of data, a vector-valued UFL expression, or a callable that returns two components.
        weight: Not negative. Where it is zero, the state is not tracked.
        boundary_value: y on the boundary, except on the edges ``neumann``.
        neumann: A marker function of x, or facet indices: the edges where conductivity ∂ₙy = ``flux``.
        element: If ``None``, ``C0IP()`` where that solves the true problem, and ``LumpedP1()`` elsewhere.
        enforce: Where the bounds on the state hold: ``"vertices"``, ``"nodes"`` or ``"everywhere"``.
        petsc_options_prefix: The prefix of every PETSc object that the problem and its solvers make.
        petsc_options: Options under that prefix, which hold during each solve.
    """

    def __init__(
        self,
        mesh: Mesh,
        target: Datum,
        *,
        beta: Datum,
        lower: Datum | None = None,
        upper: Datum | None = None,
        control_lower: Datum | None = None,
        control_upper: Datum | None = None,
        source: Datum = 0,
        conductivity: Datum = 1,
        velocity: VectorDatum | None = None,
        reaction: Datum = 0,
        weight: Datum = 1,
        boundary_value: Datum = 0,
        neumann: Where = None,
        flux: Datum = 0,
        element: Element | None = None,
        enforce: str | None = None,
        petsc_options_prefix: str = "vi4_",
        petsc_options: Mapping[str, object] | None = None,
    ) -> None:
        check_mesh(mesh)
        of_equation: dict[str, Any] = {
            "source": source,
            "conductivity": conductivity,
            "velocity": velocity,
            "reaction": reaction,
            "boundary_value": boundary_value,
            "neumann": neumann,
            "flux": flux,
        }
        self._data = of_equation | {
            "target": target,
            "beta": beta,
            "lower": lower,
            "upper": upper,
            "control_lower": control_lower,
            "control_upper": control_upper,
            "weight": weight,
        }
        outline = outline_of(mesh)
        self._given_element, self._element = element, _element_for(element, self._data, outline)
        self._given_enforce = enforce
        self._tracking, self._beta = Tracking(mesh, target, weight), Field("beta", beta, mesh, POSITIVE)
        if not self._beta.is_uniform:
            raise TypeError("beta must be a number or a Constant: it cannot vary in space.")
        self._equation: StateEquation | None = None
        if isinstance(self._element, LumpedP1):
            self._equation = StateEquation(mesh, **of_equation)
            subspace = self._owned(enforced(self._element._subspace(mesh, self._equation.bcs), enforce))
            discretisation = Discretisation(subspace, [self._equation, self._equation.source, self._tracking])
        else:
            discretisation = self._in_h2(mesh, outline)
        super().__init__(discretisation, lower, upper, petsc_options_prefix, petsc_options)
        self._solved_system: ControlSystem | None = None
        self._unclipped = np.zeros(len(self._subspace.unknowns))
        self._constant_cost, self._needs_cost = 0.0, True
        if self._equation is not None:
            self._lumped_control = fem.Function(self._subspace.carrier, name="control")
        self._control_set: fem.Function | None = None
        if control_lower is not None or control_upper is not None:
            self._control_set = fem.Function(self._bounds.space, name="control_set")

    @property
    def control(self) -> fem.Function:
        """The control: P1 with ``LumpedP1``, else −Δy cell by cell. The first read is collective."""
        if self._equation is None:
            return self._on_demand("control", lambda: curvature_result(self.u, -ufl.div(ufl.grad(self.u))))
        self._solved("control")
        return self._lumped_control

    @property
    def cost(self) -> float:
        """The whole cost of the last solve: ``report.energy`` plus the constant ½∫weight·target²."""
        return self._solved("cost").energy + self._constant_cost

    def _in_h2(self, mesh: Mesh, outline: Outline) -> Discretisation:
        """½∫β(Δy)² + y² − ∫target·y over H² ∩ H¹₀."""
        boundary = simply_supported_boundary(mesh)
        subspace = self._owned(enforced(self._element._subspace(mesh, boundary.bcs), self._given_enforce))
        # ∫(Δy)² = ∫|∇²y|² + ∮κ(∂ₙy)². Where the curvature κ is zero, Park's paper takes the Hessian.
        bending = IsotropicBending(self._beta.in_form(0), 1 if outline.is_curved else 0)
        self._energy = energy = self._element._energy(subspace.carrier, bending, boundary.bcs)
        energy.fields = [self._beta]
        return Discretisation(subspace, [boundary, energy, self._tracking])

    def _new_assembler(self) -> Assembles:
        if self._equation is None:
            return super()._new_assembler()
        bounds = self._data["control_lower"], self._data["control_upper"]
        return ControlAssembler(
            self._discretisation, self._equation, self._tracking, self._beta, bounds, self._options.prefix
        )

    def _minimise(self, solver: Solver, system: System, start: Floats | None, history: History) -> Outcome:
        if not isinstance(system, ControlSystem):
            return super()._minimise(solver, system, start, history)
        if not system.has_control_bounds:
            outcome = super()._minimise(solver, system, start, history)
            self._unclipped = system.control(outcome.x)
            return outcome
        # The last control goes only with the last state.
        guess = self._unclipped if start is self._x else None
        outcome, self._unclipped = minimise_with_control_bounds(solver, system, start, guess, history)
        return outcome

    def _record(self, system: System, lift: Floats, outcome: Outcome, history: History) -> None:
        if isinstance(system, ControlSystem):
            self._solved_system = system
            free = self._subspace.extend(system.clip_control(self._unclipped))
            _set_owned(self._lumped_control, free + system.dirichlet_control)
            if self._control_set is not None:
                sides = [self._unclipped >= system.control_upper, self._unclipped <= system.control_lower]
                _set_owned(self._control_set, self._subspace.extend(np.select(sides, [1.0, -1.0])))
            # What is then left of the residual is the force of the state's bounds.
            system = system.with_multiplier(self._unclipped - system.control(outcome.x))
        if self._needs_cost:
            self._constant_cost = self._tracking.constant_cost(self._subspace.carrier)
        super()._record(system, lift, outcome, history)

    def _solve_quietly(self, rtol: float, start: tuple[fem.Function, Refinement] | None = None) -> None:
        # Nobody reads the cost of these solves, and its constant takes as long to integrate as the load.
        self._needs_cost = False
        try:
            super()._solve_quietly(rtol, start)
        finally:
            self._needs_cost = True

    def _adaptive_element(self) -> Element:
        return super()._adaptive_element() if self._equation is None else self._element

    def _refined(self, refinement: Refinement, element: Element, enforce: str | None) -> Self:
        data: dict[str, Any] = {name: transferred(datum, refinement) for name, datum in self._data.items()}
        if self._equation is not None and self._data["neumann"] is not None:
            data["neumann"] = refinement.facets(self._equation.neumann)
        return type(self)(
            refinement.mesh,
            **data,
            element=element,
            enforce=supported_enforcement(element, enforce),
            petsc_options_prefix=self._options.prefix,
            petsc_options=self._options.values,
        )

    def _difference(self, coarse: Self, refinement: Refinement) -> Difference:
        comm, states, beta = self.mesh.comm, Pair(coarse.u, self.u, refinement), self._beta.in_form(0)
        state = states.difference(self._tracking.weight * states.w**2)
        if self._solved_system is not None:
            controls = Pair(coarse.control, self.control, refinement)
            return lumped_difference(
                state, controls.difference(beta * controls.w**2), self.u, self._solved_system
            )
        assert self._energy is not None
        hessian, layers = ufl.grad(ufl.grad(states.w)), self._layers().missed_by(self.u)
        bending, control = (
            states.difference(density).plus(comm, layers)
            for density in (
                ufl.inner(self._energy.bending.apply(hessian), hessian),
                beta * ufl.tr(hessian) ** 2,
            )
        )
        return in_energy_norm(state, bending).or_larger(comm, control)

    def _decay(self) -> tuple[Floats, Floats]:
        if self._equation is None:
            return super()._decay()
        centre, cells = reference_corners(self.mesh).mean(axis=0, keepdims=True), owned_cells(self.mesh)
        conductivity, weight = (
            field.sample(centre, cells)[:, 0]
            for field in (self._equation.conductivity, Field("weight", self._tracking.weight, self.mesh))
        )
        stiffness = self._beta.value() * conductivity**2
        return stiffness, (weight.clip(min=0) / stiffness) ** 0.25


def _set_owned(function: fem.Function, values: Floats) -> None:
    function.x.array[: len(values)] = values
    function.x.scatter_forward()


def _element_for(element: Element | None, data: Mapping[str, object], outline: Outline) -> Element:
    """The element to use, or a refusal if the given one cannot honour the data."""
    needs_lumping = [
        name
        for name, default in _LUMPED_ONLY.items()
        if not (data[name] is default or (isinstance(data[name], Real) and data[name] == default))
    ]
    if element is None and (needs_lumping or outline.reflex_point is not None):
        return LumpedP1()
    element = chosen_element(element)
    if isinstance(element, LumpedP1):
        return element
    if needs_lumping:
        raise ValueError(
            f"{type(element).__name__} cannot honour {', '.join(needs_lumping)}: it solves only "
            "−Δy = control with y = 0 on the boundary and bounds on the state. Use element=LumpedP1(), or "
            "leave element out."
        )
    if outline.reflex_point is not None:
        warn(
            f"The domain is not convex: its boundary turns inwards at {point_text(outline.reflex_point)}. "
            f"{type(element).__name__} seeks a state in H², and at a re-entrant corner the optimal one is "
            "not. The answer then solves a different problem, and its control is not the optimal one. Use "
            "element=LumpedP1(), or leave element out."
        )
    return element
