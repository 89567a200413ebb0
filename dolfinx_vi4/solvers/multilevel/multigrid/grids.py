"""The coarse spaces: bicubic Hermite functions on graded Cartesian grids, evaluated at points.

The grid of grade g has 2ᵍ times the base spacing, and each site asks for a grade. A node of grade g is free
if its support holds a site that asks for g or less. It then carries four coefficients: v, v_ξ, v_η and v_ξη,
with ξ, η counted in base cells. Any other node hangs: it follows the next grid, so the functions stay C1.
So no site is served more coarsely than it asks, however steeply the mesh is graded.
"""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints, Mask, spans
from dolfinx_vi4.linalg import blocks, keys
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.jit import in_place_kernel
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.parallel.halo import Halo
from dolfinx_vi4.solvers.multilevel.multigrid.transfer import Transfer
from dolfinx_vi4.system.unknowns import DERIVATIVES, Unknowns

# A node has four coefficients, so this makes the first grid a quarter of the problem.
_UNKNOWNS_PER_CELL = 16
# A key packs a node's grade and its two base-grid indices, of this many bits each.
_AXIS_BITS = 28
_AXIS = (1 << _AXIS_BITS) - 1
_POSITION = (1 << 2 * _AXIS_BITS) - 1
# A site this near a grid line, in cells, is on it: rounding must not widen the stencils.
_SNAP = 1e-6
_COEFFICIENTS = np.eye(len(DERIVATIVES))[[DERIVATIVES.index(d) for d in ((0, 0), (1, 0), (0, 1), (1, 1))]]


@dataclass(frozen=True, eq=False)
class Sites:
    """The points at which a level samples a function, and how it does so.

    Attributes:
        points: Shape (n, 2), in base cells from the grid's corner.
        grades: The grid that each asks for.
        functionals: Coefficients of ``DERIVATIVES``: shape (n, 1, 6) for unknowns, (n, 4, 6) for nodes.
        unit: The length of a base cell, along each axis, in the units of those derivatives.
    """

    points: Floats
    grades: Ints
    functionals: Floats
    unit: Floats

    @classmethod
    def of_nodes(cls, nodes: Ints) -> "Sites":
        """The coefficients of the nodes with these keys."""
        points = np.column_stack([nodes >> _AXIS_BITS & _AXIS, nodes & _AXIS]).astype(np.float64)
        functionals = np.broadcast_to(_COEFFICIENTS, (len(nodes), *_COEFFICIENTS.shape))
        return cls(points, nodes >> 2 * _AXIS_BITS, functionals, np.ones(2))

    def with_ghosts(self, halo: Halo) -> "Sites":
        """These sites, which are a halo's owned entries, and then its ghosts. Collective."""
        if halo.comm.size == 1:
            return self
        # Where every site has the same functionals they are stored once, and should stay so.
        if anywhere(halo.comm, self.functionals.strides[0] or not halo.owned):
            functionals = halo.extended(self.functionals)
        else:
            functionals = np.broadcast_to(self.functionals[0], (halo.size, *self.functionals.shape[1:]))
        return Sites(halo.extended(self.points), halo.extended(self.grades), functionals, self.unit)


@dataclass(frozen=True, eq=False)
class GradedGrid:
    """A graded grid over the mesh's bounding box.

    Attributes:
        cells: The number of base cells along each axis.
        sites: The unknowns, or the coefficients of the finer grid, that this rank owns.
        octaves: For each site, log₂ of the ideal spacing there, in base cells. Its grade is that rounded.
    """

    cells: Ints
    sites: Sites
    octaves: Floats

    @classmethod
    def first(
        cls, comm: MPI.Comm, unknowns: Unknowns, box: tuple[Floats, Floats], log_spacing: Floats
    ) -> "GradedGrid":
        """A grid with about the same number of unknowns in each cell, however the mesh is graded."""
        low, extent = box[0], box[1] - box[0]
        mean = comm.allreduce(log_spacing.sum()) / comm.allreduce(len(log_spacing))
        octaves = log_spacing - mean
        grades = np.rint(octaves).astype(np.int64)
        finest_with_keys = int(np.log2(extent.max()) - mean) + 2 - _AXIS_BITS
        finest = max(comm.allreduce(int(grades.min(initial=0)), MPI.MIN), finest_with_keys)
        typical_cells = np.rint(extent / 2**mean / np.sqrt(_UNKNOWNS_PER_CELL)).astype(np.int64)
        cells = np.maximum(typical_cells, 1) << -finest
        unit = extent / cells
        points = ((unknowns.points - low) / unit).clip(0)
        sites = Sites(points, _capped(grades - finest, cells), unknowns.functionals[:, None], unit)
        return cls(cells, sites, octaves - finest)

    def coarser(self, nodes: Ints, transfer: Transfer) -> "GradedGrid":
        """The grid of half the resolution everywhere, sampled at this one's nodes. Collective."""
        cells, sites = (self.cells + 1) // 2, Sites.of_nodes(nodes)
        octaves = np.zeros(len(nodes))
        if anywhere(transfer.coarse.comm, sites.grades):
            # The mean over a node's support, so that scattered small cells do not refine every grid.
            octaves = np.maximum(transfer.means(self.octaves), sites.grades)
        grades = _capped(np.rint(octaves).astype(np.int64), cells)
        return GradedGrid(cells, Sites(sites.points / 2, grades, sites.functionals, 2 * sites.unit), octaves)


def _capped(grades: Ints, cells: Ints) -> Ints:
    """No grid is coarser than the first whose one cell covers the box."""
    return np.clip(grades, 0, int(cells.max() - 1).bit_length())


def interpolation(comm: MPI.Comm, sites: Sites) -> tuple[BlockMatrix, Ints]:
    """The matrix from the coefficients of free nodes to the sites, and those nodes' keys. Collective."""
    top = comm.allreduce(int(sites.grades.max(initial=0)), MPI.MAX)
    if top == 0:
        # Only graded meshes need this kernel. Compiling it with the others spares a later run the wait.
        blocks.product(_identity(np.arange(1)), _identity(np.arange(1)), 1)
        return _evaluate(sites)
    free = keys.KeySet(comm, _free_nodes(sites, top))
    matrix, nodes = _evaluate(replace(sites, grades=_finest_grades(comm, sites, free)))
    # Nodes are far fewer than sites, so their substitutions are gathered into one matrix first.
    substitution = _identity(np.arange(len(nodes)))
    while anywhere(comm, hanging := ~free.contains(nodes) & (nodes >> 2 * _AXIS_BITS < top)):
        parents = _evaluate(Sites.of_nodes(nodes[hanging] + (1 << 2 * _AXIS_BITS)))
        step, nodes = _substitute(nodes, hanging, *parents)
        substitution = blocks.product(substitution, step, len(nodes))
    # Nodes of several grades at one place are one node, of the lowest.
    positions, merged = keys.number(nodes & _POSITION)
    positions[merged] = nodes
    np.minimum.at(positions, merged, nodes)
    substitution = substitution._replace(columns=merged[substitution.columns])
    return blocks.product(matrix, substitution, len(positions)), positions


def _cells(points: Floats, grades: Ints) -> tuple[Ints, Ints, Ints, Indices]:
    """The distinct cells, edges and nodes that hold these points, each in the grid of its grade.

    Returns:
        Their grades, their lower and upper corners (2, n) in cells of those grades, and each point's own.
    """
    scaled = np.ldexp(points.T, -grades)
    halves = (np.floor(scaled + _SNAP) + np.ceil(scaled - _SNAP)).astype(np.int64)
    distinct, places = keys.number((grades << _AXIS_BITS | halves[0]) << _AXIS_BITS | halves[1])
    halves = np.array([distinct >> _AXIS_BITS & _AXIS, distinct & _AXIS])
    return distinct >> 2 * _AXIS_BITS, halves >> 1, halves + 1 >> 1, places


def _corners(grades: Ints, low: Ints, high: Ints) -> Ints:
    """The keys of the four corners, shape (4, n)."""
    return np.array(
        [
            (grades << _AXIS_BITS | i << grades) << _AXIS_BITS | j << grades
            for i in (low[0], high[0])
            for j in (low[1], high[1])
        ]
    )


def _free_nodes(sites: Sites, top: int) -> Ints:
    """The keys, some repeated, of the free nodes below the top grade."""
    grades, low, high, _ = _cells(sites.points, sites.grades)
    cells = np.repeat(np.arange(len(grades)), top - grades)
    up = spans(np.zeros_like(grades), top - grades)
    return _corners(grades[cells] + up, low[:, cells] >> up, -(-high[:, cells] >> up)).ravel()


def _finest_grades(comm: MPI.Comm, sites: Sites, free: keys.KeySet) -> Ints:
    """For each site, the lowest grade at which a free node reaches it."""
    grades, unsettled = sites.grades.copy(), np.flatnonzero(sites.grades)
    while anywhere(comm, len(unsettled)):
        *cells, places = _cells(sites.points[unsettled], grades[unsettled] - 1)
        unsettled = unsettled[free.contains(_corners(*cells).ravel()).reshape(4, -1).any(axis=0).take(places)]
        grades[unsettled] -= 1
        unsettled = unsettled[grades[unsettled] > 0]
    return grades


def _identity(columns: Ints) -> BlockMatrix:
    count = len(columns)
    return BlockMatrix(
        np.arange(count + 1, dtype=np.uint32), columns.astype(np.uint32), np.tile(np.eye(4), (count, 1, 1))
    )


def _substitute(
    nodes: Ints, hanging: Mask, parents: BlockMatrix, parent_keys: Ints
) -> tuple[BlockMatrix, Ints]:
    """The matrix that replaces hanging nodes by their parents, and the keys of its columns."""
    kept = np.flatnonzero(~hanging)
    new_nodes, columns = keys.number(np.concatenate([nodes[kept], parent_keys[parents.columns]]))
    rows = np.concatenate([kept, np.flatnonzero(hanging)[parents.row_of_entries()]])
    values = np.concatenate([_identity(kept).values, parents.values])
    return blocks.from_entries(rows, columns.astype(np.int64), values, len(nodes)), new_nodes


def _evaluate(sites: Sites) -> tuple[BlockMatrix, Ints]:
    """The matrix from the corners of each site's cell, in the grid of its grade, and their keys."""
    count, height, _ = sites.functionals.shape
    functionals = np.array(sites.functionals[: None if sites.functionals.strides[0] else 1], order="C")
    indptr, node_keys = np.zeros(count + 1, np.uint32), np.empty(4 * count, np.int64)
    values, points = np.empty((4 * count, height, 4)), np.ascontiguousarray(sites.points)
    _tabulate(
        points, sites.grades, functionals, 1 / sites.unit, np.empty((2, 2, 3, 2)), indptr, node_keys, values
    )
    nodes, columns = keys.number(node_keys[: indptr[-1]])
    values = values[: indptr[-1]]
    return BlockMatrix(indptr, columns, values.reshape(-1, 4) if height == 1 else values), nodes


@in_place_kernel
def _tabulate(
    points: Floats, grades: Ints, functionals: Floats, per_unit: Floats, cubics: Floats,
    indptr: Indices, node_keys: Ints, values: Floats,
) -> None:  # fmt: skip
    """``cubics[axis, end, order, coefficient]`` is room for the derivatives of the cubics on a cell."""
    entry = 0
    for site in range(len(points)):
        grade = key = grades[site]
        width, own = 1 << grade, site if len(functionals) > 1 else 0
        for axis in range(2):
            scaled, rate = points[site, axis] / width, per_unit[axis]
            cell = np.int64(scaled - _SNAP) if scaled > 0 else 0
            t = scaled - cell
            t = 0.0 if t < _SNAP else 1.0 if t > 1 - _SNAP else t
            key, slope = key << _AXIS_BITS | cell << grade, rate / width
            for end in range(2):
                # The cubics of the right end mirror those of the left.
                near, far, sign = (1 - t, t, -1) if end else (t, 1 - t, 1)
                cubics[axis, end, 0, 0] = far * far * (1 + 2 * near)
                cubics[axis, end, 0, 1] = sign * near * far * far * width
                cubics[axis, end, 1, 0] = -6 * sign * near * far * slope
                cubics[axis, end, 1, 1] = far * (1 - 3 * near) * rate
                cubics[axis, end, 2, 0] = 6 * (near - far) * slope * slope
                cubics[axis, end, 2, 1] = sign * (6 * near - 4) * slope * rate
        for corner in range(4):
            right, up, vanishes = corner & 1, corner >> 1, True
            for row in range(functionals.shape[1]):
                plain, x, y = functionals[own, row, 0], functionals[own, row, 1], functionals[own, row, 2]
                xx, xy, yy = functionals[own, row, 3], functionals[own, row, 4], functionals[own, row, 5]
                for k in range(4):
                    f, df, ddf = (
                        cubics[0, right, 0, k & 1],
                        cubics[0, right, 1, k & 1],
                        cubics[0, right, 2, k & 1],
                    )
                    g, dg, ddg = cubics[1, up, 0, k >> 1], cubics[1, up, 1, k >> 1], cubics[1, up, 2, k >> 1]
                    weight = (plain * f + x * df + xx * ddf) * g + (y * f + xy * df) * dg + yy * f * ddg
                    values[entry, row, k] = weight
                    vanishes &= weight == 0
            node_keys[entry] = key + ((right << _AXIS_BITS | up) << grade)
            entry += not vanishes
        indptr[site + 1] = entry
