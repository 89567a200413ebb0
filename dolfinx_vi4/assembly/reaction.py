"""A user's form whose reaction term ∫ k u v changes from solve to solve, while its stiffness stays.

That is the form of a damage step, and of many time steps. The stiffness is assembled once. The reaction is
known by its weights, k times the quadrature weight at each point, which one linear form gives. They make its
cell matrices, and if none is negative they show it to be semidefinite.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_elements,
    strip_variables,
)
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.classes import Expr, Grad, Zero
from ufl.utils.sorting import canonicalize_metadata

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.assembly.assembler import Assembler, SupportRows
from dolfinx_vi4.assembly.bilinear_form import DirectMatrix
from dolfinx_vi4.assembly.discretisation import Discretisation
from dolfinx_vi4.assembly.matrix_sum import LocalMatrices, MatrixSum
from dolfinx_vi4.mesh.cells import basis_values, owned_cells
from dolfinx_vi4.model.compiler import Compile
from dolfinx_vi4.model.user_forms import UserForms, is_linear_in
from dolfinx_vi4.parallel.collective import anywhere, dot
from dolfinx_vi4.system.operator import IndefiniteError, Operator
from dolfinx_vi4.system.system import System


def assembler_for(
    whole: Discretisation, a: ufl.Form, L: ufl.Form, options_prefix: str
) -> "Assembler | ReactionAssembler":
    """The assembler of ``whole``, whose forms are a and L. It splits a if the reaction has its own data."""
    stiffness, reaction = _split(a)
    covered, needed = ({each.subdomain_id() for each in _in_cells(form)} for form in (stiffness, reaction))
    fits = "everywhere" in covered or needed <= covered
    has_own_data = set(_data_in(reaction)) - set(_data_in(stiffness))
    if fits and has_own_data and is_linear_in(2, stiffness) and is_linear_in(2, reaction):
        return ReactionAssembler(whole, stiffness, reaction, L, options_prefix)
    return Assembler(whole, options_prefix)


class ReactionAssembler:
    """An ``Assembler`` that keeps the stiffness and the reaction apart. Every method is collective."""

    def __init__(
        self, whole: Discretisation, stiffness: ufl.Form, reaction: ufl.Form, L: ufl.Form, options_prefix: str
    ) -> None:
        self._subspace, self._near, self._prefix = whole.subspace, whole.near_supports, options_prefix
        self._comm = self._subspace.carrier.mesh.comm
        self._whole = Assembler(whole, options_prefix)
        rest = Discretisation(self._subspace, [UserForms(stiffness, L, "")], self._near, whole.compiler)
        self._stiffness: Assembler | None = Assembler(rest, options_prefix)
        by_rule = defaultdict(list)
        for integral in reaction.integrals():
            by_rule[canonicalize_metadata(integral.metadata())].append(integral)
        self._reactions = [_Reaction(ufl.Form(each), whole.compiler) for each in by_rule.values()]
        self._inputs = [
            each.value if isinstance(each, fem.Constant) else each.x.array for each in _data_in(reaction)
        ]
        self._assembled_from: list[Floats] = []
        self._matrices: tuple[SupportRows, Operator] | None = None

    def system(self, lower: Floats, upper: Floats, lift: Floats) -> System:
        """The system with these bounds on its unknowns and this lift g."""
        if self._stiffness is None or PETSc.Options(f"{self._prefix}A_").getAll():
            return self._whole.system(lower, upper, lift)
        try:
            rest = self._stiffness.system(lower, upper, lift)
        except IndefiniteError:
            # Some unknowns have no stiffness, and only the reaction can hold them.
            self.release()
            self._stiffness = None
            return self._whole.system(lower, upper, lift)
        support_rows, operator = self._current_matrices(rest.operator)
        lifted = support_rows.coupling(lift)
        square, coupling = dot(self._comm, lift, lifted), self._subspace.restrict(lifted)
        return replace(
            rest,
            operator=operator,
            load=rest.load - coupling,
            energy_at_zero=rest.energy_at_zero + square / 2,
            lift_coupling=rest.lift_coupling + coupling,
            lift_square=rest.lift_square + square,
        )

    def forces_near_supports(self, u: Floats) -> Floats:
        """a(φ, u) − L(φ) for the basis functions φ of the nodes near the supports."""
        if self._stiffness is None or self._matrices is None:
            return self._whole.forces_near_supports(u)
        return self._stiffness.forces_near_supports(u) + self._matrices[0].forces(
            u, np.zeros(len(self._near))
        )

    def release(self) -> None:
        """Free the matrices. They are assembled again when next needed."""
        self._release_sum()
        self._whole.release()
        if self._stiffness is not None:
            self._stiffness.release()

    def _release_sum(self) -> None:
        for matrix in self._matrices or ():
            matrix.destroy()
        self._matrices = None

    def _current_matrices(self, stiffness: Operator) -> tuple[SupportRows, Operator]:
        has_stayed = self._matrices is not None and self._matrices[1].base is stiffness
        is_same = all(map(np.array_equal, self._inputs, self._assembled_from))
        if not has_stayed or anywhere(self._comm, not is_same):
            self._release_sum()
        if self._matrices is None:
            weights = [reaction.weights() for reaction in self._reactions]
            self._matrices = self._added(stiffness, weights)
            # Testing the stiffness in place of the sum pays only once it has served twice.
            is_negative = anywhere(self._comm, [(each < 0).any() for each in weights])
            self._matrices[1].rest_on(stiffness, is_above=has_stayed and not is_negative)
            self._assembled_from = [np.array(values) for values in self._inputs]
        return self._matrices

    def _added(self, stiffness: Operator, weights: Sequence[Floats]) -> tuple[SupportRows, Operator]:
        nodes = self._subspace.carrier.dofmap.index_map
        groups = [each.matrices(values) for each, values in zip(self._reactions, weights, strict=True)]
        # An overflow is refused later, when it has reached the entries.
        with np.errstate(over="ignore", invalid="ignore"):
            total = MatrixSum(self._comm, nodes, groups)
        with closing(DirectMatrix(total, np.zeros(nodes.size_local))) as matrix:
            near_rows, reduced = matrix.rows(self._near), matrix.reduced(self._subspace)
        try:
            operator = stiffness.plus(reduced)
        finally:
            if isinstance(reduced, PETSc.Mat):
                reduced.destroy()
        return SupportRows(near_rows, self._near, None), operator


class _Reaction:
    """∫ k u v over cells, in integrals that all have one quadrature rule."""

    def __init__(self, form: ufl.Form, compiler: Compile) -> None:
        self._form, self._compiler = form, compiler
        self._space = form.arguments()[0].ufl_function_space()
        self._points, self._weights = _rule(form.integrals()[0].metadata(), self._space.mesh.basix_cell())
        basis = basis_values(self._space.element.basix_element, self._points)
        rows, columns = np.tril_indices(basis.shape[1])
        self._products = basis[:, rows] * basis[:, columns]

    def weights(self) -> Floats:
        """k times the physical quadrature weights, indexed (owned cell, point)."""
        form, dofs = self._sampling
        return fem.assemble_vector(form).array.take(dofs)

    def matrices(self, weights: Floats) -> LocalMatrices:
        def fill(cells: Ints, triangles: Floats) -> None:
            np.matmul(weights.take(cells, axis=0), self._products, out=triangles)

        return LocalMatrices(self._space.dofmap.list[: len(weights)], fill, annul_constants=False)

    @cached_property
    def _sampling(self) -> tuple[fem.Form, Ints]:
        """∫ k q, where each test function q is one at a single quadrature point; and their numbers."""
        mesh, (test, trial) = self._space.mesh, self._form.arguments()
        element = basix.ufl.quadrature_element(mesh.basix_cell(), points=self._points, weights=self._weights)
        space = fem.functionspace(mesh, element)
        form = ufl.replace(self._form, {trial: ufl.as_ufl(1.0), test: ufl.TestFunction(space)})
        return self._compiler(form), space.dofmap.list[: len(owned_cells(mesh))].astype(np.intp)


def _split(a: ufl.Form) -> tuple[ufl.Form, ufl.Form]:
    """The stiffness and the reaction. Both keep the quadrature rules that FFCx chooses for their sum."""
    test, trial = a.arguments()
    a = strip_variables(expand_derivatives(a))
    in_cells = _in_cells(a)
    stiffness = [each for each in a.integrals() if not any(each is other for other in in_cells)]
    reaction = []

    for integral in _with_rules(in_cells):
        with_u, with_grad_u = _by_order(integral.integrand(), trial)
        with_u_v, with_u_grad_v = _by_order(with_u, test)
        stiffness.append(integral.reconstruct(with_grad_u + with_u_grad_v))
        reaction.append(integral.reconstruct(with_u_v))
    stiffness, reaction = (
        [each for each in integrals if not isinstance(each.integrand(), Zero)]
        for integrals in (stiffness, reaction)
    )
    return ufl.Form(stiffness), ufl.Form(reaction)


def _by_order(integrand: Expr, argument: ufl.Argument) -> tuple[Expr, Expr]:
    """The terms with the argument's value, and those with its derivatives."""
    slope = Grad(argument)
    return (
        ufl.replace(integrand, {slope: Zero(slope.ufl_shape)}),
        ufl.replace(integrand, {slope: slope, argument: Zero()}),
    )


def _in_cells(form: ufl.Form) -> list[ufl.Integral]:
    """Its integrals over cells of the mesh of its arguments."""
    meshes = [argument.ufl_function_space().ufl_domain() for argument in form.arguments()]
    return [each for each in form.integrals_by_type("cell") if each.ufl_domain() in meshes]


def _with_rules(integrals: Sequence[ufl.Integral]) -> Iterator[ufl.Integral]:
    """FFCx joins those with the same subdomain and metadata, and gives them the rule of the most exacting."""
    # In DOLFINx, the tags of one measure serve all others of its kind in the form.
    tags = next((each.subdomain_data() for each in integrals if each.subdomain_data() is not None), None)
    joined = defaultdict(list)
    for integral in integrals:
        wanted = integral.subdomain_id()
        for subdomain in wanted if isinstance(wanted, tuple) else (wanted,):
            joined[subdomain, canonicalize_metadata(integral.metadata())].append(integral)
    for (subdomain, _), group in joined.items():
        integrand, metadata = sum(each.integrand() for each in group), dict(group[0].metadata())
        if custom := [each for each in extract_elements(integrand) if each.has_custom_quadrature]:
            points, weights = custom[0].custom_quadrature()
            metadata |= {
                "quadrature_rule": "custom",
                "quadrature_points": points,
                "quadrature_weights": weights,
            }
        elif metadata.get("quadrature_degree", -1) < 0:
            of_jacobian = compute_integrand_scaling_factor(group[0])[1]
            degree = np.add(estimate_total_polynomial_degree(integrand), of_jacobian)
            metadata["quadrature_degree"] = int(degree.max())
        yield group[0].reconstruct(integrand, subdomain_id=subdomain, metadata=metadata, subdomain_data=tags)


def _rule(metadata: dict[str, Any], cell: basix.CellType) -> tuple[Floats, Floats]:
    """The points and weights of the quadrature rule that an integral's metadata name."""
    name = metadata.get("quadrature_rule", "default")
    if name == "custom":
        return np.asarray(metadata["quadrature_points"]), np.asarray(metadata["quadrature_weights"])
    if name == "vertex":
        corners = np.asarray(basix.geometry(cell))
        return corners, np.full(len(corners), basix.cell.volume(cell) / len(corners))
    return basix.make_quadrature(cell, metadata["quadrature_degree"], basix.quadrature.string_to_type(name))


def _data_in(form: ufl.Form) -> list[fem.Constant | fem.Function]:
    return [*form.constants(), *form.coefficients()]
