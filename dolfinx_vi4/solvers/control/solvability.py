"""Tests that a control problem has a solution: feasible bounds, and a regular state equation."""

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import EPSILON, Floats, Ints
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.parallel.collective import anywhere, dot
from dolfinx_vi4.parallel.products import multiply
from dolfinx_vi4.solvers.direct import Factorisation
from dolfinx_vi4.system.control_system import ControlMatrices, ControlSystem

# An infinite bound stands for this multiple of the largest value so far. No double could solve beyond it.
_FAR = 1e8
# The proof must hold by this fraction of its terms, which is far more than their rounding.
_MARGIN = 1e-11
_INVERSE_ITERATIONS = 6
# Linear elements miss an eigenvalue λ of −Δ by about λ²h²/8. This allows twice that.
_EIGENVALUE_ERROR = 0.25
_OR_REFINE = "If a heater is narrower than the cells, refine the mesh."


class Feasibility:
    """Proofs by Farkas's lemma that no control reconciles the bounds, given a state x within its own.

    For any p, a state x and its control u have (Kᵀp)·x − (Dp)·u = p·f. If the left side is larger than that
    for all x and u within their bounds, there is no feasible pair. How p was found does not matter to the
    proof. Every method is collective.
    """

    def __init__(self, system: ControlSystem, x: Floats) -> None:
        self._system = system
        self._equation = system.hessian.factors.equation
        self._bounds_state = anywhere(system.comm, np.isfinite([system.lower, system.upper]))
        sizes = [
            np.abs(x) * system.hessian.least_eigenvalue,
            np.abs(system.control(x)),
            np.abs(system.clip_control(system.desired_control)),
        ]
        far_control = _FAR * system.comm.allreduce(np.max(sizes, initial=0.0), MPI.MAX)
        far_state = far_control / system.hessian.least_eigenvalue
        self._state_box = system.lower.clip(min=-far_state), system.upper.clip(max=far_state)
        self._control_box = (
            system.control_lower.clip(min=-far_control),
            system.control_upper.clip(max=far_control),
        )

    def check(self, p: Floats) -> None:
        """Raise a ``ValueError`` if the multiplier p of the state equation proves the bounds infeasible."""
        if not self._is_proof(p):
            return
        if self._bounds_state:
            raise ValueError(
                "The bounds are infeasible: no control between control_lower and control_upper keeps the "
                f"state between lower and upper. They conflict most near {self._peak(p)}. Widen one of the "
                f"bounds there. {_OR_REFINE}"
            )
        raise ValueError(
            "The bounds on the control are infeasible: with only Neumann conditions and no reaction, there "
            "is no state unless the control balances the source and the flux. Widen the bounds near "
            f"{self._peak(p)}, or give a reaction or robin. {_OR_REFINE}"
        )

    def check_extreme_controls(self) -> None:
        """Raise if the least control gives a state above ``upper``, or the greatest one below ``lower``.

        These are the usual conflicts. By the maximum principle, the adjoint state of the excess proves them.
        On a floating piece those controls give no state at all, and the test is whether any control does.
        """
        system = self._system
        for piece in system.floating_pieces:
            self._check_balance(piece)
        if system.floating_pieces or not self._bounds_state:
            return
        with Factorisation(self._equation, "general", system.operator.options_prefix) as factors:
            for control, bound, sign in zip(self._control_box, self._state_box[::-1], (1, -1), strict=True):
                state = factors.solve(system.equation_load + system.areas * control)
                excess = np.maximum(sign * (state - bound), 0)
                if anywhere(system.comm, excess):
                    self.check(factors.solve(-sign * system.areas * excess, transposed=True))

    def _check_balance(self, piece: Ints) -> None:
        """Without convection, control, source and flux must add up to zero there."""
        p = np.zeros(len(self._system.areas))
        p[piece] = 1
        for sign, remedy in (-1, "Lower control_lower"), (1, "Raise control_upper"):
            if self._is_proof(sign * p):
                raise ValueError(
                    "The bounds on the control are infeasible: with only Neumann conditions and no reaction, "
                    "there is no state unless the integrals of control, source and flux add up to zero. They "
                    f"cannot on the piece of the mesh at {self._peak(p)}. {remedy}, or give a reaction "
                    f"or robin. {_OR_REFINE}"
                )

    def _is_proof(self, p: Floats) -> bool:
        system = self._system
        on_state, on_control = multiply(self._equation, p, transposed=True), -system.areas * p
        on_state[np.abs(on_state) <= 64 * EPSILON * system.hessian.stiffness * np.abs(p)] = 0
        least = [
            weights * np.where(weights > 0, *box)
            for weights, box in ((on_state, self._state_box), (on_control, self._control_box))
        ]
        terms = np.array([*least, -p * system.equation_load])
        return bool(system.comm.allreduce(terms.sum()) > _MARGIN * system.comm.allreduce(np.abs(terms).sum()))

    def _peak(self, p: Floats) -> str:
        """Where |p| is largest."""
        points = self._system.operator.unknowns.points
        # A vertex at zero is often a rounding error away from it.
        points = np.where(np.abs(points) > 16 * EPSILON * np.abs(points).max(initial=0.0), points, 0.0)
        largest_here = (np.abs(p).max(), *points[np.abs(p).argmax()]) if len(p) else (-1.0,)
        _, *place = max(self._system.comm.allgather(largest_here))
        return point_text(np.array(place))


def check_resonance(
    matrices: ControlMatrices, reaction: Floats, conductivity: Floats, dimension: int, prefix: str
) -> None:
    """Raise if an eigenvalue of D⁻¹K is zero to within its discretisation error. Collective."""
    equation, _, areas = matrices
    comm = equation.comm.tompi4py()
    mode = np.random.default_rng(comm.rank).standard_normal(len(areas))
    with Factorisation(equation, "general", prefix) as factors:
        try:
            for _ in range(_INVERSE_ITERATIONS):
                mode = factors.solve(areas * mode)
                eigenvalue = dot(comm, mode, areas * mode) ** -0.5
                mode *= eigenvalue
        except np.linalg.LinAlgError:
            eigenvalue = 0.0
    relative_errors = _EIGENVALUE_ERROR * areas ** (2 / dimension) * reaction.clip(max=0) / conductivity
    error = dot(comm, areas * mode**2, relative_errors * reaction)
    if not eigenvalue > error:
        raise ValueError(
            "The state equation has no unique solution, as far as this mesh can tell: the negative reaction "
            f"leaves it an eigenvalue of size {eigenvalue:.2g}, within the discretisation error of zero. "
            "Change the reaction, or refine the mesh."
        )
