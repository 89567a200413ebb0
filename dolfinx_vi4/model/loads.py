"""The loads on lines and patches, as users describe them."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from dolfinx_vi4.model.fields import Datum
from dolfinx_vi4.model.markers import Where


@dataclass(frozen=True, eq=False)
class LineLoad:
    """A force per length, such as the weight of a wall.

    Args:
        where: Edges, named as for a support. Or a polyline: a list of points ``(x, y)``, the same on every
            rank, which need not follow the mesh's edges.
        force: Positive in the direction of u.
    """

    where: Where | ArrayLike
    force: Datum


@dataclass(frozen=True, eq=False)
class EdgeMoment:
    """A bending moment per length on boundary edges.

    Args:
        where: Edges, named as for a support.
        moment: The value that ``moments`` takes across the edge. A positive one bends the span of a simply
            supported plate as a positive load does.
    """

    where: Where
    moment: Datum


@dataclass(frozen=True, eq=False)
class PatchLoad:
    """A pressure on a polygon, such as the print of a wheel. It need not follow the mesh's edges.

    Args:
        polygon: Its corners ``(x, y)`` in order, the same on every rank. It must lie on the plate.
        pressure: Force per area, positive in the direction of u.
    """

    polygon: ArrayLike
    pressure: Datum


type Load = LineLoad | EdgeMoment | PatchLoad
