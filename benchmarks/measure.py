"""One measurement in a process of its own: ``measure.py PROBLEM N METHOD`` prints a line of JSON."""

import json
import resource
import sys
import time

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
import domains
import peers
from problems import HELD, PROBLEMS, plate

COMM = MPI.COMM_WORLD
# Up to here the reference is a direct solve; beyond, the default solver run to the rounding floor.
MOST_FACTORISED = 300_000
# Other work on the machine only ever slows a run, so the best counts, of all but those of many seconds.
REPEATS, ONCE_IS_ENOUGH = 3, 30


def our_solver(method: str, n: int):
    if method == "multilevel":
        return vi4.MultilevelSchwarz()
    if method == "active-set":
        return vi4.ActiveSet()
    boxes = max(n // 8, 2)
    return vi4.AdditiveSchwarz(
        (boxes, boxes), acceleration="momentum", local_solver=method.removeprefix("additive-")
    )


def peak_bytes() -> list[int]:
    """For each rank."""
    return COMM.allgather(
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    )


def reference(problem) -> np.ndarray:
    problem.solve(vi4.MultilevelSchwarz(rtol=0))
    if COMM.allreduce(len(problem._subspace.unknowns)) <= MOST_FACTORISED:
        problem.solve(vi4.ActiveSet())
    return problem._subspace.sample(problem.u)


def distance(x: np.ndarray, y: np.ndarray) -> float:
    return COMM.allreduce(np.abs(x - y).max(initial=0), MPI.MAX)


def forget_the_solve(problem) -> None:
    """Drop the answer and everything that was made from the matrix."""
    problem._system()[0].operator.release_workspace()
    problem._x = None


def measure_ours(name: str, n: int, method: str) -> dict:
    PROBLEMS[name](48).solve(our_solver(method, 48))  # loads the compiled loops
    problem = PROBLEMS[name](n)
    problem.solve(our_solver(method, n))
    reports, peaks, x = [problem.report], peak_bytes(), problem._subspace.sample(problem.u)
    while len(reports) < REPEATS and reports[0].timings["solve"] < ONCE_IS_ENOUGH:
        forget_the_solve(problem)
        problem.solve(our_solver(method, n))
        reports.append(problem.report)
    system, _ = problem._system()
    report = min(reports, key=lambda each: each.timings["solve"])
    return {
        "unknowns": COMM.allreduce(len(x)),
        "seconds": report.timings["solve"],
        "iterations": report.iterations,
        "cycles": report.cycles,
        "phases": {**report.timings, "assemble": reports[0].timings["assemble"]},
        "peaks": peaks,
        "contact": COMM.allreduce(int(np.count_nonzero((x == system.lower) | (x == system.upper)))),
        "error": distance(x, reference(problem)),
    }


def clock() -> float:
    """The time once every rank has arrived."""
    COMM.Barrier()
    return time.perf_counter()


def time_whole_call(n: int, degree: int, comm: MPI.Comm) -> dict:
    """The README's plate on a new mesh."""
    domain, started = mesh.create_unit_square(comm, n, n), clock()
    problem = plate(domain, element=vi4.C0IP(degree))
    constructed = clock()
    problem.solve()
    solved, report = clock(), problem.report
    assembly = report.timings["assemble"]
    return {
        "unknowns": COMM.allreduce(len(problem._subspace.unknowns)),
        "seconds": solved - started,
        "phases": {
            "construct": constructed - started,
            "assemble": assembly,
            "solve": solved - constructed - assembly,
        },
        "iterations": report.iterations,
        "cycles": report.cycles,
        "peaks": peak_bytes(),
    }


def measure_whole_call(n: int, degree: int, comm: MPI.Comm = COMM) -> dict:
    time_whole_call(128 // degree, degree, comm)  # loads the compiled loops
    calls = [time_whole_call(n, degree, comm) for _ in range(REPEATS)]
    return min(calls, key=lambda each: each["seconds"]) | {"peaks": calls[0]["peaks"]}


def time_load_steps(name: str, n: int) -> dict:
    """A cold solve, and three more, each with 2% more load."""
    domain = domains.square(n)
    load = fem.Constant(domain, {"on a floor": 1e5, "resting on its edges": -1e3}.get(name, 1e3))
    problem, solves = vi4.PlateProblem(domain, load, **HELD[name]), []
    for _ in range(4):
        started = clock()
        problem.solve()
        seconds, report = clock() - started, problem.report
        solves.append({"seconds": seconds, "cycles": report.cycles, "assembly": report.timings["assemble"]})
        load.value *= 1.02
    return {"solves": solves, "assembly": solves[0]["assembly"]}


def measure_load_steps(name: str, n: int) -> dict:
    time_load_steps(name, 32)  # loads the compiled loops
    runs = [time_load_steps(name, n) for _ in range(REPEATS)]
    return min(runs, key=lambda run: sum(each["seconds"] for each in run["solves"]))


def measure_peer(name: str, n: int, method: str) -> dict:
    problem = PROBLEMS[name](n)
    system, _ = problem._system()
    linear = {
        "product": peers.product,
        "cholesky": peers.cholesky,
        "cholesky-amf": lambda system: peers.cholesky(system, peers.MINIMUM_FILL),
    }
    figures = {"unknowns": COMM.allreduce(len(system.load))}
    if method in linear:
        results = [linear[method](system)]
        while len(results) < REPEATS and COMM.bcast(results[0].seconds) < ONCE_IS_ENOUGH:
            results.append(linear[method](system))
        result = min(results, key=lambda each: each.seconds)
    else:
        exact = reference(problem)
        system.operator.release_workspace()
        if method == "snes":
            result = peers.snes(system, exact)
        elif method == "snes-nested":
            result = peers.nested_snes(PROBLEMS[name], n)
        else:
            result = peers.tao(system, exact, method.removeprefix("tao-"))
        figures |= {"iterations": result.iterations, "error": distance(result.x, exact)}
    return figures | {"seconds": result.seconds, "peaks": peak_bytes()}


def main() -> None:
    name, n, method = sys.argv[1], int(sys.argv[2]), sys.argv[3]
    if method.startswith("whole-call-"):
        figures = measure_whole_call(n, degree=int(method.removeprefix("whole-call-")))
    elif method == "separate-calls":
        figures = measure_whole_call(n, 2, MPI.COMM_SELF)
    elif method == "load-steps":
        figures = measure_load_steps(name, n)
    elif method.startswith(("multilevel", "active-set", "additive")):
        figures = measure_ours(name, n, method)
    else:
        figures = measure_peer(name, n, method)
    if COMM.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
