"""True error against total seconds: adapt, each element on uniform meshes, and plain DOLFINx.

The seconds cover everything from making the mesh to the answer, with compiled code already cached.
"""

import warnings
from functools import partial
from itertools import count

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_vi4 as vi4
from benchmarks.measurements import Figures, Run
from benchmarks.stopwatch import timed
from benchmarks.suites.linear import plate_cholesky
from benchmarks.tables import Table, scientific, text
from cases.exact_solutions import EXAMPLES, Example

ELEMENTS = {
    "C0IP(2)": vi4.C0IP(2),
    "C0IP(3)": vi4.C0IP(3),
    "C0IP(4)": vi4.C0IP(4),
    "Morley()": vi4.Morley(),
    "Argyris()": vi4.Argyris(),
    "BognerFoxSchmit()": vi4.BognerFoxSchmit(),
}
#: The errors whose cost is shown. No method is refined beyond ``_LEAST_ERROR``.
ERRORS = "1e-2", "1e-3"
_LEAST_ERROR = 1e-4
#: Each example's tolerance for ``adapt``, and its description.
ADAPTED = {
    "A": (1e-4, "a square over a paraboloid, with all contact force on a circle"),
    "C": (1e-3, "a clamped disc in curved cells, pressed on a floor"),
    "D": (1e-3, "A's contact on an L-shape, with the corner's singularity"),
    "point load": (1e-3, "a unit force that is at no vertex"),
}


def _adaptive(example: Example, level: int) -> fem.Function:
    return example.coarse().adapt(10 ** (-1.5 - level / 2)).u


def _uniform(element: object, example: Example, level: int) -> fem.Function:
    cell = "quadrilateral" if isinstance(element, vi4.BognerFoxSchmit) else "triangle"
    problem = example.problem(example.domain(4 << level, cell), element=element)
    with warnings.catch_warnings(action="ignore"):  # that the first meshes are too coarse
        return problem.solve()


def _plain_dolfinx(example: Example, level: int) -> fem.Function:
    """Cubic C0 interior penalty with bounds at the vertices, by SNES on ever finer uniform meshes."""
    u = None
    for k in range(level + 1):
        u = _plain_solve(example, example.domain(4 << k), u)
    return u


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


#: Each takes an example and a level of effort: 0, 1, …
METHODS = {
    "adapt": _adaptive,
    **{name: partial(_uniform, element) for name, element in ELEMENTS.items()},
    "plain DOLFINx": _plain_dolfinx,
}


def refine_for(name: str, method: str, patience: float) -> Figures:
    """Ever more accurate runs, until one takes longer than ``patience`` seconds or is accurate enough.

    The figures are those of the last run, and the seconds to each of ``ERRORS`` that it reached. These are
    interpolated between runs on logarithmic axes.
    """
    example, runs = EXAMPLES[name], []
    METHODS[method](example, 0)  # compiles
    for level in count():
        u, seconds = timed(METHODS[method], example, level)
        error = example.true_error(u)
        runs.append((error, seconds))
        if seconds > patience or error < _LEAST_ERROR:
            break
    log_errors, log_seconds = np.log(runs[::-1]).T
    return {"error": error, "seconds": seconds} | {
        f"seconds_to_{target}": float(np.exp(np.interp(np.log(float(target)), log_errors, log_seconds)))
        for target in ERRORS
        if error <= float(target)
    }


def adapt_to(name: str, tolerance: float) -> Figures:
    example = EXAMPLES[name]
    example.coarse().adapt(0.5)  # compiles
    problem, seconds = timed(lambda: example.coarse().adapt(tolerance))
    last, error = problem.history[-1], example.true_error(problem.u)
    log_unknowns, log_estimates = np.log([(step.unknowns, step.estimate) for step in problem.history[-3:]]).T
    return {
        "unknowns": last.unknowns,
        "error": error,
        "effectivity": last.estimate / error,
        "rate": -float(np.polyfit(log_unknowns, log_estimates, 1)[0]),
        "seconds": seconds,
    }


def _by_method(run: Run, name: str) -> dict[str, Figures]:
    methods, patience = (["adapt", "C0IP(2)", "plain DOLFINx"], 0.1) if run.quick else (METHODS, 1.0)
    return {
        method: run.measure(refine_for, name, method, 4 * patience if method == "adapt" else patience)
        for method in methods
    }


def _adapted(run: Run) -> list[tuple[str, float, Figures]]:
    tolerances = {"D": 1e-2} if run.quick else {name: tolerance for name, (tolerance, _) in ADAPTED.items()}
    return [(name, each, run.measure(adapt_to, name, each)) for name, each in tolerances.items()]


def error_against_time(run: Run) -> Table:
    """Seconds to reach a true error"""
    heads, rows = ["Method"], {}
    for name in ["D"] if run.quick else ["A", "D"]:
        heads += [f"{name}: {column}" for column in (*ERRORS, "last run")]
        for method, each in _by_method(run, name).items():
            label = f"`{method}`, uniform" if method in ELEMENTS else method.replace("adapt", "`adapt`")
            row = rows.setdefault(method, [label])
            row += [each.get(f"seconds_to_{target}") for target in ERRORS]
            row.append(f"{scientific(each['error'])} in {text(each['seconds'])} s")
    return Table(heads, list(rows.values()))


def readme_accuracy(run: Run) -> Table:
    """The true error on example D"""
    runs, target = _by_method(run, "D"), ERRORS[-1]
    results = {method: (scientific(each["error"]), each["seconds"]) for method, each in runs.items()}
    if seconds := runs["adapt"].get(f"seconds_to_{target}"):
        results["adapt"] = target, seconds
    best = min(runs.keys() & ELEMENTS.keys(), key=lambda method: runs[method]["error"])
    labels = {
        "adapt": "`adapt`",
        "C0IP(2)": "`C0IP(2)` on a uniform mesh",
        best: f"`{best}` on a uniform mesh, the most accurate of our elements there",
        "plain DOLFINx": "plain DOLFINx: cubic elements, and SNES from coarser meshes",
    }
    rows = []
    for method in sorted(labels, key=lambda method: runs[method]["error"]):
        error, seconds = results[method]
        rows.append((labels[method], error, f"{text(seconds)} s"))
    return Table(["Method", "Error", "Total time"], rows)


def cost_of_adapting(run: Run) -> Table:
    """The cost of adapting to a tolerance"""
    unit = plate_cholesky(run, run.n)
    rows = [
        (name, scientific(tolerance, 1), f"N^−{each['rate']:.1f}", each["seconds"], each["seconds"] / unit)
        for name, tolerance, each in _adapted(run)
    ]
    return Table(
        ["`adapt` on", "Tolerance", "Error falls as", "Seconds", f"Cholesky solves at 1/h = {run.n}"], rows
    )


def estimate_and_true_error(run: Run) -> Table:
    """The error after adapting to a tolerance"""
    rows = []
    for name, tolerance, each in _adapted(run):
        _, description = ADAPTED[name]
        errors = scientific(each["error"]), each["effectivity"]
        rows.append((name, description, scientific(tolerance, 1), each["unknowns"], *errors))
    return Table(["Example", "Problem", "Tolerance", "Unknowns", "True error", "Estimate / true error"], rows)
