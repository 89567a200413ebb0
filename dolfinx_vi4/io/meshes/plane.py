"""Two coordinates for a plate that lies in any plane."""

import numpy as np

from dolfinx_vi4.arrays import EPSILON, Floats

# Of the plate's width. Nastran's short fields and single precision keep only six or seven digits.
_FLATNESS = 1e-5


def in_plane(points: Floats) -> tuple[Floats, list[str]]:
    """The points in the xy-plane, with distances kept, and a warning if the axes are not the file's."""
    if not np.isfinite(points).all():
        point = points[~np.isfinite(points).all(axis=1)][0]
        raise ValueError(f"a node has the coordinates {tuple(point.tolist())}, which are not finite.")
    if np.abs(points).max() > 1e100:
        raise ValueError(f"a node has the coordinate {np.abs(points).max():g}. It is damaged.")
    if points.shape[1] == 2:
        return points, []
    extents = np.array([np.ptp(coordinate) for coordinate in points.T])
    tolerance = _FLATNESS * extents.max() + 16 * EPSILON * np.abs(points).max()
    # The second test is for a strip so narrow that it is within the tolerance of several planes.
    if extents[2] <= tolerance and extents[2] <= extents.min() + tolerance / 100:
        return np.ascontiguousarray(points[:, :2]), []
    if extents.min() <= tolerance:
        axes = np.delete(np.eye(3), extents.argmin(), axis=0)
    else:
        axes = _fitted_axes(points, tolerance)
    x, y = map(_formula, axes)
    return points @ axes.T, [
        "the plate is not parallel to the xy-plane, so it was laid there. In terms of the file's X, Y and Z, "
        f"the mesh has x = {x} and y = {y}. Give loads, obstacles and markers in x and y."
    ]


def _fitted_axes(points: Floats, tolerance: float) -> Floats:
    """Orthonormal axes of the least-squares plane, as close as possible to two of the file's."""
    centred = points - points.mean(axis=0)
    normal = np.linalg.svd(centred, full_matrices=False)[2][-1]
    thickness = np.ptp(centred @ normal)
    if thickness > tolerance:
        raise ValueError(
            f"it is not planar: its nodes span {thickness:.3g} across the plane that fits them best. "
            "Shells are not supported: mesh one flat face."
        )
    # Ties go to z, so that a plate at 45° keeps x and y as far as it can.
    nearest = 2 - int(np.abs(normal[::-1]).round(6).argmax())
    axes = np.delete(np.eye(3) - np.outer(normal, normal), nearest, axis=0)
    axes[0] /= np.linalg.norm(axes[0])
    axes[1] -= (axes[1] @ axes[0]) * axes[0]
    axes[1] /= np.linalg.norm(axes[1])
    return axes


def _formula(axis: Floats) -> str:
    terms = [
        name if weight == 1 else f"{weight:.9g} {name}"
        for weight, name in zip(axis.round(9), "XYZ", strict=True)
        if weight
    ]
    return " + ".join(terms).replace("+ -", "- ")
