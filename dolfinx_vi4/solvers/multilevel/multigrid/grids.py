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
_GRADE = 1 << 2 * _AXIS_BITS
# A site this near a grid line, in cells, is on it: rounding must not widen the stencils.
_SNAP = 1e-6
_NODE_DERIVATIVES = (0, 0), (1, 0), (0, 1), (1, 1)
_COEFFICIENTS = np.array([[own == each for each in DERIVATIVES] for own in _NODE_DERIVATIVES], float)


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
        grades, i, j = _unpacked(nodes)
        functionals = np.broadcast_to(_COEFFICIENTS, (len(nodes), *_COEFFICIENTS.shape))
        return cls(np.column_stack([i, j]).astype(np.float64), grades, functionals, np.ones(2))

    @property
    def are_alike(self) -> bool:
        """Whether all have the same functionals, which are then stored once."""
        return self.functionals.strides[0] == 0

    def with_ghosts(self, halo: Halo) -> "Sites":
        """These sites, which are a halo's owned entries, and then its ghosts. Collective."""
        if halo.comm.size == 1:
            return self
        if anywhere(halo.comm, not (self.are_alike and halo.owned)):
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
        grades = np.rint(log_spacing - mean).astype(np.int64)
        # Grades are counted from the finest, whose cells must be few enough for a key's bits.
        finest_with_keys = int(np.log2(extent.max()) - mean) + 2 - _AXIS_BITS
        finest = max(comm.allreduce(int(grades.min(initial=0)), MPI.MIN), finest_with_keys)
        typical_cells = np.rint(extent / 2**mean / np.sqrt(_UNKNOWNS_PER_CELL)).astype(np.int64)
        cells = np.maximum(typical_cells, 1) << -finest
        unit = extent / cells
        points = ((unknowns.points - low) / unit).clip(0)
        sites = Sites(points, _capped(grades - finest, cells), unknowns.functionals[:, None], unit)
        return cls(cells, sites, log_spacing - mean - finest)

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
    while anywhere(comm, hanging := ~free.contains(nodes) & (nodes // _GRADE < top)):
        parents = _evaluate(Sites.of_nodes(nodes[hanging] + _GRADE))
        step, nodes = _substitute(nodes, hanging, *parents)
        substitution = blocks.product(substitution, step, len(nodes))
    # Nodes of several grades at one place are one node, of the lowest.
    positions, merged = keys.number(nodes % _GRADE)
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
    # Counted in half cells, a coordinate is even on a grid line and odd between two.
    halves = (np.floor(scaled + _SNAP) + np.ceil(scaled - _SNAP)).astype(np.int64)
    distinct, places = keys.number(_packed(grades, *halves))
    grades, *indices = _unpacked(distinct)
    halves = np.array(indices)
    return grades, halves // 2, (halves + 1) // 2, places


def _packed(grades: Ints, i: Ints, j: Ints) -> Ints:
    return (grades << _AXIS_BITS | i) << _AXIS_BITS | j


def _unpacked(packed: Ints) -> tuple[Ints, Ints, Ints]:
    return packed // _GRADE, (packed >> _AXIS_BITS) & _AXIS, packed & _AXIS


def _corners(grades: Ints, low: Ints, high: Ints) -> Ints:
    """The keys of the four corners, shape (4, n)."""
    (left, bottom), (right, top) = low << grades, high << grades
    return np.array([_packed(grades, i, j) for i in (left, right) for j in (bottom, top)])


def _free_nodes(sites: Sites, top: int) -> Ints:
    """The keys, some repeated, of the free nodes below the top grade."""
    grades, low, high, _ = _cells(sites.points, sites.grades)
    cells = np.repeat(np.arange(len(grades)), top - grades)
    up = spans(np.zeros_like(grades), top - grades)
    rounded_down, rounded_up = low[:, cells] >> up, -(-high[:, cells] >> up)
    return _corners(grades[cells] + up, rounded_down, rounded_up).ravel()


def _finest_grades(comm: MPI.Comm, sites: Sites, free: keys.KeySet) -> Ints:
    """For each site, the lowest grade at which a free node reaches it."""
    grades, unsettled = sites.grades.copy(), np.flatnonzero(sites.grades)
    while anywhere(comm, len(unsettled)):
        *cells, places = _cells(sites.points[unsettled], grades[unsettled] - 1)
        has_free_corner = free.contains(_corners(*cells).ravel()).reshape(4, -1).any(axis=0)
        unsettled = unsettled[has_free_corner.take(places)]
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
    functionals = np.array(sites.functionals[:1] if sites.are_alike else sites.functionals, order="C")
    indptr, node_keys = np.zeros(count + 1, np.uint32), np.empty(4 * count, np.int64)
    values, points = np.empty((4 * count, height, 4)), np.ascontiguousarray(sites.points)
    _tabulate(
        points, sites.grades, functionals, 1 / sites.unit, np.empty((2, 2, 3, 2)), indptr, node_keys, values
    )
    nodes, columns = keys.number(node_keys[: indptr[-1]])
    values.resize((indptr[-1], height, 4), refcheck=False)  # a slice would keep the rest of a huge page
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
                    i, j = k & 1, k >> 1
                    f, df, ddf = cubics[0, right, 0, i], cubics[0, right, 1, i], cubics[0, right, 2, i]
                    g, dg, ddg = cubics[1, up, 0, j], cubics[1, up, 1, j], cubics[1, up, 2, j]
                    weight = (plain * f + x * df + xx * ddf) * g + (y * f + xy * df) * dg + yy * f * ddg
                    values[entry, row, k] = weight
                    vanishes &= weight == 0
            node_keys[entry] = key + ((right << _AXIS_BITS | up) << grade)
            entry += not vanishes
        indptr[site + 1] = entry
