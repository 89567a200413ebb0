"""The scalar results of a solved problem, by name and sampled cell by cell, for files and pictures."""

from collections.abc import Callable
from typing import NamedTuple

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import EPSILON, Floats
from dolfinx_vi4.model.foundations import BondedFoundation
from dolfinx_vi4.problems.control import ControlProblem
from dolfinx_vi4.problems.plate import PlateProblem
from dolfinx_vi4.problems.problem import Problem
from dolfinx_vi4.results.curvature import curvature_result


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


def named_results(problem: Problem) -> dict[str, Result]:
    titles = {PlateProblem: "Deflection", ControlProblem: "State", Problem: "Solution"}
    results = {
        "u": Result(next(titles[kind] for kind in titles if isinstance(problem, kind)), lambda: problem.u),
        "contact_force": Result("Contact force at each vertex", lambda: problem.contact_force),
        "contact_set": Result("Contact set", lambda: problem.contact_set),
    }
    if isinstance(problem, ControlProblem):
        results["control"] = Result("Control", lambda: problem.control)
        if (control_set := problem._control_set) is not None:
            results["control_set"] = Result("Active set of the control", lambda: control_set)
    return results | (_of_plate(problem) if isinstance(problem, PlateProblem) else {})


def _of_plate(plate: PlateProblem) -> dict[str, Result]:
    results = {}
    for name, component in (("xx", 0), ("yy", 3), ("xy", 1)):
        results[f"moment_{name}"] = Result(f"Moment $M_{{{name}}}$", lambda: plate.moments, component)
    for component, name in enumerate("xy"):
        results[f"shear_{name}"] = Result(f"Shear force $Q_{name}$", lambda: plate.shear_forces, component)
    if (foundation := plate._foundation) is not None:

        def pressure() -> fem.Function:
            # With a material degree of 2 the result has the degree of u.
            return plate._on_demand(
                "foundation_pressure", lambda: curvature_result(plate.u, foundation.pressure(plate.u), 2)
            )

        least = -np.inf if isinstance(foundation, BondedFoundation) else 0.0
        results["foundation_pressure"] = Result("Pressure of the foundation", pressure, least=least)
        results["foundation_contact"] = Result(
            "Contact with the foundation", lambda: plate.foundation_contact
        )
    return results


def solved_mesh(problem: Problem, wanted_by: str) -> Mesh:
    """The mesh of a problem that has an answer."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a PlateProblem, ControlProblem or VIProblem, not {type(problem).__name__}."
        )
    problem._solved(wanted_by)
    return problem.u.function_space.mesh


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
