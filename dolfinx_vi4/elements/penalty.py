"""How large an interior penalty must be.

Give each edge e of a cell T a weight c_e, and let λ_T be the largest value, over the element's functions, of

    Σ_e c_e ∫_e M_nn(v)²/(D|e|)  over  ∫_T M(v):∇²v.

Let T enter the average on e with weight w: ½ inside, 1 on a clamped edge, else 0. By Young's inequality the
consistency terms are at most θ times the cells' energy, plus the jumps under the penalty
Σ_T w²λ_T D|e|/(θc_e). Two choices follow:

- c_e = 1 and θ = ½ give the automatic penalty, which keeps half of the cells' energy.
- c_e = w|e|² and θ = 1 show that the penalty σD/|e| is coercive once σ exceeds every λ_T.

On a curved edge, |e| is the line element. For an orthotropic plate, D is the stiffness across the edge.
"""

import basix
import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.mesh.cells import (
    along_edges,
    batches,
    cell_nodes,
    geometry_element,
    is_affine,
    owned_cells,
)
from dolfinx_vi4.model.bending import Bending, IsotropicBending, turned
from dolfinx_vi4.model.fields import FINITE, POSITIVE, Field

_CELLS_AT_ONCE = 1024
# With ν = 1 harmonic functions have no energy. Their Hessians, scaled by this, keep the quotient defined.
_SHIFT = 1e-7
# Cells that agree to this many binary places, relative to their size, share one eigenproblem.
_PLACES = 36


class TraceConstants:
    """The constants λ_T of a Lagrange space, for the present material."""

    def __init__(self, space: fem.FunctionSpace, bending: Bending) -> None:
        self._mesh = mesh = space.mesh
        self._bending = bending
        if isinstance(bending, IsotropicBending):
            self._material = [
                Field("stiffness", bending.stiffness, mesh, POSITIVE),
                Field("poisson", bending.poisson, mesh, FINITE),
            ]
        else:
            self._material = [Field("stiffness", each, mesh) for each in bending.coefficients]
        element, geometry = space.element.basix_element, geometry_element(mesh)
        degrees = [2 if field.degree is None else field.degree for field in self._material]
        varying = sum(degrees) if len(degrees) == 2 else max(degrees[:4]) + 2 * max(degrees[4:])
        degree = 2 * element.degree + varying + (-4 if is_affine(mesh) else 2 * geometry.degree - 2)
        self._constant_moments = degree == 0 and isinstance(bending, IsotropicBending)
        inside, self._cell_weights = basix.make_quadrature(mesh.basix_cell(), degree)
        along, self._edge_weights = basix.make_quadrature(
            basix.CellType.interval, degree + (degrees[1] if len(degrees) == 2 else varying)
        )
        self._tangents = np.diff(along_edges(mesh, np.array([0.0, 1.0])), axis=1)[:, 0]
        self._points = np.vstack([inside, *along_edges(mesh, along)])
        # Linear functions have no moments: those of the first corners stand for the ones in the space.
        self._basis = element.tabulate(2, self._points)[
            ..., 3 if geometry.degree <= element.degree else 1 :, 0
        ]
        self._shape = geometry.tabulate(2, self._points)[..., 0]

    def __call__(self, shares: Floats | None = None) -> Floats:
        """λ_T on the owned cells, with c_e = 1, or w|e|² for ``shares`` w (cell, edge). Collective."""
        mesh = self._mesh
        constants = np.empty(len(owned_cells(mesh)))
        size = 16 * _CELLS_AT_ONCE if self._constant_moments else _CELLS_AT_ONCE
        for cells in batches(mesh.comm, owned_cells(mesh), size):
            material = [field.sample(self._points, cells) for field in self._material]
            if len(cells):
                nodes = cell_nodes(mesh, cells)
                nodes, weights = nodes - nodes[..., :1], None if shares is None else shares[cells]
                if self._constant_moments:
                    constants[cells] = self._of_quadratics(nodes, material[1], weights)
                else:
                    moduli = np.array(self._bending.moduli(*material))
                    constants[cells] = self._of_distinct_cells(nodes, moduli, weights)
        return constants

    def _of_quadratics(self, nodes: Floats, poisson: Floats, shares: Floats | None) -> Floats:
        """With constant moments, λ_T|T| is the largest eigenvalue of √(c_e c_f)[ν + (1 − ν)(n_e·n_f)²]."""
        x, y = nodes[..., 1:] @ self._tangents.T
        x, y, ratio = x.T, y.T, poisson[:, 0]
        squares = x**2 + y**2
        twice_area = np.abs(x[0] * y[1] - x[1] * y[0])
        c = np.ones_like(squares) if shares is None else shares.T * squares
        # Entry k couples the two edges other than k, the sine of whose angle follows from the area.
        one, other = [1, 2, 0], [2, 0, 1]
        coupling = 1 - (1 - ratio) * twice_area**2 / (squares[one] * squares[other])
        return _largest_eigenvalue(c, np.sqrt(c[one] * c[other]) * coupling) * 2 / twice_area

    def _of_distinct_cells(self, nodes: Floats, moduli: Floats, shares: Floats | None) -> Floats:
        size = np.abs(nodes).max(axis=(0, 2))
        nodes, moduli[:4] = nodes / size[:, None], moduli[:4] / moduli[0, :, :1]
        varying = moduli if np.ptp(moduli, axis=2).any() else moduli[..., :1]
        traits = np.hstack([*nodes, *varying, *([] if shares is None else [shares])])
        keys = np.ascontiguousarray(np.rint(np.ldexp(traits, _PLACES)) + 0.0)
        _, first, alike = np.unique(keys.view(f"V{keys[0].nbytes}")[:, 0], True, True)
        weights = None if shares is None else shares[first]
        constants = self._of_cells(nodes[:, first], moduli[:, first], weights)[alike]
        return constants / size**2 if shares is None else constants

    def _of_cells(self, nodes: Floats, moduli: Floats, shares: Floats | None) -> Floats:
        inside, along = len(self._cell_weights), len(self._edge_weights)
        jacobian, (xx, xy, yy) = self._hessians(nodes)
        strains = _strains(xx, yy, xy, moduli[..., None])
        weight = np.sqrt(np.abs(np.linalg.det(jacobian[:, :inside])) * self._cell_weights)[..., None]
        # QR keeps the digits that forming the energy's matrix would lose on a thin cell.
        root = np.linalg.qr(np.hstack([rows[:, :inside] * weight for rows in strains]), "r")

        tangent = (jacobian[:, inside:] @ np.repeat(self._tangents, along, axis=0)[..., None])[..., 0]
        length = np.linalg.norm(tangent, axis=2)
        tx, ty = np.moveaxis(tangent, 2, 0)[..., None] / length[..., None]
        across = _strains(ty**2, tx**2, -tx * ty, moduli[:, :, inside:, None])
        normal_moment = sum(rows[:, inside:] * part for rows, part in zip(strains, across, strict=True))
        c = 1 if shares is None else np.repeat(shares, along, axis=1) * length**2
        weight = (c * np.tile(self._edge_weights, len(self._tangents)))[..., None] / np.square(across).sum(
            axis=0
        )
        traces = (normal_moment * np.sqrt(weight)) @ np.linalg.inv(root)
        return np.linalg.eigvalsh(traces.swapaxes(1, 2) @ traces)[:, -1]

    def _hessians(self, nodes: Floats) -> tuple[Floats, tuple[Floats, Floats, Floats]]:
        """Jacobians (cell, point, 2, 2), and the basis' ∂xx, ∂xy and ∂yy (cell, point, function)."""
        derivatives = np.tensordot(nodes, self._shape, (2, 2))[..., None]
        jacobian = derivatives[:, :, 1:3, :, 0].transpose(1, 3, 0, 2)
        (a, b), (c, d) = np.linalg.inv(jacobian).transpose(2, 3, 0, 1)[..., None]
        _, first, second, *curvatures = self._basis
        dx, dy = a * first + c * second, b * first + d * second
        p, q, r = (
            curvature - derivatives[0, :, k] * dx - derivatives[1, :, k] * dy
            for k, curvature in enumerate(curvatures, 3)
        )
        return jacobian, (
            a * a * p + 2 * a * c * q + c * c * r,
            a * b * p + (a * d + b * c) * q + c * d * r,
            b * b * p + 2 * b * d * q + d * d * r,
        )


def _strains(xx: Floats, yy: Floats, xy: Floats, moduli: Floats) -> tuple[Floats, Floats, Floats]:
    """R κ for the Cholesky factor R of the law, so that κ:Cκ is the sum of their squares."""
    d11, d22, d12, d66, cosine, sine = moduli
    k11, k22, k12 = turned(xx, yy, xy, cosine, sine)
    second, shear = (np.maximum(rest, _SHIFT**2 * d11) for rest in (d22 - d12**2 / d11, 4 * d66))
    return (d11 * k11 + d12 * k22) / np.sqrt(d11), np.sqrt(second) * k22, np.sqrt(shear) * k12


def _largest_eigenvalue(diagonal: Floats, opposite: Floats) -> Floats:
    """Of symmetric 3×3 matrices, by Viète's formula. ``opposite[k]`` lies outside row and column k."""
    mean = diagonal.mean(axis=0)
    spread = np.sqrt((((diagonal - mean) ** 2).sum(axis=0) + 2 * (opposite**2).sum(axis=0)) / 6)
    d, o = np.array([diagonal - mean, opposite]) / np.where(spread > 0, spread, 1)
    half_determinant = (d.prod(axis=0) - (d * o**2).sum(axis=0)) / 2 + o.prod(axis=0)
    return mean + 2 * spread * np.cos(np.arccos(half_determinant.clip(-1, 1)) / 3)
