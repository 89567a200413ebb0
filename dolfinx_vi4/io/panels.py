"""The panels of a picture of a solution. Only rank 0 draws them."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.io.markings import BOUNDS, Dots, Marking
from dolfinx_vi4.io.raster import Raster

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A more slender plate is drawn wider than it is, or nothing could be seen on it.
_MOST_SLENDER = 10
_FOUNDATION = "#e3c99a"
# Colours leave out this percentage of the plate at each end, if a singular peak would take most of them.
_PEAK_PERCENT, _PEAK_SHARE = 0.2, 0.4


class FieldView(NamedTuple):
    """A result in colour.

    Attributes:
        is_centred: Whether white stands for zero, if the result has both signs.
        has_contours: Not if it is constant on each cell.
    """

    title: str
    image: Floats
    is_centred: bool
    has_contours: bool


class SetView(NamedTuple):
    """Active sets, over the mesh's ``edges`` if they are given, or else over the contours of ``field``.

    Attributes:
        sides: An image of the set's P1 Function, which shades the regions where a graded mesh has few dots.
        bearing: An image that is positive where a foundation bears.
    """

    title: str
    field: FieldView
    dots: Sequence[Dots]
    edges: Floats | None
    sides: Floats | None
    bearing: Floats | None = None


class Panels:
    """Axes that each show the plate: side by side or, for a long plate, one above the other."""

    def __init__(self, figure: "Figure", raster: Raster, outline: Floats, count: int) -> None:
        self._figure, self._legend = figure, dict[str, Any]()
        self._extent = raster.low[0], raster.high[0], raster.low[1], raster.high[1]
        sides = raster.high - raster.low
        width, height = drawn = np.maximum(sides, sides.max() / _MOST_SLENDER)
        stretch = drawn / sides
        x_label = "x (stretched)" if stretch[0] > 1 else "x"
        y_label = "y (stretched)" if stretch[1] > 1 else "y"
        if width > 1.7 * height:
            rows, columns, inches = count, 1, (8.0, 0.6 + count * (0.7 + 6.5 * height / width))
        else:
            rows, columns = (2, 2) if count == 4 else (1, count)
            inches = columns * (1.5 + 4 * max(min(width / height, 1.2), 0.3)), 0.6 + 4.6 * rows
        figure.set_size_inches(inches)
        self._bar_aspect = max(20 * min(1.5 * height / width, 1), 6)
        margin = 0.025 * drawn.max() / stretch
        x_limits, y_limits = zip(raster.low - margin, raster.high + margin, strict=True)
        self.axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
        for axes in self.axes:
            _draw_lines(axes, outline, colors="black", linewidths=0.8, capstyle="round", zorder=2)
            axes.set(
                xlim=x_limits, ylim=y_limits, aspect=stretch[1] / stretch[0], xlabel=x_label, ylabel=y_label
            )
            axes.spines[:].set_color("darkgrey")

    def draw_field(self, axes: "Axes", view: FieldView) -> None:
        low, high, extend = _colour_range(view.image)
        colours: dict[str, Any] = {"vmin": low, "vmax": high}
        if is_signed := view.is_centred and min(-low, high) > 0.05 * (high - low):
            colours = {"cmap": "RdBu_r", "vmin": min(low, -high), "vmax": max(high, -low)}
        shown = axes.imshow(
            view.image, extent=self._extent, origin="lower", aspect=axes.get_aspect(), **colours
        )
        bar = self._figure.colorbar(shown, ax=axes, extend=extend, aspect=self._bar_aspect)
        bar.ax.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True)
        if is_signed and extend == "neither":
            bar.ax.set_ylim(low, high)
        self._draw_contours(axes, view, "dimgrey" if is_signed else "white")
        axes.set_title(view.title)

    def draw_sets(self, axes: "Axes", view: SetView, vertex_count: int, force: str) -> None:
        """``force`` is the word for what the dots' areas show."""
        from matplotlib.patches import Patch

        on_plate = np.isfinite(view.field.image)
        colours = np.zeros((*on_plate.shape, 4), np.float32)
        colours[on_plate] = _tint("black", 0.05)
        is_empty = not view.dots
        if view.bearing is not None and (bears := view.bearing > 0).any():
            colours[bears], is_empty = _tint(_FOUNDATION, 1), False
            label = f"on the foundation: {bears.sum() / on_plate.sum():.0%} of the area"
            self._legend[label] = Patch(color=_FOUNDATION)
        if view.sides is not None:
            for side, (_, colour) in BOUNDS.items():
                colours[side * view.sides > 0.5] = _tint(colour, 0.3)
        axes.imshow(colours, extent=self._extent, origin="lower", aspect=axes.get_aspect())
        if view.edges is None:
            self._draw_contours(axes, view.field, "darkgrey")
            # Dots about as wide as a cell merge into regions, and the least size keeps a lone one visible.
            spacing = 300 * math.sqrt(on_plate.sum() / vertex_count) / max(on_plate.shape)
            sizes = min(max(spacing, 2), 3), min(max(1.7 * spacing, 5), 11)
        else:
            is_large = len(view.edges) > 5000
            _draw_lines(axes, view.edges, colors="#444444", linewidths=0.25, zorder=1, rasterized=is_large)
            sizes = 0.7, 4.5
        self._draw_dots(axes, view.dots, *sizes, force)
        title = f"{view.title}: empty" if is_empty else view.title
        axes.set_title(title if view.edges is None else f"{title}, on the adapted mesh")

    def draw_markings(self, axes: "Axes", markings: Sequence[Marking], scale: float = 1) -> None:
        for points, style in markings:
            sizes = {key: scale * style[key] for key in ("linewidth", "markersize") if key in style}
            zorder = 5 if "marker" in style else 3
            (line,) = axes.plot(*points.T, **(style | sizes), zorder=zorder, clip_on=False)
            self._legend[style["label"]] = line

    def draw_legend(self) -> None:
        if self._legend:
            inches = 0.5 + 0.055 * max(map(len, self._legend))
            columns = min(max(int(self._figure.get_figwidth() / inches), 1), len(self._legend))
            self._figure.legend(
                list(self._legend.values()),
                list(self._legend),
                loc="outside lower center",
                ncols=columns,
                frameon=False,
                handlelength=3,
            )

    def _draw_dots(self, axes: "Axes", sets: Sequence[Dots], least: float, most: float, force: str) -> None:
        """A dot's area and the depth of its colour grow with its force. Its diameter is in points."""
        from matplotlib.lines import Line2D

        largest = max((np.abs(dots.forces).max() for dots in sets if dots.forces is not None), default=0.0)
        for label, colour, points, forces, total in sets:
            areas, depths = np.full(len(points), least**2), np.ones(len(points))
            if forces is not None and largest > 0:
                order = np.argsort(np.abs(forces))
                points, shares = points[order], np.abs(forces[order]) / largest
                areas, depths = least**2 + (most**2 - least**2) * shares, 0.45 + 0.55 * np.sqrt(shares)
            colours = _tint(colour, depths[:, None])
            x, y = points.T
            axes.scatter(x, y, s=areas, c=colours, linewidths=0, label=label, rasterized=True, zorder=4)
            words = label if forces is None else f"{label}, total {force} {total:.4g}"
            self._legend[words] = Line2D([], [], color=colour, marker="o", markersize=5, linestyle="")
        if largest > 0:
            key = Line2D([], [], color="grey", marker="o", markersize=most, fillstyle="none", linestyle="")
            self._legend[f"largest dot: {force} {largest:.3g}"] = key

    def _draw_contours(self, axes: "Axes", view: FieldView, colour: str) -> None:
        low, high, _ = _colour_range(view.image)
        # A field that is constant but for rounding has no contours worth drawing.
        if view.has_contours and high - low > 1e-7 * max(abs(low), abs(high)):
            levels = np.linspace(low, high, 12)[1:-1]
            lines = axes.contour(
                view.image, levels, extent=self._extent, origin="lower", colors=colour, zorder=1
            )
            lines.set(linewidth=0.4, linestyle="solid")


def _tint(colour: str, depth: float | Floats) -> Floats:
    """Opaque RGBA, from white at depth 0 to the colour at 1."""
    from matplotlib.colors import to_rgba

    return 1 - depth * (1 - np.array(to_rgba(colour)))


def _draw_lines(axes: "Axes", lines: Floats, **style: Any) -> None:
    from matplotlib.collections import LineCollection

    axes.add_collection(LineCollection(list(lines), **style))


def _colour_range(image: Floats) -> tuple[float, float, str]:
    """The ends of the colour bar, and those beyond which there are values, in matplotlib's words."""
    values = image[np.isfinite(image)]
    if not values.size:
        return 0.0, 0.0, "neither"
    least, low, high, most = np.percentile(values, [0, _PEAK_PERCENT, 100 - _PEAK_PERCENT, 100])
    peak = _PEAK_SHARE * (most - least) if high > low else np.inf
    cuts_low, cuts_high = low - least > peak, most - high > peak
    extend = "both" if cuts_low and cuts_high else "min" if cuts_low else "max" if cuts_high else "neither"
    return float(low if cuts_low else least), float(high if cuts_high else most), extend
