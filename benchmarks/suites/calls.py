"""What a user waits for: the constructor, assembly and the solve, on a mesh that exists already."""

import time
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from benchmarks.measurements import Figures, Run
from benchmarks.stopwatch import fastest, timed
from benchmarks.suites.linear import plate_cholesky
from benchmarks.tables import Table, counts, kilobytes, text
from cases.hard_meshes import stretched, tensor_graded
from cases.internals import count_unknowns
from cases.meshes import COMM, square
from cases.problems import dome, plate, radius_squared

#: Each is a load, and the further arguments of ``PlateProblem``.
PLATES = {
    "with no contact": (1e3, {}),
    "resting on its edges": (-1e3, {"supports": [vi4.Resting()], "poisson": 0.3}),
    "on a peg": (1e3, {"upper": lambda x: np.where(radius_squared(x) < 1e-12, 0.5, np.inf)}),
    "a third of it on a flat floor": (1e5, {"upper": 0.3}),
    "under a dome": (1e3, {"upper": dome}),
}


def _plate(name: str) -> Callable[[mesh.Mesh], vi4.PlateProblem]:
    load, options = PLATES[name]
    return partial(vi4.PlateProblem, load=load, **options)


def _curled_slab(domain: mesh.Mesh) -> vi4.PlateProblem:
    """A road slab on soil, curled by a night's cooling, scaled to unit side, stiffness and weight."""
    wheel = vi4.PatchLoad([(0.58, 0.38), (0.64, 0.38), (0.64, 0.42), (0.58, 0.42)], -120)
    bed = vi4.Winkler(500, tensionless=True)
    return vi4.PlateProblem(
        domain, -1, supports=[], poisson=0.2, foundation=bed, curvature=0.14, loads=[wheel]
    )


#: Each makes a mesh of about 4n² unknowns, and then a problem on it.
CALLS = {
    "dome": (square, plate),
    "quartic": (lambda n: square(n // 2), partial(plate, element=vi4.C0IP(4))),
    "resting": (square, _plate("resting on its edges")),
    "slab": (square, _curled_slab),
    "floor": (square, _plate("a third of it on a flat floor")),
    "graded floor": (tensor_graded, _plate("a third of it on a flat floor")),
    "stretched floor": (stretched, _plate("a third of it on a flat floor")),
}


def time_call(domain: mesh.Mesh, pose: Callable[..., vi4.PlateProblem]) -> tuple[vi4.PlateProblem, Figures]:
    problem, constructor = timed(pose, domain, comm=domain.comm)
    _, solving = timed(problem.solve, comm=domain.comm)
    report = problem.report
    return problem, {
        "constructor": constructor,
        "assembly": report.timings["assemble"],
        "solve": solving - report.timings["assemble"],
        "seconds": constructor + solving,
        "iterations": report.iterations,
        "cycles": report.cycles,
    }


def _fastest_call(
    make_mesh: Callable[[int], mesh.Mesh],
    pose: Callable[..., vi4.PlateProblem],
    n: int,
    comm: MPI.Comm = COMM,
) -> Figures:
    def attempt(size: int) -> Figures:
        problem, figures = time_call(make_mesh(size), pose)
        return {"unknowns": count_unknowns(problem)} | figures

    attempt(min(n, 64))  # loads the compiled loops
    return fastest(partial(attempt, n), comm)


def whole_call(n: int) -> Figures:
    return _fastest_call(*CALLS["dome"], n)


def call_beside(name: str, other: str, n: int) -> Figures:
    """One call, with its time for each unknown over that of another."""
    calls = {each: _fastest_call(*CALLS[each], n) for each in dict.fromkeys([other, name])}
    costs = {each: call["seconds"] / call["unknowns"] for each, call in calls.items()}
    return {"ratio": costs[name] / costs[other]} | {key: calls[name][key] for key in ("iterations", "cycles")}


def separate_halves(n: int) -> Figures:
    """The speed-up if two ranks each have a plate of half the size, and never communicate."""
    alone = partial(square, comm=MPI.COMM_SELF)
    whole = _fastest_call(alone, plate, n, MPI.COMM_SELF)["seconds"] if COMM.rank == 0 else None
    arrival = COMM.Ibarrier()
    while not arrival.Test():
        time.sleep(0.1)  # a rank that spins would slow the other
    half = _fastest_call(alone, plate, round(n / 2**0.5), MPI.COMM_SELF)["seconds"]
    return {"speed_up": COMM.bcast(whole) / COMM.allreduce(half, MPI.MAX)}


def raised_load(name: str, n: int) -> Figures:
    """A cold solve and three more, each with 2% more load. Times are over the first's, less its assembly."""
    first_load, options = PLATES[name]

    def attempt(size: int) -> Figures:
        domain = square(size)
        load = fem.Constant(domain, first_load)
        problem = vi4.PlateProblem(domain, load, **options)
        _, cold = timed(problem.solve)
        unit = cold - problem.report.timings["assemble"]
        figures = {"seconds": cold, "cycles_0": problem.report.cycles}
        for step in 1, 2, 3:
            load.value *= 1.02
            _, seconds = timed(problem.solve)
            figures |= {f"ratio_{step}": seconds / unit, f"cycles_{step}": problem.report.cycles}
            figures["seconds"] += seconds
        return figures

    attempt(min(n, 32))  # loads the compiled loops
    return fastest(partial(attempt, n))


def readme_speed(run: Run) -> Table:
    """The whole call"""
    rows = []
    for n in run.n, run.large_n:
        call = run.measure(whole_call, n)
        rows.append((call["unknowns"], f"{text(call['seconds'])} s", f"{text(plate_cholesky(run, n))} s"))
    times = "The whole call: constructor, assembly and solve", "One MUMPS Cholesky solve, with no obstacle"
    return Table(["Unknowns", *times], rows)


def call_by_phase(run: Run) -> Table:
    """The whole call, by phase"""
    rows = []
    for n, ranks in (run.n, 1), (run.large_n, 1), (run.large_n, 2):
        call = run.measure(whole_call, n, ranks=ranks)
        phases = (call[phase] for phase in ("constructor", "assembly", "solve", "seconds"))
        unit = plate_cholesky(run, n)
        serial = (unit, call["seconds"] / unit, kilobytes(call)) if ranks == 1 else ("", "", "")
        rows.append((n, call["unknowns"], ranks, *phases, *serial))
    times = "Constructor, s", "Assembly, s", "Solve, s", "Whole call, s", "One Cholesky solve, s"
    return Table(["1/h", "Unknowns", "Ranks", *times, "Ratio", "Peak kB an unknown"], rows)


def two_ranks(run: Run) -> Table:
    """The speed-up of the whole call on two ranks"""
    one, two = (run.measure(whole_call, run.large_n, ranks=ranks)["seconds"] for ranks in (1, 2))
    halves = run.measure(separate_halves, run.large_n, ranks=2)["speed_up"]
    rows = [
        ("one plate", one / two),
        ("two separate plates of half the size, which is all that the machine allows", halves),
    ]
    return Table([f"Two ranks at 1/h = {run.large_n}", "Speed-up"], rows)


def quartics(run: Run) -> Table:
    """The whole call at degree 4"""
    rows = [
        (run.measure(whole_call, n)["unknowns"], run.measure(call_beside, "quartic", "dome", n)["ratio"])
        for n in (run.n, run.large_n)
    ]
    return Table(["Unknowns", "Whole call with `C0IP(4)`, over that with `C0IP(2)`"], rows)


def load_steps(run: Run) -> Table:
    """Raising the load by 2%, three times"""
    rows = []
    for name in PLATES:
        each = run.measure(raised_load, name, run.n)
        cycles = "{cycles_0}; {cycles_1}, {cycles_2}, {cycles_3}".format_map(each)
        rows.append((name, each["ratio_1"], each["ratio_3"], cycles))
    return Table(["Plate", "First step", "Third step", "Cycles: cold, then each step"], rows)


def _rows_beside(run: Run, labels: dict[str, str], other: str, n: int) -> list[tuple]:
    calls = {label: run.measure(call_beside, name, other, n) for name, label in labels.items()}
    return [(label, call["ratio"], counts(call)) for label, call in calls.items()]


def carried_by_contact(run: Run) -> Table:
    """Plates that contact carries"""
    labels = {"resting": "resting on its edges", "slab": "a curled slab on a tensionless bed"}
    clamped = "clamped, under a dome", 1.0, counts(run.measure(whole_call, run.n))
    heads = (
        f"Plate, at 1/h = {run.n}",
        "Whole call for each unknown, over the clamped plate's",
        "Iterations / cycles",
    )
    return Table(heads, [clamped, *_rows_beside(run, labels, "dome", run.n)])


def large_contact_sets(run: Run) -> Table:
    """The whole call with a large contact set"""
    labels = {"floor": "square", "graded floor": "smoothly graded", "stretched floor": "stretched 3 to 1"}
    n = 32 if run.quick else 160
    plates = f"A third of the plate on a flat floor, with {text(4.0 * n**2)} unknowns"
    heads = plates, "Whole call for each unknown, over the square's", "Iterations / cycles"
    return Table(heads, _rows_beside(run, labels, "floor", n))
