"""A Kirchhoff plate between obstacles."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.assembly.discretisation import Discretisation
from dolfinx_vi4.assembly.lumped_foundation import LumpedFoundation
from dolfinx_vi4.elements.c0ip import chosen_element
from dolfinx_vi4.elements.element import Element, Subspace
from dolfinx_vi4.elements.enforcement import enforced, supported_enforcement
from dolfinx_vi4.elements.pinned import PinnedSubspace
from dolfinx_vi4.mesh.checks import check_mesh
from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.model.boundary_condition import BoundaryCondition
from dolfinx_vi4.model.edge_supports import RigidEdges
from dolfinx_vi4.model.extra_form import ExtraForm, ExtraTerm
from dolfinx_vi4.model.fields import Datum, Field
from dolfinx_vi4.model.foundations import BondedFoundation, Winkler, foundation_term
from dolfinx_vi4.model.load_terms import DistributedLoad, PointLoads
from dolfinx_vi4.model.loads import Load
from dolfinx_vi4.model.materials import Material, Orthotropic
from dolfinx_vi4.model.placing import place_loads, place_supports, refined_entry
from dolfinx_vi4.model.point_supports import RigidPoints
from dolfinx_vi4.model.refined_data import transferred, transferred_form
from dolfinx_vi4.model.rigid_motions import check_supported
from dolfinx_vi4.model.spring_limits import SpringLimits
from dolfinx_vi4.model.supports import Clamped, Support
from dolfinx_vi4.model.tension import Tension
from dolfinx_vi4.model.tensor_fields import TensorDatum
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.parallel.collective import warn
from dolfinx_vi4.problems.adaptivity import AdaptiveProblem
from dolfinx_vi4.problems.problem import Derived
from dolfinx_vi4.results.foundation import bearing, fill_foundation_force
from dolfinx_vi4.results.moments import InternalForces, von_mises_stress
from dolfinx_vi4.results.reactions import Reactions
from dolfinx_vi4.system.system import System


class PlateProblem(AdaptiveProblem):
    """A thin plate on supports, a foundation or obstacles. Every method is collective.

    Minimise ½∫D[(1 − ν)|∇²u − κ|² + ν(Δu − tr κ)²] + ½∫∇u·N∇u, plus the energy of any springs, less the work
    of the loads, over the deflections u that meet the supports and have lower ≤ u ≤ upper.

    Each datum may be a number, a callable of x, a Constant, a Function or a UFL expression. Each solve reads
    the data anew.

    Args:
        mesh: Triangles or quadrilaterals in the plane.
        load: Force per area, positive in the direction of u.
        lower, upper: The obstacles. They may be infinite in places.
        supports: A list of ``Clamped``, ``SimplySupported``, ``Guided``, ``Resting``, ``ElasticSupport`` and
            ``PointSupport``. An edge goes to the last entry that names it, and other edges are free. The list
            may be empty if obstacles or a foundation carry the plate. ``None`` clamps the whole boundary,
            with a warning if there is a foundation.
        point_loads: A list of ``((x, y), force)``, the same on every rank. A force may be a Constant.
        loads: A list of ``LineLoad``, ``EdgeMoment`` and ``PatchLoad``.
        stiffness: The flexural rigidity D = E t³/(12(1 − ν²)), or an ``Orthotropic`` one.
        poisson: Poisson's ratio ν, in (−1, ½].
        foundation: A ``Winkler`` foundation.
        tension: The in-plane force per length N, scalar or 2×2. It is negative in compression.
        curvature: The stress-free curvature κ, scalar or 2×2, as from a difference of temperature.
        extra_form: ``lambda u, v: ...``, further UFL terms. The bilinear ones join the plate's form, and the
            linear ones are loads with the sign of ``ufl.rhs``. A rib on edges needs a C1 element.
        element: ``C0IP()`` if ``None``.
        enforce: Where the bounds hold: ``"vertices"``, ``"nodes"`` or ``"everywhere"``. ``None`` is vertices
            for ``solve`` and nodes for ``adapt``.
        petsc_options_prefix: The prefix of every PETSc object that the problem and its solvers make.
        petsc_options: Options under that prefix, which hold during each solve.
    """

    def __init__(
        self,
        mesh: Mesh,
        load: Datum = 0,
        *,
        lower: Datum | None = None,
        upper: Datum | None = None,
        supports: Iterable[Support] | None = None,
        point_loads: Iterable[tuple[Sequence[float], Datum]] = (),
        loads: Iterable[Load] = (),
        stiffness: Datum | Orthotropic = 1,
        poisson: Datum = 0,
        foundation: Winkler | None = None,
        tension: TensorDatum = 0,
        curvature: TensorDatum = 0,
        extra_form: ExtraForm | None = None,
        element: Element | None = None,
        enforce: str | None = None,
        petsc_options_prefix: str = "vi4_",
        petsc_options: Mapping[str, object] | None = None,
    ) -> None:
        check_mesh(mesh)
        self._element, self._given_element, self._given_enforce = chosen_element(element), element, enforce
        self._data: dict[str, Any] = {"load": load, "lower": lower, "upper": upper, "poisson": poisson}
        self._data |= {"tension": tension, "curvature": curvature}
        self._stiffness, self._winkler, self._extra_form = stiffness, foundation, extra_form
        degree = self._element._degree

        pressure = DistributedLoad(Field("load", load, mesh))
        self._material = Material(mesh, stiffness, poisson, curvature, degree)
        self._tension = Tension(mesh, tension, degree)
        self._foundation = None if foundation is None else foundation_term(foundation, mesh, degree)
        if supports is None and foundation is not None:
            warn(
                "The plate has a foundation but no supports were given, so its whole boundary is clamped. "
                "Pass supports=[] for a raft with free edges, or supports=[Clamped()] to keep it clamped."
            )
        self._supports = place_supports(mesh, [Clamped()] if supports is None else supports)
        supporting = [placed.term for placed in self._supports]
        bcs = [bc for term in supporting for bc in term.bcs]
        self._point_loads, self._loads = PointLoads(mesh, point_loads), place_loads(mesh, loads, degree, bcs)
        has_edges_only = all(isinstance(term, RigidEdges) for term in supporting) and self._tension.is_zero
        if has_edges_only and all(each is None for each in (lower, upper, foundation, extra_form)):
            check_supported(mesh, bcs)

        subspace = self._subspace_with(
            mesh, bcs, [term for term in supporting if isinstance(term, RigidPoints)]
        )
        law, extra = self._material.bending, None
        if extra_form is not None:
            extra = ExtraTerm(extra_form, subspace.carrier)
            law = extra.added_to(law)
            if (reason := extra.why_wrong(self._element._is_c1)) is not None:
                warn(reason)
        self._energy = self._element._energy(subspace.carrier, law, bcs)
        terms: list[Term] = [self._material, SpringLimits(mesh, self._material, supporting), self._energy]
        terms += [*supporting, pressure]
        terms += [placed.term for placed in self._loads]
        if not self._tension.is_zero:
            terms.append(self._tension)
        if self._foundation is not None:
            terms.append(self._foundation)
        if extra is not None:
            terms.append(extra)
        discretisation = Discretisation(subspace, [*terms, self._point_loads])
        super().__init__(discretisation, lower, upper, petsc_options_prefix, petsc_options)

        self._reactions: Reactions | None = None
        self._bed = None
        if self._foundation is not None and not isinstance(self._foundation, BondedFoundation):
            self._bed = LumpedFoundation(self._foundation, subspace, self._bounds.space)
        self._bearing = fem.Function(self._bounds.space, name="foundation_contact")

    @property
    def moments(self) -> fem.Function:
        """The moments per length M = −C(∇²u − κ), as a discontinuous 2×2 Function.

        They are positive in mid-span under a positive load. They are recovered from the method's fluxes, so
        are more accurate than the second derivatives of ``u``. The first read is collective.
        """
        return self._recovered("moments").moments

    @property
    def shear_forces(self) -> fem.Function:
        """The shear forces per length Q = div M, as a DG Function. The first read is collective."""
        return self._recovered("shear_forces").shear_forces

    def von_mises(self, thickness: Datum) -> fem.Function:
        """The von Mises stress on the plate's faces, as a new discontinuous Function. Collective.

        The stress there is ±6M/thickness², plus tension/thickness. The greater of the two faces is given.
        """
        self._solved("von_mises()")
        with self._data_as_solved():
            return von_mises_stress(
                self.moments, thickness, None if self._tension.is_zero else self._tension.force
            )

    @property
    def support_reactions(self) -> fem.Function:
        """The supports' force on each vertex, signed like a load, as a P1 Function.

        Its values, those of ``contact_force`` and ``foundation_force``, and the loads add up to zero. The
        first read is collective.
        """
        return self._on_demand("support_reactions", self._new_reactions)

    @property
    def reactions(self) -> Floats:
        """The total force of each entry of ``supports``, signed like a load. The first read is collective.

        Entries that meet at a vertex share its force equally.
        """
        self._solved("reactions")
        self._on_demand("support_reactions", self._new_reactions)
        assert self._reactions is not None
        return self._reactions.totals.copy()

    @property
    def foundation_force(self) -> fem.Function:
        """The foundation's force on each vertex, signed like a load, as a P1 Function. Its values add up.

        The first read is collective.
        """
        return self._on_demand("foundation_force", self._new_foundation_force)

    @property
    def foundation_contact(self) -> fem.Function:
        """A P1 Function: 1 where the plate lies on its foundation, else 0. It integrates to that area."""
        self._solved("foundation_contact")
        return self._bearing

    def _recovered(self, wanted: str) -> InternalForces:
        """Moments and shear forces, with a warning if rounding spoils the ``wanted`` ones."""
        self._solved(wanted)
        self._on_demand("moments", lambda: (self._internal_forces.moments, self._internal_forces.fill))
        with self._data_as_solved():
            reason = self._internal_forces.why_rounded(wanted)
        if reason is not None:
            warn(reason)
        return self._internal_forces

    @cached_property
    def _internal_forces(self) -> InternalForces:
        if (reason := self._element._why_moments_mislead(self._subspace.unpinned)) is not None:
            warn(reason)
        return InternalForces(self.u, self._energy, self._discretisation.terms)

    def _subspace_with(
        self, mesh: Mesh, bcs: Sequence[BoundaryCondition], pins: Sequence[RigidPoints]
    ) -> Subspace:
        subspace = enforced(self._element._subspace(mesh, bcs), self._given_enforce)
        return self._owned(PinnedSubspace(subspace, pins) if pins else subspace)

    def _system(self) -> tuple[System, Floats]:
        system, lift = super()._system()
        return system if self._bed is None else self._bed.added_to(system, lift), lift

    def _resolution_warnings(self) -> list[str]:
        reason = self._element._why_too_soft(self._energy.law, self._u)
        return super()._resolution_warnings() + ([] if reason is None else [reason])

    def _record_forces(self) -> None:
        if self._bed is not None:
            self._bed.record(self._u)
        if self._foundation is not None:
            self._bearing.x.array[:] = bearing(self._foundation, self._u, self._bounds.space)

    def _new_reactions(self) -> Derived:
        supports, whole = [placed.term for placed in self._supports], self._subspace_with(self._mesh, [], [])
        self._reactions = reactions = Reactions(self._discretisation, supports, whole, self._bounds.space)
        on_bed = None if self._bed is None else self._bed.forces
        return reactions.function, partial(
            reactions.fill, self._u, self._support_forces, self._resting_forces, on_bed
        )

    def _new_foundation_force(self) -> Derived:
        function = fem.Function(self._bounds.space)
        return function, partial(fill_foundation_force, function, self._bed or self._foundation, self._u)

    def _refined(self, refinement: Refinement, element: Element, enforce: str | None) -> Self:
        """The same problem, unsolved, on a refinement of the mesh."""

        def moved(entry: Any) -> Any:
            if isinstance(entry, Orthotropic | Winkler):
                return refined_entry(entry, None, refinement)
            return transferred(entry, refinement)

        return type(self)(
            refinement.mesh,
            **{name: moved(datum) for name, datum in self._data.items()},
            supports=[refined_entry(support, named, refinement) for support, named, _ in self._supports],
            loads=[refined_entry(load, named, refinement) for load, named, _ in self._loads],
            point_loads=[(tuple(point), moved(force)) for point, force in self._point_loads.pairs],
            stiffness=moved(self._stiffness),
            foundation=moved(self._winkler),
            extra_form=transferred_form(self._extra_form, refinement),
            element=element,
            enforce=supported_enforcement(element, enforce),
            petsc_options_prefix=self._options.prefix,
            petsc_options=self._options.values,
        )
