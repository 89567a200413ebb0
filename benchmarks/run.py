"""Times this package beside PETSc's own methods, and prints tables in Markdown.

Every measurement is a new process with one thread per rank. The unit is one Cholesky solve: a MUMPS
factorisation and solve of the same matrix with no obstacle. Run nothing else meanwhile.
"""

import argparse
import functools
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

HERE = Path(__file__).parent
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# With more ranks than cores, waiting ranks must give way.
CROWDED = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMPI_MCA_rmaps_base_oversubscribe": "1"}
CORES = os.cpu_count() or 1
PHASES = ("hierarchy", "start", "galerkin", "cycles", "repair", "residual")


def run(command: Sequence[str], **variables: str) -> str:
    environment = os.environ | ONE_THREAD | variables
    return subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def measure(problem: str, n: int, method: str = "multilevel", ranks: int = 1) -> dict:
    # The cache would tell a default argument from the same value given.
    return _measure(problem, n, method, ranks)


def measure_anew(problem: str, n: int, method: str, ranks: int) -> dict:
    command = [sys.executable, str(HERE / "measure.py"), problem, str(n), method]
    if ranks > 1:
        mpiexec = shutil.which(
            "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        )
        command = [mpiexec or "mpiexec", "-n", str(ranks), *command]
    return json.loads(run(command, **(CROWDED if ranks > CORES else {})).splitlines()[-1])


_measure = functools.cache(measure_anew)


def table(title: str, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(heads)} |\n|{'---|' * len(heads)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_text, row))} |", flush=True)


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0e}" if value < 1e-4 else f"{value:.3g}" if value < 1000 else f"{value:,.0f}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def relative_time(problem: str, n: int, method: str = "multilevel", unit: str = "cholesky") -> float:
    return measure(problem, n, method)["seconds"] / measure(problem, n, unit)["seconds"]


def microseconds(figures: dict) -> float:
    return 1e6 * figures["seconds"] / figures["unknowns"]


def kilobytes(figures: dict) -> float:
    return sum(figures["peaks"]) / figures["unknowns"] / 1e3


def counts(figures: dict) -> str:
    return f"{figures['iterations']} / {figures['cycles']}"


def headline(n: int) -> None:
    heads = (
        "Problem",
        "1/h",
        "Seconds",
        "One Cholesky solve, s",
        "Cholesky solves",
        "With AMF",
        "Products",
        "Iterations / cycles",
        "Error",
    )
    cases = [("plate", n // 2), ("plate", n), ("plate", 2 * n), ("control", 2 * n)]
    rows = (
        (
            *case,
            measure(*case)["seconds"],
            measure(*case, "cholesky")["seconds"],
            relative_time(*case),
            relative_time(*case, unit="cholesky-amf"),
            round(relative_time(*case, unit="product")),
            counts(measure(*case)),
            measure(*case)["error"],
        )
        for case in cases
    )
    table("Against one linear solve", heads, rows)


def scaling(n: int) -> None:
    heads = ("1/h", "Unknowns", "Assembly", "Solve", *PHASES, "Iterations / cycles", "Peak kB an unknown")
    runs = ((size, measure("plate", size)) for size in (n // 2, n, 2 * n, 4 * n))
    rows = (
        (
            size,
            each["unknowns"],
            *(each["phases"][phase] for phase in ("assemble", "solve", *PHASES)),
            counts(each),
            kilobytes(each),
        )
        for size, each in runs
    )
    table("Seconds by phase, on the plate", heads, rows)


def _side_by_side(title: str, n: int, methods: Sequence[str]) -> None:
    heads = (
        "Method",
        "Seconds",
        "Cholesky solves",
        "Times the default",
        "Iterations",
        "Error",
        "Peak kB an unknown",
    )
    runs = ((method, measure("plate", n, method)) for method in methods)
    rows = (
        (
            method,
            each["seconds"],
            relative_time("plate", n, method),
            each["seconds"] / measure("plate", n)["seconds"],
            each["iterations"],
            each["error"],
            kilobytes(each),
        )
        for method, each in runs
    )
    table(f"{title}, on the plate at 1/h = {n}", heads, rows)


def peers(n: int) -> None:
    _side_by_side(
        "Against PETSc's methods", n, ("multilevel", "snes-nested", "tao-bqpip", "tao-bnls", "snes")
    )


def additive(n: int) -> None:
    _side_by_side(
        "Park's method with momentum", n, [f"additive-{local}" for local in ("active-set", "snes", "tao")]
    )


def ranks(n: int) -> None:
    def speed_up(method: str, count: int) -> float:
        return measure("plate", 2 * n, method)["seconds"] / measure("plate", 2 * n, method, count)["seconds"]

    runs = ((count, measure("plate", 2 * n, "multilevel", count)) for count in (1, 2, 8))
    rows = (
        (
            count,
            each["seconds"],
            *(speed_up(method, count) if count <= CORES else "" for method in ("multilevel", "product")),
            counts(each),
            round(max(each["peaks"]) / 1e6),
        )
        for count, each in runs
    )
    heads = ("Ranks", "Seconds", "Speed-up", "That of a product", "Iterations / cycles", "Peak MB of a rank")
    table(f"The plate at 1/h = {2 * n}, on {CORES} cores", heads, rows)


def contact(n: int) -> None:
    heads = ("Problem", "1/h", "Vertices in contact", "Seconds", "Iterations / cycles", "Error")
    names = ("example-b", "thin-obstacle", "zero-multipliers")
    runs = ((name, size, measure(name, size)) for name in names for size in (n, 2 * n))
    rows = (
        (name, size, each["contact"], each["seconds"], counts(each), each["error"])
        for name, size, each in runs
    )
    table("Hard contact sets", heads, rows)


def meshes(n: int) -> None:
    heads = (
        "Mesh",
        "Unknowns",
        "Vertices in contact",
        "µs an unknown",
        "Times the square",
        "Iterations / cycles",
        "Error",
    )
    runs = (
        (name, measure(name, n))
        for name in ("square", "disc", "holes", "graded", "slit", "sheared", "stretched")
    )
    square = microseconds(measure("square", n))
    rows = (
        (
            name,
            each["unknowns"],
            each["contact"],
            microseconds(each),
            microseconds(each) / square,
            counts(each),
            each["error"],
        )
        for name, each in runs
    )
    table("Meshes", heads, rows)


def elements(n: int) -> None:
    sizes = (n // 8, n // 4, n // 2)
    names = ("square", "c0ip3", "c0ip2-quadrilaterals", "morley", "argyris", "bogner-fox-schmit")
    heads = ("Element", *(f"{4 * size**2:,}" for size in sizes), "µs an unknown")
    rows = (
        (name, *(counts(measure(name, size)) for size in sizes), microseconds(measure(name, sizes[-1])))
        for name in names
    )
    table("Iterations / cycles by element and unknowns", heads, rows)


def process_seconds(script: str, **variables: str) -> float:
    start = time.perf_counter()
    run([sys.executable, "-P", "-c", script], **variables)
    return time.perf_counter() - start


def first_and_later_runs(checkout: Path) -> tuple[float, float]:
    """The seconds of the README's last example on a checkout's package: with empty caches, and after that."""
    example = re.findall(r"```python\n(.*?)```", (HERE.parent / "README.md").read_text(), re.DOTALL)[-1]
    path = os.pathsep.join(filter(None, [str(checkout), os.environ.get("PYTHONPATH")]))
    process_seconds("import dolfinx_vi4", PYTHONPATH=path)  # writes Python's byte code, as pip would
    with tempfile.TemporaryDirectory() as folder:
        variables = {"PYTHONPATH": path, "NUMBA_CACHE_DIR": folder, "XDG_CACHE_HOME": folder}
        first, *later = (process_seconds(example, **variables) for _ in range(3))
    return first, min(later)


def startup(_n: int) -> None:
    first, later = first_and_later_runs(HERE.parent)
    imports = min(process_seconds("from mpi4py import MPI; import dolfinx.fem.petsc") for _ in range(3))
    cholesky = measure("square", 128, "cholesky")["seconds"]
    heads = (
        "First run, s",
        "Later runs, s",
        "Importing DOLFINx, s",
        "One Cholesky solve, s",
        "The rest, in Cholesky solves",
    )
    table(
        "The README's example as a whole process",
        heads,
        [(first, later, imports, cholesky, (later - imports) / cholesky)],
    )


SUITES = {
    each.__name__: each
    for each in (headline, scaling, ranks, contact, meshes, elements, startup, additive, peers)
}
#: Suites that are scripts of their own, in this folder.
SCRIPTS = ("whole_call", "robustness", "accuracy", "plates", "control", "reading")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "suites", nargs="*", metavar="SUITE", help=f"any of {', '.join([*SUITES, *SCRIPTS])}; all by default"
    )
    parser.add_argument("--quick", action="store_true", help="small sizes; headline and peers by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - {*SUITES, *SCRIPTS}:
        parser.error(f"no suite is called {', '.join(unknown)}")
    for name in arguments.suites or (("headline", "peers") if arguments.quick else [*SUITES, *SCRIPTS]):
        if name in SUITES:
            SUITES[name](64 if arguments.quick else 256)
        else:
            # A process of its own, so that it has one thread and leaves no memory behind.
            script = f"import {name}; {name}.main({arguments.quick})"
            subprocess.run([sys.executable, "-c", script], cwd=HERE, env=os.environ | ONE_THREAD, check=True)


if __name__ == "__main__":
    main()
