"""How a lumped solution of a control problem differs from that on a finer mesh."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.parallel.collective import bounding_box
from dolfinx_vi4.results.estimate import Difference, difference_in
from dolfinx_vi4.system.control_system import ControlSystem


class ControlSolution(NamedTuple):
    state: fem.Function
    control: fem.Function


def control_difference(
    coarse: ControlSolution,
    rich: ControlSolution,
    refinement: Refinement,
    tracking: ufl.Form,
    system: ControlSystem,
) -> Difference:
    """In the energy norm (∫weight·y² + β∫control²)^½, which the state often dominates. Collective.

    Users want the control, so ``norm`` is scaled to make the relative difference the larger of that in the
    energy norm and that of the control in L². The cells share it out as they do those two together.

    Args:
        tracking: ∫weight·u v.
        system: The one that ``rich`` solves.
    """
    comm, space, beta = refinement.mesh.comm, rich.control.function_space, system.beta
    mass = fem.Constant(refinement.mesh, beta) * ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
    state = difference_in([tracking], coarse.state, rich.state, refinement)
    control = difference_in([mass], coarse.control, rich.control, refinement)
    # What a solver leaves of a solution that is zero would otherwise look like an error of 100%.
    least = beta * system.negligible_control(np.zeros(len(system.load))) ** 2
    norm = max(state.norm + control.norm, least)
    energy = Difference(state.cells + control.cells, norm, state.rounding + control.rounding)
    control_norm = max(control.norm, beta * _slight_control(rich.state, system) ** 2, energy.rounding, least)
    if not (total := comm.allreduce(energy.cells.sum())):
        return energy
    relative = [energy.cells / energy.norm, control.cells / control_norm]
    sums = comm.allreduce(np.sum(relative, axis=1))
    return Difference(sum(relative) * total / sums.sum(), total / sums.max(), energy.rounding)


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
