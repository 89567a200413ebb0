"""Distributed optimal control, with bounds on the state and on the control."""

from collections.abc import Mapping

from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.data.markers import Where
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.data.tensor_fields import VectorDatum
from dolfinx_vi4.discrete.discrete_control import ControlDescription, ControlSolution
from dolfinx_vi4.elements.element import Element
from dolfinx_vi4.problems.problem import AdaptiveProblem, solution_of


class ControlProblem(AdaptiveProblem[ControlSolution]):
    """Optimal control of an elliptic equation, with bounds on the state y and on the control. Collective.

    Minimise ½∫weight·(y − target)² + ½β∫(control − desired_control)², where

        −div(conductivity ∇y) + velocity·∇y + reaction·y = control + source,

    lower ≤ y ≤ upper and control_lower ≤ control ≤ control_upper. Eliminating the control leaves a
    fourth-order inequality for y. ``LumpedP1()`` discretises all of this. The H² elements of plates take only
    −Δy = control with y = 0 on the boundary and bounds on y, and are right only on convex plane domains.

    Args:
        mesh: Intervals, triangles, quadrilaterals, tetrahedra or hexahedra, which may be curved.
        target: A number, a callable of x, a Constant, a Function or a UFL expression, as are the other data.
        beta: The cost of the control: a positive number or Constant.
        lower, upper: Bounds on the state. They may be infinite in places.
        control_lower, control_upper: Bounds on the control. They may be infinite, or equal, in places.
        source, conductivity, reaction: Of the state equation. The conductivity must be positive.
        velocity: A datum for each axis, a vector-valued UFL expression, or a callable that returns a vector.
        weight: Not negative. Where it is zero, the state is not tracked.
        boundary_value: y on the boundary, except on the facets ``neumann``.
        neumann: A curve, a marker function or facet indices: where conductivity ∂ₙy + robin·y = ``flux``.
        robin: Not negative. For heat it is the transfer coefficient.
        desired_control: The control that costs nothing.
        element: If ``None``, ``C0IP()`` where that solves the true plane problem, else ``LumpedP1()``.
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
        robin: Datum = 0,
        desired_control: Datum = 0,
        element: Element | None = None,
        enforce: str | None = None,
        petsc_options_prefix: str = "vi4_",
        petsc_options: Mapping[str, object] | None = None,
    ) -> None:
        control = ControlDescription(
            mesh=mesh,
            target=target,
            beta=beta,
            control_lower=control_lower,
            control_upper=control_upper,
            source=source,
            conductivity=conductivity,
            velocity=velocity,
            reaction=reaction,
            weight=weight,
            boundary_value=boundary_value,
            neumann=neumann,
            flux=flux,
            robin=robin,
            desired_control=desired_control,
            lower=lower,
            upper=upper,
            element=element,
            enforce=enforce,
            petsc_options_prefix=petsc_options_prefix,
            petsc_options=petsc_options,
        )
        super().__init__(control.discretised(None, enforce))

    @property
    def control(self) -> fem.Function:
        """The control: P1 with ``LumpedP1``, else −Δy cell by cell. The first read is collective."""
        return self._result("control")

    @property
    def adjoint(self) -> fem.Function:
        """The adjoint state p, in the control's space. The first read is collective.

        The control is desired_control − p/β, clipped to its bounds.
        """
        return self._result("adjoint")

    @property
    def cost(self) -> float:
        """The whole cost of the last solve: ``report.energy`` plus the constant ½∫weight·target²."""
        return solution_of(self, "cost").cost
