"""The points at which a plate's exact moments are infinite, or too abrupt for any mesh.

Corners, changes of support and point forces follow from the data. Contact at a point shows in the solution.
Every function is collective, and reads only the coefficients of the latest solve.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.data.point_sets import PointSet
from dolfinx_vi4.mesh.cells import (
    cell_nodes,
    owned_cells,
    reference_corners,
)
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.parallel.halo import local_size, reduce_over_ghosts
from dolfinx_vi4.results.fans import Fans
from dolfinx_vi4.results.wedges import Tip

#: The radius of the disc about a singular point in which no accuracy is promised, over the plate's diameter.
DISC = 0.01

# Contact is at a point if this share of the force in its disc lies within this share of the radius.
_MOST_OF_IT, _CORE = 0.8, 0.25
# The least share of all contact forces that such a vertex carries.
_LEAST_CONTACT = 2e-3
# A force below this share of the largest is none.
_NO_FORCE = 1e-9
# Points this share of a disc's radius apart are one.
_SAME_PLACE = 1e-4


class SingularPoints(NamedTuple):
    """The same on every rank.

    Attributes:
        points: Shape (n, 2).
        exponents: The moments at a distance r from each vary as r^(λ−1), with this λ. It is 1 for ln r.
        causes: What each is, in a few words.
        are_from_data: Whether the data give its place. The others show only on a mesh that is fine there.
        radius: That of their discs.
    """

    points: Floats
    exponents: Floats
    causes: NDArray[np.str_]
    are_from_data: Mask
    radius: float

    @classmethod
    def at(
        cls, points: Floats, tips: Sequence[Tip], causes: Sequence[str], radius: float
    ) -> "SingularPoints":
        exponents = np.array([tip.exponent for tip in tips])
        return cls(points, exponents, np.array(causes, str), np.ones(len(points), bool), radius)

    def chosen(self, which: Mask) -> "SingularPoints":
        return SingularPoints(
            self.points[which],
            self.exponents[which],
            self.causes[which],
            self.are_from_data[which],
            self.radius,
        )

    def plus(self, points: Floats, cause: str, are_from_data: bool) -> "SingularPoints":
        """With moments that grow as ln r at these points, unless they already grow there."""
        result = self
        for point in points:
            is_there = np.hypot(*(result.points - point).T) <= _SAME_PLACE * self.radius
            if not (result.exponents[is_there] <= 1).any():
                kept = result.chosen(~is_there)
                result = SingularPoints(
                    np.vstack([kept.points, point]),
                    np.append(kept.exponents, 1.0),
                    np.append(kept.causes, cause),
                    np.append(kept.are_from_data, are_from_data),
                    self.radius,
                )
        return result

    def nearest(self, x: Floats) -> tuple[Floats, Ints]:
        """For points (…, 2), the distance to the nearest singular point, and its index."""
        if not len(self.points):
            return np.full(x.shape[:-1], np.inf), np.zeros(x.shape[:-1], int)
        from scipy.spatial import KDTree  # slow to import, and most plates do without it

        return KDTree(self.points).query(x)

    def at_corners(self, mesh: Mesh) -> Ints:
        """For each corner of each owned cell, the index of the singular point there, or −1."""
        cells = owned_cells(mesh)
        if not len(self.points):
            return np.full((len(cells), len(reference_corners(mesh))), -1)
        corners = cell_nodes(mesh, cells)[..., : len(reference_corners(mesh))]
        distances, nearest = self.nearest(np.moveaxis(corners, 0, 2))
        return np.where(distances <= 0.05 * mesh.h(2, cells)[:, None], nearest, -1)

    def describe(self, index: int) -> str:
        text = point_text if self.are_from_data[index] else self.roughly
        return f"{self.causes[index]} at {text(self.points[index])}"

    def roughly(self, point: ArrayLike) -> str:
        """A point that a mesh has found, without the digits far below the radius of a disc."""
        return point_text(np.round(np.asarray(point), 2 - int(np.floor(np.log10(self.radius)))) + 0.0)


#: Those of a problem that has no moments.
NO_POINTS = SingularPoints.at(np.zeros((0, 2)), [], [], 0.0)


class PointForces(NamedTuple):
    """The ``values`` of forces at ``points``, and the ``cause`` that names them."""

    points: PointSet
    values: Floats
    cause: str


def singular_points(
    terms: Sequence[Term], law: Bending, u: fem.Function, forces: Sequence[PointForces], contact: fem.Function
) -> SingularPoints:
    """Those of a solution ``u``, given the force of obstacles and resting edges on each vertex."""
    mesh = u.function_space.mesh
    radius, fans = DISC * diameter_of(mesh), Fans(terms, law, u.function_space)
    places, tips, causes = fans.tips()
    corners = SingularPoints.at(places, tips, causes, radius)
    found = corners.chosen(np.isfinite(corners.exponents))
    harmless = corners.chosen(np.array([tip.takes_force for tip in tips], bool))

    def harmful(points: Floats) -> Floats:
        return points[harmless.nearest(points)[0] > _SAME_PLACE * radius] if len(points) else points

    for points, cause in _unbalanced(forces, contact, fans):
        found = found.plus(harmful(points), cause, are_from_data=True)
    touching = harmful(_point_contacts(contact, forces, radius))
    # The vertices beside a singular point share any force of contact that is there.
    touching = touching[found.nearest(touching)[0] > _CORE * radius] if len(touching) else touching
    return found.plus(touching, "contact at a point", are_from_data=False)


def diameter_of(mesh: Mesh) -> float:
    """The greatest distance between two points of the plate, to 0.1%."""
    x, angles = mesh.geometry.x[:, :2], np.linspace(0, np.pi, 36, endpoint=False)
    extents = np.empty((2, len(angles)))
    for k, angle in enumerate(angles):
        along = x @ [np.cos(angle), np.sin(angle)]
        extents[:, k] = along.max(initial=-np.inf), -along.min(initial=np.inf)
    mesh.comm.Allreduce(MPI.IN_PLACE, extents, MPI.MAX)
    return float(extents.sum(axis=0).max())


def _unbalanced(
    forces: Sequence[PointForces], contact: fem.Function, fans: Fans
) -> Iterator[tuple[Floats, str]]:
    """The points whose force bends the plate, and does not go straight into a support or an obstacle."""
    if not forces:
        return
    places = np.vstack([each.points.x for each in forces])
    values = np.concatenate([each.values for each in forces])
    which = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    totals = np.bincount(which, values)[which]
    ends = np.cumsum([len(each.values) for each in forces])
    for (points, _, cause), total in zip(forces, np.split(totals, ends[:-1]), strict=True):
        beneath = contact.x.array[contact.function_space.dofmap.list[points.cells]]
        carried = np.bincount(points.rows, points.shares * beneath.sum(axis=1), len(total))
        is_carried = -np.sign(total) * points.mesh.comm.allreduce(carried) > _MOST_OF_IT * np.abs(total)
        is_force = np.abs(total) > _NO_FORCE * np.abs(values).max()
        yield points.x[is_force & ~is_carried & ~fans.are_held(points)], cause


def _point_contacts(contact: fem.Function, given: Sequence[PointForces], radius: float) -> Floats:
    """The vertices at which contact is far more concentrated than a line of it would be on these cells.

    It may only be carrying one of the ``given`` forces.
    """
    space, mesh = contact.function_space, contact.function_space.mesh
    comm, index_map, cells = mesh.comm, space.dofmap.index_map, owned_cells(mesh)
    own = np.abs(contact.x.array[: index_map.size_local])
    if not (total := comm.allreduce(own.sum())):
        return np.zeros((0, 2))
    sizes = np.zeros(local_size(index_map))
    np.maximum.at(sizes, space.dofmap.list[cells], mesh.h(2, cells)[:, None])
    reduce_over_ghosts(comm, index_map, sizes, MPI.MAX)
    spread = sum((each.points.spread(space, each.values) for each in given), np.zeros(len(sizes)))
    reduce_over_ghosts(comm, index_map, spread, MPI.SUM)
    touching = np.flatnonzero(own)
    x, forces = space.tabulate_dof_coordinates()[touching, :2], (contact.x.array + spread)[touching]
    is_strong = (own[touching] >= _LEAST_CONTACT * total) & (sizes[touching] <= _CORE * radius)
    candidates = np.vstack(comm.allgather(np.column_stack([x, own[touching]])[is_strong]))
    found = np.zeros((0, 2))
    for *point, strength in candidates[np.argsort(-candidates[:, 2])]:
        if (np.hypot(*(found - point).T) > radius).all():
            distances = np.hypot(*(x - point).T)
            sums = [forces[distances <= _CORE * radius].sum(), np.abs(forces[distances <= radius]).sum()]
            core, disc = comm.allreduce(np.array(sums))
            if abs(core) >= _MOST_OF_IT * max(disc, strength):
                found = np.vstack([found, point])
    return found
