"""State-constrained control in a solid with a notch: the whole call, on a mesh that exists already."""

from dolfinx import mesh

from benchmarks.measurements import Figures, Run
from benchmarks.stopwatch import peak_megabytes
from benchmarks.suites.calls import time_call
from benchmarks.suites.linear import cholesky_seconds
from benchmarks.tables import Table, counts, kilobytes, microseconds
from cases.internals import count_unknowns, release_solver
from cases.meshes import from_arrays
from cases.solids import drilled_arrays, notched_cube, solid_control

UNSTRUCTURED, TETRAHEDRA, HEXAHEDRA = (
    "Gmsh's tetrahedra, with a hole too",
    "a grid of tetrahedra",
    "hexahedra",
)


def _solid(kind: str, n: int) -> mesh.Mesh:
    """With about 0.8n³ inner vertices."""
    if kind == UNSTRUCTURED:
        return from_arrays(*drilled_arrays(0.87 / n), "tetrahedron")
    return notched_cube(n, "tetrahedron" if kind == TETRAHEDRA else "hexahedron")


def solid_call(kind: str, n: int, factorise: bool) -> Figures:
    """Each is timed once: a second call would find the mesh's faces made, and a factorisation is slow."""
    solid_control(_solid(kind, 20)).solve()  # has two grids, so it loads all the compiled loops
    problem, figures = time_call(_solid(kind, n), solid_control)
    figures |= {"unknowns": count_unknowns(problem), "megabytes": peak_megabytes()}
    release_solver(problem)
    return figures | ({"cholesky": cholesky_seconds(problem, repeat=False)} if factorise else {})


def _usual(run: Run, kind: str) -> Figures:
    return run.measure(solid_call, kind, 20 if run.quick else 42, True)


def solid_against_cholesky(run: Run) -> Table:
    """Control in a solid with a notch: the whole call, beside one Cholesky solve"""
    calls = {kind: _usual(run, kind) for kind in (UNSTRUCTURED, TETRAHEDRA, HEXAHEDRA)}
    rows = [
        (kind, call["unknowns"], counts(call), call["seconds"], call["seconds"] / call["cholesky"])
        for kind, call in calls.items()
    ]
    return Table(["Mesh", "Unknowns", "Iterations / cycles", "Seconds", "Cholesky solves"], rows)


def solid_growth(run: Run) -> Table:
    """The same on a grid of tetrahedra, by size"""
    larger = (run.measure(solid_call, TETRAHEDRA, n, False) for n in ([28] if run.quick else [66, 106]))
    rows = [
        (call["unknowns"], counts(call), microseconds(call), kilobytes(call))
        for call in (_usual(run, TETRAHEDRA), *larger)
    ]
    return Table(["Unknowns", "Iterations / cycles", "µs an unknown", "kB an unknown"], rows)
