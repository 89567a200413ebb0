"""Phase-field fracture of a notched square in antiplane shear, which a moving crack-tip field tears."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_vi4 as vi4
from cases.meshes import COMM

_NOTCH = 0.3
#: The regularisation length, in spacings of the damage's nodes.
_LENGTH = 4
#: The energy release rate that the edges impose, over the toughness. It keeps the crack running.
_OVERLOAD = 5


class Tearing:
    """The energy ∫ (1 − d)²ψ + w(d)/ℓ + ℓ|∇d|² + ℓ³|∇²d|²/4, with ψ = ½|∇u|².

    Args:
        model: ``"AT1"`` for w = d, or ``"AT2"`` for w = d². ``"rational"`` is AT1 with (1 − d)²/(1 + d)² for
            (1 − d)², so that the damage step is not quadratic.
        order: 4 with quadratic elements, or 2 with linear ones and no last term.
        nodes: The damage's nodes along a side, less one. A multiple of ``order``.

    Attributes:
        a, L: The forms of a quadratic damage step.
        previous: The damage so far, which is its lower bound.
    """

    def __init__(self, model: str, order: int, nodes: int) -> None:
        cells = 2 * nodes // order
        self.mesh = mesh.create_unit_square(COMM, cells, cells)
        self.length = length = fem.Constant(self.mesh, _LENGTH / nodes)
        self.space = fem.functionspace(self.mesh, ("Lagrange", order // 2))
        self.displacement = fem.Function(fem.functionspace(self.mesh, ("Lagrange", 1)))
        self.previous = fem.Function(self.space)
        self._middle = 0.5 + 0.5 / cells
        self.previous.interpolate(lambda x: (abs(x[1] - self._middle) < 0.51 / cells) & (x[0] < _NOTCH))

        d, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        drive = ufl.dot(ufl.grad(self.displacement), ufl.grad(self.displacement))
        self.a = (drive * d * v + 2 * length * ufl.dot(ufl.grad(d), ufl.grad(v))) * ufl.dx
        self.L = drive * v * ufl.dx
        if model != "AT2":
            self.L -= v / length * ufl.dx
        else:
            self.a += 2 / length * d * v * ufl.dx
        if order == 4:
            self.a += vi4.c0ip_form(d, v, stiffness=length**3 / 2)
        self._is_rational, self._order, self._drive = model == "rational", order, drive
        # The energy of a crack of unit length, at second order.
        self._toughness = 2.0 if model == "AT2" else 8 / 3
        self._edges = fem.Function(self.displacement.function_space)
        self._elasticity: LinearProblem | None = None

    def residual(self, d: fem.Function) -> ufl.Form:
        """Of the damage step."""
        if not self._is_rational:
            return ufl.action(self.a, d) - self.L
        v, length = ufl.TestFunction(self.space), self.length
        density = self._drive / 2 * self._degradation(d) + d / length
        density += length * ufl.dot(ufl.grad(d), ufl.grad(d))
        residual = ufl.derivative(density * ufl.dx(degree=self._order), d, v)
        return residual + vi4.c0ip_form(d, v, stiffness=length**3 / 2) if self._order == 4 else residual

    def load(self, step: int) -> None:
        """Move the imposed field on, and find the displacement for the ``previous`` damage."""
        tip = _NOTCH + step * float(self.length.value)

        def field(x: np.ndarray) -> np.ndarray:
            root = np.sqrt(x[0] - tip + 1j * (x[1] - self._middle))
            return np.sqrt(4 * _OVERLOAD * self._toughness / np.pi) * root.imag

        self._edges.interpolate(field)
        self._elasticity = self._elasticity or self._elastic_problem()
        self._elasticity.solve()

    def crack_length(self) -> float:
        broken = self.space.tabulate_dof_coordinates()[self.previous.x.array > 0.9, 0]
        return COMM.allreduce(broken.max(initial=0.0), MPI.MAX)

    def _degradation(self, d: fem.Function) -> ufl.core.expr.Expr:
        return ((1 - d) / (1 + d)) ** 2 if self._is_rational else (1 - d) ** 2

    def _elastic_problem(self) -> LinearProblem:
        space = self.displacement.function_space
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.mesh.topology.create_connectivity(1, 2)
        edges = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(self.mesh.topology))
        return LinearProblem(
            (self._degradation(self.previous) + 1e-6) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            fem.Constant(self.mesh, 0.0) * v * ufl.dx,
            bcs=[fem.dirichletbc(self._edges, edges)],
            u=self.displacement,
            petsc_options_prefix="tearing_",
            petsc_options={
                "ksp_type": "preonly",
                "pc_type": "cholesky",
                "pc_factor_mat_solver_type": "mumps",
            },
        )
