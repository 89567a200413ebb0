"""Point supports that act one way, as bounds and one-sided springs on the unknowns at their points."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.elements.point_unknowns import PointUnknowns
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.model.support_terms import OneSidedPoints
from dolfinx_vi4.parallel.halo import reduce_over_ghosts
from dolfinx_vi4.system.nonlinear import OneSidedSprings
from dolfinx_vi4.system.system import Point, System

# A rigid pin may pass what stands in its way by this fraction of their heights.
_SLACK = 1e-6


class OneSidedPins:
    """All such supports of a plate. Every method is collective.

    Arrays over points follow the order of ``terms``, and are the same on every rank. A node that has given
    its unknown to a point nearby hands over its bounds too: the obstacles then hold at that point.
    """

    def __init__(self, terms: Sequence[OneSidedPoints], subspace: PointUnknowns) -> None:
        self.terms, self.subspace, self._comm = terms, subspace, subspace.carrier.mesh.comm
        counts = [len(term.points.x) for term in terms]
        self._ends, self._names = np.cumsum(counts)[:-1], np.repeat([term.name for term in terms], counts)
        self._signs = np.repeat([term.sign for term in terms], counts)
        self._is_rigid = np.repeat([term.is_rigid for term in terms], counts)
        self._has_site = subspace.site_of >= 0
        self._inherits = subspace.is_displaced & (subspace.at_sites(subspace.base.unknowns.is_bounded) > 0)
        # Which rigid pins give the latest bound of their site, and the latest lift at the points.
        self._binds, self._given = np.zeros(sum(counts), bool), np.zeros(sum(counts))

    def bounds(
        self, box: tuple[Floats, Floats], obstacles: tuple[Field, Field], lift: Floats
    ) -> tuple[Floats, Floats]:
        """The bounds on the unknowns, from the ``box`` that their nodes have."""
        space, heights = self.subspace, self._heights()
        if space.crowded is not None:
            raise ValueError(
                f"{self._names[space.crowded]} has more one-sided points near "
                f"{point_text(space.values.x[space.crowded])} than the mesh can move independently. Refine "
                "the mesh there, or raise the degree. Give points that are meant to coincide the same place."
            )
        self._given = space.values.of(lift)
        scale = self._comm.allreduce(np.abs(lift).max(initial=0.0), MPI.MAX)
        self._check_room(~self._has_site, self._given, "another support holds the plate at", scale)
        limits = []
        for sign, bound, obstacle in zip((1, -1), box, obstacles, strict=True):
            at_points = np.concatenate([term.points.values_of(obstacle) for term in self.terms])
            self._check_room(self._signs != sign, at_points, f"{obstacle.name} is")
            handed_over = np.where(self._inherits, at_points[space.sites], -sign * np.inf)
            limit = sign * np.where(space.is_displaced, handed_over, space.at_sites(bound))
            pins = self._is_rigid & self._has_site & (self._signs == sign)
            np.maximum.at(limit, space.site_of[pins], sign * heights[pins])
            self._binds[pins] = sign * heights[pins] == limit[space.site_of[pins]]
            limits.append(sign * limit)
        lower, upper = limits
        opposite = np.where(self._signs > 0, self._at_points(upper), self._at_points(lower))
        self._check_room(self._has_site, opposite, "another support stops the plate at")
        return space.with_sites(box[0], np.minimum(lower, upper)), space.with_sites(box[1], upper)

    def added_to(self, system: System) -> System:
        """The system with the springs of the present data, after ``bounds``."""
        space, heights, stiffness = self.subspace, self._heights(), self._stiffness()
        zero, energies = np.zeros(len(system.load)), list(system.nonlinear)
        for sign in (1, -1):
            left = np.flatnonzero(self._has_site & (self._signs == sign) & (stiffness > 0))
            # An energy has one spring for each unknown, so springs at the same site go into several.
            while len(left):
                sites, first = np.unique(space.site_of[left], return_index=True)
                data = np.zeros((2, len(space.sites)))
                data[:, sites] = stiffness[left[first]], heights[left[first]]
                k, level = (space.with_sites(zero, each) for each in data)
                energies.append(OneSidedSprings(self._comm, k, level, sign))
                left = np.delete(left, first)
        stretch = np.maximum(self._signs * (heights - self._given), 0.0)
        constant = 0.5 * (stiffness * stretch**2)[~self._has_site].sum()
        return replace(system, nonlinear=tuple(energies), energy_at_zero=system.energy_at_zero + constant)

    def forces(self, system: System, point: Point, is_active: Mask) -> Floats:
        """The force at each point, for a solution of the latest system, with its active set."""
        at_sites = self.subspace.at_sites(np.where(is_active, -point.residual, 0.0))
        bears = self._bearing(at_sites)
        sharing = np.bincount(self.subspace.site_of[bears], minlength=len(at_sites))
        rigid = np.where(bears, self._at_points(at_sites / np.maximum(sharing, 1)), 0.0)
        return rigid + self._spring_forces(system, point, is_active)

    def of_obstacles(self, from_bounds: Floats) -> tuple[Floats, Floats]:
        """What of the bounds' forces is not the pins': on the unknowns of nodes, and at the points."""
        space, at_sites = self.subspace, self._without_pins(self.subspace.at_sites(from_bounds))
        at_points = np.zeros(len(self._signs))
        at_points[space.sites] = at_sites * space.is_displaced
        return space.with_sites(from_bounds, at_sites * ~space.is_displaced), at_points

    def obstacle_sides(self, sides: Floats) -> Floats:
        """The ``sides`` ±1 of the unknowns on a bound, with zero where that is a pin."""
        return self.subspace.with_sites(sides, -self._without_pins(-self.subspace.at_sites(sides)))

    def by_term(self, at_points: Floats) -> dict[OneSidedPoints, Floats]:
        return dict(zip(self.terms, np.split(at_points, self._ends), strict=True))

    def spread(self, forces: Floats, space: fem.FunctionSpace) -> Floats:
        """Σ force·v(point) for each basis function v, ghosts included."""
        vector = np.sum(
            [term.points.spread(space, own) for term, own in self.by_term(forces).items()], axis=0
        )
        reduce_over_ghosts(self._comm, space.dofmap.index_map, vector, MPI.SUM)
        return vector

    def _spring_forces(self, system: System, point: Point, is_active: Mask) -> Floats:
        """A stiff spring's stretch is lost in the rounding of x. Relaxing its unknown once restores it."""
        space = self.subspace
        deflections = np.where(self._has_site, self._at_points(space.at_sites(point.x)), self._given)
        stretch = self._heights() - deflections
        engaged = self._stiffness() * (self._signs * stretch >= 0)
        diagonal = space.at_sites(system.operator.diagonal)
        np.add.at(diagonal, space.site_of[self._has_site], engaged[self._has_site])
        stretch -= self._at_points(space.at_sites(np.where(is_active, 0.0, point.residual)) / diagonal)
        return np.where(self._signs * stretch > 0, engaged * stretch, 0.0)

    def _heights(self) -> Floats:
        return np.concatenate([term.heights for term in self.terms])

    def _stiffness(self) -> Floats:
        return np.concatenate([term.stiffness for term in self.terms])

    def _at_points(self, at_sites: Floats) -> Floats:
        """Zero for a point with no site."""
        return np.append(at_sites, 0.0)[self.subspace.site_of]

    def _bearing(self, forces: Floats) -> Mask:
        """The rigid pins that exert these forces on the sites."""
        return self._binds & (self._signs * self._at_points(forces) > 0)

    def _without_pins(self, forces: Floats) -> Floats:
        rest = forces.copy()
        rest[self.subspace.site_of[self._bearing(forces)]] = 0
        return rest

    def _check_room(self, where: Mask, stops: Floats, words: str, scale: float = 0.0) -> None:
        """Refuse a rigid pin that would push the plate past one of these ``stops``."""
        heights = self._heights()
        passes = self._signs * (heights - stops) > _SLACK * np.maximum(np.abs(heights), scale)
        for k in np.flatnonzero(where & self._is_rigid & passes):
            raise ValueError(
                f"{self._names[k]} asks for a deflection of at {'least' if self._signs[k] > 0 else 'most'} "
                f"{heights[k]:.8g} at {point_text(self.subspace.values.x[k])}, but {words} {stops[k]:.8g} "
                "there. No deflection meets both: move one of them."
            )
