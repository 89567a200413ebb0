"""An interior penalty that is provably coercive, and only twice what the proof needs.

With c_e = |e|/|T|, let λ_T be the largest value, over the element's polynomials on T, of

    Σ_e (1/c_e) ∫_e M_nn(v)²/D  over  ∫_T M(v):∇²v.

If T enters the average on e with weight w (½ inside, 1 on a clamped edge), Young's inequality bounds
the consistency terms by half the cells' energy plus the jumps under the penalty Σ_T 2w²λ_T c_e D.
"""

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.linalg.arrays import Floats, Ints
from dolfinx_vi4.model.bending import Bending

_CELLS_AT_ONCE = 2048
# Linear functions have no energy; a shift of this relative size keeps the eigenproblem definite.
_SHIFT = 1e-11


class AutomaticPenalty:
    """Keeps 2λ_T/|T| in the piecewise constant ``strength``."""

    def __init__(self, space: fem.FunctionSpace, bending: Bending) -> None:
        mesh = space.mesh
        self._mesh = mesh
        self.strength = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        element, cell = space.element.basix_element, mesh.basix_cell()
        geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        exact = 2 * element.degree - 4 if mesh.ufl_domain().is_piecewise_linear_simplex_domain() else None
        degree = 2 * element.degree + 2 * geometry.degree - 2 if exact is None else exact
        inside, self._cell_weights = basix.make_quadrature(cell, degree)
        along, self._edge_weights = basix.make_quadrature(basix.CellType.interval, degree)
        corners = basix.geometry(cell)[np.array(basix.topology(cell)[1])]
        self._tangents = corners[:, 1] - corners[:, 0]
        on_edges = corners[:, None, 0] + along * self._tangents[:, None]
        points = np.vstack([inside, *on_edges])
        self._basis = element.tabulate(2, points)[..., 0]
        self._shape = geometry.tabulate(2, points)[..., 0]
        self._material = [_Sampler(value, mesh, points) for value in (bending.stiffness, bending.poisson)]
        self.refresh()

    def refresh(self) -> None:
        """Compute the strengths for the present stiffness and Poisson's ratio. Collective."""
        owned = self._mesh.topology.index_map(2).size_local
        nodes = self.strength.function_space.dofmap.list[:, 0]
        for first in range(0, owned, _CELLS_AT_ONCE):
            cells = np.arange(first, min(first + _CELLS_AT_ONCE, owned), dtype=np.int32)
            self.strength.x.array[nodes[cells]] = self._strengths(cells)
        self.strength.x.scatter_forward()

    def _strengths(self, cells: Ints) -> Floats:
        inside, edges = len(self._cell_weights), len(self._tangents)
        stiffness, poisson = (sample(cells) for sample in self._material)
        jacobian, hessians = self._hessians(cells)
        xx, xy, yy = hessians[..., 0, 0, :], hessians[..., 0, 1, :], hessians[..., 1, 1, :]

        measure = np.abs(np.linalg.det(jacobian[:, :inside])) * self._cell_weights
        weight = measure * stiffness[:, :inside]
        # M:∇²v/D = ½(1 + ν)(Δv)² + (1 − ν)(½(v_xx − v_yy)² + 2v_xy²)
        mean, deviatoric = weight * (1 + poisson[:, :inside]) / 2, weight * (1 - poisson[:, :inside]) / 2
        parts = ((xx + yy, mean), (xx - yy, deviatoric), (2 * xy, deviatoric))
        energy = sum(_gram(rows[:, :inside], weights) for rows, weights in parts)

        directions = np.repeat(self._tangents, len(self._edge_weights), axis=0)
        tangent = (jacobian[:, inside:] @ directions[..., None])[..., 0]
        tx, ty = np.moveaxis(tangent / np.linalg.norm(tangent, axis=2, keepdims=True), 2, 0)[..., None]
        xx, xy, yy, ratio = xx[:, inside:], xy[:, inside:], yy[:, inside:], poisson[:, inside:, None]
        normal_moment = (1 - ratio) * (xx * ty**2 - 2 * xy * tx * ty + yy * tx**2) + ratio * (xx + yy)
        # The line element cancels against c_e, and |T| against the strength's own 1/|T|.
        traces = _gram(normal_moment, np.tile(self._edge_weights, edges) * stiffness[:, inside:])

        size = np.trace(energy, axis1=1, axis2=2)[:, None, None]
        whiten = np.linalg.inv(np.linalg.cholesky(energy + _SHIFT * size * np.eye(xx.shape[2])))
        return 2 * np.linalg.eigvalsh(whiten @ traces @ whiten.transpose(0, 2, 1))[:, -1]

    def _hessians(self, cells: Ints) -> tuple[Floats, Floats]:
        """Jacobians (cell, point, 2, 2) and the basis' Hessians (cell, point, 2, 2, function)."""
        nodes = self._mesh.geometry.x[self._mesh.geometry.dofmaps[0][cells], :2]
        nodes = nodes - nodes[:, :1]
        first, second = [1, 2], [[3, 4], [4, 5]]
        jacobian = np.einsum("cni,apn->cpia", nodes, self._shape[first], optimize=True)
        curvature = np.einsum("cni,abpn->cpabi", nodes, self._shape[second], optimize=True)
        inverse = np.linalg.inv(jacobian)
        gradients = inverse.swapaxes(2, 3) @ np.moveaxis(self._basis[first], 1, 0)
        reference = np.moveaxis(self._basis[second], 2, 0) - curvature @ gradients[:, :, None]
        half = inverse.swapaxes(2, 3)[:, :, None] @ reference
        return jacobian, inverse.swapaxes(2, 3)[:, :, None] @ half.swapaxes(2, 3)


class _Sampler:
    """Evaluates a material constant at the same reference points of many cells."""

    def __init__(self, value: ufl.core.expr.Expr | float, mesh: Mesh, points: Floats) -> None:
        self._mesh, self._value, self._count = mesh, value, len(points)
        varies = isinstance(value, ufl.core.expr.Expr) and not isinstance(value, fem.Constant)
        self._expression = fem.Expression(value, points, mesh.comm) if varies else None

    def __call__(self, cells: Ints) -> Floats:
        if self._expression is None:
            return np.full((len(cells), self._count), float(self._value))
        return self._expression.eval(self._mesh, cells).reshape(len(cells), self._count)


def _gram(rows: Floats, weights: Floats) -> Floats:
    return (rows * weights[..., None]).transpose(0, 2, 1) @ rows
