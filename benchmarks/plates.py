"""Plates that only contact carries, beside the clamped plate: the whole call for each unknown."""

import time

from mpi4py import MPI

import dolfinx_vi4 as vi4
import domains
from problems import plate
from run import table

WHEEL = [(0.58, 0.38), (0.64, 0.38), (0.64, 0.42), (0.58, 0.42)]
PLATES = {
    "clamped, under a dome": plate,
    "resting on its edges": lambda domain: vi4.PlateProblem(
        domain, -1, supports=[vi4.Resting()], poisson=0.3
    ),
    # A road slab on soil, curled by a night's cooling, scaled to unit side, stiffness and weight.
    "slab on a tensionless bed": lambda domain: vi4.PlateProblem(
        domain,
        -1,
        supports=[],
        poisson=0.2,
        foundation=vi4.Winkler(500, tensionless=True),
        curvature=0.14,
        loads=[vi4.PatchLoad(WHEEL, -120)],
    ),
}


def best_call(make, n: int) -> tuple[float, int, vi4.Report]:
    """The least seconds of three calls, the unknowns and the report."""
    make(domains.square(48)).solve()  # loads the compiled code
    calls = []
    for _ in range(3):
        domain, start = domains.square(n), time.perf_counter()
        problem = make(domain)
        problem.solve()
        calls.append((time.perf_counter() - start, problem.report))
    seconds, report = min(calls, key=lambda call: call[0])
    return seconds, MPI.COMM_WORLD.allreduce(len(problem._subspace.unknowns)), report


def main(quick: bool) -> None:
    calls = {name: best_call(make, 64 if quick else 256) for name, make in PLATES.items()}
    clamped = next(seconds / unknowns for seconds, unknowns, _ in calls.values())
    rows = (
        (name, unknowns, seconds, seconds / unknowns / clamped, f"{report.iterations} / {report.cycles}")
        for name, (seconds, unknowns, report) in calls.items()
    )
    heads = ("Plate", "Unknowns", "Seconds", "Times the clamped plate", "Iterations / cycles")
    table("Plates that contact carries", heads, rows)


if __name__ == "__main__":
    main(quick=False)
