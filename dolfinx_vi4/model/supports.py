"""The supports of a plate, as users describe them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from numpy.typing import ArrayLike

from dolfinx_vi4.data.markers import Where
from dolfinx_vi4.data.sources import Datum

type InPlane = Literal["fixed", "free"] | None


@dataclass(frozen=True, eq=False)
class SimplySupported:
    """Edges with a given deflection, free to rotate. The plate stays in one piece across an inner line.

    Args:
        where: A ``Circle`` or a polyline that edges of the mesh follow, a marker function of x, or facet
            indices such as ``tags.find(3)``. ``None`` is the whole boundary.
        value: The deflection. It is evaluated on these edges alone.
        interior: Whether a marker also takes the inner edges whose ends it marks. With ``None``, a marker
            of lines does and a marker of a region does not, and a warning names what that leaves out.
        in_plane: With ``large_deflection``, whether the edges are ``"fixed"`` or ``"free"`` in the plate's
            plane. ``None`` is fixed for ``Clamped``, a line of symmetry for ``Guided``, and free for
            ``Resting`` and ``ElasticSupport``. A simple support must say which.
    """

    where: Where = None
    value: Datum = 0
    interior: bool | None = None
    in_plane: InPlane = None

    _usual_in_plane = None


@dataclass(frozen=True, eq=False)
class Clamped:
    """Edges with a given deflection and slope.

    Args:
        where, value, interior, in_plane: As for ``SimplySupported``.
        slope: The derivative along the outward normal; a UFL expression may use the ``FacetNormal``.
            It must be zero on a line inside the plate, which has no outward side.
    """

    where: Where = None
    value: Datum = 0
    slope: Datum = 0
    interior: bool | None = None
    in_plane: InPlane = None

    _usual_in_plane = "fixed"


@dataclass(frozen=True, eq=False)
class Guided:
    """Edges with a given slope and a free deflection, such as a line of symmetry.

    Args:
        where, slope, interior, in_plane: As for ``Clamped``.
    """

    where: Where = None
    slope: Datum = 0
    interior: bool | None = None
    in_plane: InPlane = None

    _usual_in_plane = "symmetric"


@dataclass(frozen=True, eq=False)
class Resting:
    """Edges that lie on a support and may lift off it: u ≥ value, at the points that ``enforce`` names.

    Args:
        where, interior, in_plane: As for ``SimplySupported``.
        value: The height of the support.
    """

    where: Where = None
    value: Datum = 0
    interior: bool | None = None
    in_plane: InPlane = None

    _usual_in_plane = "free"


@dataclass(frozen=True, eq=False)
class ElasticSupport:
    """Edges on springs, with the energy ½∫ stiffness·u² + rotational·(∂ₙu)² along them.

    With ``rotational`` alone, the deflection of the edges stays as earlier supports give it.

    Args:
        where, interior, in_plane: As for ``SimplySupported``.
        stiffness: Force per length, for a unit deflection.
        rotational: Moment per length, for a unit slope.
    """

    where: Where = None
    stiffness: Datum = 0
    rotational: Datum = 0
    interior: bool | None = None
    in_plane: InPlane = None

    _usual_in_plane = "free"


@dataclass(frozen=True, eq=False)
class PointSupport:
    """Columns or pins, anywhere on the plate.

    Args:
        points: One ``(x, y)`` or a list of them, the same on every rank.
        value: The deflection there, or the height at which a spring exerts no force.
        stiffness: The force of each spring for a unit deflection. ``None`` makes the supports rigid.
        only: ``"up"`` if their force is never negative, as of pins under the plate, and ``"down"`` if it is
            never positive, as of anchor bolts. The plate is free to leave ``value`` the other way.

    ``value`` and ``stiffness`` may also be lists, with an entry for each point.
    """

    points: ArrayLike
    value: Datum | Sequence[Datum] = 0
    stiffness: Datum | Sequence[Datum] | None = None
    only: Literal["up", "down"] | None = None


type EdgeSupport = Clamped | SimplySupported | Guided | Resting | ElasticSupport
type Support = Clamped | SimplySupported | Guided | Resting | ElasticSupport | PointSupport
