"""How a solution of a control problem differs from a richer one.

The state often dominates the energy norm (∫weight·y² + β∫control²)^½, and users want the control. So the
relative difference is the larger of that in the energy norm and that of the control in L².
"""

import numpy as np
from dolfinx import fem

from dolfinx_vi4.parallel.collective import bounding_box
from dolfinx_vi4.results.estimate import Difference
from dolfinx_vi4.system.control_system import ControlSystem


def in_energy_norm(state: Difference, control: Difference) -> Difference:
    return Difference(*(one + other for one, other in zip(state[:3], control[:3], strict=True)))


def lumped_difference(
    state: Difference, control: Difference, rich: fem.Function, system: ControlSystem
) -> Difference:
    """From the differences in ∫weight·y² and β∫control², where the ``rich`` state solves ``system``."""
    # What a solver leaves of a solution that is zero would otherwise look like an error of 100%.
    least = system.beta * system.negligible_control(np.zeros(len(system.load))) ** 2
    energy = in_energy_norm(state, control)
    control_norm = max(control.norm, system.beta * _slight_control(rich, system) ** 2, energy.rounding, least)
    energy = energy._replace(norm=max(energy.norm, least))
    return energy.or_larger(system.comm, control._replace(norm=control_norm))


def _slight_control(state: fem.Function, system: ControlSystem) -> float:
    """The L² norm of a control that would change the state by about 1% of its range.

    Errors are relative to this if the control is smaller. No mesh would be fine enough for one that is zero.
    """
    comm, x = system.comm, state.function_space.mesh.geometry.x[:, :2]
    span, diameter = (
        np.linalg.norm(np.ptp(bounding_box(comm, each), axis=0)) for each in (state.x.array[:, None], x)
    )
    # K's diagonal is 1 to 4 times the conductivity, and the slowest mode's eigenvalue about 40/diameter².
    stiffness = min(comm.allgather(system.hessian.stiffness.min(initial=np.inf)))
    return float(0.1 * stiffness * span / diameter**2 * np.sqrt(comm.allreduce(system.areas.sum())))
