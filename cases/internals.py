"""All that the shared cases and the benchmark know of a problem's private parts.

No private module is imported, so that the benchmark can load this beside another version of the package.
"""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy import sparse

from cases.problems import Problem


class Assembled(NamedTuple):
    """Minimise ½xᵀ·matrix·x − loadᵀx within bounds. The matrix lives only as long as its problem."""

    matrix: PETSc.Mat
    load: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class AssembledControl(NamedTuple):
    """Minimise ½yᵀ·tracking·y − tracking_loadᵀy + ½β Σ areas·u² within bounds.

    The state y and the control u satisfy equation·y = areas·u + equation_load.
    """

    tracking: sparse.csr_array
    tracking_load: np.ndarray
    beta: float
    areas: np.ndarray
    equation: sparse.csr_array
    equation_load: np.ndarray
    #: Of the state, followed by the control.
    lower: np.ndarray
    upper: np.ndarray


def discrete_of(problem: Problem):
    return problem._discrete


def answer_of(problem: Problem):
    return problem._solution


def solve_watched(problem: Problem, solver: object, observer: object) -> fem.Function:
    """Solve, and show ``observer`` each iterate on every rank."""
    problem._show(discrete_of(problem).solve(solver, answer_of(problem), observer=observer))
    assert problem.report.converged
    return problem.u


def assembled(problem: Problem) -> Assembled:
    system = discrete_of(problem).system()
    return Assembled(system.operator.matrix, system.load, system.lower, system.upper)


def assembled_control(problem: Problem) -> AssembledControl:
    """For ``LumpedP1`` on one rank."""
    system = discrete_of(problem).system()
    equation, tracking, areas = system.hessian.factors
    return AssembledControl(
        _to_scipy(tracking),
        system.tracking_load,
        system.beta,
        areas,
        _to_scipy(equation),
        system.equation_load,
        np.concatenate([system.lower, system.control_lower]),
        np.concatenate([system.upper, system.control_upper]),
    )


def _to_scipy(matrix: PETSc.Mat) -> sparse.csr_array:
    offsets, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, offsets), shape=matrix.getSize())


def count_unknowns(problem: Problem) -> int:
    return discrete_of(problem).count_unknowns()


def sample(problem: Problem, function: fem.Function) -> np.ndarray:
    """The rank's unknowns of a Function in the solution's space."""
    return discrete_of(problem).subspace.sample(function)


def extend(problem: Problem, x: np.ndarray) -> fem.Function:
    """The Function with these unknowns, for supports whose values are zero."""
    return discrete_of(problem).subspace.function(x)


def forget_answer(problem: Problem) -> None:
    """Make the next solve start cold."""
    problem._solution = None


def release_solver(problem: Problem) -> None:
    """Free the hierarchy or the factors of the last solve."""
    discrete_of(problem).system().operator.release_workspace()


def true_error(problem: Problem, x: np.ndarray, exact: np.ndarray) -> float:
    """Of the unknowns x, relative, in the energy norm."""
    system = discrete_of(problem).system()
    return system.relative(abs(system.operator.norm_squared(x - exact)) ** 0.5, *system.point(exact))


def mass_matrix(plate: Problem) -> PETSc.Mat:
    """A new matrix, for a unit mass per area."""
    # Imported here, since earlier releases, which the benchmark also runs, lack these.
    from dolfinx_vi4.assembly.bilinear_form import matrix_of
    from dolfinx_vi4.discrete.eigenmodes import inertia_of

    discrete = discrete_of(plate)
    return matrix_of(inertia_of(discrete.mesh, 1, discrete.scheme.degree), discrete.subspace)
