"""How far a solution passes its bounds between the points where they are enforced."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.assembly.bounds import Bounds
from dolfinx_vi4.data.fields import LOWER_BOUND, UPPER_BOUND, Field
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.mesh.cells import along_edges, basis_values, batches, lattice, owned_cells, reference_corners
from dolfinx_vi4.parallel.collective import anywhere, bounding_box

_SAMPLES_PER_DEGREE = 4
# Each solve samples this many points a rank: all cells of a small mesh, or else those that look worst.
_SAMPLES = 2**17
# A solution may pass a bound by this fraction of its range with no warning.
_TOLERATED = 1e-2
# Less than this fraction of its size is rounding.
_ROUNDING = 1e-9


class _Finding(NamedTuple):
    depth: float
    is_complete: bool


class Penetration:
    """The most by which one solution passes a bound, on a lattice in each cell. Its methods are collective.

    The obstacles may change after the solve, and a callable cannot be copied. So ``warning`` searches the
    likeliest cells at once, and its finding stands if the obstacles are no longer the same.

    Attributes:
        obstacles: The lower and the upper one of this solution, at the nodes that carry bounds.
    """

    def __init__(self, bounds: Bounds, u: fem.Function, subspace: Subspace) -> None:
        self._bounds, self._u, self._enforce = bounds, u, subspace.enforce
        self._is_nodal = subspace.unpinned.dofs is not None
        self._mesh, self.obstacles = u.function_space.mesh, bounds.at_nodes
        self._solution = Field("u", u, self._mesh)
        self._points = lattice(self._mesh, _SAMPLES_PER_DEGREE * u.ufl_element().degree)
        self._found = None if bounds.exist else _Finding(0.0, True)

    def depth(self) -> float:
        if self._found is None or not (self._found.is_complete or self._obstacles_changed()):
            self._found = _Finding(self._deepest(owned_cells(self._mesh)), True)
        return self._found.depth

    def solved_obstacles(self) -> tuple[Field, Field] | None:
        """The lower and the upper one as they were in the solve, unless they are lost."""
        present = self._bounds.lower, self._bounds.upper
        if not self._obstacles_changed():
            return present
        if not all(field.is_uniform for field in present):
            return None
        (floor, _), (_, ceiling) = (_range(self._mesh.comm, values) for values in self.obstacles)
        lower = Field("lower", floor, self._mesh, LOWER_BOUND)
        return lower, Field("upper", ceiling, self._mesh, UPPER_BOUND)

    def warning(self, can_adapt: bool) -> str | None:
        """The message, if it is too deep. Call this right after the solve."""
        if not self._bounds.exist:
            return None
        comm, cells, most = self._mesh.comm, self._suspects(), _SAMPLES // len(self._points)
        is_complete = not anywhere(comm, len(cells) > most)
        self._found = _Finding(
            self._deepest(cells if is_complete else self._likeliest(cells, most)), is_complete
        )
        bottom, top = _range(comm, self._u.x.array)
        depth, rounding = self._found.depth, _ROUNDING * max(abs(top), abs(bottom))
        excess = self._bounds.unenforced_excess(self._u)
        if excess > rounding and depth > rounding:
            pins = ", and give it a vertex at each point support" if self._bounds.has_pins else ""
            return (
                f"The solution passes a bound by {depth:.3g}, in part next to a support or boundary "
                f"condition, where the bound cannot be enforced. Refine the mesh there{pins}."
            )
        if depth <= max(_TOLERATED * (top - bottom), rounding) or self._lies_flat(top - bottom):
            return None
        stricter = {"vertices": 'enforce="nodes" or "everywhere"', "nodes": 'enforce="everywhere"'}
        if self._u.ufl_element().degree == 1:  # its nodes are the vertices
            stricter["vertices"] = stricter["nodes"]
        element = "" if self._is_nodal else " with C0IP"
        remedy = (
            f"Use {stricter[self._enforce]}{element}, or refine" if self._enforce in stricter else "Refine"
        )
        between = "vertices" if self._enforce == "vertices" else "nodes"
        # With one digit the text seldom changes, so Python shows it once in a loop over load steps.
        share = f"about {float(f'{100 * depth / (top - bottom):.0e}'):g}% of" if top > bottom else "more than"
        return (
            f"The solution passes a bound between {between} by {share} its range: see penetration. "
            f"{remedy} the mesh{', as adapt() does' if can_adapt else ''}."
        )

    def _lies_flat(self, spread: float) -> bool:
        """Whether all of it lies on a level obstacle, so that its range is only its sag in between."""
        assert self._found is not None
        comm, at_nodes = self._mesh.comm, self._solution.at_nodes(self._bounds.nodes.space)
        lowest, highest = _range(comm, at_nodes)
        if highest - lowest > _TOLERATED * spread or self._found.depth > 2 * spread:
            return False
        return any(
            not anywhere(comm, np.abs(at_nodes - each) > _TOLERATED * spread) for each in self.obstacles
        )

    def _obstacles_changed(self) -> bool:
        try:
            now = self._bounds.read()
        except (TypeError, ValueError):
            return True
        return anywhere(self._mesh.comm, not all(map(np.array_equal, now, self.obstacles)))

    def _deepest(self, cells: Ints) -> float:
        deepest = self._depths(self._points, cells).max(initial=0.0)
        fractions = np.linspace(0, 1, _SAMPLES_PER_DEGREE * self._u.ufl_element().degree + 1)
        for support in self._bounds.resting:
            for edge, beside, heights in support.height.on_edges(fractions):
                values = self._solution.sample(along_edges(self._mesh, fractions)[edge], beside)
                deepest = (heights - values).max(initial=deepest)
        return float(self._mesh.comm.allreduce(deepest, MPI.MAX))

    def _depths(self, points: Floats, cells: Ints) -> Floats:
        depths = np.empty(len(cells))
        for rows in batches(self._mesh.comm, np.arange(len(cells)), _SAMPLES // len(points)):
            lower, values, upper = (
                field.sample(points, cells[rows])
                for field in (self._bounds.lower, self._solution, self._bounds.upper)
            )
            depths[rows] = np.maximum(lower - values, values - upper).max(axis=1)
        return depths

    def _suspects(self) -> Ints:
        """The cells that need a search. A gap that is a polynomial shows its deepest cell by itself."""
        space, cells = self._u.function_space, owned_cells(self._mesh)
        if not self._bounds.are_in(space):
            return cells
        basis = basis_values(space.element.basix_element, self._points)
        undershoot = -np.minimum(basis, 0).sum(axis=1).min()
        is_suspect = np.zeros(len(cells), bool)
        for gap in self._u.x.array - self.obstacles[0], self.obstacles[1] - self._u.x.array:
            if undershoot > _ROUNDING or (gap < 0).any():
                low, high = _range_on_cells(gap, space, cells)
                may_dip = (1 + undershoot) * low < max(undershoot, _ROUNDING) * high
                is_suspect |= may_dip & np.isinf(high)
                finite = cells[may_dip & np.isfinite(high)]
                for batch in np.array_split(finite, len(finite) * len(basis) // _SAMPLES + 1):
                    least = (basis @ gap[space.dofmap.list[batch]].T).min(axis=0)
                    is_suspect[batch[least.argsort()[:1]]] = True
        return cells[is_suspect]

    def _likeliest(self, cells: Ints, count: int) -> Ints:
        """Of the cells where the solution's and an obstacle's ranges meet, the deepest at a few points."""
        low, high = _range_on_cells(self._u.x.array, self._u.function_space, cells)
        lower, upper = (_range_on_cells(values, self._bounds.nodes.space, cells) for values in self.obstacles)
        # Between the nodes, a solution may leave its nodal range by about that range again.
        near = cells[(2 * low - high <= lower[1]) | (2 * high - low >= upper[0])]
        points = np.vstack(
            [along_edges(self._mesh, np.array([0.5]))[:, 0], reference_corners(self._mesh).mean(axis=0)]
        )
        return near[np.argsort(-self._depths(points, near))[:count]]


def _range(comm: MPI.Comm, values: Floats) -> tuple[float, float]:
    (lowest,), (highest,) = bounding_box(comm, values[:, None])
    return lowest, highest


def _range_on_cells(values: Floats, space: fem.FunctionSpace, cells: Ints) -> tuple[Floats, Floats]:
    low, high = np.full(len(cells), np.inf), np.full(len(cells), -np.inf)
    for dofs in space.dofmap.list.take(cells, axis=0).T:
        at_dofs = values.take(dofs)
        np.minimum(low, at_dofs, out=low)
        np.maximum(high, at_dofs, out=high)
    return low, high
