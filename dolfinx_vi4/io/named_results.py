"""The scalar results of a solved problem, by name and sampled cell by cell, for files and pictures."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import EPSILON, Floats
from dolfinx_vi4.discrete.discrete_control import ControlSolution, LumpedSolution
from dolfinx_vi4.discrete.discrete_plate import PlateSolution
from dolfinx_vi4.discrete.discrete_problem import Solution


class Result(NamedTuple):
    """One component of a Function, which is computed only if it is asked for.

    Attributes:
        least: Smaller values are raised to this after sampling, which keeps the kink where they reach it.
    """

    title: str
    function: Callable[[], fem.Function]
    component: int = 0
    least: float = -np.inf

    def on_lattice(self, degree: int) -> Floats:
        """The values by cell and by node of a lattice. Collective."""
        return on_lattice(self.function(), degree, self.component).clip(min=self.least)


def named_results(solution: Solution) -> dict[str, Result]:
    results = {
        "u": Result("Solution", lambda: solution.u),
        "contact_force": Result("Contact force at each vertex", lambda: solution.contact_force),
        "contact_set": Result("Contact set", lambda: solution.contact_set),
    }
    if isinstance(solution, PlateSolution):
        return results | _of_plate(solution)
    return results | _of_control(solution) if isinstance(solution, ControlSolution) else results


def _of_control(solution: ControlSolution) -> dict[str, Result]:
    results = {
        "u": Result("State", lambda: solution.u),
        "control": Result("Control", lambda: solution.control),
    }
    if isinstance(solution, LumpedSolution):
        results["adjoint"] = Result("Adjoint state", lambda: solution.adjoint)
    if (control_set := solution.control_set) is not None:
        results["control_set"] = Result("Active set of the control", lambda: control_set)
    return results


def _of_plate(solution: PlateSolution) -> dict[str, Result]:
    results = {"u": Result("Deflection", lambda: solution.u)}
    moments, shear_forces = (partial(solution.recovered, name) for name in ("moments", "shear_forces"))
    for name, component in (("xx", 0), ("yy", 3), ("xy", 1)):
        results[f"moment_{name}"] = Result(f"Moment $M_{{{name}}}$", moments, component)
    for component, name in enumerate("xy"):
        results[f"shear_{name}"] = Result(f"Shear force $Q_{name}$", shear_forces, component)
    if (foundation := solution.problem.foundation) is not None:
        least = -np.inf if foundation.is_bonded else 0.0
        results["foundation_pressure"] = Result(
            "Pressure of the foundation", lambda: solution.foundation_pressure, least=least
        )
        results["foundation_contact"] = Result(
            "Contact with the foundation", lambda: solution.foundation_contact
        )
    return results


def lattice_space(mesh: Mesh, degree: int) -> fem.FunctionSpace:
    """Discontinuous Lagrange functions with evenly spaced nodes, as VTK assumes."""
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("P", mesh.basix_cell(), degree, variant, discontinuous=True)
    return fem.functionspace(mesh, element)


def on_lattice(function: fem.Function, degree: int, component: int = 0) -> Floats:
    """One component's values by cell (ghosts included) and by node of ``lattice_space``. Collective."""
    space = lattice_space(function.function_space.mesh, degree)
    sampled = fem.Function(space)
    sampled.interpolate(function.sub(component) if function.ufl_shape else function)
    sampled.x.scatter_forward()
    values = sampled.x.array[space.dofmap.list]
    # Interpolation leaves rounding errors in place of zeros, and a threshold at zero would show them.
    return np.where(np.abs(values) < 16 * EPSILON * np.abs(values).max(axis=1, keepdims=True), 0, values)
