"""Pictures off the plane: curves along a line, and three slices through a solid.

Every rank makes a picture, which gathers only what is drawn. Rank 0 alone then calls its ``draw``.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.discrete.discrete_control import ControlSolution
from dolfinx_vi4.discrete.discrete_problem import Solution
from dolfinx_vi4.io.markings import BOUNDS
from dolfinx_vi4.io.named_results import Result
from dolfinx_vi4.mesh.cells import lattice, owned_cells, positions
from dolfinx_vi4.mesh.location import Locator
from dolfinx_vi4.parallel.collective import bounding_box
from dolfinx_vi4.results.points import values_in_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CURVE_POINTS = 2000
_PIXELS = 200  # along the solid's longest side
# A more slender solid is drawn thicker than it is.
_MOST_SLENDER = 5
# The axes that run across and up each slice. The third is fixed.
_VIEWS = ((0, 1), (0, 2), (1, 2))


class _Contact(NamedTuple):
    """The vertices on one bound."""

    label: str
    colour: str
    points: Floats
    values: Floats
    forces: Floats


class Curves:
    """Results along an interval, one above the other. The solution has its bounds and contact forces."""

    def __init__(self, mesh: Mesh, shown: Sequence[Result], solution: Solution | None) -> None:
        cells = owned_cells(mesh)
        points = lattice(mesh, _CURVE_POINTS // mesh.topology.index_map(1).size_global + 1)
        x = _gathered(mesh, positions(mesh, points, cells)[0])
        everywhere = np.repeat(cells, len(points)), np.tile(points, (len(cells), 1))
        self._curves = []
        for result in shown:
            values = _values(result, *everywhere).reshape(-1, len(points))
            is_solution = solution is not None and result.function() is solution.u
            self._curves.append((result.title, _joined(x, _gathered(mesh, values)), is_solution))
        self._contacts, self._bounds, self._force = _contacts(solution), {}, _words(solution)[1]
        if solution is not None:
            space = solution.problem.bounds.nodes.space
            dofs = space.dofmap.list[cells]
            nodes = _gathered(mesh, space.tabulate_dof_coordinates()[dofs, 0])
            for side, heights in zip((-1, 1), solution.penetration.obstacles, strict=True):
                self._bounds[side] = _joined(nodes, _gathered(mesh, heights[dofs]))

    def draw(self, figure: "Figure") -> None:
        heights = [2.6] * len(self._curves) + [1.5] * bool(self._contacts)
        figure.set_size_inches(7.5, 0.8 + sum(heights))
        panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
        for axes, (title, curve, is_solution) in zip(panels, self._curves, strict=False):
            axes.plot(*curve, color="black", linewidth=1.5, zorder=3)
            axes.set_title(title)
            if is_solution:
                self._draw_bounds(axes)
        for contact in self._contacts:
            x = contact.points[:, 0]
            panels[-1].vlines(x, 0, contact.forces, color=contact.colour, label=contact.label)
            panels[-1].set_title(f"{self._force.capitalize()} at each vertex")
        for axes in panels:
            axes.grid(alpha=0.3)
        panels[-1].set_xlabel("x")
        _draw_legend(figure)

    def _draw_bounds(self, axes: "Axes") -> None:
        """The scale stays the solution's, so that a far bound does not flatten it."""
        low, high = axes.get_ylim()
        for side, (x, heights) in self._bounds.items():
            name, colour = BOUNDS[side]
            if ((low <= heights) & (heights <= high)).any():
                axes.plot(x, heights, "--", color=colour, linewidth=1, label=f"{name} bound")
        for contact in self._contacts:
            axes.plot(contact.points[:, 0], contact.values, "o", color=contact.colour, markersize=4, zorder=4)
        axes.set_ylim(low, high)


class Slices:
    """A row of three slices for each result, through the middle of the contact set or else of the solid.

    A last row shows the whole contact set, seen along each axis.
    """

    def __init__(self, mesh: Mesh, shown: Sequence[Result], solution: Solution | None) -> None:
        self._low, self._high = low, high = bounding_box(mesh.comm, mesh.geometry.x)
        self._drawn = np.maximum(high - low, (high - low).max() / _MOST_SLENDER)
        self._counts = np.ceil(_PIXELS * self._drawn / self._drawn.max()).astype(int)
        self._contacts, self._set = _contacts(solution), _words(solution)[0]
        self._point = mesh.comm.bcast(self._focus())
        self._images: list[tuple[str, list[Floats]]] = [(result.title, []) for result in shown]
        locator = Locator(mesh)
        for view in _VIEWS:
            pixels = self._pixels(*view)
            rows, cells, reference, _ = locator.find(pixels.reshape(-1, 3))
            for result, (_, images) in zip(shown, self._images, strict=True):
                image = np.full(pixels.shape[:2], -np.inf)
                np.maximum.at(image.ravel(), rows, _values(result, cells, reference))
                mesh.comm.Allreduce(MPI.IN_PLACE, image, MPI.MAX)
                images.append(np.where(np.isfinite(image), image, np.nan))

    def draw(self, figure: "Figure") -> None:
        widths, heights = self._drawn[np.array(_VIEWS).T]
        count = len(self._images) + bool(self._contacts)
        row_height = 0.8 + min(8.5 * heights.max() / widths.sum(), 4)
        figure.set_size_inches(11, 0.5 + count * row_height)
        grid = figure.subplots(count, len(_VIEWS), squeeze=False, width_ratios=widths)
        for row, (title, images) in zip(grid, self._images, strict=False):
            values = np.concatenate([image[np.isfinite(image)] for image in images])
            low, high = (values.min(), values.max()) if len(values) else (0, 0)
            for axes, view, image in zip(row, _VIEWS, images, strict=True):
                fixed = 3 - sum(view)
                shown = axes.imshow(image, extent=self._extent(*view), origin="lower", vmin=low, vmax=high)
                self._frame(axes, view, f"{title} at {'xyz'[fixed]} = {self._point[fixed]:.4g}")
            figure.colorbar(shown, ax=row, aspect=12)
        if self._contacts:
            for axes, view, image in zip(grid[-1], _VIEWS, self._images[0][1], strict=True):
                self._draw_contacts(axes, view, image)
        _draw_legend(figure)

    def _focus(self) -> Floats:
        """The vertex in contact that is nearest to the centre of them all."""
        points = np.vstack([np.empty((0, 3)), *(contact.points for contact in self._contacts)])
        if not len(points):
            return (self._low + self._high) / 2
        return points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]

    def _pixels(self, across: int, up: int) -> Floats:
        """Their centres (row, column, 3)."""
        x, y = (
            np.linspace(self._low[axis], self._high[axis], 2 * self._counts[axis] + 1)[1::2]
            for axis in (across, up)
        )
        pixels = np.tile(self._point, (len(y), len(x), 1))
        pixels[..., across], pixels[..., up] = np.meshgrid(x, y)
        return pixels

    def _extent(self, across: int, up: int) -> tuple[float, float, float, float]:
        return self._low[across], self._high[across], self._low[up], self._high[up]

    def _frame(self, axes: "Axes", view: tuple[int, int], title: str) -> None:
        stretch = self._drawn / (self._high - self._low)
        x_label, y_label = ("xyz"[axis] + (" (stretched)" if stretch[axis] > 1 else "") for axis in view)
        axes.set(aspect=stretch[view[1]] / stretch[view[0]], xlabel=x_label, ylabel=y_label, title=title)

    def _draw_contacts(self, axes: "Axes", view: tuple[int, int], image: Floats) -> None:
        """Over the slice's shape. A dot's area grows with the sum of the forces behind it."""
        shape = np.where(np.isfinite(image), 0.1, 0)
        axes.imshow(shape, extent=self._extent(*view), origin="lower", cmap="Greys", vmin=0, vmax=1)
        axes.plot([], [], "s", color="0.93", label="the slice above")
        for contact in self._contacts:
            pixels = ((contact.points - self._low) / (self._high - self._low) * self._counts).round()
            _, first, behind = np.unique(pixels[:, view], axis=0, return_index=True, return_inverse=True)
            forces = np.bincount(behind, np.abs(contact.forces))
            x, y = contact.points[first][:, view].T
            areas = 4 + 36 * forces / (forces.max() or 1)
            axes.scatter(
                x, y, s=areas, color=contact.colour, linewidths=0, label=contact.label, clip_on=False
            )
        self._frame(axes, view, f"{self._set}, seen along {'xyz'[3 - sum(view)]}")


def _words(solution: Solution | None) -> tuple[str, str]:
    """For the set on the bounds, and for the force there."""
    return ("Active set", "multiplier") if isinstance(solution, ControlSolution) else ("Contact set", "force")


def _values(result: Result, cells: Ints, reference: Floats) -> Floats:
    return values_in_cells(result.function(), cells, reference)[:, result.component]


def _gathered(mesh: Mesh, rows: Floats) -> Floats:
    return np.concatenate(mesh.comm.gather(rows) or [rows[:0]])


def _joined(x: Floats, values: Floats) -> Floats:
    """One curve (2, n) from samples (cell, point). It is NaN across gaps, and where values are infinite."""
    cells = np.argsort(x.min(axis=1))
    order = np.argsort(x[cells], axis=1)
    x, values = (np.take_along_axis(each[cells], order, axis=1) for each in (x, values))
    gaps = np.flatnonzero(x[1:, 0] - x[:-1, -1] > 1e-3 * (x[1:, -1] - x[1:, 0]))
    curve = np.array([x.ravel(), np.where(np.isfinite(values), values, np.nan).ravel()])
    return np.insert(curve, (gaps + 1) * x.shape[1], np.nan, axis=1)


def _contacts(solution: Solution | None) -> list[_Contact]:
    """Those that are not empty, on rank 0."""
    if solution is None:
        return []
    mesh, space = solution.problem.mesh, solution.contact_set.function_space
    owned, contacts = space.dofmap.index_map.size_local, []
    values = Field("u", solution.u, mesh).at_nodes(space)
    points = space.tabulate_dof_coordinates()[:, : mesh.topology.dim]
    table = np.column_stack([points, values, solution.contact_force.x.array])[:owned]
    for side, (name, colour) in BOUNDS.items():
        # With bounds at every node, some of the force falls on vertices beside the contact set.
        total = mesh.comm.allreduce(table[side * table[:, -1] < 0, -1].sum())
        if len(rows := _gathered(mesh, table[solution.contact_set.x.array[:owned] == side])):
            label = f"on the {name} bound, total {_words(solution)[1]} {total:.4g}"
            contacts.append(_Contact(label, colour, rows[:, :-2], rows[:, -2], rows[:, -1]))
    return contacts


def _draw_legend(figure: "Figure") -> None:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        figure.legend(
            list(entries.values()),
            list(entries),
            loc="outside lower center",
            ncols=min(len(entries), 3),
            frameon=False,
        )
