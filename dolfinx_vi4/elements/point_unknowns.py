"""A change of unknowns that makes the deflection at given points an unknown of its own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.data.point_sets import PointSet
from dolfinx_vi4.elements.pinned import PointValues, eliminate
from dolfinx_vi4.elements.subspace import MappedSubspace, Subspace
from dolfinx_vi4.mesh.cells import scattered_positions
from dolfinx_vi4.parallel.collective import bounding_box
from dolfinx_vi4.system.free_body import IN_LINE

# Points count as dependent if a unit deflection of one alone makes another unknown this large.
_DEPENDENT = 1e5


class PointUnknowns(MappedSubspace):
    """The functions of ``base``, with the values z = C x at some points among their unknowns. Collective.

    Each value takes the place of an unknown near it, its pivot: x_pivots = G(z − C x_others), where G is the
    inverse of C's pivot columns. The other unknowns keep their meaning, and the lift vanishes at the points.
    A *site* is a point that has a pivot. Repeated points share one, and a point whose deflection other
    supports give has none. Arrays over points or sites are the same on every rank.

    Args:
        spare_bounded: Whether to prefer pivots that carry no bound.

    Attributes:
        values: The map from functions to their values at the points.
        site_of: For each point its site, or −1.
        sites: For each site, its first point.
        is_displaced: For each site, whether it differs from the node of its pivot.
        crowded: A point whose value depends on those at the others, if there is one. Then there are no sites.
    """

    def __init__(self, base: Subspace, points: Sequence[PointSet], spare_bounded: bool) -> None:
        self.values = values = PointValues(base, points)
        self.enforce, self.dofs = base.enforce, base.dofs
        self.pinned_cells = np.concatenate([base.pinned_cells, *(each.cells for each in points)])
        first = _first_at_same_place(values.x, base)
        sizes = values.matrix.multiply(values.matrix).sum(axis=1) ** 0.5
        sites = np.unique(first[sizes[first] > IN_LINE])
        self.crowded: int | None = None
        self._pivots, self._inverse = np.zeros(0, np.int64), sparse.csr_array((0, 0))
        if len(sites):
            self._choose_pivots(sites, sizes[sites], base.unknowns.is_bounded & spare_bounded)
        self.sites = sites = sites[: len(self._pivots)]
        self.site_of = np.where(np.isin(first, sites), np.searchsorted(sites, first), -1)
        self._is_mine = values.is_owned(self._pivots)
        self._mine = self._pivots[self._is_mine] - values.first

        rows, total = values.matrix[sites], values.matrix.shape[1]
        at_pivots = sparse.csr_array((np.ones(len(sites)), (np.arange(len(sites)), self._pivots)), rows.shape)
        self.is_displaced = abs(rows - at_pivots).sum(axis=1) > 1e-8
        others = rows - rows @ at_pivots.T @ at_pivots
        replaced = sparse.csr_array(self._inverse @ (at_pivots - others))
        identity = sparse.eye_array(values.count, total, k=values.first, format="csr")
        placement = sparse.csr_array(at_pivots[:, values.first : values.first + values.count].T)
        change = placement @ (replaced - at_pivots)

        whole = base.unknowns
        unknowns = replace(
            whole,
            points=self.with_sites(whole.points, np.vstack([_on_mesh(each) for each in points])[sites]),
            functionals=self.with_sites(whole.functionals, np.eye(6)[np.zeros(len(sites), int)]),
            is_bounded=self.with_sites(whole.is_bounded, np.ones(len(sites), bool)),
        )
        super().__init__(base, sparse.csr_array(identity + change), unknowns)

    @property
    def unpinned(self) -> Subspace:
        return self.base.unpinned

    @property
    def kept(self) -> Ints | slice:
        return self.base.kept

    def sample(self, u: fem.Function) -> Floats:
        owned = u.x.array[: self.carrier.dofmap.index_map.size_local]
        return self.with_sites(self.base.sample(u), self.values.of(owned)[self.sites])

    def lift(self) -> Floats:
        given = self.base.lift()
        change = self._inverse @ self.values.of(given)[self.sites]
        return given - self.base.extend(self.with_sites(np.zeros(self.values.count), change))

    def point_forces(self, forces: Floats) -> tuple[list[Floats], Floats]:
        return self.base.point_forces(forces)

    def at_sites(self, vector: Floats | Mask) -> Floats:
        """The entries of a vector over the unknowns."""
        return self.values.gathered(vector, self._pivots)

    def with_sites(self, vector: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """A copy of an array over the unknowns, with these entries for the sites."""
        result = np.array(vector, order="C")
        result[self._mine] = entries[self._is_mine]
        return result

    def _choose_pivots(self, sites: Ints, sizes: Floats, is_spared: Mask) -> None:
        from scipy.sparse.csgraph import min_weight_full_bipartite_matching  # slow to import

        scaling = sparse.diags_array(1 / sizes)
        rows = sparse.csr_array(scaling @ self.values.matrix[sites])
        involved = np.unique(rows.indices)
        rows = rows[:, involved]
        chosen, inverse = eliminate(rows, self.values.gathered(is_spared, involved) > 0)
        misfits = np.abs((rows[:, chosen] @ inverse).diagonal() - 1)
        trouble = np.maximum(misfits / IN_LINE, abs(inverse).sum(axis=0) / _DEPENDENT)
        if trouble.max() > 1:
            self.crowded = int(sites[trouble.argmax()])
            return
        order = min_weight_full_bipartite_matching(abs(rows[:, chosen]), maximize=True)[1]
        self._pivots, self._inverse = involved[chosen[order]], sparse.csr_array(inverse[order] @ scaling)


def _on_mesh(points: PointSet) -> Floats:
    """Where the values are taken. A point on a true curve may lie just off the cells."""
    places = scattered_positions(points.mesh, points.reference, points.cells)[:2].T
    means = np.zeros_like(points.x)
    np.add.at(means, points.rows, points.shares[:, None] * places)
    return points.mesh.comm.allreduce(means)


def _first_at_same_place(x: Floats, base: Subspace) -> Ints:
    """For each point, the first that cannot be told from it."""
    from scipy.spatial import KDTree  # slow to import

    mesh = base.carrier.mesh
    low, high = bounding_box(mesh.comm, mesh.geometry.x)
    first = np.array([min(near) for near in KDTree(x).query_ball_point(x, IN_LINE * (high - low).max())])
    while (first[first] != first).any():
        first = first[first]
    return first
