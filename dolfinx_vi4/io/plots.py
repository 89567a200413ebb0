"""Pictures of a solution and of convergence. They need matplotlib, but no display."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_vi4.adaptivity.adaptation import AdaptiveStep
from dolfinx_vi4.io.contact_forces import contacts
from dolfinx_vi4.io.markings import control_dots, singular_points, supports_and_loads
from dolfinx_vi4.io.named_results import Result, named_results
from dolfinx_vi4.io.panels import FieldView, Panels, SetView
from dolfinx_vi4.io.raster import Raster
from dolfinx_vi4.io.save import output_path
from dolfinx_vi4.io.sections import Curves, Slices
from dolfinx_vi4.parallel.collective import failing_together
from dolfinx_vi4.problems.problem import AdaptiveProblem, Problem, discrete_of, is_solved, solution_of
from dolfinx_vi4.solvers.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {"von_mises": "Von Mises stress", "f": "Result"}  # by the name of a Function


def plot_solution(
    problem: Problem, path: str | os.PathLike[str], result: str | fem.Function | None = None
) -> "Figure | None":
    """Draw a result beside the contact set. Collective.

    The picture labels the peak, and marks a plate's supports, loads and singular points. It shows the contact
    force per area, per length and at points, and where a tensionless foundation bears. It shows the mesh if
    ``adapt`` made it, and adds the control of a control problem.
    On intervals it has curves, and in a solid three slices through the contact set.

    Args:
        problem: A problem that has been solved. If it has not, ``result`` must be a Function, such as the
            shape of a mode, and is drawn alone.
        path: The picture's file, such as a PNG, PDF or SVG. Missing folders are made.
        result: The name of a field that ``save`` writes, such as ``"moment_xx"``; or a scalar Function on
            ``problem.mesh``, such as ``plate.von_mises(thickness)``. ``None`` is the solution.

    Returns:
        The matplotlib figure on rank 0, and ``None`` on the others.
    """
    is_alone = isinstance(result, fem.Function) and not is_solved(problem) and result is not problem.u
    results = {} if is_alone else named_results(solution_of(problem, "plot_solution()"))
    mesh, target = problem.mesh, _picture_path(path)
    with failing_together(mesh.comm):
        chosen = _chosen(problem, results, result)
        figure = _new_figure() if mesh.comm.rank == 0 else None

    if mesh.topology.dim != 2:
        shown = [chosen, results["control"]] if "control" in results and chosen is results["u"] else [chosen]
        solution = None if is_alone else solution_of(problem, "plot_solution()")
        picture = (Curves if mesh.topology.dim == 1 else Slices)(mesh, shown, solution)
        with failing_together(mesh.comm):
            if figure is not None:
                picture.draw(figure)
                _finish(figure, target, is_alone or problem.report.converged)
        return figure

    raster = Raster(mesh)
    outline, markings = raster.outline(), supports_and_loads(discrete_of(problem), problem.u, raster)
    if not is_alone:
        markings += singular_points(solution_of(problem, "plot_solution()"))
    views = _views(problem, raster, results, chosen)
    with failing_together(mesh.comm):
        if figure is not None:
            panels = Panels(figure, raster, outline, len(views))
            force = "multiplier" if "control" in results else "force"
            for axes, view in zip(panels.axes, views, strict=True):
                panels.draw_markings(axes, markings, scale=0.6 if isinstance(view, FieldView) else 1)
                if isinstance(view, FieldView):
                    panels.draw_field(axes, view)
                else:
                    panels.draw_sets(axes, view, mesh.topology.index_map(0).size_global, force)
            panels.draw_legend()
            _finish(figure, target, is_alone or problem.report.converged)
    return figure


def _finish(figure: "Figure", path: Path, is_converged: bool) -> None:
    if not is_converged:
        figure.suptitle("Not converged")
    _write_figure(figure, path)


def _views(
    problem: Problem, raster: Raster, results: dict[str, Result], chosen: Result
) -> list[FieldView | SetView]:
    """What each panel shows. Collective."""
    edges = raster.edges() if isinstance(problem, AdaptiveProblem) and problem.history else None

    def field_view(result: Result) -> FieldView:
        values, degree = result.on_lattice(raster.degree), result.function().ufl_element().degree
        is_centred = result is not results.get("u")
        return FieldView(result.title, raster.painted(values), raster.peak(values), is_centred, degree > 0)

    def titled(name: str, is_empty: bool) -> str:
        return name + (": empty" if is_empty else "") + ("" if edges is None else ", on the adapted mesh")

    views: list[FieldView | SetView] = [field := field_view(chosen)]
    if not results:
        return views
    solution, bearing = solution_of(problem, "plot_solution()"), None
    if "foundation_pressure" in results and results["foundation_pressure"].least == 0:
        bearing = raster.image(results["foundation_pressure"].function())
    if solution.problem.bounds.exist or bearing is not None:
        found = contacts(solution, raster)
        is_empty = not found and (bearing is None or not (bearing > 0).any())
        title = titled("Active set of the state" if "control" in results else "Contact set", is_empty)
        views.append(SetView(title, field, edges, found, bearing=bearing))
    elif edges is not None:
        views.append(SetView("Adapted mesh", field, edges))
    if "control" in results and chosen is results["u"]:
        views.append(control := field_view(results["control"]))
        if "control_set" in results:
            sides = results["control_set"].function()
            dots, shades = control_dots(sides, raster), None if edges is None else raster.image(sides)
            title = titled(results["control_set"].title, not dots)
            views.append(SetView(title, control, edges, dots=dots, sides=shades))
    return views


def _chosen(problem: Problem, results: dict[str, Result], result: object) -> Result:
    if result is None:
        return results["u"]
    if isinstance(result, str):
        if result not in results:
            raise ValueError(
                f"result must be one of {', '.join(results)}, or a scalar Function, not {result!r}."
            )
        return results[result]
    if not isinstance(result, fem.Function):
        raise TypeError(
            f'result must be a name such as "u", or a scalar Function, not {type(result).__name__}. '
            "Interpolate a UFL expression into a Function first."
        )
    if result.ufl_shape:
        raise ValueError(
            f"result must be scalar, but has shape {result.ufl_shape}. Name or pass a component."
        )
    if result.function_space.mesh.ufl_domain() != problem.mesh.ufl_domain():
        raise ValueError("result is a Function on another mesh. After adapt, take it from the new problem.")
    if result is problem.u:
        return results["u"]
    words = _TITLES.get(result.name, _literal(result.name).replace("_", " "))
    return Result(words.capitalize() if "_" in result.name and words.islower() else words, lambda: result)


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
    target, figure = _picture_path(path), _new_figure()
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
    _write_figure(figure, target)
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
        unknowns, errors = unknowns[shown], errors[shown]
        words = [_literal(label)] if str(label) else []
        later = slice((len(errors) - 1) // 2, None)  # the first meshes resolve too little to show the rate
        if len(np.unique(unknowns[later])) > 2:
            rate = np.polyfit(np.log(unknowns[later]), np.log(errors[later]), 1)[0]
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
            label=_literal(label if report.converged else f"{label} (not converged)".strip()),
        )
        if report.converged and len(steps) and steps[-1] < report.iterations:
            arrivals.append((steps[-1], errors[-1], line.get_color()))
    if not any(np.size(line.get_xdata()) for line in axes.lines):
        axes.set(ylim=(1e-16, 1), title="The energy never lay above its minimum")
    # A logarithmic axis has no place for zero, so the step that reaches F* points down off the picture.
    bottom = axes.set_ylim(bottom=axes.get_ylim()[0] / 10)[0]
    for step, error, colour in arrivals:
        axes.plot([step, step + 1], [error, bottom], ":v", color=colour, markevery=[1], clip_on=False)


def _picture_path(path: str | os.PathLike[str]) -> Path:
    return output_path(path, [".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"])


def _new_figure() -> "Figure":
    """A figure that pyplot does not know, so that the user's backend and figures are left alone."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install matplotlib, or the extra ".[plot]".') from error
    return Figure(layout="compressed")


def _literal(text: object) -> str:
    """A user's words, so that matplotlib takes nothing between two dollar signs for a formula."""
    return str(text).replace("$", r"\$")


def _write_figure(figure: "Figure", path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150, bbox_inches="tight")
