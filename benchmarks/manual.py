"""The manual's measured tables. Each stands between two comments, of which the first gives its name."""

import re
from collections import defaultdict
from pathlib import Path

from benchmarks.measurements import ROOT
from benchmarks.record import Record
from benchmarks.suites import TABLES
from benchmarks.tables import Table

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_MARKED = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end of table -->)", re.DOTALL)


def origins(record: Record) -> Table:
    """Where the figures were measured."""
    names = defaultdict(set)
    for key, entry in record.entries.items():
        names[entry.commit, entry.machine].add(f"`{key.partition('(')[0]}`")
    rows = [(*origin, ", ".join(sorted(names[origin]))) for origin in sorted(names)]
    return Table(["Commit", "Machine", "Measurements"], rows)


def rendered(page: Path, record: Record) -> str:
    def fill(match: re.Match) -> str:
        opening, name, closing = match.groups()
        table = origins if name == "origins" else TABLES[name]
        return f"{opening}\n{table(record).markdown()}\n\n{closing}"

    return _MARKED.sub(fill, page.read_text("utf-8"))


def shown(record: Record) -> Record:
    """The part of the record that the manual needs."""
    for page in PAGES:
        rendered(page, record)
    return record.pruned()


def mixed_tables(record: Record) -> list[str]:
    """Those in the manual whose figures come from more than one machine."""

    def machines(name: str) -> set[str]:
        asked = Record(record.entries)
        TABLES[name](asked)
        return {entry.machine for entry in asked.pruned().entries.values()}

    names = [name for page in PAGES for _, name, _ in _MARKED.findall(page.read_text("utf-8"))]
    return [name for name in names if name in TABLES and len(machines(name)) > 1]


def publish(record: Record) -> None:
    record = shown(record)
    record.write()
    for page in PAGES:
        if (text := rendered(page, record)) != page.read_text("utf-8"):
            page.write_text(text, "utf-8")
            print(f"Rewrote the tables of {page.relative_to(ROOT)}.")
    if mixed := mixed_tables(record):
        print(f"These tables have figures from several machines, until they are run again: {' '.join(mixed)}")
