"""True error against total seconds: adapt, each element on uniform meshes, and plain DOLFINx.

The seconds cover everything from making the mesh to the answer, with compiled code already cached.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_vi4 as vi4
import peers
from exact_solutions import EXAMPLES, Example
from problems import PROBLEMS
from run import table

ELEMENTS = {
    "C0IP(2)": vi4.C0IP(2),
    "C0IP(3)": vi4.C0IP(3),
    "C0IP(4)": vi4.C0IP(4),
    "Morley()": vi4.Morley(),
    "Argyris()": vi4.Argyris(),
    "BognerFoxSchmit()": vi4.BognerFoxSchmit(),
}
ERRORS = (1e-2, 1e-3, 1e-4)

#: From a level of effort, 0, 1, …, to a solution and its number of unknowns.
type Method = Callable[[int], tuple[fem.Function, int]]


class Run(NamedTuple):
    unknowns: int
    error: float
    seconds: float


def adaptive(example: Example, level: int) -> tuple[fem.Function, int]:
    problem = example.coarse().adapt(10 ** (-1.5 - level / 2))
    return problem.u, problem.history[-1].unknowns


def uniform(example: Example, element: object, level: int) -> tuple[fem.Function, int]:
    cell = "quadrilateral" if isinstance(element, vi4.BognerFoxSchmit) else "triangle"
    problem = example.problem(example.domain(4 << level, cell), element=element)
    with warnings.catch_warnings(action="ignore"):  # that the first meshes are too coarse
        return problem.solve(), MPI.COMM_WORLD.allreduce(len(problem._subspace.unknowns))


def plain_dolfinx(example: Example, level: int) -> tuple[fem.Function, int]:
    """Cubic C0 interior penalty with bounds at the vertices, by SNES on ever finer uniform meshes."""
    u = None
    for k in range(level + 1):
        u = _plain_solve(example, example.domain(4 << k), u)
    return u, u.function_space.dofmap.index_map.size_global


def _plain_solve(example: Example, domain: mesh.Mesh, coarser: fem.Function | None) -> fem.Function:
    space = fem.functionspace(domain, ("Lagrange", 3))
    u, lower, upper, value = (fem.Function(space) for _ in range(4))
    gradient = fem.Function(fem.functionspace(domain, ("Lagrange", 3, (2,))))
    domain.topology.create_connectivity(1, 2)
    rim = mesh.exterior_facet_indices(domain.topology)
    at_rim = mesh.compute_incident_entities(domain.topology, rim, 1, 2)
    value.interpolate(lambda x: example.exact(x)[0], at_rim)
    gradient.interpolate(lambda x: example.exact(x)[1:3], at_rim)
    lower.x.array[:] = PETSc.NINFINITY
    vertices = space.dofmap.list[:, :3]
    lower.x.array[vertices] = example.lower(space.tabulate_dof_coordinates().T)[vertices]
    upper.x.array[:] = PETSc.INFINITY
    if coarser is not None:
        cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
        data = fem.create_interpolation_data(space, coarser.function_space, cells, 1e-10)
        u.interpolate_nonmatching(coarser, cells, data)
    bc = fem.dirichletbc(value, fem.locate_dofs_topological(space, 1, rim))
    bc.set(u.x.array)
    u.x.scatter_forward()

    v, n, penalty = ufl.TestFunction(space), ufl.FacetNormal(domain), 20 / ufl.FacetArea(domain)
    hessian_u, hessian_v = ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))
    moment_u, moment_v = ufl.dot(hessian_u * n, n), ufl.dot(hessian_v * n, n)
    kink_u, kink_v = ufl.jump(ufl.grad(u), n), ufl.jump(ufl.grad(v), n)
    slope_u, slope_v = ufl.dot(ufl.grad(u) - gradient, n), ufl.dot(ufl.grad(v), n)
    inner = penalty("+") * kink_u * kink_v - ufl.avg(moment_u) * kink_v - ufl.avg(moment_v) * kink_u
    outer = 2 * penalty * slope_u * slope_v - moment_u * slope_v - moment_v * slope_u
    form = ufl.inner(hessian_u, hessian_v) * ufl.dx + inner * ufl.dS + outer * ufl.ds
    options = {
        "snes_type": "vinewtonrsls",
        "snes_linesearch_type": "basic",
        # Its active sets can cycle. The answer is then judged by its true error, like any other.
        "snes_max_it": 30,
        "snes_rtol": 1e-6,
        "snes_stol": 1e-10,
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
    }
    problem = NonlinearProblem(form, u, bcs=[bc], petsc_options_prefix="plain_", petsc_options=options)
    problem.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)
    return problem.solve()


def runs(example: Example, method: Method, patience: float) -> list[Run]:
    """Ever more accurate runs, until one takes longer than ``patience`` seconds or is accurate enough."""
    method(0)  # compiles
    done: list[Run] = []
    for level in count():
        start = time.perf_counter()
        u, unknowns = method(level)
        seconds = MPI.COMM_WORLD.bcast(time.perf_counter() - start)
        done.append(Run(unknowns, example.true_error(u), seconds))
        if seconds > patience or done[-1].error < ERRORS[-1]:
            break
    return done


def seconds_to(error: float, done: list[Run]) -> float | str:
    """Interpolated between runs on logarithmic axes."""
    if done[-1].error > error:
        return "not reached"
    errors, seconds = np.log([(run.error, run.seconds) for run in reversed(done)]).T
    return float(np.exp(np.interp(np.log(error), errors, seconds)))


def comparison(example: Example, elements: list[str], patience: float) -> Iterator[list]:
    methods = {
        "adapt": partial(adaptive, example),
        **{f"{name}, uniform": partial(uniform, example, ELEMENTS[name]) for name in elements},
        "plain DOLFINx: P3, nested SNES": partial(plain_dolfinx, example),
    }
    for name, method in methods.items():
        done = runs(example, method, 4 * patience if name == "adapt" else patience)
        unknowns, error, seconds = done[-1]
        yield [name, *(seconds_to(each, done) for each in ERRORS), unknowns, f"{error:.1e}", seconds]


def to_tolerance(name: str, tolerance: float, cholesky: float) -> list:
    example, start = EXAMPLES[name], time.perf_counter()
    problem = example.coarse().adapt(tolerance)
    seconds, last, error = time.perf_counter() - start, problem.history[-1], example.true_error(problem.u)
    rate = np.polyfit(*np.log([(step.unknowns, step.estimate) for step in problem.history[-3:]]).T, 1)[0]
    errors = [f"{tolerance:.0e}", f"{error:.1e}", last.estimate / error]
    return [name, *errors, last.unknowns, f"{rate:.2f}", seconds, seconds / cholesky]


def main(quick: bool) -> None:
    heads = [
        "Method",
        *(f"Seconds to {error:.0e}" for error in ERRORS),
        "Last run: unknowns",
        "Error",
        "Seconds",
    ]
    for name in ["D"] if quick else ["A", "D"]:
        elements = ["C0IP(2)"] if quick else list(ELEMENTS)
        table(
            f"True error against time: example {name}",
            heads,
            comparison(EXAMPLES[name], elements, 0.1 if quick else 1.0),
        )
    n = 32 if quick else 256
    cholesky = peers.cholesky(PROBLEMS["plate"](n)._system()[0]).seconds
    wanted = [("D", 1e-2)] if quick else [("A", 1e-4), ("C", 1e-3), ("D", 1e-3), ("point load", 1e-3)]
    heads = ["Example", "Tolerance", "True error", "Estimate / true", "Unknowns", "Rate in N", "Seconds"]
    heads.append(f"Cholesky solves at 1/h = {n}")
    for name, _ in wanted:
        EXAMPLES[name].coarse().adapt(0.5)  # compiles
    table("Adapting to a tolerance", heads, (to_tolerance(*each, cholesky) for each in wanted))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one example, on small meshes")
    main(parser.parse_args().quick)
