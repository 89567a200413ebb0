"""The local spaces and the coarse space of a problem."""

from collections.abc import Mapping

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.data.fields import interpolated
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.parallel.collective import anywhere, failing_together
from dolfinx_vi4.problems.problem import Problem, discrete_of
from dolfinx_vi4.solvers.schwarz.boxes import checked_shape
from dolfinx_vi4.solvers.schwarz.coarse_basis import CoarseBasis
from dolfinx_vi4.solvers.schwarz.coarse_space import GivenCoarseSpace, interpolate_positive, within_all_bounds
from dolfinx_vi4.solvers.schwarz.subdomains import Cover, checked_layout


class Subdomains:
    """The subdomains Ω_k and local spaces V_k = S_h(Ω_k) that ``AdditiveSchwarz`` uses.

    A member of V_k is an array of its unknowns, on the one rank that owns subdomain k. A subdomain's cells
    may lie on any ranks. All methods but ``cells`` are collective.

    Args:
        problem: Gives the mesh, the element and the supports.
        subdomains: ``(nx, ny)`` boxes on the mesh's bounding box, a number of parts for the graph
            partitioner, or ``None`` for boxes about eight cells wide. Empty ones are left out.
        overlap: δ/h, the layers of cells added around each.

    Attributes:
        colours: For every subdomain a number from 0. Spaces of one colour are orthogonal in a_h.
    """

    def __init__(self, problem: Problem, subdomains: tuple[int, int] | int | None, overlap: int = 2) -> None:
        layout = checked_layout(subdomains, overlap)
        self._problem = discrete_of(problem)
        self._space = self._problem.subspace
        self._cover = Cover(self._problem.system().operator, layout, overlap)
        self.colours: Ints = self._cover.colours

    def __len__(self) -> int:
        return len(self.colours)

    def cells(self, k: int) -> Ints:
        """The local indices of the cells of Ω_k that this rank owns."""
        return self._cover.regions[:, [k]].nonzero()[0].astype(np.int32)

    def restrict(self, v: Datum) -> dict[int, Floats]:
        """R_k v, the unknowns of v that belong to V_k, for each k that this rank owns."""
        x = self._space.sample(interpolated("v", v, self._space.carrier))
        return dict(zip(self._cover.owned.tolist(), self._cover.restrict(x), strict=True))

    def extend(self, parts: Mapping[int, Floats]) -> fem.Function:
        """Σ R_k* w_k, where each rank gives w_k for any of the k that it owns."""
        full = dict(zip(self._cover.owned.tolist(), map(np.zeros, self._cover.sizes), strict=True))
        with failing_together(self._space.carrier.mesh.comm):
            for k, part in parts.items():
                if k not in full or np.shape(part) != full[k].shape:
                    raise ValueError(
                        f"parts[{k!r}] must match a key and a shape that restrict gives on this rank."
                    )
                full[k][:] = part
        return self._space.function(self._cover.extend(list(full.values())))

    def matrices(self) -> dict[int, csr_array]:
        """A_k = R_k A_h R_kᵀ for each k that this rank owns, with the problem's present coefficients."""
        matrices = self._cover.matrices(self._problem.system().operator)
        return dict(zip(self._cover.owned.tolist(), matrices, strict=True))


class CoarseSpace(GivenCoarseSpace):
    """V₀ = Σ φ_i P₁(ω_i) with the supports' conditions, interpolated into a problem's finite element space.

    The φ_i are the Bogner–Fox–Schmit functions for the values at the nodes of a grid on the mesh's bounding
    box, and ω_i is the four boxes around node i. Construction and interpolation are collective.

    Args:
        problem: Gives the mesh, the element and the supports.
        cells: The grid's ``(nx, ny)``.
        degree: 1, as in the paper, or 2 for quadratics on each patch.

    Attributes:
        dim: The dimension.
    """

    def __init__(self, problem: Problem, cells: tuple[int, int], degree: int = 1) -> None:
        if isinstance(degree, bool) or degree not in (1, 2):
            raise ValueError(f"degree must be 1 or 2, not {degree!r}.")
        self._problem = discrete_of(problem)
        self._space = self._problem.subspace
        super().__init__(CoarseBasis(self._space.unknowns, checked_shape("cells", cells), int(degree)))
        self.dim: int = int(self._basis.prolongation.shape[1])

    def interpolate_positive(self, v: Datum) -> fem.Function:
        """J_H v = Σ (J_i v) φ_i, which lies between 0 and v at every vertex of the fine mesh.

        J_i v is the linear function closest to v among those that respect the supports and lie between 0
        and v at the fine vertices of ω_i. The distance is that of L²(ω_i), with the vertices as quadrature
        points, so only the values of v at the vertices matter. The result is in the space of the
        problem's solution.

        If the problem enforces bounds at more than the vertices, this is then projected, within V₀ and in
        the energy norm, on to the functions that lie between 0 and v there too.
        """
        at_vertices = interpolated("v", v, self._basis.cells.vertex_space)
        x, space = interpolate_positive(self._basis, at_vertices), self._space
        if anywhere(space.carrier.mesh.comm, space.unknowns.is_bounded & ~space.unknowns.is_vertex_value):
            unknowns_of_v = space.sample(interpolated("v", v, space.carrier))
            x = within_all_bounds(self._problem.system().operator, self._basis, x, unknowns_of_v)
        return space.function(x)
