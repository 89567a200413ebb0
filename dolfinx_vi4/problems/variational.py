"""A variational inequality from the user's own forms."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_vi4.elements.lagrange import LagrangeSubspace
from dolfinx_vi4.linalg.arrays import Floats
from dolfinx_vi4.model.fields import Datum
from dolfinx_vi4.problems.problem import Problem


class VIProblem(Problem):
    """Minimise ½a(u, u) − L(u) with lower ≤ u ≤ upper at the vertices."""

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        lower: Datum | None = None,
        upper: Datum | None = None,
        petsc_options_prefix: str = "vi4_",
        petsc_options: Mapping[str, object] | None = None,
    ) -> None:
        space = a.arguments()[0].ufl_function_space()
        conditions = list(bcs or [])
        fixed = np.zeros(space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts, bool)
        for condition in conditions:
            fixed[condition.dof_indices()[0]] = True

        def boundary_values() -> Floats:
            values = np.zeros(len(fixed))
            for condition in conditions:
                condition.set(values)
            return values

        super().__init__(
            LagrangeSubspace(space, fixed, np.zeros_like(fixed), boundary_values),
            a,
            L,
            lower=lower,
            upper=upper,
            petsc_options_prefix=petsc_options_prefix,
            petsc_options=petsc_options,
            u=u,
        )
