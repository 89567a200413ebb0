"""The fields of a solved problem, sampled cell by cell, for files and pictures."""

import os
from pathlib import Path

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import EPSILON, Floats
from dolfinx_vi4.problems.problem import Problem


def solved_mesh(problem: Problem, wanted_by: str) -> Mesh:
    """The mesh of a problem that has an answer."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a PlateProblem, ControlProblem or VIProblem, not {type(problem).__name__}."
        )
    problem._solved(wanted_by)
    return problem.u.function_space.mesh


def output_path(path: str | os.PathLike[str], suffixes: list[str]) -> Path:
    """The path, if it ends in one of the suffixes."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, not {type(path).__name__}.")
    if Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"path must end in one of {', '.join(suffixes)}, which {str(path)!r} does not.")
    return Path(path)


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
