"""The error of a solution, measured against the solution of the same problem in a richer space."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_vi4.arrays import EPSILON, Floats
from dolfinx_vi4.mesh.cells import owned_cells
from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.refined_data import prolong


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """The estimated error of the discretisation, in the energy norm. The numbers are the same on every rank.

    Attributes:
        relative: ``absolute`` over the norm of the solution.
        absolute: The estimate of ‖u − u_h‖.
        indicators: Each cell's part, as a DG0 Function. Their squares add up to ``absolute`` squared.
    """

    relative: float
    absolute: float
    indicators: fem.Function

    def __str__(self) -> str:
        return (
            f"Estimated error in the energy norm: {self.relative:.2e} relative, {self.absolute:.2e} absolute"
        )


class Difference(NamedTuple):
    """How a coarse solution differs from a richer one. All entries are squares of energy norms.

    Attributes:
        cells: The difference, on each owned cell of the richer solution's mesh.
        norm: The richer solution.
        rounding: What rounding its coefficients to double precision adds to it.
        elastic: The part of ``norm`` that stresses the plate, if that is less.
    """

    cells: Floats
    norm: float
    rounding: float = 0.0
    elastic: float = np.inf


def difference_in(
    forms: Sequence[ufl.Form], coarse: fem.Function, rich: fem.Function, refinement: Refinement
) -> Difference:
    """In the norm that the cell integrals of the bilinear ``forms`` give. Collective."""
    mesh = refinement.mesh
    w = fem.Function(fem.functionspace(mesh, ("DG", rich.ufl_element().degree)))
    constants = fem.functionspace(mesh, ("DG", 0))
    cell = ufl.TestFunction(constants)
    integrals = [
        integral.reconstruct(ufl.replace(integral.integrand(), dict.fromkeys(form.arguments(), w)) * cell)
        for form in forms
        for integral in form.integrals_by_type("cell")
    ]
    density = fem.form(ufl.Form(integrals))

    def energies(values: Floats) -> Floats:
        w.x.array[:] = values
        # A compression has a negative energy, which may outweigh the bending of a cell.
        return np.abs(fem.assemble_vector(density).array[constants.dofmap.list[owned_cells(mesh), 0]])

    prolong(coarse, w, refinement)
    poor = w.x.array.copy()
    prolong(rich, w, Refinement.identity(mesh))
    good = w.x.array.copy()
    noise = EPSILON * good * (-1) ** np.arange(len(good))
    norm, rounding = (mesh.comm.allreduce(float(energies(values).sum())) for values in (good, noise))
    return Difference(energies(good - poor), norm, rounding)


def stress_free_part(bending: Bending, u: fem.Function) -> float:
    """How much the squared energy norm of ``u`` falls if ∇²u − κ takes the place of ∇²u. Collective."""
    curvature, mesh = bending.curvature, u.function_space.mesh
    density = ufl.inner(2 * ufl.grad(ufl.grad(u)) - curvature, bending.apply(curvature))
    return float(mesh.comm.allreduce(fem.assemble_scalar(fem.form(density * ufl.dx(mesh)))))
