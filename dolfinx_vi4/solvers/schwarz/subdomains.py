"""Overlapping subdomains: the local spaces V_k as sets of unknowns, and their colours."""

import math
from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.mesh.cells import is_simplex
from dolfinx_vi4.mesh.checks import require_plane
from dolfinx_vi4.parallel.collective import Route
from dolfinx_vi4.parallel.products import local_rows, product, summed
from dolfinx_vi4.solvers.schwarz.boxes import Boxes, checked_shape, square_boxes
from dolfinx_vi4.solvers.schwarz.cell_sets import Cells, membership
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.unknowns import Unknowns

#: Boxes (nx, ny), a number of parts of the mesh's graph, or ``None`` for boxes of the paper's size.
type Partition = tuple[int, int] | int | None

# H/h in the paper's experiments, with two layers of overlap.
_WIDTH_PER_LAYER = 4
_LEAST_WIDTH = 8
# Entries of the matrix below this, relative to its diagonal, are zeros that assembly stored or rounded.
_NEGLIGIBLE = 1e-10
_RECOLOURINGS = 8


def checked_layout(subdomains: object, overlap: object) -> Partition:
    if not isinstance(overlap, Integral) or isinstance(overlap, bool):
        raise TypeError(f"overlap must be an integer, the number of layers of cells, not {overlap!r}.")
    if int(overlap) < 1:
        raise ValueError(
            f"overlap must be at least 1, or the subdomains miss their interfaces, not {overlap}."
        )
    if subdomains is None:
        return None
    if not isinstance(subdomains, Integral) or isinstance(subdomains, bool):
        return checked_shape("subdomains, unless a count,", subdomains)
    if int(subdomains) < 1:
        raise ValueError(f"subdomains must be at least 1, not {subdomains}.")
    return int(subdomains)


class Cover:
    """The overlapping subdomains Ω_k, and their spaces V_k.

    Ω_k is a box or a part of the mesh and ``overlap`` layers of cells around it; empty ones are left out.
    V_k has the unknowns whose basis functions vanish outside Ω_k. It belongs to the rank that owns most of
    them. Every method is collective.

    Attributes:
        regions: Owned cells × subdomains.
        members: Owned unknowns × subdomains.
        colours: Of all subdomains.
        owned: This rank's subdomains that have unknowns, in order.
        sizes: Their dimensions.
    """

    def __init__(self, operator: Operator, layout: Partition, overlap: int) -> None:
        self.cells = cells = Cells(operator.unknowns.mesh)
        self._layout = _chosen_layout(cells, layout, overlap)
        labels, classes = _split(cells, self._layout)
        self.regions = membership(labels, len(classes))
        for _ in range(overlap):
            self.regions = cells.grown(self.regions)
        self.members = self._members(operator.unknowns)
        self.colours = _colour(operator, self.members, classes)
        self._gather(operator)

    def grid_shape(self) -> tuple[int, int]:
        """The plane grid whose boxes are, or are as large as, the subdomains without their overlap."""
        return square_boxes(self.cells, self._layout) if isinstance(self._layout, int) else self._layout

    def restrict(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        """R_k of a vector, for each owned subdomain."""
        gathered = self._route.send(values[self._rows])[self._order]
        return [gathered[part] for part in self._parts]

    def extend(self, parts: Sequence[Floats]) -> Floats:
        """Σ R_kᵀw_k, given w_k for each owned subdomain."""
        values = np.empty(len(self._order))
        values[self._order] = np.concatenate([[], *parts])
        total = np.bincount(self._rows, self._route.reply(values), self.members.shape[0])
        return total.astype(float, copy=False)

    def matrices(self, operator: Operator) -> Iterator[csr_array]:
        """R_k A R_kᵀ for each owned subdomain. Only the call is collective, not the iteration."""
        needed, positions = np.unique(self._indices, return_inverse=True)
        rows = PETSc.IS().createGeneral(needed.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        (gathered,) = operator.matrix.createSubMatrices([rows])
        matrix = local_rows(gathered)
        gathered.destroy()
        rows.destroy()
        return (matrix[positions[part]][:, positions[part]] for part in self._parts)

    def _members(self, unknowns: Unknowns) -> csr_array:
        inside = [
            self.cells.interior(dimension, self.regions) for dimension in range(self.cells.dimension + 1)
        ]
        first_rows = np.cumsum([0, *(entities.shape[0] for entities in inside)])
        return vstack(inside, format="csr")[first_rows[unknowns.entity_dimensions] + unknowns.entities]

    def _gather(self, operator: Operator) -> None:
        comm = operator.comm
        self._rows, subdomains = self.members.nonzero()
        claims = np.bincount(subdomains, minlength=len(self.colours)) * comm.size + comm.rank
        owners = comm.allreduce(claims, np.maximum) % comm.size
        self._route = Route(comm, owners[subdomains])
        first = operator.matrix.getOwnershipRange()[0]
        arrived = self._route.send(np.column_stack([subdomains, self._rows.astype(np.int64) + first]))
        self._order = np.argsort(arrived[:, 0], kind="stable")
        self._indices = arrived[self._order, 1]
        self.owned, self.sizes = np.unique(arrived[:, 0], return_counts=True)
        self._parts = [
            slice(end - size, end) for size, end in zip(self.sizes, np.cumsum(self.sizes), strict=True)
        ]


def _chosen_layout(cells: Cells, layout: Partition, overlap: int) -> tuple[int, int] | int:
    if isinstance(layout, tuple):
        require_plane(cells.mesh, "A grid of subdomains", "Let subdomains be their number, or None.")
    if layout is not None:
        return layout
    cubes = cells.count / (math.factorial(cells.dimension) if is_simplex(cells.mesh) else 1)
    count = cubes / max(_WIDTH_PER_LAYER * overlap, _LEAST_WIDTH) ** cells.dimension
    return square_boxes(cells, count) if cells.dimension == 2 else max(round(count), 1)


def _split(cells: Cells, layout: tuple[int, int] | int) -> tuple[Ints, Ints]:
    """The subdomain of each owned cell, and a guess at each subdomain's colour."""
    if isinstance(layout, int):
        if layout > cells.count:
            raise ValueError(
                f"subdomains={layout} is more than the mesh's {cells.count} cells. Ask for fewer."
            )
        labels, used = _renumbered(cells, cells.partition(layout))
        return labels, np.zeros_like(used)
    grid = Boxes(cells, layout)
    labels, used = _renumbered(cells, grid.number(grid.boxes(cells.nodes[:, : cells.corners].mean(axis=1))))
    i, j = np.divmod(used, layout[1] + 1)
    return labels, 2 * (i % 2) + j % 2


def _renumbered(cells: Cells, labels: Ints) -> tuple[Ints, Ints]:
    """The labels without gaps, and those that any rank uses."""
    used = np.unique(np.concatenate(cells.comm.allgather(np.unique(labels))))
    return np.searchsorted(used, labels), used


def _colour(operator: Operator, members: csr_array, classes: Ints) -> Ints:
    """Greedy colours, from 0, for the subdomains that are the columns of ``members``. Collective.

    Visiting the vertices of a graph class by class never takes more colours than there are classes, if
    those are a colouring. So the hint ``classes`` is kept where it is valid, and each repetition can only
    improve on the one before (Culberson's iterated greedy method).
    """
    graph = summed(operator.comm, members.T @ product(operator.comm, _coupled(operator), members))
    neighbours = np.split(graph.indices, graph.indptr[1:-1])
    for _ in range(_RECOLOURINGS):
        order = np.lexsort((-np.diff(graph.indptr), -classes))
        classes = np.full(len(classes), -1)
        for vertex in order:
            taken = set(classes[neighbours[vertex]].tolist())
            classes[vertex] = min(set(range(len(taken) + 1)) - taken)
    return classes


def _coupled(operator: Operator) -> csr_array:
    """Ones where this rank's rows of the matrix are not zero."""
    scaled, scale = operator.matrix.copy(), operator.matrix.createVecLeft()
    scale.array_w[:] = operator.diagonal**-0.5
    scaled.diagonalScale(scale, scale)
    rows = local_rows(scaled)
    scaled.destroy()
    scale.destroy()
    return csr_array(abs(rows) > _NEGLIGIBLE)
