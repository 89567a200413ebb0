"""The check of a solution's equilibrium, against forces that do not come from the matrix.

The difference form is exact for a translation of the plate. For a rotation, rounding in the matrix still acts
as a false in-plane force, which matters on an extremely slender or nearly rigid plate. Quadrature of a(u, φ)
has no such error, since it forms the curvatures before it multiplies by the stiffness. It costs one more
form, so it is used only where a cheap bound says that rounding may matter. Defect correction then restores
equilibrium, or shows that it cannot be had.
"""

import math
from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_vi4.arrays import EPSILON, Floats
from dolfinx_vi4.assembly.discretisation import Discretisation
from dolfinx_vi4.mesh.cells import cell_nodes, owned_cells
from dolfinx_vi4.parallel.collective import anywhere, dot
from dolfinx_vi4.parallel.halo import reduce_over_ghosts
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.newton import suited
from dolfinx_vi4.solvers.solver import Outcome, Solver
from dolfinx_vi4.system.system import Point, System

# Equilibrium is checked if one rounding of each entry could change the energy by this fraction. The change
# that is measured on slender strips is up to 40 times that bound.
_SUSPECT = 2e-6
# Corrections go on until they move the plate by this fraction of the range of its deflection, or stop
# shrinking at this rate. Then the last must be below the third figure.
_RESTORED, _SLOWEST_RATE, _TOLERATED = 1e-7, 0.8, 1e-4
# Forces are checked where the diagonal is this many times its least entry, unless the user's rtol is loose.
# They must be right to the last figure, as a fraction of all applied forces.
_STIFF, _LOOSE, _FORCE_ACCURACY = 1e6, 1e-6, 1e-4
# The energy comes from quadrature if rounding in the supports' share could change it by this fraction.
_ENERGY_ACCURACY = 1e-9


class Equilibrium:
    """Checks solutions of a discretisation, whose lift is g. Every method is collective."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._parts, self._subspace = discretisation, discretisation.subspace
        self._comm = self._subspace.carrier.mesh.comm
        self._forces: Floats | None = None

    def restored(
        self, solver: Solver, system: System, lift: Floats, outcome: Outcome, history: History
    ) -> tuple[System, Outcome]:
        """A solution in equilibrium and a system whose residual there gives its forces; or else a failure."""
        self._forces, x = None, outcome.x
        if outcome.failure:
            return system, outcome
        size = system.size(*outcome.point(system))
        noise = self._comm.allreduce(system.operator.energy_noise(x).sum()) * self._basis_condition
        # An operator that is applied in factors has no noise, and the forms do not describe it.
        finer = self._solver_for_forces(solver, system, x) if noise else None
        if noise <= _SUSPECT * size**2 and finer is None:
            return system, outcome

        # The correction is kept apart from x, where it would be rounded away on the smallest cells.
        u, correction, previous = self._subspace.extend(x) + lift, np.zeros(len(x)), math.inf
        forces = at_x = self._internal_forces(u) - self._parts.load()
        while True:
            load = -system.operator.residual(self._subspace.restrict(forces), correction)
            shifted = system.for_correction(x, load, size)
            with history.subproblem() as inner:
                outcome = suited(finer or solver, shifted)._minimise(shifted, correction, inner)
            moved = self._fraction_of_range(self._subspace.extend(outcome.x - correction), u)
            correction = outcome.x
            forces = at_x + self._internal_forces(self._subspace.extend(correction))
            is_restored = moved <= max(_RESTORED, solver._rtol)
            if outcome.failure or is_restored or moved > _SLOWEST_RATE * previous:
                break
            previous = moved

        self._forces = forces[self._parts.near_supports]
        inside = np.where(correction == shifted.upper, system.upper, system.clip(x + correction))
        x = np.where(correction == shifted.lower, system.lower, inside)
        defect = shifted.residual(correction) - system.residual(x)
        energy_at_zero = system.energy_at_zero + system.dot(x, defect) / 2
        corrected = replace(system, load=system.load + defect, energy_at_zero=energy_at_zero)
        if outcome.failure or is_restored or moved <= _TOLERATED:
            return corrected, Outcome(x, outcome.error_estimate, outcome.failure)
        return corrected, Outcome(
            x,
            moved,
            f"The solution is out of equilibrium: rounding in the matrix moves it by about {moved:.1e} of "
            "its range. The domain is too slender, or a part of it too stiff, for double precision on this "
            "mesh. Use less stretched cells, a lower degree, or a smaller ratio of stiffnesses.",
        )

    def energy(self, system: System, lift: Floats, point: Point) -> float:
        """F_h(u). The system's own formula subtracts terms as large as a(g, g), which grows like h⁻³."""
        energy = system.energy(*point)
        if self._forces is None and EPSILON * system.lift_square <= _ENERGY_ACCURACY * abs(energy):
            return energy
        u = self._subspace.extend(point.x) + lift
        quadratic = dot(self._comm, u, self._internal_forces(u) / 2 - self._parts.load())
        return quadratic + self._parts.constant_energy() + system.nonlinear_energy(point.x)

    def support_forces(self, by_matrix: Floats) -> Floats:
        """a(u, φ) − L(φ) near the supports, for the latest solution u, given what the matrix makes of it."""
        return by_matrix if self._forces is None else self._forces

    def _solver_for_forces(self, solver: Solver, system: System, x: Floats) -> Solver | None:
        """A solver that is accurate enough for the forces on the smallest cells, if those are in error.

        There a force is a difference of terms of order h⁻², so an error that is nothing in the energy norm,
        or the rounding of x itself, can move it from a support to its free neighbours.
        """
        comm, operator = self._comm, system.operator
        softest = comm.allreduce(operator.diagonal.min(initial=np.inf), MPI.MIN)
        stiffest = comm.allreduce(operator.diagonal.max(initial=0.0), MPI.MAX)
        if stiffest <= _STIFF * softest or solver._rtol > _LOOSE:
            return None
        point = system.point(x)
        is_stiff = operator.is_value & (operator.diagonal > _STIFF * softest)
        is_active = system.active_sides(point) != 0
        if not anywhere(comm, is_stiff & (is_active | (np.abs(operator.on_constant) > softest))):
            return None
        misplaced = abs(comm.allreduce(point.residual[is_stiff & ~is_active].sum()))
        misplaced += EPSILON * comm.allreduce(np.abs(system.lift_coupling[is_stiff]).sum())
        applied = np.abs(system.load + system.lift_coupling) + np.abs(point.residual) * is_active
        if misplaced <= _FORCE_ACCURACY * comm.allreduce(applied[operator.is_value].sum()):
            return None
        return solver._with_rtol(min(solver._rtol, _FORCE_ACCURACY * math.sqrt(softest / stiffest)))

    @cached_property
    def _basis_condition(self) -> float:
        """How much the basis magnifies rounding: with derivatives as unknowns, by a cell's aspect ratio."""
        unknowns = self._subspace.unknowns
        if not anywhere(self._comm, unknowns.functionals[:, 0] < 0.5):
            return 1.0
        corners = cell_nodes(unknowns.mesh, owned_cells(unknowns.mesh))[:, :, :3]
        first, second = (corners[:, :, k] - corners[:, :, 0] for k in (1, 2))
        areas = np.abs(first[0] * second[1] - first[1] * second[0])
        ratios = np.maximum((first**2).sum(axis=0), (second**2).sum(axis=0)) / areas
        return float(self._comm.allreduce(ratios.max(initial=1.0), MPI.MAX))

    @cached_property
    def _actions(self) -> tuple[fem.Function, list[fem.Form]]:
        u = fem.Function(self._subspace.carrier)
        return u, [self._parts.compiler(ufl.action(form, u)) for form in self._parts.forms]

    def _fraction_of_range(self, change: Floats, u: Floats) -> float:
        moved, highest, depth = (
            self._comm.allreduce(values.max(initial=-np.inf), MPI.MAX) for values in (np.abs(change), u, -u)
        )
        # A range of a few roundings of u is none.
        return float(moved / (highest + depth + 100 * EPSILON / _RESTORED * max(highest, depth)))

    def _internal_forces(self, values: Floats) -> Floats:
        """a(u, φ) for the basis functions φ of the carrier's owned dofs."""
        (u, forms), dofmap = self._actions, self._subspace.carrier.dofmap
        u.x.array[: len(values)] = values
        u.x.scatter_forward()
        forces = np.sum([fem.assemble_vector(form).array for form in forms], axis=0)
        for cells, blocks in self._parts.cell_matrices():
            dofs = dofmap.list[cells]
            np.add.at(forces, dofs, np.einsum("kij,kj->ki", blocks, u.x.array[dofs]))
        reduce_over_ghosts(self._comm, dofmap.index_map, forces, MPI.SUM)
        return forces[: len(values)]
