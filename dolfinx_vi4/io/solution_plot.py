"""A picture of a solution. It needs matplotlib, but no display."""

import os
from typing import TYPE_CHECKING

from dolfinx import fem

from dolfinx_vi4.io.figures import literal, new_figure, picture_path, write_figure
from dolfinx_vi4.io.markings import Dots, contact_dots, control_dots, supports_and_loads
from dolfinx_vi4.io.named_results import Result, named_results
from dolfinx_vi4.io.panels import FieldView, Panels, SetView
from dolfinx_vi4.io.raster import Raster
from dolfinx_vi4.io.sampling import solved_mesh
from dolfinx_vi4.parallel.collective import failing_together
from dolfinx_vi4.problems.adaptivity import AdaptiveProblem
from dolfinx_vi4.problems.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {"von_mises": "Von Mises stress", "f": "Result"}  # by the name of a Function


def plot_solution(
    problem: Problem, path: str | os.PathLike[str], result: str | fem.Function | None = None
) -> "Figure | None":
    """Draw a result beside the contact set. Collective.

    The picture marks a plate's supports and loads, the size of the contact forces, and where a tensionless
    foundation bears. It shows the mesh if ``adapt`` made it, and adds the control of a control problem.

    Args:
        problem: A problem that has been solved.
        path: The picture's file, such as a PNG, PDF or SVG. Missing folders are made.
        result: The name of a field that ``save`` writes, such as ``"moment_xx"``; or a scalar Function on
            ``problem.mesh``, such as ``plate.von_mises(thickness)``. ``None`` is the solution.

    Returns:
        The matplotlib figure on rank 0, and ``None`` on the others.
    """
    mesh, target = solved_mesh(problem, "plot_solution()"), picture_path(path)
    results = named_results(problem)
    with failing_together(mesh.comm):
        chosen = _chosen(problem, results, result)
        figure = new_figure() if mesh.comm.rank == 0 else None

    raster = Raster(mesh)
    outline, markings = raster.outline(), supports_and_loads(problem, raster)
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
            if not problem.report.converged:
                figure.suptitle("Not converged")
            write_figure(figure, target)
    return figure


def _views(
    problem: Problem, raster: Raster, results: dict[str, Result], chosen: Result
) -> list[FieldView | SetView]:
    """What each panel shows. Collective."""
    edges = raster.edges() if isinstance(problem, AdaptiveProblem) and problem.history else None

    def field_view(result: Result) -> FieldView:
        image, degree = (
            raster.painted(result.on_lattice(raster.degree)),
            result.function().ufl_element().degree,
        )
        return FieldView(result.title, image, is_centred=result is not results["u"], has_contours=degree > 0)

    def set_view(title: str, field: FieldView, sides: fem.Function, dots: list[Dots]) -> SetView:
        return SetView(title, field, dots, edges, None if edges is None else raster.image(sides))

    field = field_view(chosen)
    dots = contact_dots(problem, raster)
    contact = set_view(
        "Active set of the state" if "control" in results else "Contact set", field, problem.contact_set, dots
    )
    if "foundation_pressure" in results and results["foundation_pressure"].least == 0:
        contact = contact._replace(bearing=raster.image(results["foundation_pressure"].function()))
    views: list[FieldView | SetView] = [field, contact]
    if "control" in results and chosen is results["u"]:
        views.append(control := field_view(results["control"]))
        if "control_set" in results:
            title, sides = results["control_set"].title, results["control_set"].function()
            views.append(set_view(title, control, sides, control_dots(sides, raster)))
    return views


def _chosen(problem: Problem, results: dict[str, Result], result: object) -> Result:
    if result is None:
        return results["u"]
    if isinstance(result, str):
        if result not in results:
            raise ValueError(
                f"result must be one of {', '.join(results)}, or a scalar Function such as "
                f"plate.von_mises(thickness), not {result!r}."
            )
        return results[result]
    if not isinstance(result, fem.Function):
        raise TypeError(
            f'result must be a name such as "moment_xx", or a scalar Function, not {type(result).__name__}. '
            "Interpolate a UFL expression into a Function first."
        )
    if result.ufl_shape:
        raise ValueError(
            f'result must be scalar, but has shape {result.ufl_shape}. Name a component, such as "moment_xx".'
        )
    if result.function_space.mesh.ufl_domain() != problem.mesh.ufl_domain():
        raise ValueError("result is a Function on another mesh. After adapt, take it from the new problem.")
    if result is problem.u:
        return results["u"]
    words = _TITLES.get(result.name, literal(result.name).replace("_", " "))
    return Result(words.capitalize() if "_" in result.name and words.islower() else words, lambda: result)
