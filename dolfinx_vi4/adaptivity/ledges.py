"""The brinks of an obstacle: where it jumps or has a sharp crest inside cells. Every function is collective.

A plate rests on the last nodes before a brink, which is an error of order h. A higher degree has other nodes,
and its last ones are as likely to be farther from the brink as nearer. Its solution is then no better, and
the difference of the two says nothing. So the richer problem is told where the brinks are.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.assembly.bounds import Bounds
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.data.refined_data import prolong
from dolfinx_vi4.discrete.discrete_problem import DiscreteProblem, Solution
from dolfinx_vi4.mesh.cells import (
    along_edges,
    basis_values,
    batches,
    edge_ends,
    owned_cells,
    reference_corners,
)
from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.parallel.halo import local_size, reduce_over_ghosts

# The intervals of an edge in which a jump is sought. It is then located on so many lines beside each edge, of
# so many intervals.
_SEEKING, _LINES, _LOCATING = 8, 5, 384
_SAMPLES_AT_ONCE = 2**17
# Lines that are to stay inside a cell are moved this fraction of the way to its centre.
_INSET = 0.02
# An obstacle jumps in an interval if it changes this many times more than in those beside it.
_ABRUPT = 4
# At a crest the slope changes by at least this fraction of itself.
_LEAST_TURN = 0.01
# A change by this fraction of the height may be rounding.
_NOISE = 1e-10
# What stands for an infinite height, so that differences are finite.
_HUGE = 1e300


class Brinks(NamedTuple):
    """Points at a brink in the owned cells: the cells, reference points, and the binding heights."""

    cells: Ints
    points: Floats
    heights: Floats

    def depths(self, u: fem.Function, sign: int) -> Floats:
        """How far a Lagrange Function passes each. ``sign`` is 1 for a lower obstacle, −1 for an upper."""
        return sign * (self.heights - _values(u, self.cells, self.points))


def brinks(obstacle: Field, sign: int) -> Brinks:
    """For an obstacle that is not uniform."""
    mesh = obstacle.mesh
    coarse = along_edges(mesh, np.linspace(0, 1, _SEEKING + 1))
    suspects = _sought(_are_brinks, obstacle, sign, owned_cells(mesh), coarse)
    if not anywhere(mesh.comm, len(suspects.cells)):
        return suspects
    edges, corners = along_edges(mesh, np.linspace(0, 1, _LOCATING + 1)), reference_corners(mesh)
    lines = [*edges]
    for edge, ends in zip(edges, edge_ends(mesh), strict=True):
        for corner in np.delete(corners, ends, axis=0)[:1]:  # an interval has none
            lines += [edge + k / _LINES * (corner - edge) for k in range(1, _LINES)]
    return _sought(_are_brinks, obstacle, sign, np.unique(suspects.cells), np.array(lines))


def cells_with_jumps(field: Field, cells: Ints) -> Ints:
    """Those of the cells in which a datum jumps, other than along their edges."""
    edges = along_edges(field.mesh, np.linspace(0, 1, _LOCATING + 1))
    centre = reference_corners(field.mesh).mean(axis=0)
    return np.unique(_sought(_are_tops_of_steps, field, 1, cells, edges + _INSET * (centre - edges)).cells)


def varying_obstacles(bounds: Bounds) -> list[tuple[Field, int]]:
    """Each with its sign. One that is constant cannot hide anything between the nodes."""
    return [each for each in ((bounds.lower, 1), (bounds.upper, -1)) if not each[0].is_uniform]


def depths_at_brinks(bounds: Bounds, u: fem.Function) -> Floats:
    """For each owned cell, how far u passes a brink there, or zero."""
    depths = np.zeros(len(owned_cells(u.function_space.mesh)))
    for obstacle, sign in varying_obstacles(bounds):
        found = brinks(obstacle, sign)
        np.maximum.at(depths, found.cells, found.depths(u, sign) - _NOISE * np.abs(found.heights))
    return depths


def cells_at_bearing_brinks(solution: Solution) -> Mask:
    """The owned cells with a brink that the solution passes, or beside which it rests."""
    bounds, mesh = solution.problem.bounds, solution.problem.mesh
    bears = np.zeros(len(owned_cells(mesh)), bool)
    for obstacle, sign in varying_obstacles(bounds):
        found = brinks(obstacle, sign)
        forces = sign * solution.contact_force.x.array[bounds.space.dofmap.list[found.cells]]
        bears[found.cells[(found.depths(solution.u, sign) > 0) | (forces > 0).any(axis=1)]] = True
    return bears


class Ledges:
    """Changes a richer problem at the brinks, given a ``poorer`` solution on the parent of its mesh."""

    def __init__(self, problem: DiscreteProblem, poorer: fem.Function, refinement: Refinement) -> None:
        self._problem, self._u = problem, fem.Function(problem.subspace.carrier)
        prolong(poorer, self._u, refinement)
        self._space = space = problem.bounds.nodes.space
        self._sides = [
            (sign, sign * obstacle.at_nodes(space, least=sign < 0), brinks(obstacle, sign))
            for obstacle, sign in varying_obstacles(problem.bounds)
        ]
        self._stand_ins: list[tuple[int, Ints, Ints, Floats, Floats]] = []

    def excuse(self) -> None:
        """Let the poorer solution stay where it is in the cells with a brink."""
        space = self._space
        values = Field("u", self._u, space.mesh).at_nodes(space)
        for sign, heights, found in self._sides:
            dofs, loose = space.dofmap.list[found.cells], heights.copy()
            loose[dofs] = np.minimum(heights, sign * values)[dofs]
            reduce_over_ghosts(space.mesh.comm, space.dofmap.index_map, loose, MPI.MIN)
            self._problem.bounds.replaced[sign] = sign * loose

    def hold(self) -> None:
        """Have the node nearest to each brink move by as much as the poorer solution passes that brink."""
        space, u = self._space, self._u
        nodes = space.element.interpolation_points
        for sign, heights, found in self._sides:
            nearest = np.square(found.points[:, None] - nodes).sum(axis=2).argmin(axis=1)
            dofs, points, tight = space.dofmap.list[found.cells, nearest], nodes[nearest], heights.copy()
            needed = sign * _values(u, found.cells, points) + found.depths(u, sign)
            np.maximum.at(tight, dofs, needed)
            reduce_over_ghosts(space.mesh.comm, space.dofmap.index_map, tight, MPI.MAX)
            self._problem.bounds.replaced[sign], binds = sign * tight, needed == tight[dofs]
            self._stand_ins.append(
                (sign, dofs[binds], found.cells[binds], points[binds], found.points[binds])
            )

    def move_forces(self, solution: Solution) -> None:
        """Load the problem with couples that take its solution's forces from those nodes to the brinks."""
        problem, nodes = self._problem, self._problem.bounds.nodes
        comm, carrier = problem.mesh.comm, problem.subspace.carrier
        load = np.zeros(local_size(carrier.dofmap.index_map))
        for sign, dofs, cells, at_nodes, at_brinks in self._stand_ins:
            forces = nodes.on_dofs(np.where(solution.active == -sign, -solution.residual, 0.0))
            shares = np.bincount(dofs, minlength=nodes.size)
            for each in forces, shares:
                reduce_over_ghosts(comm, nodes.space.dofmap.index_map, each, MPI.SUM)
            to, away = (basis_values(carrier.element.basix_element, each) for each in (at_brinks, at_nodes))
            np.add.at(load, carrier.dofmap.list[cells], (forces[dofs] / shares[dofs])[:, None] * (to - away))
        problem.discretisation.further_load = load


def _sought(test: Callable[[Floats], Mask], obstacle: Field, sign: int, cells: Ints, lines: Floats) -> Brinks:
    """The points of ``lines`` (line, point, d) whose heights (cell, line, point) pass the ``test``."""
    mesh = obstacle.mesh
    points = lines.reshape(-1, mesh.topology.dim)
    found = [Brinks(cells[:0], points[:0], np.zeros(0))]
    for batch in batches(mesh.comm, cells, _SAMPLES_AT_ONCE // len(points)):
        heights = sign * obstacle.sample(points, batch).clip(-_HUGE, _HUGE).reshape(-1, *lines.shape[:2])
        cell, line, place = np.nonzero(test(heights))
        found.append(Brinks(batch[cell], lines[line, place], sign * heights[cell, line, place]))
    return Brinks(*map(np.concatenate, zip(*found, strict=True)))


def _are_brinks(heights: Floats) -> Mask:
    return _are_tops_of_steps(heights) | _are_crests(heights)


def _are_tops_of_steps(heights: Floats) -> Mask:
    rises = np.diff(heights)
    noise = _NOISE * np.abs(np.maximum(heights[..., :-1], heights[..., 1:]))
    is_step = np.abs(rises) > _ABRUPT * _beside(np.abs(rises), 1) + noise
    tops = np.zeros(heights.shape, bool)
    tops[..., 1:] = is_step & (rises > 0)
    tops[..., :-1] |= is_step & (rises < 0)
    return tops


def _are_crests(heights: Floats) -> Mask:
    """A kink shows in the second differences at the two points beside it. The nearer has the greater."""
    rises = np.diff(heights)
    turns, crests = -np.diff(rises), np.zeros(heights.shape, bool)
    smooth = np.maximum(_beside(np.abs(turns), 2), _beside(np.abs(turns), 3))
    least = _LEAST_TURN * np.abs(rises[..., 1:]) + _NOISE * np.abs(heights[..., 1:-1])
    crests[..., 1:-1] = (turns > _ABRUPT * smooth + least) & (turns >= _beside(turns, 1))
    return crests


def _beside(values: Floats, distance: int) -> Floats:
    """The greater of the two values at this distance along each line. They are zero beyond its ends."""
    padded = np.pad(values, [(0, 0), (0, 0), (distance, distance)])
    return np.maximum(padded[..., : -2 * distance], padded[..., 2 * distance :])


def _values(u: fem.Function, cells: Ints, points: Floats) -> Floats:
    """At one reference point in each of the cells."""
    space = u.function_space
    basis = basis_values(space.element.basix_element, points)
    return (basis * u.x.array[space.dofmap.list[cells]]).sum(axis=1)
