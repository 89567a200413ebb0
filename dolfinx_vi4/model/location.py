"""Finding points in a mesh, whatever its unit of length."""

from functools import cached_property

import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from dolfinx_vi4.linalg.arrays import Floats, Ints
from dolfinx_vi4.linalg.collective import Route
from dolfinx_vi4.model.cells import cell_nodes, is_affine, owned_cells, pull_back

# Two meshes of one curved domain differ: a point this many cell sizes outside takes the nearest value.
_NEAR = 0.25


class Locator:
    """Searches this rank's own cells, and their surroundings up to ``reach`` cell sizes."""

    def __init__(self, mesh: Mesh, reach: float) -> None:
        self.mesh = mesh
        self._reach = reach
        cells = owned_cells(mesh)
        bulge = 0 if is_affine(mesh) else 0.25
        padding = (reach + bulge) * mesh.h(2, cells).max(initial=0.0)
        self._tree = geometry.bb_tree(mesh, 2, padding=padding, entities=cells)
        nodes = cell_nodes(mesh, cells).reshape(2, -1)
        self.box = nodes.min(axis=1, initial=np.inf) - padding, nodes.max(axis=1, initial=-np.inf) + padding

    def find(self, x: Floats) -> tuple[Ints, Ints, Floats, Floats]:
        """Each row of ``x`` with each cell within reach: the row, the cell, and their ``pull_back``."""
        candidates = geometry.compute_collisions_points(self._tree, np.column_stack([x, np.zeros(len(x))]))
        rows, cells = np.repeat(np.arange(len(x)), np.diff(candidates.offsets)), candidates.array
        points, shortfall = pull_back(self.mesh, x[rows], cells)
        near = shortfall <= self._reach
        return rows[near], cells[near], points[near], shortfall[near]


class Probe:
    """Evaluates a Lagrange Function anywhere on its mesh, from any rank."""

    def __init__(self, function: fem.Function) -> None:
        self._function = function

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        """The values at ``x`` (n, 2), and the shortfalls, infinite where there is no value. Collective."""
        comm = self._locator.mesh.comm
        boxes = comm.allgather(self._locator.box)
        ranks, rows = np.nonzero([((low <= x) & (x <= high)).all(axis=1) for low, high in boxes])
        route = Route(comm, ranks)
        answers = route.reply(self._evaluate_here(route.send(x[rows])))
        values, shortfalls = _nearest(len(x), rows, answers).T
        return values, shortfalls

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._function.function_space.mesh, _NEAR)

    def _evaluate_here(self, x: Floats) -> Floats:
        rows, cells, points, shortfall = self._locator.find(x)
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
