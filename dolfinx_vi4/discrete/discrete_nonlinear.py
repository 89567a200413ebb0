"""A variational inequality from the user's own energy or residual."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.assembly.form_energy import CompiledEnergy, FormEnergy
from dolfinx_vi4.assembly.reaction import assembler_for
from dolfinx_vi4.data.fields import interpolated
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.discrete.discrete_forms import DiscreteForms
from dolfinx_vi4.discrete.discrete_problem import Assembles, Solution, Start
from dolfinx_vi4.elements.lagrange import check_lagrange
from dolfinx_vi4.mesh.checks import check_mesh
from dolfinx_vi4.model.compiler import Compiler
from dolfinx_vi4.model.user_energy import UserEnergy
from dolfinx_vi4.model.user_forms import is_linear_in, is_zero
from dolfinx_vi4.parallel.collective import anywhere, dot, require
from dolfinx_vi4.parallel.lifetime import release_when_dropped
from dolfinx_vi4.parallel.products import multiply
from dolfinx_vi4.solvers.driver import check_definite, check_symmetric, minimise
from dolfinx_vi4.solvers.history import History, Observer
from dolfinx_vi4.solvers.multilevel import MultilevelSchwarz
from dolfinx_vi4.solvers.newton import UNDEFINED_AT_START
from dolfinx_vi4.solvers.report import Report
from dolfinx_vi4.solvers.solver import Solver
from dolfinx_vi4.system.nonlinear import Hessian, Recent
from dolfinx_vi4.system.operator import IndefiniteError
from dolfinx_vi4.system.options import PetscOptions
from dolfinx_vi4.system.system import System

# The multiples of the H¹ product that are tried in turn, until the preconditioner is definite. The unit is
# the ratio of the two matrices' sizes, over the number of unknowns.
_SHIFTS = 1e-2 * 30.0 ** np.arange(10)
# Rounding leaves a symmetric matrix unsymmetric by about ε times the distance from the origin in cells.
_UNSYMMETRIC = 1e-8


class DiscreteNonlinear(DiscreteForms):
    """Minimise the energy of F, with the arguments of ``NonlinearVIProblem``.

    The quadratic part of its system is the energy's model at the start, made definite. A convex
    quadratic energy is its own model, and needs no Newton steps.
    """

    def __init__(
        self,
        F: Any,
        u: fem.Function,
        bcs: Iterable[fem.DirichletBC] | None,
        lower: Datum | None,
        upper: Datum | None,
        enforce: str | None,
        options: PetscOptions,
        compiler: Compiler,
    ) -> None:
        _check(F, u)
        compiler.check_meshes("F", F)
        self._u, self._start, forms = u, u, UserEnergy(F, u)
        if is_zero(forms.hessian):
            raise ValueError("F has no second derivative: the energy is linear in u. Add its stiffness.")
        a, none = forms.convexifier + forms.hessian, ufl.Form([])
        self._energy_at_zero = forms.at_zero(forms.energy) if forms.is_quadratic and forms.energy else none
        super().__init__(
            a,
            -forms.at_zero(forms.residual) if forms.is_quadratic else none,
            bcs,
            lower,
            upper,
            "nodes" if enforce is None else enforce,
            options,
            compiler,
        )
        self.compiled = CompiledEnergy(forms, self.subspace, compiler)
        self._tangent = assembler_for(self.discretisation, a, none, options.prefix)
        for release in self._tangent.release, self.compiled.tangents.release:
            release_when_dropped(self, self.mesh, release)

    def solve(
        self,
        solver: Solver | None = None,
        previous: Solution | None = None,
        initial: Datum | None = None,
        observer: Observer | None = None,
    ) -> Solution:
        """From ``initial``, or else from the present values of the user's Function."""
        self._start = (
            interpolated("u", self._u, self.subspace.carrier)
            if initial is None
            else interpolated("initial", initial, self.subspace.carrier)
        )
        return super().solve(solver, None, None, observer)

    def _unknowns_at_start(self, system: System, lift: Floats) -> Floats:
        """If the start misses ``bcs``, the misfit is spread smoothly. It would be a cliff otherwise."""
        x = self.subspace.sample(self._start)
        misfit = lift - (self._start.x.array[: len(lift)] - self.subspace.extend(x))
        if anywhere(self.mesh.comm, np.abs(misfit) > 1e-12 * np.abs(lift)):
            spreading = self._definite_system(self._tangent, self.compiled.forms.u.x.array.copy(), misfit)
            spreading = replace(
                spreading, load=-spreading.lift_coupling, lower=system.lower - x, upper=system.upper - x
            )
            x = x + MultilevelSchwarz(1e-4)._minimise(spreading, None, History(self.mesh.comm)).x
        return system.clip(x)

    def _definite_system(self, assembler: Assembles, values: Floats, lift: Floats) -> System:
        """The unbounded system of the Hessian at the function with these values, made definite."""
        self.compiled.move_to(values)
        free = np.full(len(self.subspace.unknowns), np.inf)
        self.compiled.forms.shift.value = 0
        # Whatever is wrong, ``_shifts`` names it.
        with suppress(ValueError):
            system = assembler.system(-free, free, lift)
            check_symmetric(system.operator)
            check_definite(system.operator)
            return system
        for shift in self._shifts():
            self.compiled.forms.shift.value = shift
            with suppress(IndefiniteError):
                system = assembler.system(-free, free, lift)
                check_definite(system.operator)
                return system
        raise IndefiniteError

    def _shifts(self) -> Floats:
        """Ever larger multiples of the H¹ product, for a Hessian that is finite and symmetric."""
        forms, comm = self.compiled.forms, self.mesh.comm
        require(comm, np.isfinite(self.compiled.nodal_forces()).all(), UNDEFINED_AT_START)
        hessian = self.compiled.matrix(forms.hessian)
        noise = np.random.default_rng(comm.rank).standard_normal(len(self.subspace.unknowns))
        forwards, backwards = (multiply(hessian, noise, transposed=each) for each in (False, True))
        hessian.destroy()
        size = math.sqrt(dot(comm, forwards, forwards))
        if math.sqrt(dot(comm, forwards - backwards, forwards - backwards)) > _UNSYMMETRIC * size:
            raise ValueError(
                "The derivative of F is not symmetric, so F is the derivative of no energy, as with "
                "convection or a conductivity that depends on u. NonlinearVIProblem only minimises "
                "energies: use DOLFINx's NonlinearProblem with SNES's vinewtonrsls for this one."
            )
        product = self.compiled.matrix(forms.product)
        forces = multiply(product, noise)
        product.destroy()
        unit = (size or 1.0) / math.sqrt(dot(comm, forces, forces)) / self.count_unknowns()
        return _SHIFTS * unit

    def _assembled(self) -> tuple[System, Floats]:
        self._read_data()
        lift, subspace = self.subspace.lift(), self.subspace
        lower, upper = self.bounds.on_unknowns(lift)
        x = subspace.sample(self._start)
        values = self._start.x.array[: len(lift)] + subspace.extend(np.clip(x, lower, upper) - x)
        system = replace(self._definite_system(self.assembler, values, lift), lower=lower, upper=upper)
        system.operator.free_bodies = []
        return system, lift

    def _solution(
        self, solver: Solver | None, system: System, lift: Floats, start: Start, history: History
    ) -> Solution:
        is_convex_quadratic = self.compiled.forms.is_quadratic and not self.compiled.is_convexified()
        if is_convex_quadratic and (solver is None or solver._serves_newton):
            return self._quadratic_solution(solver, system, lift, history)
        x = self._unknowns_at_start(system, lift)
        gradient = FormEnergy(self.compiled, lift).gradient(x)
        require(self.mesh.comm, np.isfinite(gradient).all(), UNDEFINED_AT_START)
        model = replace(system, load=system.operator.residual(-gradient, -x))
        remainder = _Remainder(
            self.compiled, lift, model, lambda values: self._definite_system(self._tangent, values, lift)
        )
        system = replace(model, nonlinear=(remainder,))
        outcome = minimise(solver or MultilevelSchwarz(), system, x, history, check_matrix=False)
        solution = _NonlinearSolution(self, system, outcome, lift, history)
        self.compiled.move_to(solution.u.x.array)
        solution.energy = -history.decrease if self.compiled.forms.energy is None else self.compiled.value()
        return solution

    def _quadratic_solution(
        self, solver: Solver | None, system: System, lift: Floats, history: History
    ) -> Solution:
        x = self._unknowns_at_start(system, lift)
        system, outcome = self._minimum(solver, system, lift, x, history)
        solution, end = _NonlinearSolution(self, system, outcome, lift, history), outcome.point(system)
        if self.compiled.forms.energy is None:
            solution.energy = -system.decrease_between(system.point(x), end)
        else:
            solution.energy = self.equilibrium.energy(system, lift, end) + self.compiled.total(
                self._energy_at_zero
            )
        return solution

    def _why_indefinite(self) -> str:
        return (
            "The second derivative of F is far from positive definite on the scale of the cells, so the "
            "energy has no minimum. Check the sign of F and of its highest derivatives, and raise any "
            "interior penalty."
        )


class _NonlinearSolution(Solution):
    """Its energy comes from the user's form, not from the system's two parts, which cancel."""

    energy: float

    @cached_property
    def report(self) -> Report:
        return self._history.report(self.energy, self.error_estimate, not self.failure)


class _Remainder(FormEnergy):
    """The user's energy less the quadratic ``model``, whose place its own Hessian takes."""

    def __init__(
        self, compiled: CompiledEnergy, lift: Floats, model: System, definite_at: Callable[[Floats], System]
    ) -> None:
        super().__init__(compiled, lift)
        subspace, self._model, self._latest = compiled.subspace, model, model
        self._definite_at = Recent(compiled.comm, lambda x: definite_at(subspace.extend(x) + lift), 1)

    def value(self, x: Floats) -> float:
        return super().value(x) - self._model.energy(*self._model.point(x))

    def stored(self, x: Floats) -> float:
        """The solution's size is its norm in the latest Hessian."""
        latest, first = (
            each.operator.norm_squared(x) + 2 * each.dot(x, each.lift_coupling) + each.lift_square
            for each in (self._latest, self._model)
        )
        return (latest - first) / 2

    def gradient(self, x: Floats) -> Floats:
        return super().gradient(x) + self._model.residual(x)

    def decrease(self, before: Floats, after: Floats) -> float:
        whole = super().decrease(before, after)
        return whole - self._model.decrease_between(self._model.point(before), self._model.point(after))

    def hessian(self, x: Floats, rest: Hessian) -> Hessian:
        return self._less_convexifier(x, self.majorant(x, rest))

    def majorant(self, x: Floats, rest: Hessian) -> Hessian:
        self._latest = self._definite_at(x)
        return replace(rest, operator=self._latest.operator)


def _check(F: Any, u: Any) -> None:
    if not isinstance(u, fem.Function) or u.dtype != np.float64:
        raise TypeError(f"u must be a Function of type float64, not {type(u).__name__}.")
    check_mesh(u.function_space.mesh)
    check_lagrange("The space of u", u.function_space)
    if not isinstance(F, ufl.Form) or (F.arguments() and not is_linear_in(1, F)):
        raise TypeError(
            "F must be a UFL form, not compiled by fem.form: an energy, or a residual that is linear in a "
            "test function. Write it in the Function u, with no trial function."
        )
    if u not in F.coefficients():
        raise ValueError("F does not depend on u. Pass the Function that F is written in.")
    if F.arguments() and F.arguments()[0].ufl_function_space() != u.function_space:
        raise ValueError("F must have its test function in the space of u.")
