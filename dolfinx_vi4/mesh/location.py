"""Finding points in a mesh, whatever its unit of length."""

from collections.abc import Callable

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import EPSILON, Floats, Ints, Mask
from dolfinx_vi4.mesh.cells import (
    basis_values,
    cell_nodes,
    geometry_element,
    lengths,
    owned_cells,
    pull_back,
    scattered_positions,
)
from dolfinx_vi4.parallel.collective import Route, anywhere, bounding_box
from dolfinx_vi4.parallel.lifetime import hold_communicator

# A point this close to a cell, in cell sizes, is in it.
_TOUCHING = 1e-9
# Two meshes of one curved domain differ: a point this many cell sizes outside takes the nearest value.
_NEAR = 0.25
# How far outside the mesh a point may lie, over the mesh's diameter. Coordinates are typed with a few
# digits, and curved cells only approximate the curve on which the user's point lies.
_OUTSIDE_STRAIGHT, _OUTSIDE_CURVED = 1e-6, 5e-4


class Locator:
    """Searches this rank's own cells, and their surroundings up to ``reach`` cell sizes."""

    def __init__(self, mesh: Mesh, reach: float = _TOUCHING) -> None:
        self._mesh = mesh
        self._reach = reach
        cells, d = owned_cells(mesh), mesh.topology.dim
        nodes = cell_nodes(mesh, cells)
        rounding = 16 * EPSILON * np.abs(nodes).max(initial=0.0)
        padding = reach * mesh.h(d, cells).max(initial=0.0) + _bulge(mesh, nodes) + rounding
        self._tree = geometry.bb_tree(mesh, d, padding=padding, entities=cells)
        nodes = nodes.reshape(d, -1)
        self.box = nodes.min(axis=1, initial=np.inf) - padding, nodes.max(axis=1, initial=-np.inf) + padding

    def find(self, x: Floats) -> tuple[Ints, Ints, Floats, Floats]:
        """Each row of ``x`` with each cell within reach: the row, the cell, and their ``pull_back``."""
        candidates = geometry.compute_collisions_points(self._tree, in_space(x))
        rows, cells = np.repeat(np.arange(len(x)), np.diff(candidates.offsets)), candidates.array
        points, shortfall = pull_back(self._mesh, x[rows], cells)
        near = shortfall <= self._reach
        return rows[near], cells[near], points[near], shortfall[near]


def locate(
    mesh: Mesh, x: Floats, describe: Callable[[int], str], domain: str = "mesh"
) -> tuple[Ints, Ints, Floats]:
    """Each row of ``x`` with each owned cell that contains it: the row, the cell and the reference point.

    Every rank gives the same points. One just outside the mesh moves to the nearest point of it. For one that
    is off it, ``describe(row)`` begins the error's message, which calls the mesh ``domain``. Collective.
    """
    rows, cells, reference, _ = Locator(mesh).find(x)
    missed = np.flatnonzero(mesh.comm.allreduce(np.bincount(rows, minlength=len(x))) == 0)
    if not len(missed):
        return rows, cells, reference

    near_rows, near_cells, near_reference, _ = Locator(mesh, _NEAR).find(x[missed])
    distances = lengths(scattered_positions(mesh, near_reference, near_cells) - x[missed[near_rows]].T)
    least = np.full(len(missed), np.inf)
    np.minimum.at(least, near_rows, distances)
    mesh.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    low, high = bounding_box(mesh.comm, mesh.geometry.x[:, : mesh.geometry.dim])
    allowed = _OUTSIDE_CURVED if geometry_element(mesh).degree > 1 else _OUTSIDE_STRAIGHT
    for outside in np.flatnonzero(least > allowed * lengths(high - low)):
        row, gap = missed[outside], least[outside]
        advice = (
            f" by about {gap:.2g}. Straight cells cut off a curved boundary: move the point inside."
            if np.isfinite(gap)
            else f". The mesh lies between {point_text(low)} and {point_text(high)}."
        )
        raise ValueError(f"{describe(int(row))} at {point_text(x[row])}, which is off the {domain}{advice}")
    nearest = distances <= (1 + 1e-7) * least[near_rows]
    return (
        np.concatenate([rows, missed[near_rows[nearest]]]),
        np.concatenate([cells, near_cells[nearest]]),
        np.concatenate([reference, near_reference[nearest]]),
    )


class Probe:
    """Evaluates a Lagrange Function anywhere on its mesh, from any rank."""

    def __init__(self, function: fem.Function) -> None:
        self._function = function
        self._mesh = function.function_space.mesh
        hold_communicator(self._mesh)
        self._locators: dict[float, Locator] = {}

    def __call__(self, x: Floats) -> tuple[Floats, Mask]:
        """The values at ``x`` (n, d), and where there are none. Collective."""
        values, missing = np.empty(len(x)), np.ones(len(x), bool)
        # The wide search is slow on a graded mesh, so it gets only what the tight one leaves.
        for reach in (_TOUCHING, _NEAR):
            if anywhere(self._mesh.comm, missing):
                values[missing], shortfalls = self._evaluate(x[missing], reach).T
                missing[missing.copy()] = np.isinf(shortfalls)
        return values, missing

    def _evaluate(self, x: Floats, reach: float) -> Floats:
        if reach not in self._locators:
            self._locators[reach] = Locator(self._mesh, reach)
        comm, locator = self._mesh.comm, self._locators[reach]
        boxes = comm.allgather(locator.box)
        ranks, rows = np.nonzero([((low <= x) & (x <= high)).all(axis=1) for low, high in boxes])
        route = Route(comm, ranks)
        return _nearest(len(x), rows, route.reply(self._evaluate_here(route.send(x[rows]), locator)))

    def _evaluate_here(self, x: Floats, locator: Locator) -> Floats:
        rows, cells, points, shortfall = locator.find(x)
        space = self._function.function_space
        basis = space.element.basix_element.tabulate(0, points)[0, ..., 0]
        coefficients = np.where(np.abs(basis) < 1e-12, 0, self._function.x.array[space.dofmap.list[cells]])
        weights = np.where(np.isinf(coefficients), 1, basis)
        return _nearest(len(x), rows, np.column_stack([(weights * coefficients).sum(axis=1), shortfall]))


def _nearest(count: int, rows: Ints, answers: Floats) -> Floats:
    """For each row, the pair (value, shortfall) of least shortfall."""
    order = np.lexsort((answers[:, 1], rows))
    answered, first = np.unique(rows[order], return_index=True)
    best = np.tile([np.nan, np.inf], (count, 1))
    best[answered] = answers[order[first]]
    return best


def _bulge(mesh: Mesh, nodes: Floats) -> float:
    """How far a cell may reach out of the box round its nodes: no further than they stray from straight."""
    straight = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    unbent = nodes[..., : straight.dim] @ basis_values(straight, geometry_element(mesh).points).T
    return float(np.abs(nodes - unbent).max(initial=0.0))


def in_space(x: Floats) -> Floats:
    """Points (n, d) with the three coordinates that DOLFINx wants."""
    return np.column_stack([x, np.zeros((len(x), 3 - x.shape[1]))])


def point_text(point: Floats) -> str:
    """A point with as many coordinates as its mesh has."""
    return f"x = {point[0]:.8g}" if len(point) == 1 else f"({', '.join(f'{each:.8g}' for each in point)})"
