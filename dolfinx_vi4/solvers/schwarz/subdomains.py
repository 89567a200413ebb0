"""Overlapping subdomains, for users' own methods."""

from collections.abc import Mapping

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.model.fields import Datum
from dolfinx_vi4.parallel.collective import failing_together
from dolfinx_vi4.solvers.schwarz.cover import Cover, checked_layout
from dolfinx_vi4.solvers.schwarz.discretised import Discretised, interpolated, space_of, to_function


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

    def __init__(
        self, problem: Discretised, subdomains: tuple[int, int] | int | None, overlap: int = 2
    ) -> None:
        layout = checked_layout(subdomains, overlap)
        self._problem, self._space = problem, space_of(problem)
        self._cover = Cover(problem._system()[0].operator, layout, overlap)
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
        return to_function(self._space, self._cover.extend(list(full.values())))

    def matrices(self) -> dict[int, csr_array]:
        """A_k = R_k A_h R_kᵀ for each k that this rank owns, with the problem's present coefficients."""
        matrices = self._cover.matrices(self._problem._system()[0].operator)
        return dict(zip(self._cover.owned.tolist(), matrices, strict=True))
