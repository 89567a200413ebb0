"""Bicubic Hermite functions on a graded Cartesian grid, evaluated at points.

The grid of grade g has 2ᵍ times the base spacing. Each site is served by the grid of its own grade. A node
whose support holds a site of a higher grade hangs: it follows the next grid, so the functions stay C1.
Every other node carries four coefficients: v, v_ξ, v_η and v_ξη, with ξ, η counted in base cells.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints, Mask
from dolfinx_vi4.linalg import blocks, keys
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.jit import inlined, kernel
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.parallel.halo import Halo
from dolfinx_vi4.system.unknowns import DERIVATIVES

#: A key packs a node's two base-grid indices, of this many bits each, and its grade.
AXIS_BITS = 28
_AXIS = (1 << AXIS_BITS) - 1
_POSITION = (1 << 2 * AXIS_BITS) - 1
# A site this near a grid line, in cells, is on it: rounding must not widen the stencils.
_SNAP = 1e-6
_COEFFICIENTS = np.eye(len(DERIVATIVES))[[DERIVATIVES.index(d) for d in ((0, 0), (1, 0), (0, 1), (1, 1))]]


@dataclass(frozen=True, eq=False)
class Sites:
    """Where and how a level samples a function.

    Attributes:
        points: Shape (n, 2), in base cells from the grid's corner.
        grades: Which grid serves each.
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
        points = np.column_stack([nodes >> AXIS_BITS & _AXIS, nodes & _AXIS]).astype(np.float64)
        functionals = np.broadcast_to(_COEFFICIENTS, (len(nodes), *_COEFFICIENTS.shape))
        return cls(points, nodes >> 2 * AXIS_BITS, functionals, np.ones(2))

    def with_ghosts(self, halo: Halo) -> "Sites":
        """These sites, which are a halo's owned entries, and then its ghosts. Collective."""
        # Where every site has the same functionals they are stored once, and should stay so.
        if anywhere(halo.comm, self.functionals.strides[0] or not halo.owned):
            functionals = halo.extended(self.functionals)
        else:
            functionals = np.broadcast_to(self.functionals[0], (halo.size, *self.functionals.shape[1:]))
        return Sites(halo.extended(self.points), halo.extended(self.grades), functionals, self.unit)


def interpolation(comm: MPI.Comm, sites: Sites, cells: Ints) -> tuple[BlockMatrix, Ints]:
    """The matrix from the coefficients of nodes to the sites, and the keys of those nodes. Collective."""
    matrix, nodes = _evaluate(sites, cells)
    top = comm.allreduce(int(sites.grades.max(initial=0)), MPI.MAX)
    if top == 0:
        return matrix, nodes
    # Nodes are far fewer than sites, so their substitutions are gathered into one matrix first.
    substitution = _identity(np.arange(len(nodes)))
    for grade in range(top):
        blocked = _corners(sites.points[sites.grades > grade], grade, cells)
        hanging = keys.listed_anywhere(comm, nodes, blocked)
        if anywhere(comm, hanging):
            parents, parent_keys = _evaluate(Sites.of_nodes(nodes[hanging] + (1 << 2 * AXIS_BITS)), cells)
            step, nodes = _substitute(nodes, hanging, parents, parent_keys)
            substitution = blocks.product(substitution, step, len(nodes))
    # Nodes of several grades at one place are one node, of the highest.
    positions, merged = keys.number(nodes & _POSITION)
    np.maximum.at(positions, merged, nodes)
    substitution = substitution._replace(columns=merged[substitution.columns])
    return blocks.product(matrix, substitution, len(positions)), positions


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


def _corners(points: Floats, grade: int, cells: Ints) -> Ints:
    """The keys of the nodes of one grade whose supports hold any of these points."""
    # One point will do for all those inside a cell, or on one of its edges: count in half cells.
    scaled = points / 2**grade
    halves = np.floor(scaled + _SNAP).astype(np.int64) + np.ceil(scaled - _SNAP).astype(np.int64)
    places = keys.number(halves[:, 0] << 32 | halves[:, 1])[0]
    points = np.column_stack([places >> 32, places & 0xFFFFFFFF]) * 2.0 ** (grade - 1)
    values = np.broadcast_to(_COEFFICIENTS[:1], (len(points), 1, len(DERIVATIVES)))
    return _evaluate(Sites(points, np.full(len(points), grade), values, np.ones(2)), cells)[1]


def _evaluate(sites: Sites, cells: Ints) -> tuple[BlockMatrix, Ints]:
    count, height, _ = sites.functionals.shape
    indptr, node_keys = np.zeros(count + 1, np.uint32), np.empty(4 * count, np.int64)
    values = np.empty((4 * count, height, 4))
    _tabulate(sites.points, sites.grades, sites.functionals, sites.unit, cells, indptr, node_keys, values)
    nodes, columns = keys.number(node_keys[: indptr[-1]])
    values = values[: indptr[-1]]
    return BlockMatrix(indptr, columns, values.reshape(-1, 4) if height == 1 else values), nodes


@inlined
def _cubics(coordinate: float, grade: int, cells: int, unit: float, table: Floats) -> int:
    """The cell's first node. table[end, coefficient, order] gets the derivatives of its four cubics."""
    width = 1 << grade
    cell = min(max(int(coordinate / width + _SNAP), 0), (cells - 1) >> grade)
    t = coordinate / width - cell
    t = 0.0 if t < _SNAP else 1.0 if t > 1 - _SNAP else t
    s, slope = 1 - t, 1 / (width * unit)
    table[0, 0, 0], table[1, 0, 0] = s * s * (1 + 2 * t), t * t * (1 + 2 * s)
    table[0, 1, 0], table[1, 1, 0] = t * s * s * width, -t * t * s * width
    table[0, 0, 1], table[1, 0, 1] = -6 * t * s * slope, 6 * t * s * slope
    table[0, 1, 1], table[1, 1, 1] = s * (1 - 3 * t) / unit, t * (1 - 3 * s) / unit
    table[0, 0, 2], table[1, 0, 2] = 6 * (t - s) * slope**2, 6 * (s - t) * slope**2
    table[0, 1, 2], table[1, 1, 2] = (6 * t - 4) * slope / unit, (6 * t - 2) * slope / unit
    return cell << grade


@kernel
def _tabulate(
    points: Floats, grades: Ints, functionals: Floats, unit: Floats, cells: Ints,
    indptr: Indices, node_keys: Ints, values: Floats,
) -> None:  # fmt: skip
    along_x, along_y, entry = np.empty((2, 2, 3)), np.empty((2, 2, 3)), 0
    for site in range(len(points)):
        grade = grades[site]
        i = _cubics(points[site, 0], grade, cells[0], unit[0], along_x)
        j = _cubics(points[site, 1], grade, cells[1], unit[1], along_y)
        for corner in range(4):
            right, up, vanishes = corner & 1, corner >> 1, True
            for row in range(functionals.shape[1]):
                plain, x, y = functionals[site, row, 0], functionals[site, row, 1], functionals[site, row, 2]
                xx, xy, yy = functionals[site, row, 3], functionals[site, row, 4], functionals[site, row, 5]
                for k in range(4):
                    f, df, ddf = along_x[right, k & 1, 0], along_x[right, k & 1, 1], along_x[right, k & 1, 2]
                    g, dg, ddg = along_y[up, k >> 1, 0], along_y[up, k >> 1, 1], along_y[up, k >> 1, 2]
                    weight = (plain * f + x * df + xx * ddf) * g + (y * f + xy * df) * dg + yy * f * ddg
                    values[entry, row, k] = weight
                    vanishes &= weight == 0
            node_keys[entry] = (grade << AXIS_BITS | i + (right << grade)) << AXIS_BITS | j + (up << grade)
            entry += not vanishes
        indptr[site + 1] = entry
