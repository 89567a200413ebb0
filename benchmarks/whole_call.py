"""Times what a user waits for: the constructor, assembly and solve of the README's plate.

The mesh is made beforehand. Every size is a new process with one thread per rank, and the best of three calls
counts. Peak memory is that of the whole process, with the interpreter and the mesh.
"""

import argparse
from itertools import starmap
from pathlib import Path

from run import (
    CORES,
    HERE,
    counts,
    first_and_later_runs,
    kilobytes,
    measure,
    measure_anew,
    microseconds,
    table,
)

SIZES = [256, 512]
LOAD_STEPS = ["under a dome", "on a floor", "on a peg", "resting on its edges", "with no contact"]


_best: dict[tuple, dict] = {}


def take_turns(cases: list[tuple]) -> None:
    """Measure each case twice, minutes apart, and keep the better. A shared machine's speed drifts."""
    for case in 2 * cases:
        figures = measure_anew("square", *case)
        _best[case] = min(figures, _best.get(case, figures), key=lambda each: each["seconds"])


def best(n: int, method: str, ranks: int = 1) -> dict:
    return _best.get((n, method, ranks)) or measure("square", n, method, ranks)


def whole_call(n: int, degree: int = 2, ranks: int = 1) -> dict:
    return best(n, f"whole-call-{degree}", ranks)


def against_cholesky(sizes: list[int]) -> None:
    def row(n: int) -> tuple:
        call, cholesky = whole_call(n), best(n, "cholesky")["seconds"]
        phases, seconds = call["phases"].values(), call["seconds"]
        return n, call["unknowns"], *phases, seconds, cholesky, seconds / cholesky, kilobytes(call)

    phases = "Constructor, s", "Assembly, s", "Solve, s", "Whole call, s"
    heads = "1/h", "Unknowns", *phases, "One Cholesky solve, s", "Cholesky solves", "Peak kB an unknown"
    table("The whole call", heads, map(row, sizes))


def two_ranks(n: int) -> None:
    """Two halves that never communicate show what the machine allows, as cores share memory and caches."""

    def row(name: str, call: dict) -> tuple:
        return name, *call["phases"].values(), call["seconds"], whole_call(n)["seconds"] / call["seconds"]

    calls = {"one rank": whole_call(n), "two ranks": whole_call(n, ranks=2)}
    calls["two separate plates of half the size"] = best(round(n / 2**0.5), "separate-calls", 2)
    heads = "Run", "Constructor, s", "Assembly, s", "Solve, s", "Whole call, s", "Speed-up"
    table(f"The whole call at 1/h = {n}, on {CORES} cores", heads, starmap(row, calls.items()))


def quartics(sizes: list[int]) -> None:
    def row(n: int) -> tuple:
        low, high = whole_call(n), whole_call(n // 2, degree=4)
        costs = microseconds(low), microseconds(high)
        return high["unknowns"], *costs, costs[1] / costs[0], counts(high), kilobytes(high)

    costs = "C0IP(2), µs an unknown", "C0IP(4), µs an unknown"
    heads = "Unknowns", *costs, "Ratio", "Its iterations / cycles", "Its peak kB an unknown"
    table("The whole call at degree 4", heads, map(row, sizes))


def load_steps(n: int) -> None:
    def row(name: str) -> tuple:
        run = measure(name, n, "load-steps")
        cold, first, *_, last = (each["seconds"] for each in run["solves"])
        after_assembly, cycles = (
            cold - run["assembly"],
            ", ".join(str(each["cycles"]) for each in run["solves"]),
        )
        return name, cold, first / cold, first / after_assembly, last / after_assembly, cycles

    ratios = "First step, over it", "Over it less its assembly", "Third step, likewise"
    heads = "Plate", "Cold solve(), s", *ratios, "Cycles of each solve"
    table(f"Raising the load by 2%, three times, at 1/h = {n}", heads, map(row, LOAD_STEPS))


def compilation(other: Path | None) -> None:
    """The checkouts take turns, and the best of three counts."""
    checkouts = {"this": HERE.parent} | ({} if other is None else {other.name: other})
    turns = [{name: first_and_later_runs(path) for name, path in checkouts.items()} for _ in range(3)]
    runs = {name: tuple(map(min, *(turn[name] for turn in turns))) for name in checkouts}
    *_, last = (first - later for first, later in runs.values())
    rows = (
        (name, first, later, first - later, (first - later) / last) for name, (first, later) in runs.items()
    )
    heads = "Checkout", "First run, s", "Later runs, s", "Compilation, s", "Over the last row's"
    table("The README's example, from empty caches", heads, rows)


def main(quick: bool, other: Path | None = None) -> None:
    if quick:
        against_cholesky([64])
        load_steps(32)
        return
    # Compiling would count in a process's peak memory.
    for degree, ranks in ((2, 1), (4, 1), (2, 2)):
        whole_call(16, degree, ranks)
    n = SIZES[-1]
    halves = round(n / 2**0.5), "separate-calls", 2
    take_turns([(n, "whole-call-2", 1), (n, "cholesky", 1), (n, "whole-call-2", 2), halves])
    against_cholesky(SIZES)
    two_ranks(SIZES[-1])
    quartics(SIZES)
    load_steps(SIZES[0])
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
