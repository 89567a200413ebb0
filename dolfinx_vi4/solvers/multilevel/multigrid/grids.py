"""The coarse spaces: tensor products of Hermite cubics on graded Cartesian grids, evaluated at points.

The grid of grade g has 2ᵍ times the base spacing, and each site asks for a grade. A node of grade g is free
if its support holds a site that asks for g or less. It then carries four coefficients: v, v_ξ, v_η and v_ξη,
with ξ, η counted in base cells. Any other node hangs: it follows the next grid, so the functions stay C1.
So no site is served more coarsely than it asks, however steeply the mesh is graded.

In a solid each point of a grid has a second node, its upper layer, with the same four coefficients of v_ζ.
An interval lies along the edge of a plane grid, where v_η and v_ξη have no effect. So matrices have 4 × 4
blocks in every dimension.
"""

from dataclasses import dataclass, replace
from itertools import product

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

# Unknowns along the side of a cell. In the plane the first grid is then a quarter of the problem.
_UNKNOWNS_ALONG_CELL = 4
# The same for linear elements in a solid, where that grid would have several times the entries of the mesh.
_VERTICES_ALONG_SOLID_CELL = 5
# A grid overhangs a thin mesh that would make its cells flatter than this, or its smoother would fail.
_FLATTEST = 3
# A key packs a node's grade, its layer and its base-grid indices, which share this many bits.
_INDEX_BITS = 57
_LAYER = 1 << _INDEX_BITS
_GRADE = 2 * _LAYER
# A site this near a grid line, in cells, is on it: rounding must not widen the stencils.
_SNAP = 1e-6
_NODE_DERIVATIVES = (0, 0), (1, 0), (0, 1), (1, 1)
_COEFFICIENTS = np.array([[own == each for each in DERIVATIVES] for own in _NODE_DERIVATIVES], float)


@dataclass(frozen=True, eq=False)
class Sites:
    """The points at which a level samples a function, and how it does so.

    Attributes:
        points: Shape (n, axes), in base cells from the grid's corner. There are two axes or three.
        grades: The grid that each asks for.
        layers: Whether each samples v_ζ in place of v.
        functionals: Coefficients of ``DERIVATIVES``: shape (n, 1, 6) for unknowns, (n, 4, 6) for nodes.
        unit: The length of a base cell, along each axis, in the units of those derivatives.
    """

    points: Floats
    grades: Ints
    layers: Mask
    functionals: Floats
    unit: Floats

    @classmethod
    def of_nodes(cls, nodes: Ints, axes: int) -> "Sites":
        """The coefficients of the nodes with these keys."""
        grades, indices = _unpacked(nodes, axes)
        functionals = np.broadcast_to(_COEFFICIENTS, (len(nodes), *_COEFFICIENTS.shape))
        return cls(
            indices.T.astype(float, order="C"), grades, nodes & _LAYER != 0, functionals, np.ones(axes)
        )

    @property
    def axes(self) -> int:
        return len(self.unit)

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
        points, grades, layers = (halo.extended(each) for each in (self.points, self.grades, self.layers))
        return Sites(points, grades, layers, functionals, self.unit)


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
        points, extent, functionals = unknowns.points - box[0], box[1] - box[0], unknowns.functionals
        mean = comm.allreduce(log_spacing.sum()) / comm.allreduce(len(log_spacing))
        if len(extent) != 2:
            # Only plane elements have derivatives among their unknowns.
            functionals = np.broadcast_to(_COEFFICIENTS[0], (len(points), len(DERIVATIVES)))
        if len(extent) == 1:
            points, extent = np.pad(points, [(0, 0), (0, 1)]), np.append(extent, 0)
        grades = np.rint(log_spacing - mean).astype(np.int64)
        # Grades are counted from the finest, whose cells must be few enough for a key's bits.
        finest_with_keys = int(np.log2(extent.max()) - mean) + 2 - _INDEX_BITS // len(extent)
        finest = max(comm.allreduce(int(grades.min(initial=0)), MPI.MIN), finest_with_keys)
        is_linear_solid = len(extent) == 3 and not anywhere(comm, unknowns.entity_dimensions)
        side = 2**mean * (_VERTICES_ALONG_SOLID_CELL if is_linear_solid else _UNKNOWNS_ALONG_CELL)
        extent = np.where(extent < side / _FLATTEST, side, extent)
        typical_cells = np.maximum(np.rint(extent / side), 1)
        cells = np.ceil(np.ldexp(typical_cells, -finest)).astype(np.int64)
        unit = extent / cells
        grades, layers = _capped(grades - finest, cells), np.zeros(len(points), bool)
        sites = Sites((points / unit).clip(0), grades, layers, functionals[:, None], unit)
        return cls(cells, sites, log_spacing - mean - finest)

    def coarser(self, nodes: Ints, transfer: Transfer) -> "GradedGrid":
        """The grid of half the resolution everywhere, sampled at this one's nodes. Collective."""
        cells, sites = (self.cells + 1) // 2, Sites.of_nodes(nodes, self.sites.axes)
        octaves = np.zeros(len(nodes))
        if anywhere(transfer.coarse.comm, sites.grades):
            # The mean over a node's support, so that scattered small cells do not refine every grid.
            octaves = np.maximum(transfer.means(self.octaves), sites.grades)
        grades = _capped(np.rint(octaves).astype(np.int64), cells)
        return GradedGrid(
            cells, replace(sites, points=sites.points / 2, grades=grades, unit=2 * sites.unit), octaves
        )

    def sweep(self) -> Floats:
        """A coordinate that orders the sites along the longest axis, and ties by the shorter ones."""
        shortest, *others = np.argsort(self.cells)
        coordinate = self.sites.points[:, shortest] / self.cells[shortest]
        for axis in others:
            coordinate = (self.sites.points[:, axis] + 1e-6 * coordinate) / self.cells[axis]
        return coordinate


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
    while anywhere(comm, hanging := ~free.contains(nodes & ~_LAYER) & (nodes // _GRADE < top)):
        parents = _evaluate(Sites.of_nodes(nodes[hanging] + _GRADE, sites.axes))
        step, nodes = _substitute(nodes, hanging, *parents)
        substitution = blocks.product(substitution, step, len(nodes))
    # Nodes of several grades at one place are one node, of the lowest.
    positions, merged = keys.number(nodes % _GRADE)
    positions[merged] = nodes
    np.minimum.at(positions, merged, nodes)
    substitution = substitution._replace(columns=merged[substitution.columns])
    return blocks.product(matrix, substitution, len(positions)), positions


def _cells(points: Floats, grades: Ints) -> tuple[Ints, Ints, Ints, Indices]:
    """The distinct cells, faces, edges and nodes that hold these points, each in the grid of its grade.

    Returns:
        Their grades, their lower and upper corners (axes, n) in cells of those grades, and each point's own.
    """
    scaled = np.ldexp(points.T, -grades)
    # Counted in half cells, a coordinate is even on a grid line and odd between two.
    halves = (np.floor(scaled + _SNAP) + np.ceil(scaled - _SNAP)).astype(np.int64)
    distinct, places = keys.number(_packed(grades, halves))
    grades, halves = _unpacked(distinct, len(halves))
    return grades, halves // 2, (halves + 1) // 2, places


def _packed(grades: Ints, indices: Ints | tuple[Ints, ...]) -> Ints:
    """Keys in the lower layer, from the indices along each axis."""
    place = indices[0]
    for index in indices[1:]:
        place = place << _INDEX_BITS // len(indices) | index
    return grades * _GRADE | place


def _unpacked(packed: Ints, axes: int) -> tuple[Ints, Ints]:
    bits = _INDEX_BITS // axes
    return packed // _GRADE, packed >> bits * np.arange(axes)[::-1, None] & (1 << bits) - 1


def _corners(grades: Ints, low: Ints, high: Ints) -> Ints:
    """The keys of the corners, shape (corners, n)."""
    ends = zip(low << grades, high << grades, strict=True)
    return np.array([_packed(grades, corner) for corner in product(*ends)])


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
        corners = _corners(*cells)
        has_free_corner = free.contains(corners.ravel()).reshape(corners.shape).any(axis=0)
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
    most = count * (4 if sites.axes == 2 else 16)
    indptr, node_keys = np.zeros(count + 1, np.uint32), np.empty(most, np.int64)
    values, cubics = np.empty((most, height, 4)), np.empty((sites.axes, 2, 3, 2))
    where = np.ascontiguousarray(sites.points), sites.grades, sites.layers
    _tabulate(*where, functionals, 1 / sites.unit, cubics, indptr, node_keys, values)
    nodes, columns = keys.number(node_keys[: indptr[-1]])
    values.resize((indptr[-1], height, 4), refcheck=False)  # a slice would keep the rest of a huge page
    return BlockMatrix(indptr, columns, values.reshape(-1, 4) if height == 1 else values), nodes


@in_place_kernel
def _tabulate(
    points: Floats, grades: Ints, layers: Mask, functionals: Floats, per_unit: Floats, cubics: Floats,
    indptr: Indices, node_keys: Ints, values: Floats,
) -> None:  # fmt: skip
    """``cubics[axis, end, order, coefficient]`` is room for the derivatives of the cubics on a cell."""
    entry, axes = 0, len(per_unit)
    bits = _INDEX_BITS // axes
    for site in range(len(points)):
        grade, key, first = grades[site], 0, entry
        width, own = 1 << grade, site if len(functionals) > 1 else 0
        for axis in range(axes):
            scaled, rate = points[site, axis] / width, per_unit[axis]
            cell = np.int64(scaled - _SNAP) if scaled > 0 else 0
            t = scaled - cell
            t = 0.0 if t < _SNAP else 1.0 if t > 1 - _SNAP else t
            key, slope = key << bits | cell << grade, rate / width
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
            node_keys[entry] = grade * _GRADE + key + ((right << bits | up) << bits * (axes - 2) + grade)
            entry += not vanishes
        if axes == 3:
            # The plane's entries times each cubic in ζ. The first copy goes last, as it overwrites them.
            count, order = entry - first, 1 if layers[site] else 0
            lowest = 1 if cubics[2, 0, 0, 0] == 0 else 0
            copies = 4 if cubics[2, 0, 0, 0] * cubics[2, 1, 0, 0] != 0 else 2
            for copy in range(copies - 1, -1, -1):
                end, layer = lowest + (copy >> 1), copy & 1
                for source in range(first, first + count):
                    entry = source + copy * count
                    node_keys[entry] = node_keys[source] + (end << grade) + layer * _LAYER
                    for row in range(functionals.shape[1]):
                        for k in range(4):
                            values[entry, row, k] = values[source, row, k] * cubics[2, end, order, layer]
            entry = first + copies * count
        indptr[site + 1] = entry
