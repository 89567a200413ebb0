"""Von Kármán's plate on a floor, against plain DOLFINx with SNES."""

import math
import time
import warnings
from functools import partial

from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_vi4 as vi4
from benchmarks.measurements import Figures, Run
from benchmarks.stopwatch import peak_megabytes, timed
from benchmarks.tables import Table
from cases import square

_LOAD, _FLOOR, _POISSON = -1e4, -3.0, 0.3
_COARSEST, _PROBE = 8, (0.15, 0.5)
# SNES is stopped at the first step that ends after this.
_MOST_SECONDS = 240
_SNES = {
    "snes_type": "vinewtonrsls",
    "snes_rtol": 1e-7,
    "snes_max_it": 200,
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}
_ALGEBRAIC_MULTIGRID = {"membrane_direct_ksp_type": "cg", "membrane_direct_pc_type": "gamg"}


def _by_package(n: int, deadline: float, options: dict[str, str] | None = None) -> tuple[fem.Function, int]:
    material = vi4.Isotropic(1, _POISSON, 1)
    plate = vi4.PlateProblem(
        square(n), _LOAD, lower=_FLOOR, stiffness=material, large_deflection=True, petsc_options=options
    )
    with warnings.catch_warnings(action="ignore"):  # both methods bound the vertices alone
        return plate.solve(), plate.report.iterations


def _by_snes(n: int, deadline: float) -> tuple[fem.Function, int]:
    """Quadratics for all three displacements, from the solution on a mesh that is twice as coarse."""
    domain = square(n)
    elements = [basix.ufl.element("Lagrange", "triangle", 2, shape=shape) for shape in ((), (2,))]
    space = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    state, lower, upper = (fem.Function(space) for _ in range(3))
    if n >= 2 * _COARSEST:
        coarse = _by_snes(n // 2, deadline)[0]
        cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
        for part in range(2):
            source, (target, dofs) = coarse.sub(part).collapse(), space.sub(part).collapse()
            fine = fem.Function(target)
            places = fem.create_interpolation_data(target, source.function_space, cells, padding=1e-8)
            fine.interpolate_nonmatching(source, cells, places)
            state.x.array[np.ravel(dofs)] = fine.x.array

    (w, v), test = ufl.split(state), ufl.TestFunctions(space)[0]
    scalars = fem.functionspace(domain, elements[0])
    trial, stand_in = ufl.TrialFunction(scalars), ufl.TestFunction(scalars)
    rigidity = 1 / (12 * (1 - _POISSON**2))
    bending = vi4.c0ip_form(trial, stand_in, stiffness=rigidity, poisson=_POISSON, clamped=ufl.ds)
    strain = ufl.sym(ufl.grad(v)) + ufl.outer(ufl.grad(w), ufl.grad(w)) / 2
    stretching = 6 * rigidity * ((1 - _POISSON) * ufl.inner(strain, strain) + _POISSON * ufl.tr(strain) ** 2)
    residual = ufl.replace(bending, {trial: w, stand_in: test})
    residual += ufl.derivative((stretching - _LOAD * w) * ufl.dx(degree=2), state, ufl.TestFunction(space))

    domain.topology.create_connectivity(1, 2)
    edge = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
    vertices = np.arange(domain.topology.index_map(0).size_local, dtype=np.int32)
    domain.topology.create_connectivity(0, 2)
    lower.x.array[:], upper.x.array[:] = -np.inf, np.inf
    lower.x.array[fem.locate_dofs_topological(space.sub(0), 0, vertices)] = _FLOOR
    bcs = [fem.dirichletbc(fem.Function(space), edge)]
    problem = NonlinearProblem(residual, state, bcs=bcs, petsc_options_prefix="plain_", petsc_options=_SNES)
    problem.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)

    def watch(*_: object) -> None:
        if time.perf_counter() > deadline:
            raise TimeoutError

    problem.solver.setMonitor(watch)
    problem.solve()
    return state, problem.solver.getIterationNumber()


_OURS, _WITH_GAMG, _PLAIN = (
    "`large_deflection=True`",
    "with GAMG in the plane",
    "a mixed space, SNES and MUMPS",
)
METHODS = {
    _OURS: _by_package,
    _WITH_GAMG: partial(_by_package, options=_ALGEBRAIC_MULTIGRID),
    _PLAIN: _by_snes,
}


def stretched_plate(method: str, n: int) -> Figures:
    """From the mesh to the solution. If that takes too long, the seconds are those until it was stopped."""
    METHODS[method](2 * _COARSEST, math.inf)  # compiles the forms
    started = time.perf_counter()
    try:
        (u, steps), seconds = timed(METHODS[method], n, started + _MOST_SECONDS)
    except (TimeoutError, PETSc.Error):
        if (seconds := time.perf_counter() - started) < _MOST_SECONDS:
            raise
        return {"unknowns": (2 * n - 1) ** 2, "seconds": seconds, "megabytes": peak_megabytes()}
    deflection = u.sub(0).collapse() if u.ufl_shape else u
    return {
        "unknowns": (2 * n - 1) ** 2,
        "steps": steps,
        "seconds": seconds,
        "megabytes": peak_megabytes(),
        "deflection": float(vi4.evaluate(deflection, [_PROBE])[0]),
    }


def plate_on_a_floor(run: Run) -> Table:
    """A clamped square that stretches, on a floor at three thicknesses"""
    rows = []
    for n, methods in (run.n // 4, METHODS), (run.n // 2, [_OURS]), (run.n, [_OURS, _PLAIN]):
        ours = run.measure(stretched_plate, _OURS, n)["seconds"]
        for method in methods:
            each = run.measure(stretched_plate, method, n)
            outcome = (each["steps"], f"{each['deflection']:.5f}") if "steps" in each else ("unfinished", "")
            cost = each["seconds"], each["seconds"] / ours, each["megabytes"]
            rows.append((each["unknowns"], method, *outcome, *cost))
    heads = "Newton steps on the mesh", f"u{_PROBE}", "Seconds", "Over ours", "Peak MB"
    return Table(["Deflection unknowns", "Method", *heads], rows)
