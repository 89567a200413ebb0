"""The panels of a picture of a solution. Only rank 0 draws them."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.io.contact_forces import ContactForces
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
# The widest line and the largest dot of a force, in points.
_WIDEST, _LARGEST = 5.0, 11.0


class FieldView(NamedTuple):
    """A result in colour.

    Attributes:
        is_centred: Whether white stands for zero, if the result has both signs.
        has_contours: Not if it is constant on each cell.
        peak: Its value of the greatest magnitude, and where that is.
    """

    title: str
    image: Floats
    peak: tuple[float, Floats]
    is_centred: bool
    has_contours: bool


class SetView(NamedTuple):
    """Active sets, over the mesh's ``edges`` if they are given, or else over the contours of ``field``.

    Attributes:
        sides: An image of the P1 Function of ``dots``, which shades where a graded mesh has few of them.
        bearing: An image that is positive where a foundation bears.
    """

    title: str
    field: FieldView
    edges: Floats | None
    contacts: Sequence[ContactForces] = ()
    dots: Sequence[Dots] = ()
    sides: Floats | None = None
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
            # The digits of a tiny plate's coordinates would run into each other.
            axes.ticklabel_format(scilimits=(-2, 4), useMathText=True)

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
        if high - low > 1e-7 * max(abs(low), abs(high)):
            self._label_peak(axes, *view.peak)
        axes.set_title(view.title)

    def draw_sets(self, axes: "Axes", view: SetView, vertex_count: int, force: str) -> None:
        """``force`` is the word for what the contacts bear."""
        from matplotlib.patches import Patch

        on_plate = np.isfinite(view.field.image)
        colours = np.zeros((*on_plate.shape, 4))
        colours[on_plate] = _tint("black", 0.05)
        if view.bearing is not None and (bears := view.bearing > 0).any():
            colours[bears] = _tint(_FOUNDATION, 1)
            label = f"on the foundation: {bears.sum() / on_plate.sum():.0%} of the area"
            self._legend[label] = Patch(color=_FOUNDATION)
        if view.sides is not None:
            for side, (_, colour) in BOUNDS.items():
                colours[side * view.sides > 0.5] = _tint(colour, 0.3)
        self._shade_contacts(colours, view.contacts, force)
        axes.imshow(colours, extent=self._extent, origin="lower", aspect=axes.get_aspect())
        if view.edges is None:
            self._draw_contours(axes, view.field, "darkgrey")
            # Dots about as wide as a cell merge into regions, and the least size keeps a lone one visible.
            spacing = 300 * math.sqrt(on_plate.sum() / vertex_count) / max(on_plate.shape)
            size = min(max(spacing, 2), 3)
        else:
            is_large = len(view.edges) > 5000
            _draw_lines(axes, view.edges, colors="#444444", linewidths=0.25, zorder=1, rasterized=is_large)
            size = 0.7
        for label, colour, points in view.dots:
            x, y = points.T
            axes.scatter(x, y, s=size**2, c=colour, linewidths=0, label=label, rasterized=True, zorder=4)
            self._legend[label] = _key(color=colour, marker="o", markersize=5, linestyle="")
        self._draw_concentrated(axes, view.contacts, force)
        axes.set_title(view.title)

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

    def _label_peak(self, axes: "Axes", value: float, point: Floats) -> None:
        """The words lie towards the middle of the panel, so that they stay on it."""
        inwards = np.where(point > np.reshape(self._extent, (2, 2)).mean(axis=1), -1, 1)
        axes.annotate(
            f"peak {_rounded(value)}",
            tuple(point),
            tuple(16 * inwards),
            textcoords="offset points",
            ha="left" if inwards[0] > 0 else "right",
            va="center",
            fontsize="small",
            bbox={"boxstyle": "round,pad=0.25", "facecolor": "white", "edgecolor": "none", "alpha": 0.85},
            arrowprops={"arrowstyle": "-|>", "facecolor": "white", "linewidth": 0.7, "shrinkB": 0},
            annotation_clip=False,
            zorder=6,
        )

    def _shade_contacts(self, colours: Floats, contacts: Sequence[ContactForces], force: str) -> None:
        """The depth of the colour grows with the force per area."""
        from matplotlib.patches import Patch

        greatest = [np.nan_to_num(contact.pressure).max() for contact in contacts]
        for contact in contacts:
            touches = np.isfinite(contact.pressure)
            shares = contact.pressure[touches, None] / (max(greatest) or 1)
            colours[touches] = _tint(contact.colour, 0.15 + 0.3 * shares)
            area = f"area {contact.area:.3g}, " if contact.area else ""
            self._legend[f"{contact.name}: {area}total {force} {contact.total:.4g}"] = Patch(
                color=contact.colour
            )
        if any(greatest):
            darkest = _tint(contacts[greatest.index(max(greatest))].colour, 0.45)
            self._legend[f"darkest shade: {force} {_rounded(max(greatest))} per area"] = Patch(
                color=tuple(darkest)
            )

    def _draw_concentrated(self, axes: "Axes", contacts: Sequence[ContactForces], force: str) -> None:
        """A line's width grows with its force per length, and a dot's area with its force."""
        widest = max((contact.per_length.max(initial=0.0) for contact in contacts), default=0.0)
        largest = max((contact.forces.max(initial=0.0) for contact in contacts), default=0.0)
        for contact in contacts:
            style: dict[str, Any] = {"label": contact.name, "color": contact.colour, "zorder": 4}
            if len(contact.segments):
                widths = np.maximum(_WIDEST * contact.per_length / (widest or 1), 0.4)
                _draw_lines(axes, contact.segments, linewidths=widths, capstyle="round", **style)
            if len(contact.points):
                areas = np.maximum(_LARGEST**2 * contact.forces / largest, 4)
                x, y = contact.points.T
                axes.scatter(x, y, s=areas, linewidths=0, clip_on=False, **style)
        if widest:
            self._legend[f"widest line: {force} {_rounded(widest)} per length"] = _key(
                color="grey", linewidth=_WIDEST
            )
        if largest:
            key = _key(color="grey", marker="o", markersize=_LARGEST, linestyle="")
            self._legend[f"largest dot: {force} {_rounded(largest)}, at a point"] = key

    def _draw_contours(self, axes: "Axes", view: FieldView, colour: str) -> None:
        low, high, _ = _colour_range(view.image)
        # A field that is constant but for rounding has no contours worth drawing.
        if view.has_contours and high - low > 1e-7 * max(abs(low), abs(high)):
            levels = np.linspace(low, high, 12)[1:-1]
            lines = axes.contour(
                view.image, levels, extent=self._extent, origin="lower", colors=colour, zorder=1
            )
            lines.set(linewidth=0.4, linestyle="solid")


def _rounded(value: float) -> str:
    """To three digits, with no exponent below a million."""
    return f"{float(f'{value:.3g}'):g}".replace("-", "−")


def _key(**style: Any) -> Any:
    from matplotlib.lines import Line2D

    return Line2D([], [], **style)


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
