"""The figures that the manual shows, each with the commit and the machine at which it was measured."""

import csv
import os
import platform
import re
import subprocess
from pathlib import Path
from typing import NamedTuple, Self

from petsc4py import PETSc

import dolfinx

from benchmarks.measurements import CORES, ROOT, Figures, Measurement, Run, label

PATH = ROOT / "benchmarks/figures.csv"


class Entry(NamedTuple):
    figures: Figures
    commit: str
    machine: str


class Record(Run):
    """A run that measures nothing, but looks its figures up. ``figures`` has those that were asked for."""

    def __init__(self, entries: dict[str, Entry]) -> None:
        super().__init__()
        self.entries = entries

    @classmethod
    def read(cls, path: Path = PATH) -> Self:
        with path.open(encoding="utf-8", newline="") as file:
            _, *rows = csv.reader(file)
        return cls({key: Entry(_parse(figures), commit, machine) for key, figures, commit, machine in rows})

    def write(self, path: Path = PATH) -> None:
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["measurement", *Entry._fields])
            for key, (figures, commit, machine) in sorted(self.entries.items()):
                writer.writerow([key, _text(figures), commit, machine])

    def updated(self, measured: dict[str, Figures]) -> Self:
        """With figures that were measured here and now, rounded as the file holds them."""
        origin = _commit(), _machine()
        new = {key: Entry(_parse(_text(figures)), *origin) for key, figures in measured.items()}
        return type(self)(self.entries | new)

    def pruned(self) -> Self:
        """Without the measurements that no table has asked for."""
        return type(self)({key: self.entries[key] for key in self.figures})

    def _make(self, measurement: Measurement, arguments: tuple, ranks: int, checkout: Path) -> Figures:
        key = label(measurement, arguments, ranks)
        if key not in self.entries:
            raise LookupError(f"The manual shows {key}, which is not in {PATH.name}. Run its suite.")
        return self.entries[key].figures


def _text(figures: Figures) -> str:
    return " ".join(
        f"{name}={value if isinstance(value, int) else float(f'{value:.4g}')}"
        for name, value in figures.items()
    )


def _parse(text: str) -> Figures:
    pairs = (word.split("=") for word in text.split())
    return {name: int(value) if value.isdigit() else float(value) for name, value in pairs}


def _commit() -> str:
    command = ["git", "log", "-1", "--format=%h"], ["git", "status", "--porcelain", "dolfinx_vi4"]
    try:
        commit, changes = (subprocess.check_output(each, cwd=ROOT, text=True).strip() for each in command)
    except (OSError, subprocess.CalledProcessError):
        return "unknown"
    return f"{commit}, changed" if changes else commit


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    facts = dict(
        re.findall(r"^(.+?)\s*: (.*)$", listing.read_text() if listing.exists() else "", re.MULTILINE)
    )
    if not {"model name", "cpu family", "model"} <= set(facts):
        return platform.machine()
    return f"{facts['model name']} (family {facts['cpu family']}, model {facts['model']})"


def _machine() -> str:
    gigabytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    fenics = ".".join(dolfinx.__version__.split(".")[:2])
    major, minor, _ = PETSc.Sys.getVersion()
    return f"{CORES} cores of {_processor()}, {gigabytes:.0f} GB, DOLFINx {fenics}, PETSc {major}.{minor}"
