"""Pictures of solutions and of convergence. They need matplotlib, but no display."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.io.raster import Raster
from dolfinx_vi4.io.sampling import output_path, solved_mesh
from dolfinx_vi4.parallel.collective import failing_together
from dolfinx_vi4.problems.control import ControlProblem
from dolfinx_vi4.problems.plate import PlateProblem
from dolfinx_vi4.problems.problem import Problem
from dolfinx_vi4.solvers.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SUFFIXES = [".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"]
_BOUNDS = {1: ("upper", "#d1495b"), -1: ("lower", "#00629b")}  # by their value in the contact set


def plot_solution(problem: Problem, path: str | os.PathLike[str]) -> "Figure | None":
    """Draw the solution beside its contact set. Collective.

    Args:
        problem: A problem that has been solved.
        path: The picture's file, such as a PNG, PDF or SVG. Missing folders are made.

    Returns:
        The matplotlib figure on rank 0, and ``None`` on the others.
    """
    mesh, target = solved_mesh(problem, "plot_solution()"), output_path(path, _SUFFIXES)
    with failing_together(mesh.comm):
        figure = _new_figure() if mesh.comm.rank == 0 else None
    raster = Raster(mesh)
    image, outline = raster.image(problem.u), raster.outline()
    space = problem.contact_set.function_space
    owned = space.dofmap.index_map.size_local
    vertices, sides = space.tabulate_dof_coordinates()[:owned, :2], problem.contact_set.x.array[:owned]
    touching = {
        side: (raster.thinned(vertices[sides == side]), mesh.comm.allreduce(int(np.sum(sides == side))))
        for side in _BOUNDS
    }
    with failing_together(mesh.comm):
        if figure is not None:
            left, right = _panels(figure, raster, outline)
            names = {PlateProblem: "Deflection", ControlProblem: "State"}
            left.set_title(next((names[kind] for kind in names if isinstance(problem, kind)), "Solution"))
            _draw_field(figure, left, right, raster, image)
            _draw_contact(figure, right, image, touching, space.dofmap.index_map.size_global)
            if not problem.report.converged:
                figure.suptitle("Not converged")
            _write(figure, target)
    return figure


def plot_convergence(
    reports: Report | Mapping[str, Report],
    path: str | os.PathLike[str],
    *,
    minimum: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> "Figure | None":
    """Draw the relative energy error (F(uⁿ) − F*)/|F*| against the iteration n.

    Rank 0 draws and nothing is communicated, so it does not matter whether the other ranks call this.

    Args:
        reports: One report, or a mapping from labels to reports.
        path: The picture's file, such as a PNG, PDF or SVG. Missing folders are made.
        minimum: F*. By default it is each report's last energy, which flatters one that stopped early.
        comm: The ranks that made the reports.

    Returns:
        The matplotlib figure on rank 0, and ``None`` on the others.
    """
    labelled = {"": reports} if isinstance(reports, Report) else reports
    if not isinstance(labelled, Mapping) or not all(isinstance(each, Report) for each in labelled.values()):
        raise TypeError("reports must be a Report, such as problem.report, or a mapping from labels to them.")
    if not labelled:
        raise ValueError("reports is empty: give at least one.")
    if minimum is not None and not math.isfinite(minimum):
        raise ValueError(f"minimum must be finite, not {minimum}.")
    target, figure = output_path(path, _SUFFIXES), _new_figure()
    if comm.rank > 0:
        return None

    figure.set_size_inches(6.4, 4.4)
    axes = figure.subplots()
    _draw_errors(axes, labelled, minimum)
    axes.set(xlabel="Iteration", ylabel="Relative energy error")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
    _write(figure, target)
    return figure


def _new_figure() -> "Figure":
    """A figure that pyplot does not know, so that the user's backend and figures are left alone."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install matplotlib, or the extra ".[plot]".') from error
    return Figure(layout="compressed")


def _write(figure: "Figure", path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150, bbox_inches="tight")


def _panels(figure: "Figure", raster: Raster, outline: Floats) -> list["Axes"]:
    """Two panels with the outline, side by side or, for a long plate, one above the other."""
    from matplotlib.collections import LineCollection

    width, height = raster.high - raster.low
    stacked = width > 1.7 * height
    figure.set_size_inches((8, 2 + 13 * height / width) if stacked else (3 + 8 * min(width / height, 1.2), 5))
    margin = 0.02 * max(width, height)
    x_limits, y_limits = zip(raster.low - margin, raster.high + margin, strict=True)
    panels = [figure.add_subplot(*((2, 1) if stacked else (1, 2)), place) for place in (1, 2)]
    for axes in panels:
        axes.add_collection(LineCollection(list(outline), colors="black", linewidths=0.8, capstyle="round"))
        axes.set(xlim=x_limits, ylim=y_limits, aspect="equal", xlabel="x", ylabel="y")
    return panels


def _draw_field(figure: "Figure", left: "Axes", right: "Axes", raster: Raster, image: Floats) -> None:
    """The solution in colour on the left, and the plate in grey on the right, both with its contours."""
    extent = raster.low[0], raster.high[0], raster.low[1], raster.high[1]
    figure.colorbar(left.imshow(image, extent=extent, origin="lower"), ax=left)
    right.imshow(0 * image, extent=extent, origin="lower", cmap="Greys", vmin=-0.1, vmax=1)
    levels = np.unique(np.linspace(np.nanmin(image), np.nanmax(image), 12))[1:-1]
    if len(levels):
        for axes, colour in ((left, "white"), (right, "darkgrey")):
            lines = axes.contour(image, levels, extent=extent, origin="lower", colors=colour, zorder=1)
            lines.set(linewidth=0.4, linestyle="solid")


def _draw_contact(
    figure: "Figure", axes: "Axes", image: Floats, touching: dict[int, tuple[Floats, int]], vertex_count: int
) -> None:
    # Dots about as wide as a cell merge into regions, and the least size keeps a lone one visible.
    spacing = 300 * math.sqrt(np.isfinite(image).sum() / vertex_count) / max(image.shape)
    size = min(max(spacing, 2), 5)
    for side, (points, count) in touching.items():
        if count:
            name, colour = _BOUNDS[side]
            label = f"on the {name} bound: {count:,} {'vertex' if count == 1 else 'vertices'}"
            x, y = points.T
            axes.scatter(x, y, s=size**2, c=colour, linewidths=0, label=label, rasterized=True, zorder=3)
    if any(count for _, count in touching.values()):
        axes.set_title("Contact set")
        figure.legend(loc="outside lower right", ncols=2, frameon=False, markerscale=5 / size)
    else:
        axes.set_title("Contact set: empty")


def _draw_errors(axes: "Axes", reports: Mapping[str, Report], minimum: float | None) -> None:
    axes.set_yscale("log")
    arrivals = []
    for label, report in reports.items():
        least = report.energies[-1] if minimum is None else minimum
        gaps = np.array(report.energies) - least
        steps = np.flatnonzero(gaps > 0)
        errors = gaps[steps] / (abs(least) or gaps.max())
        (line,) = axes.plot(
            steps,
            errors,
            marker="o" if len(steps) <= 40 else "",
            markersize=4,
            linestyle="-" if report.converged else "--",
            label=str(label) if report.converged else f"{label} (not converged)".strip(),
        )
        if report.converged and len(steps) and steps[-1] < report.iterations:
            arrivals.append((steps[-1], errors[-1], line.get_color()))
    if not any(np.size(line.get_xdata()) for line in axes.lines):
        axes.set(ylim=(1e-16, 1), title="The energy never lay above its minimum")
    # A logarithmic axis has no place for zero, so the step that reaches F* points down off the picture.
    bottom = axes.set_ylim(bottom=axes.get_ylim()[0] / 10)[0]
    for step, error, colour in arrivals:
        axes.plot([step, step + 1], [error, bottom], ":v", color=colour, markevery=[1], clip_on=False)
