"""Matplotlib figures that need no display."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from dolfinx_vi4.io.sampling import output_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def picture_path(path: str | os.PathLike[str]) -> Path:
    return output_path(path, [".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"])


def new_figure() -> "Figure":
    """A figure that pyplot does not know, so that the user's backend and figures are left alone."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install matplotlib, or the extra ".[plot]".') from error
    return Figure(layout="compressed")


def literal(text: object) -> str:
    """A user's words, so that matplotlib takes nothing between two dollar signs for a formula."""
    return str(text).replace("$", r"\$")


def write_figure(figure: "Figure", path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150, bbox_inches="tight")
