"""The partition-of-unity coarse space."""

from dolfinx import fem

from dolfinx_vi4.model.fields import Datum
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.schwarz.boxes import checked_shape
from dolfinx_vi4.solvers.schwarz.coarse_basis import CoarseBasis
from dolfinx_vi4.solvers.schwarz.discretised import Discretised, interpolated, space_of, to_function
from dolfinx_vi4.solvers.schwarz.positive import interpolate_positive, within_all_bounds
from dolfinx_vi4.system.unknowns import Unknowns


class CoarseSpace:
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

    def __init__(self, problem: Discretised, cells: tuple[int, int], degree: int = 1) -> None:
        if isinstance(degree, bool) or degree not in (1, 2):
            raise ValueError(f"degree must be 1 or 2, not {degree!r}.")
        # The problem frees its space when it is dropped.
        self._problem, self._space = problem, space_of(problem)
        self._basis = CoarseBasis(self._space.unknowns, checked_shape("cells", cells), int(degree))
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
            x = within_all_bounds(self._problem._system()[0].operator, self._basis, x, unknowns_of_v)
        return to_function(space, x)


def check_coarse(coarse: object) -> None:
    if not isinstance(coarse, bool | CoarseSpace):
        raise TypeError(f"coarse must be True, False or a CoarseSpace, not {coarse!r}.")


def chosen_basis(
    coarse: bool | CoarseSpace, unknowns: Unknowns, shape: tuple[int, int]
) -> CoarseBasis | None:
    """What ``coarse`` stands for, given the subdomains' grid; ``None`` if it is {0}. Collective."""
    if coarse is False:
        return None
    basis = coarse._basis if isinstance(coarse, CoarseSpace) else CoarseBasis(unknowns, shape, 1)
    if basis.unknowns is not unknowns:
        raise ValueError("coarse was built for another problem. Make a CoarseSpace from this one.")
    return basis if basis.prolongation.shape[1] else None
