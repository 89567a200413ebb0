"""A variational inequality from the user's own forms."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.assembly.bounds import Bounds, has_nodes_of
from dolfinx_vi4.assembly.discretisation import Discretisation, dofs_near
from dolfinx_vi4.assembly.reaction import assembler_for
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.discrete.discrete_problem import DiscreteProblem
from dolfinx_vi4.elements.enforcement import enforced
from dolfinx_vi4.elements.lagrange import LagrangeSubspace, check_lagrange
from dolfinx_vi4.mesh.cells import facets_of_cells
from dolfinx_vi4.mesh.checks import check_mesh
from dolfinx_vi4.mesh.topology import boundary_facets, facet_mask
from dolfinx_vi4.model.compiler import Compiler
from dolfinx_vi4.model.extra_form import ExtraTerm
from dolfinx_vi4.model.integrands import derivative_orders, highest_derivative
from dolfinx_vi4.model.term import BoundaryCondition
from dolfinx_vi4.model.user_forms import UserForms, is_linear_in, is_zero
from dolfinx_vi4.parallel.collective import require, warn
from dolfinx_vi4.parallel.halo import local_size, reduce_over_ghosts
from dolfinx_vi4.system.options import PetscOptions

_NOT_DEFINITE = (
    "a is not positive definite, so the energy has no single minimum. Raise its interior penalty if it has "
    "one (c0ip_form chooses a safe one), check the signs of its terms, and let bcs stop rigid motions."
)


class DiscreteForms(DiscreteProblem):
    """Minimise ½a(u, u) − L(u), with the arguments of ``VIProblem``."""

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Iterable[fem.DirichletBC] | None,
        lower: Datum | None,
        upper: Datum | None,
        enforce: str | None,
        options: PetscOptions,
        compiler: Compiler,
    ) -> None:
        space = _space_of(a, compiler)
        _check_linear_form(L, space, compiler)
        self._conditions = conditions = Conditions(space, bcs)
        fixed = conditions.fixed
        if enforce is None and (_is_nodal(lower, space) or _is_nodal(upper, space)):
            enforce = "nodes"
        subspace = self._owned(
            enforced(LagrangeSubspace(space, fixed, np.zeros_like(fixed), conditions.values), enforce)
        )
        # A Bernstein lift reaches the other nodes of the cells that have a fixed one.
        near = dofs_near(space, fixed[space.dofmap.list].any(axis=1))
        discretisation = Discretisation(subspace, [UserForms(a, L, _NOT_DEFINITE)], near, compiler)
        assembler = assembler_for(discretisation, a, L, options.prefix)
        super().__init__(discretisation, Bounds(subspace, lower, upper), options, assembler=assembler)

    def _bcs(self) -> Sequence[BoundaryCondition]:
        self._conditions.values()
        return [self._conditions.bc]


class Conditions:
    """Dirichlet conditions. Every method is collective."""

    def __init__(self, space: fem.FunctionSpace, bcs: Any) -> None:
        self._space = space
        self._bcs = [] if bcs is None else list(bcs) if isinstance(bcs, Iterable) else [bcs]
        fixed = np.zeros(local_size(space.dofmap.index_map), np.int8)
        for condition in self._bcs:
            if not isinstance(condition, fem.DirichletBC):
                raise TypeError(f"bcs must list the results of dolfinx.fem.dirichletbc, not {condition!r}.")
            if not space._cpp_object.contains(condition._cpp_object.function_space):
                raise ValueError("bcs has a condition on another space. Make it with that of the forms.")
            fixed[condition.dof_indices()[0]] = 1
        reduce_over_ghosts(space.mesh.comm, space.dofmap.index_map, fixed, MPI.MAX)
        self.fixed: Mask = fixed.astype(bool)
        self._function = fem.Function(space)

    def values(self) -> Floats:
        """The present values at the fixed nodes, and zero at the others."""
        values = self._function.x.array
        values[:] = np.where(self.fixed, np.inf, 0.0)
        for condition in self._bcs:
            condition.set(values)
        # A node may be listed by a rank that does not own it.
        values[np.isnan(values)] = -np.inf
        reduce_over_ghosts(self._space.mesh.comm, self._space.dofmap.index_map, values, MPI.MIN)
        require(self._space.mesh.comm, np.isfinite(values).all(), "bcs give NaN or infinite values.")
        return values

    @cached_property
    def bc(self) -> BoundaryCondition:
        """The facets on which every node is fixed. A slope that the form imposes weakly is unknown here."""
        mesh, dofmap = self._space.mesh, self._space.dofmap
        of_cells, layout = facets_of_cells(mesh), dofmap.dof_layout
        closures = [layout.entity_closure_dofs(mesh.topology.dim - 1, k) for k in range(of_cells.shape[1])]
        is_fixed = facet_mask(mesh, of_cells[self.fixed[dofmap.list][:, closures].all(axis=2)])
        if self._space.ufl_element().degree == 1:
            is_fixed &= boundary_facets(mesh)
        facets = np.flatnonzero(is_fixed).astype(np.int32)
        return BoundaryCondition(facets, Field("bcs", self._function, mesh, facets=facets), None)


def _space_of(a: Any, compiler: Compiler) -> fem.FunctionSpace:
    if not is_linear_in(2, a):
        raise TypeError(
            "a must be a UFL form that is linear in a trial and a test function, not compiled by fem.form. "
            "Split a linear form F with ufl.lhs and ufl.rhs. For an energy, or a residual in a Function u, "
            "use NonlinearVIProblem(F, u)."
        )
    space, other = (argument.ufl_function_space() for argument in a.arguments())
    if space != other:
        raise ValueError("a must have its trial and test functions in the same space.")
    check_mesh(space.mesh)
    check_lagrange("The space of a", space)
    compiler.check_meshes("a", a)
    if space.ufl_element().degree < 2 and highest_derivative(a.integrals()) > 1:
        raise ValueError("a has second derivatives, so its space needs degree 2 or more, not degree 1.")
    in_cells, on_edges = (derivative_orders(a.integrals_by_type(kind)) for kind in ("cell", "interior_facet"))
    if (2, 2) in in_cells and not on_edges & {(1, 1), (1, 2)}:
        warn(
            "a has second derivatives, as hessian_form has, but no terms for the jumps of the slope between "
            "cells. Lagrange functions can then kink at no cost, so the answer is wrong on any mesh. Use "
            "c0ip_form, or add interior penalty terms on ufl.dS."
        )
    elif (2, 2) in in_cells and (1, 2) in on_edges and _lacks_edge_terms(a, space, compiler):
        warn(
            "a has second derivatives that its terms between cells do not cover, so the answer is wrong on "
            "any mesh. Add −{M_nn(u)}[∂ₙv] and its transpose on ufl.dS, for the whole tensor M(u) that "
            "multiplies ∇²v."
        )
    return space


def _lacks_edge_terms(a: ufl.Form, space: fem.FunctionSpace, compiler: Compiler) -> bool:
    """It is judged from the integrals with second derivatives, if those involve no other mesh."""
    bending = ufl.Form([each for each in a.integrals() if highest_derivative([each]) > 1])
    if any(domain != space.ufl_domain() for domain in ufl.domain.extract_domains(bending)):
        return False
    return ExtraTerm(lambda *_: bending, space, compiler).lacks_edge_terms


def _is_nodal(bound: Any, space: fem.FunctionSpace) -> bool:
    """Whether it is a Function with the nodes of ``space``, or an expression of one."""
    functions = extract_coefficients(bound) if isinstance(bound, Expr) else ()
    return any(has_nodes_of(function, space) for function in functions)


def _check_linear_form(L: Any, space: fem.FunctionSpace, compiler: Compiler) -> None:
    if is_zero(L):
        return
    if not is_linear_in(1, L):
        raise TypeError("L must be a UFL form that is linear in a test function, not compiled by fem.form.")
    if L.arguments()[0].ufl_function_space() != space:
        raise ValueError("L must have its test function in the space of a.")
    compiler.check_meshes("L", L)
