"""This checkout beside another. The measurements use only public names, so any version can take them."""

import os
import re
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import dolfinx_vi4 as vi4
from benchmarks.measurements import ROOT, Figures, Run
from benchmarks.stopwatch import fastest, timed
from benchmarks.suites.calls import time_call
from benchmarks.suites.robustness import slow_cases
from benchmarks.tables import Table
from cases.exact_solutions import EXAMPLES
from cases.hard_plates import random_plate
from cases.meshes import square
from cases.problems import plate
from cases.robustness import SLOW_CASES

ADAPTED = {name: EXAMPLES[name].coarse for name in "ACD"} | {
    "the README's floor": lambda: vi4.PlateProblem(square(4), load=-4e3, lower=-0.3)
}


def public_call(n: int) -> Figures:
    def attempt(size: int) -> Figures:
        return time_call(square(size), plate)[1]

    attempt(min(n, 64))  # loads the compiled loops
    return fastest(partial(attempt, n))


def hard_cycles(names: list[str], random_count: int) -> Figures:
    def cycles(problem: vi4.PlateProblem) -> int:
        problem.solve()
        return problem.report.cycles

    with warnings.catch_warnings(action="ignore"):  # some of these problems are poorly posed on purpose
        random = [cycles(random_plate(seed)) for seed in range(random_count)]
        figures = {name: cycles(SLOW_CASES[name]()) for name in names}
    return figures | {
        f"{random_count} random plates, together": sum(random),
        "the worst of them": max(random),
    }


def adapt_seconds(tolerance: float) -> Figures:
    """For each of ``ADAPTED``, from making the mesh to the answer, with compiled code already cached."""
    figures = {}
    for name, make in ADAPTED.items():
        make().adapt(max(2 * tolerance, 0.02))  # compiles
        fine, figures[name] = timed(lambda make=make: make().adapt(tolerance))
        figures[f"{name} unknowns"] = fine.history[-1].unknowns
    return figures


def readme_process() -> Figures:
    """The seconds of the README's last example as a whole process: with empty caches, and after that."""
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[-1]
    checkout = str(Path(vi4.__file__).parents[1])
    path = os.pathsep.join(filter(None, [checkout, os.environ.get("PYTHONPATH")]))
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | {"PYTHONPATH": path, "NUMBA_CACHE_DIR": folder, "XDG_CACHE_HOME": folder}
        execute = partial(subprocess.run, env=variables, check=True, stdout=subprocess.DEVNULL)
        scripts = {"first": example, "later": example, "imports": "import mpi4py.MPI, dolfinx.fem.petsc"}
        return {name: timed(execute, [sys.executable, "-P", "-c", code])[1] for name, code in scripts.items()}


def _compared(run: Run, results: list[Figures], labels: dict[str, str]) -> Table:
    """A column for each checkout. Figures have a third digit, since the differences are small."""

    def precise(value: float) -> int | str:
        return round(value) if value >= 100 or isinstance(value, int) else f"{value:#.3g}"

    rows = []
    for name, label in labels.items():
        ours, *others = (figures[name] for figures in results)
        rows.append((label, precise(ours), *map(precise, others), *(f"{ours / each:.2f}" for each in others)))
    return Table(["Figure", "This checkout", *([run.against.name, "Ratio"] if run.against else [])], rows)


def calls_side_by_side(run: Run) -> Table:
    """The whole call, in turns"""
    labels = {
        "seconds": f"whole call at 1/h = {run.large_n}, s",
        "constructor": "constructor, s",
        "assembly": "assembly, s",
        "solve": "solve, s",
        "cycles": "cycles",
        "megabytes": "peak MB",
    }
    return _compared(run, run.in_turns(public_call, run.large_n, turns=1 if run.quick else 2), labels)


def cycles_side_by_side(run: Run) -> Table:
    """The cycles of the hard plates"""
    results = run.in_turns(hard_cycles, slow_cases(run), 3 if run.quick else 40)
    return _compared(run, results, {name: name for name in results[0]})


def adapt_side_by_side(run: Run) -> Table:
    """Adapting to a tolerance, in turns"""
    results = run.in_turns(adapt_seconds, 3e-2 if run.quick else 1e-3, turns=1 if run.quick else 2)
    results = [each | {"mean": geometric_mean(each[name] for name in ADAPTED)} for each in results]
    labels = {name: f"{name}, s" for name in ADAPTED} | {"mean": "their geometric mean, s"}
    return _compared(run, results, labels | {f"{name} unknowns": f"{name}, unknowns" for name in ADAPTED})


def first_and_later_runs(run: Run) -> Table:
    """The README's example as a whole process"""
    results = run.in_turns(readme_process, turns=1 if run.quick else 3)
    results = [each | {"compiling": each["first"] - each["later"]} for each in results]
    labels = {
        "first": "first run, s",
        "later": "later runs, s",
        "compiling": "their difference, which is compilation, s",
        "imports": "importing DOLFINx, s",
    }
    return _compared(run, results, labels)
