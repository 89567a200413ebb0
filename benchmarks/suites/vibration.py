"""Natural frequencies, against SLEPc's shift-and-invert with MUMPS."""

import math
import warnings

from petsc4py import PETSc

import dolfinx_vi4 as vi4
from benchmarks.measurements import Figures, Run
from benchmarks.stopwatch import peak_megabytes, timed
from benchmarks.tables import Table
from cases import square
from cases.internals import assembled, count_unknowns, mass_matrix

_COUNT = 6


def _by_modes(plate: vi4.PlateProblem) -> float:
    return 2 * math.pi * plate.modes(_COUNT, mass=1).frequencies[0]


def _by_shift_and_invert(plate: vi4.PlateProblem) -> float:
    """Krylov–Schur with Cholesky factors and SLEPc's defaults, on the package's own matrices."""
    from slepc4py import SLEPc

    stiffness = assembled(plate).matrix
    stiffness.setOption(PETSc.Mat.Option.SPD, True)
    eps = SLEPc.EPS().create(stiffness.comm)
    eps.setOperators(stiffness, mass_matrix(plate))
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(_COUNT)
    eps.setTarget(0.0)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.getST().setType("sinvert")
    ksp = eps.getST().getKSP()
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("mumps")
    eps.solve()
    if eps.getConverged() < _COUNT:
        raise RuntimeError("Shift-and-invert did not converge.")
    return math.sqrt(eps.getEigenvalue(0).real)


METHODS = {"`plate.modes`": _by_modes, "SLEPc's shift-and-invert with MUMPS": _by_shift_and_invert}


def eigensolve(method: str, n: int) -> Figures:
    """Of the clamped square, from the stated problem: assembly counts for both methods."""
    with warnings.catch_warnings(action="ignore"):  # of the coarse mesh
        METHODS[method](vi4.PlateProblem(square(16), poisson=0.3))  # loads the libraries
    plate = vi4.PlateProblem(square(n), poisson=0.3)
    before = peak_megabytes()
    first, seconds = timed(METHODS[method], plate)
    memory = {"megabytes": peak_megabytes(), "added": peak_megabytes() - before}
    return {"unknowns": count_unknowns(plate), "first": float(first), "seconds": seconds} | memory


def six_modes(run: Run) -> Table:
    """Six modes of a clamped square"""
    results = {method: run.measure(eigensolve, method, run.n) for method in METHODS}
    rows = [
        (method, each["unknowns"], f"{each['first']:.4f}", each["seconds"], each["added"], each["megabytes"])
        for method, each in results.items()
    ]
    heads = ["Method", "Unknowns", "2π f₁", "Seconds", "MB that the call adds", "Peak MB of the process"]
    return Table(heads, rows)
