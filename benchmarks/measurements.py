"""A measurement is a function that returns figures. A run makes each once, in a process of its own."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import dolfinx_vi4 as vi4
from cases import paper_plate, square

type Figures = dict[str, float]
type Measurement = Callable[..., Figures]

ROOT = Path(__file__).resolve().parents[1]
CORES = os.cpu_count() or 1
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# With more ranks than cores, waiting ranks must give way.
_CROWDED = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "16",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
}


def label(measurement: Measurement, arguments: tuple, ranks: int) -> str:
    call = f"{measurement.__name__}({', '.join(map(repr, arguments))})"
    return call if ranks == 1 else f"{call} on {ranks} ranks"


def in_new_process(measurement: Measurement, arguments: tuple, ranks: int, checkout: Path) -> Figures:
    """With one thread on each rank, and with the package of ``checkout``."""
    command = [sys.executable, ROOT / "benchmarks/measure.py", checkout]
    command += [measurement.__module__, measurement.__name__, json.dumps(arguments)]
    if ranks > 1:
        mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
        command = [mpiexec, "-n", str(ranks), *command]
    environment = os.environ | _ONE_THREAD | (_CROWDED if ranks > CORES else {})
    process = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True)
    if process.returncode:
        raise RuntimeError(f"{label(measurement, arguments, ranks)} failed with the package in {checkout}.")
    return json.loads(process.stdout.splitlines()[-1])


def fill_caches() -> Figures:
    """Compile the package's loops, which would otherwise count in a measurement's peak memory."""
    for degree in 2, 4:
        paper_plate(square(128 // degree), vi4.C0IP(degree)).solve()
    return {}


class Run:
    """The source of the tables' figures. Tables that ask for the same measurement share it."""

    def __init__(
        self,
        quick: bool = False,
        against: Path | None = None,
        size: int | None = None,
        seeds: range | None = None,
    ) -> None:
        self.quick, self.against = quick, against
        #: The usual 1/h, and that of the largest calls.
        self.n = 64 if quick else 256
        self.large_n = size or 2 * self.n
        #: Those of the random plates.
        self.seeds = seeds or range(2 if quick else 200)
        self.figures: dict[str, Figures] = {}
        self._compiled: set[tuple[int, Path]] = set()

    def measure(self, measurement: Measurement, *arguments: object, ranks: int = 1) -> Figures:
        key = label(measurement, arguments, ranks)
        if key not in self.figures:
            self.figures[key] = self._make(measurement, arguments, ranks, ROOT)
        return self.figures[key]

    def in_turns(self, measurement: Measurement, *arguments: object, turns: int = 1) -> list[Figures]:
        """The least of each figure over the turns: for this checkout, then for the other if there is one."""
        checkouts = [ROOT] if self.against is None else [ROOT, self.against]
        rounds = [[self._make(measurement, arguments, 1, each) for each in checkouts] for _ in range(turns)]
        return [
            {name: min(figures[name] for figures in results) for name in results[0]}
            for results in zip(*rounds, strict=True)
        ]

    def _make(self, measurement: Measurement, arguments: tuple, ranks: int, checkout: Path) -> Figures:
        if (ranks, checkout) not in self._compiled:
            in_new_process(fill_caches, (), ranks, checkout)
            self._compiled.add((ranks, checkout))
        return in_new_process(measurement, arguments, ranks, checkout)
