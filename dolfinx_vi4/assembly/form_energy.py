"""The energies of users' nonlinear forms, as functions of the unknowns."""

import math
from collections.abc import Iterable
from dataclasses import replace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.model.compiler import Compile
from dolfinx_vi4.model.user_energy import UserEnergy
from dolfinx_vi4.model.user_forms import is_zero
from dolfinx_vi4.parallel.collective import dot
from dolfinx_vi4.parallel.halo import reduce_over_ghosts
from dolfinx_vi4.parallel.products import multiply
from dolfinx_vi4.system.nonlinear import Energy, Hessian, Recent, Tangents
from dolfinx_vi4.system.operator import Operator

# A difference of energies that is below this fraction of them has lost too many digits.
_RESOLVED = 1e-6
# Boole's rule is trusted if Simpson's, which is far worse, agrees with it to this fraction.
_SMOOTH = 1e-5


class CompiledEnergy:
    """A ``UserEnergy``, for all the solves of a problem. Every method is collective.

    Attributes:
        definite: The sum of the Hessian and the convexifier.
    """

    def __init__(self, forms: UserEnergy, subspace: Subspace, compiler: Compile = fem.form) -> None:
        self.forms, self.subspace, self.comm = forms, subspace, subspace.carrier.mesh.comm
        self.tangents, self.definite = Tangents(self.comm), forms.convexifier + forms.hessian
        self._compiler = compiler
        self._compiled: dict[int, fem.Form] = {}

    def move_to(self, values: Floats) -> None:
        """Evaluate the forms at the function with these owned values."""
        self.forms.u.x.array[: len(values)] = values
        self.forms.u.x.scatter_forward()

    def value(self) -> float:
        """Zero for a residual, whose energy is known only by its changes."""
        return 0.0 if self.forms.energy is None else self.total(self.forms.energy)

    def total(self, form: ufl.Form) -> float:
        """The value of a functional, which the caller keeps."""
        return 0.0 if is_zero(form) else float(self.comm.allreduce(fem.assemble_scalar(self._form(form))))

    def is_convexified(self) -> bool:
        """Whether the convexifier is other than zero. This costs far less than its matrix."""
        return self.total(self.forms.convexifier_size) != 0

    def nodal_forces(self) -> Floats:
        """The residual, on the owned dofs of the carrier. It is NaN if the energy is."""
        nodes, forces = (
            self.subspace.carrier.dofmap.index_map,
            fem.assemble_vector(self._form(self.forms.residual)).array,
        )
        is_finite = math.isfinite(self.value()) and self.comm.allreduce(
            bool(np.isfinite(forces).all()), MPI.LAND
        )
        if not is_finite:
            return np.full(nodes.size_local, np.nan)
        reduce_over_ghosts(self.comm, nodes, forces, MPI.SUM)
        return forces[: nodes.size_local].copy()

    def matrix(self, form: ufl.Form) -> PETSc.Mat:
        """A new matrix on the unknowns, of one of our bilinear forms."""
        whole = assemble_matrix(self._form(form))
        try:
            whole.assemble()
            if not math.isfinite(whole.norm(PETSc.NormType.FROBENIUS)):
                raise ValueError(
                    "The second derivative of the energy is NaN or infinite, as that of a root or a power is "
                    "at zero. Add a small constant under the root, or start elsewhere."
                )
            return self.subspace.reduce(whole)
        finally:
            whole.destroy()

    def _form(self, form: ufl.Form) -> fem.Form:
        if id(form) not in self._compiled:
            self._compiled[id(form)] = self._compiler(form)
        return self._compiled[id(form)]


class FormEnergy(Energy):
    """The user's energy of T x + lift, as an addition to a plate's."""

    is_convex = False
    resists_rising = True

    def __init__(self, compiled: CompiledEnergy, lift: Floats) -> None:
        self._compiled, self._lift, self._subspace = compiled, lift, compiled.subspace
        self.nodal_forces = Recent(compiled.comm, lambda x: _at(compiled, x, lift).nodal_forces(), 7)

    def value(self, x: Floats) -> float:
        return _at(self._compiled, x, self._lift).value()

    def stored(self, x: Floats) -> float:
        """None, since the energy may have any constant in it."""
        return 0.0

    def gradient(self, x: Floats) -> Floats:
        return self._subspace.restrict(self.nodal_forces(x))

    def decrease(self, before: Floats, after: Floats) -> float:
        """A difference if that has digits, or else the slope's integral."""
        compiled, step = self._compiled, after - before
        first, last = (_at(compiled, x, self._lift).value() for x in (before, after))
        if abs(first - last) > _RESOLVED * abs(first):
            return first - last

        def descents(points: Iterable[Floats]) -> Floats:
            gradients = (self._subspace.restrict(self.nodal_forces(x)) for x in points)
            return np.array([-dot(compiled.comm, gradient, step) for gradient in gradients])

        # The line search of a whole step has been to these points.
        known = descents([before, *(before + t * step for t in (0.25, 0.5, 0.75)), after])
        boole, simpson = known @ [7, 32, 12, 32, 7] / 90, known @ [1, 4, 2, 4, 1] / 12
        if abs(boole - simpson) <= _SMOOTH * abs(boole):
            return float(boole)
        points, weights = np.polynomial.legendre.leggauss(4)
        return float(weights @ descents(before + (1 + point) / 2 * step for point in points)) / 2

    def hessian(self, x: Floats, rest: Hessian) -> Hessian:
        return self._less_convexifier(x, replace(rest, operator=self._added("hessian", x, rest.operator)))

    def majorant(self, x: Floats, rest: Hessian) -> Hessian:
        return replace(rest, operator=self._added("majorant", x, rest.operator))

    def may_kink(self, comm: MPI.Comm, x: Floats, y: Floats) -> bool:
        return self._compiled.forms.kinks

    def _less_convexifier(self, x: Floats, hessian: Hessian) -> Hessian:
        if not _at(self._compiled, x, self._lift).is_convexified():
            return hessian
        matrix = self._matrix("convexifier", x, self._compiled.forms.convexifier)
        convexifiers = *hessian.convexifiers, lambda v: multiply(matrix, v)
        return replace(hessian.plus(lambda v: -multiply(matrix, v)), convexifiers=convexifiers)

    def _added(self, role: str, x: Floats, operator: Operator) -> Operator:
        def build() -> Operator:
            return operator.plus(self._matrix("definite", x, self._compiled.definite))

        return self._compiled.tangents.at(role, x, (self.nodal_forces, operator), build)

    def _matrix(self, role: str, x: Floats, form: ufl.Form) -> PETSc.Mat:
        def build() -> PETSc.Mat:
            return _at(self._compiled, x, self._lift).matrix(form)

        return self._compiled.tangents.at(role, x, (self.nodal_forces,), build)


def _at(compiled: CompiledEnergy, x: Floats, lift: Floats) -> CompiledEnergy:
    compiled.move_to(compiled.subspace.extend(x) + lift)
    return compiled
