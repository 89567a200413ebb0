"""Rigid point supports, as linear constraints that are eliminated."""

from collections.abc import Sequence
from dataclasses import fields, replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import linalg, sparse

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.data.point_sets import PointSet
from dolfinx_vi4.elements.subspace import MappedSubspace, Subspace
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.model.support_terms import RigidPoints
from dolfinx_vi4.parallel.products import summed
from dolfinx_vi4.system.unknowns import Unknowns

# A basis function below this at a point is zero there: the point is on a node or an edge.
_ZERO = 1e-9
# An eliminated unknown loses its bound. So one that has none is preferred, while its weight is this large.
_PREFERENCE = 0.1
# Supports contradict each other if they differ by more than this fraction of the largest given value.
_CONTRADICTION = 1e-4


class PointValues:
    """The values of the functions of ``base`` at some points. Every method is collective.

    Attributes:
        x: The points.
        of_dofs: The values (rows) of the basis functions of this rank's owned dofs of the carrier.
        matrix: On every rank, those of all unknowns.
        first, count: The range of this rank's unknowns.
    """

    def __init__(self, base: Subspace, points: Sequence[PointSet]) -> None:
        self._comm = comm = base.carrier.mesh.comm
        counts = comm.allgather(len(base.unknowns))
        self.first, self.count = sum(counts[: comm.rank]), counts[comm.rank]
        self.x = np.vstack([each.x for each in points])
        self.of_dofs = _evaluation_matrix(base.carrier, points)
        dofs = np.unique(self.of_dofs.indices)
        self.matrix = summed(comm, self.of_dofs[:, dofs] @ base.extension_rows(dofs))
        self.matrix.data[np.abs(self.matrix.data) < _ZERO] = 0
        self.matrix.eliminate_zeros()

    def of(self, dofs: Floats) -> Floats:
        """On every rank, those of the function with these owned dofs."""
        return self._comm.allreduce(self.of_dofs @ dofs)

    def is_owned(self, unknowns: Ints) -> Mask:
        return (unknowns >= self.first) & (unknowns < self.first + self.count)

    def gathered(self, values: Floats | Mask, unknowns: Ints) -> Floats:
        """On every rank, some global entries of a vector over the unknowns."""
        share, owned = np.zeros(len(unknowns)), self.is_owned(unknowns)
        share[owned] = values[unknowns[owned] - self.first]
        return self._comm.allreduce(share)


class PinnedSubspace(MappedSubspace):
    """The functions of ``base`` with given values at points. Collective.

    The constraints are C x = d. Each independent one eliminates an unknown, its pivot: with G the
    pseudo-inverse of C's pivot columns, x_pivots = G(d − C x_others). Every rank has the small matrices C and
    G, so points that repeat or lie on a supported edge need no special case.
    """

    def __init__(self, base: Subspace, supports: Sequence[RigidPoints]) -> None:
        self._supports, self._comm = supports, base.carrier.mesh.comm
        self.enforce, self.pinned_cells = (
            base.enforce,
            np.concatenate([each.points.cells for each in supports]),
        )
        self._values = values = PointValues(base, [each.points for each in supports])
        constraints, first, count = values.matrix, values.first, values.count
        involved = np.unique(constraints.indices)
        is_bounded = values.gathered(base.unknowns.is_bounded, involved) > 0
        chosen, self._inverse = eliminate(constraints[:, involved], is_bounded)
        self._pivots = pivots = involved[chosen]

        self._kept = kept = np.setdiff1d(np.arange(count), pivots - first, assume_unique=True)
        dependent = (-self._inverse @ constraints).tocoo()
        wanted = values.is_owned(pivots[dependent.row]) & ~np.isin(dependent.col, pivots)
        rows = np.concatenate([kept, pivots[dependent.row[wanted]] - first])
        columns = np.concatenate([kept + first, dependent.col[wanted]])
        entries = np.concatenate([np.ones(len(kept)), dependent.data[wanted]])
        columns -= np.searchsorted(np.sort(pivots), columns)
        matrix = sparse.csr_array((entries, (rows, columns)), (count, constraints.shape[1] - len(pivots)))
        super().__init__(base, matrix, self._describe(base))
        self.dofs = None if base.dofs is None else base.dofs[kept]

    @property
    def unpinned(self) -> Subspace:
        return self.base

    @property
    def kept(self) -> Ints:
        return self._kept

    def sample(self, u: fem.Function) -> Floats:
        return self.base.sample(u)[self._kept]

    def lift(self) -> Floats:
        given, wanted = self.base.lift(), np.concatenate([each.values() for each in self._supports])
        values = self._values
        x, owned = np.zeros(values.count), values.is_owned(self._pivots)
        x[self._pivots[owned] - values.first] = (self._inverse @ (wanted - values.of(given)))[owned]
        lift = given + self.base.extend(x)
        scale = self._comm.allreduce(np.abs(given).max(initial=np.abs(wanted).max()), MPI.MAX)
        names = [(each.name, point) for each in self._supports for point in each.points.x]
        for index in np.flatnonzero(np.abs(values.of(lift) - wanted) > _CONTRADICTION * scale):
            raise ValueError(
                f"{names[index][0]} asks for the deflection {wanted[index]:g} at "
                f"{point_text(names[index][1])}, and another support there asks for a different one. Make "
                "their values agree, or refine the mesh if their points are distinct."
            )
        return lift

    def point_forces(self, forces: Floats) -> tuple[list[Floats], Floats]:
        at_points = self._inverse.T @ self._values.gathered(self.base.restrict(forces), self._pivots)
        ends = np.cumsum([len(each.points.x) for each in self._supports])
        return np.split(at_points, ends[:-1]), forces - self._values.of_dofs.T @ at_points

    def _describe(self, base: Subspace) -> Unknowns:
        whole, points = base.unknowns, np.vstack([each.points.x[each.points.rows] for each in self._supports])
        of_each = [each.name for each in fields(whole) if not each.name.startswith(("mesh", "supported"))]
        return replace(
            whole,
            **{name: getattr(whole, name)[self._kept] for name in of_each},
            supported_points=np.vstack([whole.supported_points, points]),
            supported_slopes=np.concatenate([whole.supported_slopes, np.zeros(len(points), bool)]),
        )


def _evaluation_matrix(space: fem.FunctionSpace, sets: Sequence[PointSet]) -> sparse.csr_array:
    """The values at all points (rows) of the basis functions of this rank's owned dofs. Collective."""
    dofmap, count, triples = space.dofmap, 0, []
    for points in sets:
        dofs = dofmap.list[points.cells]
        weights = points.basis(space) * points.shares[:, None]
        rows = np.repeat(count + points.rows, dofs.shape[1])
        triples.append((rows, dofmap.index_map.local_to_global(dofs.ravel()), weights.ravel()))
        count += len(points.x)
    of_all_ranks = [triple for share in space.mesh.comm.allgather(triples) for triple in share]
    rows, columns, weights = (np.concatenate(part) for part in zip(*of_all_ranks, strict=True))
    first, end = dofmap.index_map.local_range
    owned = (columns >= first) & (columns < end)
    return sparse.csr_array(
        (weights[owned], (rows[owned], columns[owned] - first)), shape=(count, end - first)
    )


def eliminate(constraints: sparse.csr_array, is_bounded: Mask) -> tuple[Ints, sparse.csr_array]:
    """The pivot columns, by QR on each group of constraints that share unknowns, and G."""
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    count, groups = connected_components(abs(constraints) @ abs(constraints).T, directed=False)
    order = np.argsort(groups, kind="stable")
    pivots, blocks = [], []
    for rows in np.split(order, np.cumsum(np.bincount(groups, minlength=count))[:-1]):
        group = constraints[rows]
        columns = np.unique(group.indices)
        dense = group[:, columns].toarray()
        upper, ranking = linalg.qr(
            dense * np.where(is_bounded[columns], _PREFERENCE, 1), mode="r", pivoting=True
        )
        chosen = ranking[: np.count_nonzero(np.abs(upper.diagonal()) > _PREFERENCE * _ZERO)]
        pivots.append(columns[chosen])
        blocks.append(sparse.coo_array(np.linalg.pinv(dense[:, chosen])))
    return np.concatenate(pivots), sparse.block_diag(blocks, format="csr")[:, np.argsort(order)]
