"""A variational inequality from the user's own forms."""

from collections.abc import Iterable, Mapping

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.discrete.discrete_forms import DiscreteForms
from dolfinx_vi4.discrete.discrete_problem import Solution
from dolfinx_vi4.model.compiler import Compiler
from dolfinx_vi4.problems.problem import Problem
from dolfinx_vi4.system.options import PetscOptions


class VIProblem(Problem[Solution]):
    """The user's own forms with obstacles, shaped like DOLFINx's ``LinearProblem``. Collective.

    Minimise ½a(u, u) − L(u) over the functions that meet ``bcs`` and have lower ≤ u ≤ upper.
    Each solve sees the present values of the Constants and Functions in the forms and in ``bcs``.

    Args:
        a: A symmetric UFL form on a scalar Lagrange space, positive definite but for rigid motions that the
            obstacles stop. Both properties are tested.
        L: A linear UFL form on that space.
        bcs: Dirichlet conditions on it.
        u: The Function that receives the solution. A new one if ``None``.
        lower, upper: A number, a callable of x, a Constant, a Function or a UFL expression. They may be
            infinite in places.
        enforce: Where the bounds hold: ``"vertices"``, ``"nodes"`` or ``"everywhere"``. ``None`` is nodes if
            a bound is a Function of the solution's space, or an expression of one, and else vertices.
        petsc_options_prefix: The prefix of every PETSc object that the problem and its solvers make.
        petsc_options: Options under that prefix, which hold during each solve.
        form_compiler_options, jit_options, entity_maps: As for ``dolfinx.fem.form``. They apply to every form
            that is derived from ``a`` and ``L``.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        bcs: Iterable[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        lower: Datum | None = None,
        upper: Datum | None = None,
        enforce: str | None = None,
        petsc_options_prefix: str = "vi4_",
        petsc_options: Mapping[str, object] | None = None,
        form_compiler_options: Mapping[str, object] | None = None,
        jit_options: Mapping[str, object] | None = None,
        entity_maps: Iterable[EntityMap] | None = None,
    ) -> None:
        compiler = Compiler(entity_maps, form_compiler_options, jit_options)
        options = PetscOptions(petsc_options_prefix, petsc_options)
        discrete = DiscreteForms(a, L, bcs, lower, upper, enforce, options, compiler)
        if u is not None and not isinstance(u, fem.Function):
            raise TypeError(f"u must be a Function, not {type(u).__name__}.")
        if u is not None and (u.function_space != discrete.subspace.carrier or u.dtype != np.float64):
            raise ValueError("u must be a Function of type float64 in the space of a.")
        super().__init__(discrete, u)
