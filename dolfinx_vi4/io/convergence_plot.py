"""A picture of the convergence of a solver or of ``adapt``. It needs matplotlib, but no display."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.io.figures import literal, new_figure, picture_path, write_figure
from dolfinx_vi4.problems.adaptivity import AdaptiveStep
from dolfinx_vi4.solvers.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_convergence(
    reports: Report | Sequence[AdaptiveStep] | Mapping[str, Report] | Mapping[str, Sequence[AdaptiveStep]],
    path: str | os.PathLike[str],
    *,
    minimum: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> "Figure | None":
    """Draw a solver's error against its iterations, or the error of ``adapt`` against the unknowns.

    A solver's error is (F(uⁿ) − F*)/|F*|, in the energy F. Rank 0 draws and nothing is communicated, so it
    does not matter whether the other ranks call this.

    Args:
        reports: A ``report``, the ``history`` of an adapted problem, or a mapping from labels to either kind.
        path: The picture's file, such as a PNG, PDF or SVG. Missing folders are made.
        minimum: F*. By default it is each report's last energy, so one that stopped early looks too good.
        comm: The ranks that made the reports.

    Returns:
        The matplotlib figure on rank 0, and ``None`` on the others.
    """
    labelled: Mapping[str, Any] = reports if isinstance(reports, Mapping) else {"": reports}
    are_histories = _are_histories(labelled)
    if minimum is not None and are_histories:
        raise ValueError("minimum is an energy, for the reports of a solver. Leave it out for a history.")
    if minimum is not None and not math.isfinite(minimum):
        raise ValueError(f"minimum must be finite, not {minimum}.")
    target, figure = picture_path(path), new_figure()
    if comm.rank > 0:
        return None

    figure.set_size_inches(6.4, 4.4)
    axes = figure.subplots()
    if are_histories:
        _draw_histories(axes, labelled)
    else:
        _draw_iterations(axes, labelled, minimum)
    axes.grid(alpha=0.3)
    # Left to itself, a legend skips labels that start with an underscore. Unlabelled lines get _child<n>.
    if lines := [line for line in axes.lines if not str(line.get_label()).startswith("_child")]:
        axes.legend(handles=lines)
    write_figure(figure, target)
    return figure


def _are_histories(labelled: Mapping[str, Any]) -> bool:
    if not labelled:
        raise ValueError("reports is empty: give at least one.")
    entries = labelled.values()
    if all(isinstance(each, Report) for each in entries):
        return False
    if not all(
        isinstance(each, tuple | list) and all(isinstance(step, AdaptiveStep) for step in each)
        for each in entries
    ):
        raise TypeError(
            "reports must be a Report, such as problem.report, an adapted problem's history, or a mapping "
            "from labels to one of these two kinds."
        )
    if not all(entries):
        raise ValueError("The history is empty. Take it from the new problem that adapt() returns.")
    return True


def _draw_histories(axes: "Axes", histories: Mapping[str, Sequence[AdaptiveStep]]) -> None:
    axes.set(xscale="log", yscale="log", xlabel="Unknowns $N$", ylabel="Estimated relative error")
    for label, history in histories.items():
        unknowns, errors = np.array([(step.unknowns, step.estimate) for step in history]).T
        shown = (unknowns > 0) & (errors > 0)
        unknowns, errors, words = unknowns[shown], errors[shown], [literal(label)] if str(label) else []
        # The first meshes resolve too little to show the rate.
        if len(np.unique(unknowns[(half := (len(errors) - 1) // 2) :])) > 2:
            rate = np.polyfit(np.log(unknowns[half:]), np.log(errors[half:]), 1)[0]
            words.append(f"falls as $N^{{{rate:.1f}}}$")
        axes.plot(unknowns, errors, marker="o", markersize=4, label=": ".join(words))
    if not any(np.size(line.get_xdata()) for line in axes.lines):
        axes.set(xlim=(1, 10), ylim=(1e-16, 1), title="The first mesh had no error")


def _draw_iterations(axes: "Axes", reports: Mapping[str, Report], minimum: float | None) -> None:
    axes.set(yscale="log", xlabel="Iteration", ylabel="Relative energy error")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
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
            label=literal(label if report.converged else f"{label} (not converged)".strip()),
        )
        if report.converged and len(steps) and steps[-1] < report.iterations:
            arrivals.append((steps[-1], errors[-1], line.get_color()))
    if not any(np.size(line.get_xdata()) for line in axes.lines):
        axes.set(ylim=(1e-16, 1), title="The energy never lay above its minimum")
    # A logarithmic axis has no place for zero, so the step that reaches F* points down off the picture.
    bottom = axes.set_ylim(bottom=axes.get_ylim()[0] / 10)[0]
    for step, error, colour in arrivals:
        axes.plot([step, step + 1], [error, bottom], ":v", color=colour, markevery=[1], clip_on=False)
