"""The solve alone, after assembly: by problem, size, element, solver and number of ranks."""

import numpy as np

import dolfinx_vi4 as vi4
from benchmarks.measurements import CORES, Figures, Run
from benchmarks.stopwatch import fastest
from benchmarks.suites.linear import MINIMUM_FILL, cholesky, plate_cholesky, product
from benchmarks.tables import Table, counts, kilobytes, microseconds
from cases import largest, owned
from cases.internals import count_unknowns
from cases.problems import PROBLEMS, Problem

PHASES = "hierarchy", "start", "galerkin", "cycles", "repair", "residual"
ELEMENTS = {
    "square": "`C0IP(2)`",
    "c0ip3": "`C0IP(3)`",
    "c0ip2-quadrilaterals": "`C0IP(2)` on quadrilaterals",
    "morley": "`Morley()`",
    "argyris": "`Argyris()`",
    "bogner-fox-schmit": "`BognerFoxSchmit()`",
}
_MOST_FACTORISED = 300_000


def solve_exactly(problem: Problem) -> None:
    """To the rounding floor, and then by a direct method if the size allows."""
    problem.solve(vi4.MultilevelSchwarz(rtol=0))
    if count_unknowns(problem) <= _MOST_FACTORISED:
        problem.solve(vi4.ActiveSet())


def solve(name: str, n: int, local_solver: str | None = None) -> Figures:
    """By the default solver, or by Park's method with a ``local_solver``. Errors are in the maximum norm."""

    def solved(size: int) -> Problem:
        problem, solver, boxes = PROBLEMS[name](size), None, max(size // 8, 2)
        if local_solver is not None:
            solver = vi4.AdditiveSchwarz((boxes, boxes), acceleration="momentum", local_solver=local_solver)
        problem.solve(solver)
        return problem

    def attempt() -> Figures:
        nonlocal problem
        problem = None  # or two would be in memory at once
        problem = solved(n)
        timings = problem.report.timings
        phases = {f"{phase}_seconds": timings.get(phase, 0.0) for phase in ("assemble", *PHASES)}
        return {"seconds": timings["solve"], **phases}

    problem = solved(min(n, 48))  # loads the compiled loops
    figures, answer = fastest(attempt), problem.u.x.array.copy()
    figures |= {
        "unknowns": count_unknowns(problem),
        "iterations": problem.report.iterations,
        "cycles": problem.report.cycles,
        "contact": problem.mesh.comm.allreduce(int(np.count_nonzero(owned(problem.contact_set)))),
    }
    solve_exactly(problem)
    return figures | {"error": largest(answer - problem.u.x.array)}


def element_counts(name: str, n: int) -> Figures:
    problem = PROBLEMS[name](n)
    problem.solve()
    return {"iterations": problem.report.iterations, "cycles": problem.report.cycles}


def against_one_linear_solve(run: Run) -> Table:
    """The solve against one linear solve"""
    rows = []
    for name, n in ("plate", run.n // 2), ("plate", run.n), ("plate", 2 * run.n), ("control", 2 * run.n):
        ours = run.measure(solve, name, n)
        unit = plate_cholesky(run, n) if name == "plate" else run.measure(cholesky, name, n)["seconds"]
        others = run.measure(cholesky, name, n, MINIMUM_FILL), run.measure(product, name, n)
        ratios = ours["seconds"] / unit, *(ours["seconds"] / other["seconds"] for other in others)
        rows.append((name, n, ours["seconds"], unit, *ratios, counts(ours), ours["error"]))
    costs = "Seconds", "One Cholesky solve, s", "Cholesky solves", "With AMF", "Products"
    return Table(["Problem", "1/h", *costs, "Iterations / cycles", "Error"], rows)


def seconds_by_phase(run: Run) -> Table:
    """Seconds by phase, on the plate"""
    rows = []
    for n in run.n // 2, run.n, 2 * run.n, 4 * run.n:
        each = run.measure(solve, "plate", n)
        seconds = each["assemble_seconds"], each["seconds"], *(each[f"{phase}_seconds"] for phase in PHASES)
        rows.append((n, each["unknowns"], *seconds, counts(each), kilobytes(each)))
    return Table(
        ["1/h", "Unknowns", "Assembly", "Solve", *PHASES, "Iterations / cycles", "Peak kB an unknown"], rows
    )


def speed_up_on_ranks(run: Run) -> Table:
    """The plate on several ranks"""

    def speed_up(measurement, ranks: int) -> float | None:
        if ranks > CORES:
            return None
        alone, together = (run.measure(measurement, "plate", run.large_n, ranks=k) for k in (1, ranks))
        return alone["seconds"] / together["seconds"]

    rows = []
    for ranks in (1, 2) if run.quick else (1, 2, 8):
        each = run.measure(solve, "plate", run.large_n, ranks=ranks)
        speed_ups = speed_up(solve, ranks), speed_up(product, ranks)
        rows.append((ranks, each["seconds"], *speed_ups, counts(each), round(each["megabytes"] / ranks)))
    return Table(
        ["Ranks", "Seconds", "Speed-up", "That of a product", "Iterations / cycles", "Peak MB a rank"], rows
    )


def hard_contact_sets(run: Run) -> Table:
    """Hard contact sets"""
    rows = []
    for name in "example-b", "thin-obstacle", "zero-multipliers":
        for n in run.n, 2 * run.n:
            each = run.measure(solve, name, n)
            rows.append((name, n, each["contact"], each["seconds"], counts(each), each["error"]))
    return Table(["Problem", "1/h", "Vertices in contact", "Seconds", "Iterations / cycles", "Error"], rows)


def cost_by_mesh(run: Run) -> Table:
    """The solve on other meshes"""
    rows, on_square = [], microseconds(run.measure(solve, "square", run.n))
    for name in "square", "disc", "holes", "graded", "slit", "sheared", "stretched":
        each = run.measure(solve, name, run.n)
        costs = microseconds(each), microseconds(each) / on_square
        rows.append((name, each["unknowns"], each["contact"], *costs, counts(each), each["error"]))
    sizes, costs = ("Unknowns", "Vertices in contact"), ("µs an unknown", "Times the square")
    return Table(["Mesh", *sizes, *costs, "Iterations / cycles", "Error"], rows)


def counts_by_element(run: Run) -> Table:
    """Iterations / cycles for each element, by the rough number of unknowns"""
    sizes = [run.n] if run.quick else [run.n // 8, run.n // 4, run.n // 2]
    rows = [
        (element, *(counts(run.measure(element_counts, name, n)) for n in sizes))
        for name, element in ELEMENTS.items()
    ]
    return Table(["Element", *(4.0 * n**2 for n in sizes)], rows)


def parks_method(run: Run) -> Table:
    """Park's method with momentum, on the plate"""
    rows, unit, default = [], plate_cholesky(run, run.n), run.measure(solve, "plate", run.n)["seconds"]
    for local_solver in "active-set", "snes", "tao":
        each = run.measure(solve, "plate", run.n, local_solver)
        costs = each["seconds"], each["seconds"] / unit, each["seconds"] / default
        rows.append((local_solver, *costs, each["iterations"], each["error"], kilobytes(each)))
    costs = "Seconds", "Cholesky solves", "Times the default"
    return Table(["Local solver", *costs, "Iterations", "Error", "Peak kB an unknown"], rows)
