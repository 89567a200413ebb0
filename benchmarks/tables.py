"""Tables in Markdown, and how figures are written in them."""

from collections.abc import Sequence
from typing import NamedTuple

from benchmarks.measurements import Figures


class Table(NamedTuple):
    heads: Sequence[str]
    rows: Sequence[Sequence[object]]

    def markdown(self) -> str:
        head, *rows = (f"| {' | '.join(map(text, row))} |" for row in [self.heads, *self.rows])
        return "\n".join([head, "|" + "---|" * len(self.heads), *rows])


def text(value: object) -> str:
    """A count in full, any other number to two digits, and a dash for what was not reached."""
    if value is None:
        return "–"
    if isinstance(value, int):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    if abs(value) < 0.01:
        return scientific(value)
    rounded = float(f"{value:.2g}")
    return f"{rounded:#.2g}" if abs(rounded) < 10 else f"{rounded:,.0f}"


def scientific(value: float, digits: int = 2) -> str:
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def counts(figures: Figures) -> str:
    return f"{figures['iterations']} / {figures['cycles']}"


def microseconds(figures: Figures) -> float:
    """For each unknown."""
    return 1e6 * figures["seconds"] / figures["unknowns"]


def kilobytes(figures: Figures) -> float:
    """Of peak memory, for each unknown."""
    return 1e3 * figures["megabytes"] / figures["unknowns"]
