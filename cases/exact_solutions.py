"""Problems with known solutions on meshes of a few dozen cells, and the true error of an answer.

Examples A, C and D are plates with D = 1 and ν = 0. A is from Brenner, Sung, Zhang and Zhang (2012).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from cases import meshes

#: From points x (2 or 3, n) to the value and its derivatives in x, y, xx, xy and yy, as rows.
type Jet = Callable[[np.ndarray], np.ndarray]

# In example A there is no load, and u ≥ 1 − r². Outside the contact disc u is biharmonic; the constants make
# it C² there, and clamped at r = 2.
A_RADIUS = 0.1813445267495
A_CONSTANTS = (0.5250406303320, -0.6286090478585, 0.01726640078805, 1.046746304033)
A_CONTACT_FORCE = 13.1957102967


@dataclass(frozen=True)
class Example:
    """``problem`` takes a mesh and further arguments of the constructor. ``domain`` takes a resolution."""

    problem: Callable[..., Any]
    domain: Callable[..., mesh.Mesh]
    exact: Jet
    lower: Callable[[np.ndarray], np.ndarray] | None = None
    #: The weight of u² in the energy, beside |∇²u|².
    mass: float = 0

    def coarse(self, **options: Any) -> Any:
        return self.problem(self.domain(), **options)

    def true_error(self, u: fem.Function) -> float:
        """Relative, in the energy norm."""
        domain = u.function_space.mesh
        is_large = domain.topology.index_map(2).size_global > 20_000
        points, weights = basix.make_quadrature(domain.basix_cell(), 6 if is_large else 14)
        x, hessian = ufl.SpatialCoordinate(domain), ufl.grad(ufl.grad(u))
        parts = [
            x[0],
            x[1],
            abs(ufl.JacobianDeterminant(domain)),
            u,
            hessian[0, 0],
            hessian[0, 1],
            hessian[1, 1],
        ]
        expression, shares = fem.Expression(ufl.as_vector(parts), points), np.array([self.mass, 1, 2, 1])
        squares, cells = np.zeros(2), np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
        for first in range(0, len(cells), 2048):
            values = expression.eval(domain, cells[first : first + 2048]).reshape(-1, len(parts)).T
            area, exact = (
                (values[2].reshape(-1, len(weights)) * weights).ravel(),
                self.exact(values[:2])[[0, 3, 4, 5]],
            )
            squares += [shares @ each**2 @ area for each in (values[3:] - exact, exact)]
        error, norm = domain.comm.allreduce(squares)
        return float(np.sqrt(error / norm))


def square(n: int = 4, cell: str = "triangle", half_side: float = 0.5) -> mesh.Mesh:
    """Round the origin."""
    return meshes.square(n, cell, -half_side, half_side)


def polar_jet(
    x: np.ndarray, u: Any, u_r: Any, u_rr: Any, u_t: Any = 0, u_rt: Any = 0, u_tt: Any = 0
) -> np.ndarray:
    """From derivatives in r and θ."""
    r = np.maximum(np.hypot(x[0], x[1]), 1e-100)
    c, s = x[0] / r, x[1] / r
    around, twist = u_r / r + u_tt / r**2, u_rt / r - u_t / r**2
    return np.array(
        [
            u + 0 * r,
            c * u_r - s * u_t / r,
            s * u_r + c * u_t / r,
            c * c * u_rr - 2 * c * s * twist + s * s * around,
            c * s * (u_rr - around) + (c * c - s * s) * twist,
            s * s * u_rr + 2 * c * s * twist + c * c * around,
        ]
    )


def radial_biharmonic(constants: Sequence[float], r: Any) -> Any:
    """c₁r² ln r + c₂r² + c₃ ln r + c₄."""
    c1, c2, c3, c4 = constants
    return (c1 * np.log(r) + c2) * r**2 + c3 * np.log(r) + c4


def radial(x: np.ndarray, c1: float, c2: float, c3: float, c4: float, load: float = 0) -> np.ndarray:
    """load·r⁴/64 + c₁r² ln r + c₂r² + c₃ ln r + c₄."""
    r = np.maximum(np.hypot(x[0], x[1]), 1e-100)
    log = np.log(r)
    return polar_jet(
        x,
        load * r**4 / 64 + radial_biharmonic((c1, c2, c3, c4), r),
        load * r**3 / 16 + (c1 * (2 * log + 1) + 2 * c2) * r + c3 / r,
        3 * load * r**2 / 16 + c1 * (2 * log + 3) + 2 * c2 - c3 / r**2,
    )


def clamped_to(exact: Jet, domain: mesh.Mesh) -> list[vi4.Clamped]:
    """For a boundary that is parallel to the axes, with its outward normals found from the mesh."""
    domain.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(domain.topology)
    links = domain.topology.connectivity(1, 2)
    ends = domain.geometry.x[mesh.entities_to_geometry(domain, 1, facets)]
    outwards = ends.mean(axis=1) - mesh.compute_midpoints(domain, 2, links.array[links.offsets[facets]])
    axes = np.abs(ends[:, 1] - ends[:, 0])[:, :2].argmin(axis=1)
    signs = np.sign(outwards[np.arange(len(axes)), axes])
    return [
        vi4.Clamped(
            facets[(axes == axis) & (signs == sign)],
            value=lambda x: exact(x)[0],
            slope=lambda x, axis=axis, sign=sign: sign * exact(x)[1 + axis],
        )
        for axis in (0, 1)
        for sign in (-1, 1)
    ]


def _a(x: np.ndarray) -> np.ndarray:
    outside = radial(x, *A_CONSTANTS)
    return np.where(np.hypot(x[0], x[1]) <= A_RADIUS, radial(x, 0, -1, 0, 1), outside)


def _a_obstacle(x: np.ndarray) -> np.ndarray:
    return 1 - x[0] ** 2 - x[1] ** 2


def example_a_solution(x: np.ndarray) -> np.ndarray:
    return _a(x)[0]


def example_a_slope(x: np.ndarray) -> np.ndarray:
    """On every side of (−½, ½)², the outward normal makes ∂ₙr = ½/r."""
    _, u_x, u_y, *_ = _a(x)
    r = np.maximum(np.hypot(x[0], x[1]), A_RADIUS)
    return (x[0] * u_x + x[1] * u_y) / r * 0.5 / r


def example_a(domain: mesh.Mesh, element: Any) -> vi4.PlateProblem:
    """On any mesh of (−½, ½)², with one support for the whole boundary."""
    supports = [vi4.Clamped(value=example_a_solution, slope=example_a_slope)]
    return vi4.PlateProblem(domain, lower=_a_obstacle, supports=supports, element=element)


def _c(x: np.ndarray) -> np.ndarray:
    outside = radial(x, 51.87113285895, 1.11333285944, 8.402201422168, 14.51166714056, load=-1000)
    return np.where(np.hypot(x[0], x[1]) <= 0.4697224581557, radial(x, 0, 0, 0, -1), outside)


def _corner(x: np.ndarray, with_derivatives: bool = True) -> np.ndarray:
    """The singular function r^(1 + α) g(θ) of a clamped corner of 270°."""
    alpha, omega = 0.5444837367824639, 1.5 * np.pi
    r = np.maximum(np.hypot(x[0], x[1]), 1e-100)
    theta = np.arctan2(-x[0] - x[1], x[1] - x[0]) + omega / 2
    k = np.array([alpha - 1, alpha + 1])
    sine_end, cosine_end = np.sin(k * omega) / k @ [1, -1], np.cos(k * omega) @ [1, -1]
    # g = Σ a cos(kθ + φ)
    waves = (sine_end + 1j * cosine_end / k) * [1, -1]
    a, phases, f = np.abs(waves), k[:, None] * theta + np.angle(waves)[:, None], r ** (1 + alpha)
    cosines = np.cos(phases)
    if not with_derivatives:
        return f * (a @ cosines)
    g, g_t, g_tt, f_r = a @ cosines, -a * k @ np.sin(phases), -a * k**2 @ cosines, (1 + alpha) * f / r
    return polar_jet(x, f * g, f_r * g, alpha * f_r / r * g, f * g_t, f_r * g_t, f * g_tt)


def _d(x: np.ndarray) -> np.ndarray:
    return _a(np.array([x[0] + 0.5, x[1] - 0.5])) + _corner(x)


def _d_obstacle(x: np.ndarray) -> np.ndarray:
    return _a_obstacle(np.array([x[0] + 0.5, x[1] - 0.5])) + _corner(x, with_derivatives=False)


_POINT = (0.1, 0.07)


def _point(x: np.ndarray) -> np.ndarray:
    """The fundamental solution r² ln r/8π, at a point that is no vertex."""
    return radial(np.array([x[0] - _POINT[0], x[1] - _POINT[1]]), 1 / (8 * np.pi), 0, 0, 0)


def _with_exact_boundary(exact: Jet, domain: Callable[..., mesh.Mesh], **data: Any) -> Example:
    def problem(domain: mesh.Mesh, **options: Any) -> vi4.PlateProblem:
        return vi4.PlateProblem(domain, supports=clamped_to(exact, domain), **data, **options)

    return Example(problem, domain, exact, data.get("lower"))


EXAMPLES = {
    "A": _with_exact_boundary(_a, square, lower=_a_obstacle),
    "C": Example(partial(vi4.PlateProblem, load=-1e3, lower=-1), meshes.curved_disc, _c),
    "D": _with_exact_boundary(_d, meshes.l_shape, lower=_d_obstacle),
    "point load": _with_exact_boundary(_point, square, point_loads=[(_POINT, 1)]),
}
