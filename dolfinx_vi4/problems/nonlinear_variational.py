"""A variational inequality from the user's own energy or residual."""

from collections.abc import Iterable, Mapping

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.discrete.discrete_nonlinear import DiscreteNonlinear
from dolfinx_vi4.discrete.discrete_problem import Solution
from dolfinx_vi4.model.compiler import Compiler
from dolfinx_vi4.problems.problem import Problem
from dolfinx_vi4.system.options import PetscOptions


class NonlinearVIProblem(Problem[Solution]):
    """The user's own nonlinear form with obstacles, shaped like DOLFINx's ``NonlinearProblem``. Collective.

    Find the local minimum, among the functions that meet ``bcs`` and have lower ≤ u ≤ upper, that descent
    from the present values of ``u`` leads to. Each solve sees the present Constants and Functions.

    Args:
        F: An energy, or a residual whose derivative is symmetric, as a UFL form in ``u``. With a residual,
            ``report.energy`` is measured from the start.
        u: A Function in a scalar Lagrange space. It is the start, and receives the solution.
        enforce: Where the bounds hold: ``"vertices"``, ``"nodes"`` or ``"everywhere"``. ``None`` is nodes.
        bcs, lower, upper, petsc_options_prefix, petsc_options: As for ``VIProblem``.
        form_compiler_options, jit_options, entity_maps: Likewise.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        *,
        bcs: Iterable[fem.DirichletBC] | None = None,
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
        super().__init__(DiscreteNonlinear(F, u, bcs, lower, upper, enforce, options, compiler), u)
