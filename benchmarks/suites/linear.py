"""The units of cost: one Cholesky solve, and one product, with a problem's matrix."""

from petsc4py import PETSc

from benchmarks.measurements import Figures, Run
from benchmarks.stopwatch import fastest, timed
from cases.internals import assembled
from cases.problems import PROBLEMS, Problem

# MUMPS's ICNTL(7). Approximate minimum fill is found so much sooner than the default nested dissection
# that it wins for a method which orders at every step.
MINIMUM_FILL = 2


def use_cholesky(ksp: PETSc.KSP, ordering: int | None) -> None:
    ksp.setOptionsPrefix(f"peer{ordering}_")
    if ordering is not None:
        PETSc.Options()[f"peer{ordering}_mat_mumps_icntl_7"] = ordering
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("mumps")


def cholesky_seconds(problem: Problem, ordering: int | None = None, repeat: bool = True) -> float:
    """Of one factorisation and solve, with no obstacle."""
    system = assembled(problem)
    x, load = system.matrix.createVecs()
    load.array[:] = system.load

    def attempt() -> Figures:
        ksp = PETSc.KSP().create(system.matrix.comm)
        ksp.setOperators(system.matrix)
        use_cholesky(ksp, ordering)
        ksp.setErrorIfNotConverged(True)
        _, seconds = timed(ksp.solve, load, x)
        ksp.destroy()
        return {"seconds": seconds}

    return (fastest(attempt) if repeat else attempt())["seconds"]


def cholesky(name: str, n: int, ordering: int | None = None) -> Figures:
    return {"seconds": cholesky_seconds(PROBLEMS[name](n), ordering)}


def product(name: str, n: int) -> Figures:
    problem = PROBLEMS[name](n)
    matrix = assembled(problem).matrix
    x, y = matrix.createVecs()
    x.set(1)
    return {"seconds": min(timed(matrix.mult, x, y)[1] for _ in range(20))}


def plate_cholesky(run: Run, n: int) -> float:
    """The seconds of one Cholesky solve for the README's plate. The penalty does not change them."""
    return run.measure(cholesky, "square", n)["seconds"]
