"""Where a chain of supported edges turns."""

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.mesh.outline import CORNER
from dolfinx_vi4.mesh.skeleton import Skeleton


def turns(skeleton: Skeleton, edges: Ints) -> Floats:
    """At each vertex where just two of the ranks' owned ``edges`` meet, the angle by which they turn.

    It is positive where the boundary is convex, and zero on straight lines and at other vertices. Collective.
    """
    ends = skeleton.edge_vertices[edges]
    outwards = skeleton.sum_at(
        0, ends, (skeleton.normals[edges] * skeleton.outward_signs(edges)[:, None])[:, None]
    )
    away = skeleton.sum_at(0, ends, skeleton.tangents[edges, None] * [[1], [-1]])
    angles = 2 * np.arcsin(np.minimum(np.hypot(*away.T) / 2, 1))
    turning = (skeleton.count_at(0, ends) == 2) & (skeleton.in_line < angles)
    return np.where(turning, np.copysign(angles, -np.einsum("vi,vi->v", away, outwards)), 0.0)


def gentle_turns(skeleton: Skeleton, edges: Ints) -> Floats:
    """``turns`` without the true corners: those of a polygon that stands for a curve. Collective."""
    angles = turns(skeleton, edges)
    return np.where(np.abs(angles) < CORNER, angles, 0.0)
