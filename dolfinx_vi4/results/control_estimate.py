"""How a lumped solution of a control problem differs from that on a finer mesh."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.results.estimate import Difference, difference_in


class ControlSolution(NamedTuple):
    state: fem.Function
    control: fem.Function


def control_difference(
    coarse: ControlSolution,
    rich: ControlSolution,
    refinement: Refinement,
    tracking: ufl.Form,
    beta: float,
    least_control: float,
) -> Difference:
    """In the energy norm (∫weight·y² + β∫control²)^½, which the state often dominates. Collective.

    Users want the control, so ``norm`` is scaled to make the relative difference the larger of that in the
    energy norm and that of the control in L². The cells share it out as they do those two together.

    Args:
        tracking: ∫weight·u v.
        least_control: The control's difference is relative to this, if its own L² norm is smaller.
    """
    comm, space = refinement.mesh.comm, rich.control.function_space
    mass = fem.Constant(refinement.mesh, beta) * ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
    state = difference_in([tracking], coarse.state, rich.state, refinement)
    control = difference_in([mass], coarse.control, rich.control, refinement)
    energy = Difference(*(one + other for one, other in zip(state, control, strict=True)))
    control_norm = max(control.norm, beta * least_control**2, energy.rounding)
    if not (energy.norm and control_norm and (total := comm.allreduce(energy.cells.sum()))):
        return energy
    relative = [energy.cells / energy.norm, control.cells / control_norm]
    sums = comm.allreduce(np.sum(relative, axis=1))
    return Difference(sum(relative) * total / sums.sum(), total / sums.max(), energy.rounding)
