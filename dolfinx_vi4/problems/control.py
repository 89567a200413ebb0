"""Distributed optimal control with bounds on the state."""

import warnings
from collections.abc import Mapping

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.assembly.discretisation import Discretisation
from dolfinx_vi4.elements.c0ip import chosen_element
from dolfinx_vi4.elements.element import Element
from dolfinx_vi4.mesh.checks import check_mesh
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.mesh.outline import outline_of
from dolfinx_vi4.model.bending import IsotropicBending
from dolfinx_vi4.model.edge_supports import simply_supported_boundary
from dolfinx_vi4.model.fields import POSITIVE, Datum, Field
from dolfinx_vi4.model.foundations import BondedFoundation, Winkler
from dolfinx_vi4.model.load_terms import DistributedLoad
from dolfinx_vi4.problems.problem import Problem
from dolfinx_vi4.results.curvature import curvature_result


class ControlProblem(Problem):
    """Optimal control of Poisson's equation, with bounds on the state y. Collective.

    Minimise ½‖y − target‖² + ½β‖control‖², where −Δy = control, y = 0 on the boundary and
    lower ≤ y ≤ upper at the mesh's vertices. Without the control, and less the constant ½‖target‖², that is

        F(y) = ½∫β(Δy)² + y² − ∫target·y  over H² ∩ H¹₀.

    The two agree on a convex domain. On any other the optimal state need not lie in H², so the constructor
    warns.

    Args:
        mesh: Triangles or quadrilaterals in the plane, which may be curved.
        target: A number, a callable of x, a Constant, a Function or a UFL expression.
        beta: The cost of the control: a positive number or Constant.
        lower, upper: Of the same kinds as ``target``. They may be infinite in places.
        element: ``C0IP()`` if ``None``.
        petsc_options_prefix: The prefix of every PETSc object that the problem and its solvers make.
        petsc_options: Options under that prefix, which hold during each solve.
    """

    def __init__(
        self,
        mesh: Mesh,
        target: Datum,
        *,
        beta: Datum,
        lower: Datum | None = None,
        upper: Datum | None = None,
        element: Element | None = None,
        petsc_options_prefix: str = "vi4_",
        petsc_options: Mapping[str, object] | None = None,
    ) -> None:
        check_mesh(mesh)
        element = chosen_element(element)
        desired, cost = Field("target", target, mesh), Field("beta", beta, mesh, POSITIVE)
        if not cost.is_uniform:
            raise TypeError("beta must be a number or a Constant: it cannot vary in space.")
        boundary = simply_supported_boundary(mesh)
        subspace = self._owned(element._subspace(mesh, boundary.bcs))
        carrier, outline = subspace.carrier, outline_of(mesh)
        # ∫(Δy)² = ∫|∇²y|² + ∮κ(∂ₙy)². Where the curvature κ is zero, Park's paper takes the Hessian.
        bending = IsotropicBending(cost.in_form(0), 1 if outline.is_curved else 0)
        energy = element._energy(carrier, bending, boundary.bcs)
        energy.fields = [cost]
        mass = BondedFoundation(Winkler(1), mesh, 0)
        discretisation = Discretisation(subspace, [boundary, energy, mass, DistributedLoad(desired)])
        super().__init__(discretisation, lower, upper, petsc_options_prefix, petsc_options)
        if (corner := outline.reflex_point) is not None:
            warnings.warn(
                f"The domain is not convex: its boundary turns inwards at {point_text(corner)}. "
                "ControlProblem seeks a state in H², and at a re-entrant corner the optimal one is not. The "
                "answer then solves a different problem, and its control is not the optimal one.",
                stacklevel=2,
            )

    @property
    def control(self) -> fem.Function:
        """−Δy, cell by cell, as a discontinuous Function. The first read is collective."""
        return self._on_demand("control", lambda: curvature_result(self.u, -ufl.div(ufl.grad(self.u))))
