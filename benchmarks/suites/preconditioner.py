"""Conjugate gradients with ``Preconditioner``, against PETSc's GAMG, on DOLFINx's own matrices."""

import time

from petsc4py import PETSc

from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from benchmarks.measurements import Figures, Run
from benchmarks.stopwatch import timed
from benchmarks.tables import Table, text
from cases import COMM, square
from cases.linear_problems import clamped_biharmonic, under_unit_load, zero_on_boundary

# Of the true residual, which is the same measure for both. PETSc's default norm would flatter a good cycle.
_RTOL, _NORM = 1e-6, "unpreconditioned"
# GAMG is stopped once it has taken this many times as long as our multigrid, by dimension.
_PATIENCE = {2: 20, 3: 6}


def _solved(dimension: int, n: int) -> tuple[fem.petsc.LinearProblem, Figures]:
    """The clamped square or cube with quadratic C0IP. The seconds are those of set-up and iterations."""
    domain = square(n) if dimension == 2 else mesh.create_unit_cube(COMM, n, n, n)
    space = fem.functionspace(domain, ("Lagrange", 2))
    bcs = zero_on_boundary(space)
    problem = under_unit_load(clamped_biharmonic, space, bcs, ksp_rtol=_RTOL, ksp_norm_type=_NORM)
    problem.solve()  # assembles, and loads the compiled loops

    def from_scratch() -> None:
        problem.solver.reset()
        problem.solver.setOperators(problem.A)
        problem.solver.pc.setPythonContext(vi4.Preconditioner(space, bcs))
        problem.solver.solve(problem.b, problem.x)

    _, seconds = timed(from_scratch)
    iterations = problem.solver.getIterationNumber()
    return problem, {"unknowns": problem.A.getSize()[0], "iterations": iterations, "seconds": seconds}


def preconditioned(dimension: int, n: int) -> Figures:
    problem, figures = _solved(dimension, n)
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(problem.A)
    ksp.setType("cg")
    ksp.setNormType(problem.solver.getNormType())
    ksp.pc.setType("gamg")
    ksp.setTolerances(rtol=_RTOL, max_it=100_000)
    deadline = time.perf_counter() + _PATIENCE[dimension] * figures["seconds"]

    def out_of_time(*_: object) -> int:
        reasons = PETSc.KSP.ConvergedReason
        return reasons.DIVERGED_MAX_IT if time.perf_counter() > deadline else reasons.ITERATING

    ksp.addConvergenceTest(out_of_time, prepend=True)
    _, seconds = timed(ksp.solve, problem.b, problem.x)
    peer = {"iterations": ksp.getIterationNumber(), "seconds": seconds, "converged": int(ksp.is_converged)}
    return figures | {f"gamg_{name}": value for name, value in peer.items()}


def against_gamg(run: Run) -> Table:
    """Conjugate gradients to a residual of 1e-6 for quadratic C0IP, set-up included"""
    sizes = [(2, 32), (3, 6)] if run.quick else [(2, 64), (2, 256), (3, 12), (3, 31)]
    rows = []
    for dimension, n in sizes:
        each = run.measure(preconditioned, dimension, n)
        peer = each["gamg_iterations"], each["gamg_seconds"] / each["seconds"]
        peer = [text(value) if each["gamg_converged"] else f"over {text(value)}" for value in peer]
        shape = "square" if dimension == 2 else "cube"
        rows.append((shape, each["unknowns"], each["iterations"], each["seconds"], *peer))
    return Table(
        ["Domain", "Unknowns", "Iterations", "Seconds", "GAMG's iterations", "Its time over ours"], rows
    )
