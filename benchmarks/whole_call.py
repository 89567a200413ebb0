"""Times what a user waits for: the constructor, assembly and solve of the README's plate.

The mesh is made beforehand. Every size is a new process with one thread per rank, and the best of three calls
counts. Peak memory is that of the whole process, with the interpreter and the mesh.
"""

import argparse
from pathlib import Path

from run import CORES, HERE, counts, first_and_later_runs, kilobytes, measure, microseconds, table

SIZES = [256, 512]


def whole_call(n: int, degree: int = 2, ranks: int = 1) -> dict:
    return measure("square", n, f"whole-call-{degree}", ranks)


def against_cholesky(sizes: list[int]) -> None:
    def row(n: int) -> tuple:
        call, cholesky = whole_call(n), measure("square", n, "cholesky")["seconds"]
        phases, seconds = call["phases"].values(), call["seconds"]
        return n, call["unknowns"], *phases, seconds, cholesky, seconds / cholesky, kilobytes(call)

    phases = "Constructor, s", "Assembly, s", "Solve, s", "Whole call, s"
    heads = "1/h", "Unknowns", *phases, "One Cholesky solve, s", "Cholesky solves", "Peak kB an unknown"
    table("The whole call", heads, map(row, sizes))


def two_ranks(n: int) -> None:
    def row(ranks: int) -> tuple:
        call = whole_call(n, ranks=ranks)
        return ranks, *call["phases"].values(), call["seconds"], whole_call(n)["seconds"] / call["seconds"]

    heads = "Ranks", "Constructor, s", "Assembly, s", "Solve, s", "Whole call, s", "Speed-up"
    table(f"The whole call at 1/h = {n}, on {CORES} cores", heads, map(row, (1, 2)))


def quartics(sizes: list[int]) -> None:
    def row(n: int) -> tuple:
        low, high = whole_call(n), whole_call(n // 2, degree=4)
        costs = microseconds(low), microseconds(high)
        return high["unknowns"], *costs, costs[1] / costs[0], counts(high), kilobytes(high)

    costs = "C0IP(2), µs an unknown", "C0IP(4), µs an unknown"
    heads = "Unknowns", *costs, "Ratio", "Its iterations / cycles", "Its peak kB an unknown"
    table("The whole call at degree 4", heads, map(row, sizes))


def load_step(sizes: list[int]) -> None:
    def row(n: int) -> tuple:
        cold, step = whole_call(n)["phases"]["solve"], whole_call(n)["step"]
        return n, cold, step["seconds"], step["seconds"] / cold, counts(step)

    heads = (
        "1/h",
        "Cold solve after assembly, s",
        "All of the next solve(), s",
        "Ratio",
        "Iterations / cycles",
    )
    table("Raising the load by 2%", heads, map(row, sizes))


def compilation(other: Path | None) -> None:
    runs = {"this": first_and_later_runs(HERE.parent)}
    if other is not None:
        runs[other.name] = first_and_later_runs(other)
    *_, last = (first - later for first, later in runs.values())
    rows = (
        (name, first, later, first - later, (first - later) / last) for name, (first, later) in runs.items()
    )
    heads = "Checkout", "First run, s", "Later runs, s", "Compilation, s", "Over the last row's"
    table("The README's example, from empty caches", heads, rows)


def main(quick: bool, other: Path | None = None) -> None:
    if quick:
        against_cholesky([64])
        load_step([64])
        return
    # Compiling would count in a process's peak memory.
    for degree, ranks in ((2, 1), (4, 1), (2, 2)):
        whole_call(16, degree, ranks)
    against_cholesky(SIZES)
    two_ranks(SIZES[-1])
    quartics(SIZES)
    load_step(SIZES)
    compilation(other)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only one rank and degree 2, at 1/h = 64")
    parser.add_argument(
        "--against",
        type=Path,
        metavar="DIR",
        help="another checkout, whose first run is timed beside this one's",
    )
    arguments = parser.parse_args()
    if arguments.against and not (arguments.against / "dolfinx_vi4").is_dir():
        parser.error(f"{arguments.against} is not a checkout: it has no folder dolfinx_vi4")
    main(arguments.quick, arguments.against and arguments.against.resolve())
