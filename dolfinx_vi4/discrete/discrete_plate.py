"""A Kirchhoff plate: its description, its terms, and the results of a solution."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.assembly.bounds import Bounds
from dolfinx_vi4.assembly.discretisation import Discretisation
from dolfinx_vi4.assembly.form_energy import CompiledEnergy, FormEnergy
from dolfinx_vi4.assembly.one_sided_pins import OneSidedPins
from dolfinx_vi4.assembly.stretching import Stretching
from dolfinx_vi4.assembly.tensionless_bed import TensionlessBed
from dolfinx_vi4.data.fields import Field, cell_by_cell, function_with
from dolfinx_vi4.data.refined_data import transferred_energy, transferred_form
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.data.tensor_fields import TensorDatum
from dolfinx_vi4.discrete import eigenmodes
from dolfinx_vi4.discrete.corner_springs import CornerSprings
from dolfinx_vi4.discrete.description import Description, Refinable
from dolfinx_vi4.discrete.discrete_problem import Solution, Start
from dolfinx_vi4.discrete.large_deflection import LargeDeflection, why_not_linear
from dolfinx_vi4.elements.c0ip import InteriorPenalty
from dolfinx_vi4.elements.element import Scheme, scheme_of
from dolfinx_vi4.elements.enforcement import enforced
from dolfinx_vi4.elements.pinned import PinnedSubspace
from dolfinx_vi4.elements.point_unknowns import PointUnknowns
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.mesh.checks import check_plane_mesh
from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.model.extra_form import ExtraForm, ExtraTerm
from dolfinx_vi4.model.foundations import Foundation, Winkler
from dolfinx_vi4.model.loads import DistributedLoad, Load, PointLoads
from dolfinx_vi4.model.materials import Material, Stiffness, Tension
from dolfinx_vi4.model.placing import Loads, Supports
from dolfinx_vi4.model.rigid_motions import check_supported
from dolfinx_vi4.model.support_terms import SpringLimits
from dolfinx_vi4.model.supports import Clamped, Support
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.model.user_energy import ExtraEnergy
from dolfinx_vi4.parallel.collective import warn
from dolfinx_vi4.parallel.halo import reduce_over_ghosts
from dolfinx_vi4.parallel.lifetime import release_when_dropped
from dolfinx_vi4.results.difference import LEAST_STRESSED, Difference, Pair, moment_difference
from dolfinx_vi4.results.flexure import Flexure
from dolfinx_vi4.results.moments import InternalForces, Recovered, principal_stress, von_mises_stress
from dolfinx_vi4.results.peak_error import PeakError
from dolfinx_vi4.results.reactions import Reactions, SupportForces
from dolfinx_vi4.results.singular_points import PointForces, SingularPoints, singular_points
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.solver import Outcome, Solver
from dolfinx_vi4.system.options import PetscOptions
from dolfinx_vi4.system.system import System


@dataclass(frozen=True, eq=False, kw_only=True)
class PlateDescription(Description):
    load: Datum
    supports: Iterable[Support] | None
    point_loads: Iterable[tuple[Sequence[float] | Floats, Datum]]
    loads: Iterable[Load]
    stiffness: Stiffness
    poisson: Datum
    foundation: Winkler | None
    tension: TensorDatum
    curvature: TensorDatum
    extra_form: ExtraForm | None
    large_deflection: bool = False
    extra_energy: Callable[[fem.Function], ufl.Form] | None = None
    has_corner_springs: bool = False

    def for_point_values(self) -> "PlateDescription":
        return replace(self, has_corner_springs=True)

    def discretised(self, scheme: Scheme | None, enforce: str | None) -> "DiscretePlate":
        check_plane_mesh(
            self.mesh, "PlateProblem", "Mesh the plate's mid-plane. For a beam or a solid, use VIProblem."
        )
        given = InteriorPenalty(2) if self.element is None else scheme_of(self.element)
        return DiscretePlate(self, scheme or given, enforce)

    def _data_on(self, refinement: Refinement) -> dict[str, Any]:
        return super()._data_on(refinement) | {
            "extra_form": transferred_form(self.extra_form, refinement),
            "extra_energy": transferred_energy(self.extra_energy, refinement),
        }


class DiscretePlate(Refinable):
    """The terms of a plate.

    Attributes:
        bed: The springs of a tensionless ``foundation``.
        one_sided: The point supports that act one way.
        stretching, extra_energy: What ``large_deflection`` and ``extra_energy`` add.
    """

    flexure: Flexure
    one_sided: OneSidedPins | None
    stretching: LargeDeflection | None
    extra_energy: ExtraEnergy | None

    def __init__(self, plate: PlateDescription, scheme: Scheme, enforce: str | None) -> None:
        mesh, degree, self.scheme = plate.mesh, scheme.degree, scheme
        hint = "PatchLoad, LineLoad and point_loads are exact on any mesh."
        pressure = DistributedLoad(Field("load", plate.load, mesh), hint=hint)
        self.material = material = Material(mesh, plate.stiffness, plate.poisson, plate.curvature, degree)
        tension = Tension(mesh, plate.tension, degree)
        self.tension = None if tension.is_zero else tension
        self.foundation = None if plate.foundation is None else Foundation(plate.foundation, mesh, degree)
        if plate.supports is None and plate.foundation is not None:
            warn(
                "The plate has a foundation but no supports were given, so its whole boundary is clamped. "
                "Pass supports=[] for a raft with free edges, or supports=[Clamped()] to keep it clamped."
            )
        self.supports = supports = Supports(mesh, [Clamped()] if plate.supports is None else plate.supports)
        self.point_loads, self.loads = (
            PointLoads(mesh, plate.point_loads),
            Loads(mesh, plate.loads, degree, supports.bcs),
        )
        self._must_check_edges = _rests_on_edges_alone(plate, supports) and self.tension is None

        subspace = self._supported_space(plate, enforce)
        extra = None if plate.extra_form is None else ExtraTerm(plate.extra_form, subspace.carrier)
        law = material.bending if extra is None else extra.added_to(material.bending)
        self.energy = scheme.energy(subspace.carrier, law, supports.bcs)
        terms: list[Term] = [
            material,
            *filter(None, [extra]),
            SpringLimits(mesh, law, supports.springs),
            self.energy,
        ]
        terms += [*supports.terms, pressure, *self.loads.terms]
        options = PetscOptions(plate.petsc_options_prefix, plate.petsc_options)
        self._add_nonlinear_parts(plate, subspace, tension, options.prefix)
        in_plane = self.tension if self.stretching is None else self.stretching.term
        terms += filter(None, [in_plane, self.foundation, self.extra_energy, self.point_loads])
        self.corner_springs = None
        if plate.has_corner_springs and self.energy.penalised and CornerSprings.suit(supports.bcs):
            self.corner_springs = CornerSprings(tuple(terms), law)
            terms.append(self.corner_springs)

        bounds = Bounds(subspace, plate.lower, plate.upper, supports, self.one_sided)
        super().__init__(
            Discretisation(subspace, terms), bounds, options, Flexure(subspace.carrier, self.energy, terms)
        )
        self.bed = None
        if self.foundation is not None and not self.foundation.is_bonded:
            stiffness = Field("stiffness", material.bending.coefficients[0], mesh)
            self.bed = TensionlessBed(self.foundation, stiffness, subspace, bounds.space)
        self.description = replace(
            plate,
            supports=supports.entries,
            loads=self.loads.entries,
            point_loads=self.point_loads.pairs,
            petsc_options=options.values,
        )
        for reason in self.discretisation.why_wrong(scheme.is_c1):
            warn(reason)

    def difference(self, coarse: Solution, rich: Solution, refinement: Refinement) -> Difference:
        difference = moment_difference(Pair(coarse.u, rich.u, refinement), self.energy.bending)
        stored = sum(energy.stored(rich.x) for energy in rich.system.nonlinear)
        least = difference.least + LEAST_STRESSED**2 * 2 * stored
        difference = difference.plus(self.mesh.comm, self.flexure.missed_layers(rich.u))._replace(least=least)
        if self.stretching is None:
            return difference
        assert isinstance(coarse, PlateSolution)
        in_plane = self.stretching.difference(coarse.membrane_forces, rich, refinement, difference.norm)
        return difference.or_larger(self.mesh.comm, in_plane)

    @cached_property
    def internal_forces(self) -> InternalForces:
        if (reason := self.scheme.why_moments_mislead(self.subspace.unpinned)) is not None:
            warn(reason)
        return InternalForces(self.subspace.carrier, self.energy, self.discretisation.terms)

    @cached_property
    def reactions(self) -> Reactions:
        unsupported = self._owned(enforced(self.scheme.subspace(self.mesh, []), self.subspace.enforce))
        return Reactions(self.discretisation, self.supports.terms, unsupported, self.bounds.space)

    def modes(self, solution: Solution | None, count: int, mass: Datum) -> eigenmodes.Modes:
        """For the data's present values, about ``solution``, or else about the flat plate."""
        eigenmodes.check_count(self.mesh.comm, count)
        inertia = eigenmodes.inertia_of(self.mesh, mass, self.scheme.degree)
        with self._reading_data(), self.options.in_force(), self._explaining_refusals():
            state = eigenmodes.RestState.of(self._assembled()[0], solution)
            modes = eigenmodes.modes(self, state, inertia, count)
        eigenmodes.warn_of_state(self, state, solution)
        return modes

    def buckling(self, count: int) -> eigenmodes.Buckling:
        """For the data's present values."""
        eigenmodes.check_count(self.mesh.comm, count)
        with self._reading_data(), self.options.in_force():
            self._read_data()
            buckling = eigenmodes.buckling(self, self.tension, count)
            has_springs = any(not term.is_rigid for term in self.supports.one_sided)
            eigenmodes.warn_of_contact(self, has_springs=has_springs or self.bed is not None)
        return buckling

    def _supported_space(self, plate: PlateDescription, enforce: str | None) -> Subspace:
        """The element's space less what rigid supports give, with an unknown at each one-sided pin."""
        supports = self.supports
        subspace = enforced(self.scheme.subspace(plate.mesh, supports.bcs), enforce)
        if supports.pins:
            subspace = PinnedSubspace(subspace, supports.pins)
        self.one_sided = None
        if supports.one_sided:
            has_bounds = plate.lower is not None or plate.upper is not None or bool(supports.resting)
            subspace = PointUnknowns(subspace, [term.points for term in supports.one_sided], has_bounds)
            self.one_sided = OneSidedPins(supports.one_sided, subspace)
        return self._owned(subspace)

    def _add_nonlinear_parts(
        self, plate: PlateDescription, subspace: Subspace, tension: Tension, prefix: str
    ) -> None:
        if not isinstance(plate.large_deflection, bool | np.bool_):
            raise TypeError(f"large_deflection must be True or False, not {plate.large_deflection!r}.")
        self.stretching = self.extra_energy = None
        if plate.large_deflection:
            self.stretching = LargeDeflection(subspace, self.material, tension, self.supports.entries, prefix)
            release_when_dropped(self, plate.mesh, self.stretching.surface.close)
        if plate.extra_energy is not None:
            self.extra_energy = ExtraEnergy(plate.extra_energy, subspace.carrier)
            self._compiled = CompiledEnergy(self.extra_energy.forms, subspace)
            release_when_dropped(self, plate.mesh, self._compiled.tangents.release)

    def _why_indefinite(self) -> str | None:
        reason = super()._why_indefinite()
        return reason and reason + eigenmodes.factor_in_words(self, self.tension)

    def _assembled(self) -> tuple[System, Floats]:
        system, lift = super()._assembled()
        if self.stretching is not None:
            system = replace(system, nonlinear=(self.stretching.energy(lift),))
        if self.extra_energy is not None:
            # A bed far softer than the plate keeps the preconditioner definite if nothing else holds it.
            forms = self.extra_energy.forms
            stiffness = Field("stiffness", self.material.bending.coefficients[0], self.mesh).at_centres()
            least = self.mesh.comm.allreduce(stiffness.min(initial=np.inf), MPI.MIN)
            forms.shift.value = least / forms.diameter**4
            system = replace(system, nonlinear=(*system.nonlinear, FormEnergy(self._compiled, lift)))
        if self.bed is not None:
            system = self.bed.added_to(system, lift)
        return system if self.one_sided is None else self.one_sided.added_to(system), lift

    def _data_in(self, system: System, lift: Floats) -> list[Floats]:
        return super()._data_in(system, lift) + (
            [] if self.extra_energy is None else self.extra_energy.forms.data()
        )

    def _solution(
        self, solver: Solver | None, system: System, lift: Floats, start: Start, history: History
    ) -> "PlateSolution":
        if self._must_check_edges:  # not before, since a free plate has modes
            check_supported(self.mesh, self.supports.bcs)
            self._must_check_edges = False
        if start is not None and not system.is_convex:
            system = replace(system, is_continued=True)
        return PlateSolution(self, *self._minimum(solver, system, lift, start, history), lift, history)


def _rests_on_edges_alone(plate: PlateDescription, supports: Supports) -> bool:
    others = plate.lower, plate.upper, plate.foundation, plate.extra_form, plate.extra_energy
    has_other_supports = supports.resting or supports.pins or supports.one_sided or supports.springs
    return all(each is None for each in others) and not has_other_supports


class PlateSolution(Solution):
    """Its results are those of ``PlateProblem``."""

    problem: DiscretePlate

    def __init__(
        self, plate: DiscretePlate, system: System, outcome: Outcome, lift: Floats, history: History
    ) -> None:
        super().__init__(plate, system, outcome, lift, history)
        by_matrix = plate.assembler.forces_near_supports(self.u.x.array[: len(lift)])
        self._support_forces = plate.equilibrium.support_forces(by_matrix)
        for energy in system.nonlinear:
            if isinstance(energy, Stretching | FormEnergy):
                near = energy.nodal_forces(self.x)[plate.discretisation.near_supports]
                self._support_forces = self._support_forces + near
        if plate.stretching is not None:
            self.membrane_forces = plate.stretching.forces(self)
        if plate.extra_energy is not None:
            plate.extra_energy.solution.x.array[:] = self.u.x.array
        if plate.bed is not None:
            on_carrier, on_vertices = plate.bed.forces_on(self.u)
            self._support_forces = self._support_forces - on_carrier[plate.discretisation.near_supports]
            self.foundation_force = function_with(plate.bounds.space, on_vertices)
        self._checked: set[str] = set()
        self._point_loads, self._one_sided_forces = plate.point_loads.values(), {}
        if (pins := plate.one_sided) is not None:
            from_bounds = np.where(self.active, -self.residual, 0.0)
            forces = pins.forces(system, self._point, self.active != 0)
            self._one_sided_forces = pins.by_term(forces)
            at_points = pins.spread(forces + pins.of_obstacles(from_bounds)[1], plate.subspace.carrier)
            self._support_forces = self._support_forces - at_points[plate.discretisation.near_supports]

    def complete(self) -> None:
        super().complete()
        _ = self.foundation_contact

    def why_unresolved(self) -> list[str]:
        too_soft = self.problem.scheme.why_too_soft(self.problem.energy.law, self.u)
        return super().why_unresolved() + ([] if too_soft is None else [too_soft])

    def why_unrealistic(self) -> list[str]:
        too_large = self._why_not_linear(self.problem.material.thickness)
        return [] if too_large is None else [too_large]

    def _why_not_linear(self, thickness: Datum | None) -> str | None:
        """Each solution is judged once."""
        plate = self.problem
        if thickness is None or plate.stretching is not None or "linearity" in self._checked:
            return None
        self._checked.add("linearity")
        return why_not_linear(self, plate.material.bending, thickness, plate.supports.entries)

    @cached_property
    def membrane_forces(self) -> fem.Function:
        plate = self.problem
        if plate.tension is None:
            return fem.Function(fem.functionspace(plate.mesh, ("DG", plate.scheme.degree, (2, 2))))
        return cell_by_cell(plate.tension.force, plate.mesh, plate.scheme.degree)

    @property
    def moments(self) -> fem.Function:
        return self._internal_forces.moments

    @property
    def shear_forces(self) -> fem.Function:
        return self._internal_forces.shear_forces

    def recovered(self, name: str) -> fem.Function:
        """``moments`` or ``shear_forces``, with a warning the first time if they are poor."""
        result = getattr(self, name)
        if name not in self._checked:
            self._checked.add(name)
            reason = self.problem.internal_forces.why_rounded(name, result, self.u)
            if reason is None and name == "moments":
                reason = self._why_peak_is_poor()
            if reason is not None:
                warn(reason)
        return result

    def _why_peak_is_poor(self) -> str | None:
        if self.meets_tolerance:
            return None
        plate, (moments, _, misfits) = self.problem, self._internal_forces
        error = PeakError(self.u, moments, misfits, plate.energy, plate.discretisation.terms, plate.flexure)
        return error.warning(lambda: self.singular_points)

    def thickness(self, given: Datum | None) -> Datum:
        """The thickness for a stress: the one that is given, or else the material's."""
        thickness = self.problem.material.thickness if given is None else given
        if thickness is None:
            raise TypeError(
                "A stress needs the plate's thickness. Pass it, or give the plate "
                "stiffness=Isotropic(young, poisson, thickness)."
            )
        return thickness

    def von_mises(self, thickness: Datum | None) -> fem.Function:
        return self._stress(von_mises_stress, thickness)

    def principal_stress(self, thickness: Datum | None) -> fem.Function:
        return self._stress(principal_stress, thickness)

    def _stress(self, measure: Callable[..., fem.Function], thickness: Datum | None) -> fem.Function:
        plate, thickness = self.problem, self.thickness(thickness)
        force = None if plate.tension is None else plate.tension.force
        stress = measure(
            self.recovered("moments"), thickness, force if plate.stretching is None else self.membrane_forces
        )
        if (reason := self._why_not_linear(thickness)) is not None:
            warn(reason)
        return stress

    @property
    def support_reactions(self) -> fem.Function:
        return self._reactions.on_vertices

    @property
    def reactions(self) -> Floats:
        return self._reactions.totals

    @property
    def point_reactions(self) -> Floats:
        return self._reactions.at_points

    @cached_property
    def singular_points(self) -> SingularPoints:
        plate, forces = self.problem, []
        if plate.point_loads.points is not None:
            forces.append(PointForces(plate.point_loads.points, self._point_loads, "a point load"))
        if supports := [term.points for term in plate.supports.terms if term.points is not None]:
            parts = np.split(
                self._reactions.at_points, np.cumsum([len(points.x) for points in supports[:-1]], dtype=int)
            )
            forces += [PointForces(*each, "a point support") for each in zip(supports, parts, strict=True)]
        resting = plate.bounds.nodes.to_vertices(self.resting_forces)
        contact = function_with(plate.bounds.space, self.contact_force.x.array + resting)
        return singular_points(plate.discretisation.terms, plate.energy.law, self.u, forces, contact)

    @cached_property
    def foundation_force(self) -> fem.Function:
        plate, space = self.problem, self.problem.bounds.space
        if plate.foundation is None:
            return fem.Function(space)
        form = fem.form(plate.foundation.pressure(self.u) * ufl.TestFunction(space) * ufl.dx)
        forces = fem.assemble_vector(form).array
        reduce_over_ghosts(space.mesh.comm, space.dofmap.index_map, forces, MPI.SUM)
        return function_with(space, forces)

    @cached_property
    def foundation_pressure(self) -> fem.Function:
        """What it would be if the foundation were bonded."""
        assert self.problem.foundation is not None
        return cell_by_cell(
            self.problem.foundation.pressure(self.u), self.problem.mesh, self.problem.scheme.degree
        )

    @cached_property
    def foundation_contact(self) -> fem.Function:
        foundation, space = self.problem.foundation, self.problem.bounds.space
        if foundation is None:
            return fem.Function(space)
        return function_with(space, foundation.bears(self.u, space).astype(float))

    @cached_property
    def _internal_forces(self) -> Recovered:
        return self.problem.internal_forces.of(self.u)

    @cached_property
    def _reactions(self) -> SupportForces:
        return self.problem.reactions.of(
            self.u, self._support_forces, self.resting_forces, self._one_sided_forces
        )
