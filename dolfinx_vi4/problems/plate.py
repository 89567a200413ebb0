"""A Kirchhoff plate between obstacles."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.data.tensor_fields import TensorDatum
from dolfinx_vi4.discrete.discrete_plate import DiscretePlate, PlateDescription, PlateSolution
from dolfinx_vi4.discrete.discrete_problem import Solution
from dolfinx_vi4.discrete.eigenmodes import Buckling, Modes
from dolfinx_vi4.elements.element import Element
from dolfinx_vi4.model.extra_form import ExtraForm
from dolfinx_vi4.model.foundations import Winkler
from dolfinx_vi4.model.loads import Load
from dolfinx_vi4.model.materials import Stiffness
from dolfinx_vi4.model.supports import Support
from dolfinx_vi4.parallel.collective import warn
from dolfinx_vi4.problems.problem import AdaptiveProblem, solution_of
from dolfinx_vi4.results.singular_points import SingularPoints
from dolfinx_vi4.results.unbounded import Infinities, SingularFunction, why_no_reactions

# The greatest exponent of a singular point at which each result is infinite.
_GROWS_UP_TO = {"moments": 1.0, "shear_forces": 2.0, "support_reactions": 0.999}


class PlateProblem(AdaptiveProblem[PlateSolution]):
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
        stiffness: The flexural rigidity D = E t³/(12(1 − ν²)), or an ``Isotropic`` or ``Orthotropic``
            material, with which ``poisson`` is left out.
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
        large_deflection: Whether the plate stretches as it bends, as von Kármán's does. It needs an
            ``Isotropic`` stiffness. ``tension`` is then the force before the plate moves.
        extra_energy: ``lambda u: ...``, a UFL integral of u and ∇u that joins the energy.
    """

    _discrete: DiscretePlate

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
        stiffness: Stiffness = 1,
        poisson: Datum = 0,
        foundation: Winkler | None = None,
        tension: TensorDatum = 0,
        curvature: TensorDatum = 0,
        extra_form: ExtraForm | None = None,
        element: Element | None = None,
        enforce: str | None = None,
        petsc_options_prefix: str = "vi4_",
        petsc_options: Mapping[str, object] | None = None,
        large_deflection: bool = False,
        extra_energy: Callable[[fem.Function], ufl.Form] | None = None,
    ) -> None:
        plate = PlateDescription(
            mesh=mesh,
            load=load,
            supports=supports,
            point_loads=point_loads,
            loads=loads,
            stiffness=stiffness,
            poisson=poisson,
            foundation=foundation,
            tension=tension,
            curvature=curvature,
            extra_form=extra_form,
            large_deflection=large_deflection,
            extra_energy=extra_energy,
            lower=lower,
            upper=upper,
            element=element,
            enforce=enforce,
            petsc_options_prefix=petsc_options_prefix,
            petsc_options=petsc_options,
        )
        super().__init__(plate.discretised(None, enforce))

    @property
    def moments(self) -> fem.Function:
        """The moments per length M = −C(∇²u − κ), as a discontinuous 2×2 Function.

        They are positive in mid-span under a positive load. They are recovered from the method's fluxes, so
        are more accurate than the second derivatives of ``u``. The first read is collective.
        """
        return self._recovered("moments")

    @property
    def shear_forces(self) -> fem.Function:
        """The shear forces per length Q = div M, as a DG Function. The first read is collective."""
        return self._recovered("shear_forces")

    @property
    def membrane_forces(self) -> fem.Function:
        """The in-plane forces per length N, with ``tension`` in them, as a discontinuous 2×2 Function.

        Without ``large_deflection`` they are ``tension`` alone. The first read is collective.
        """
        return self._result("membrane_forces")

    def von_mises(self, thickness: Datum | None = None) -> fem.Function:
        """The von Mises stress on the plate's faces, as a new discontinuous Function. Collective.

        The stress there is ±6M/thickness², plus N/thickness. The greater of the two faces is given.
        An ``Isotropic`` plate needs no ``thickness``.
        """
        return self._stress(solution_of(self, "von_mises()").von_mises(thickness))

    def principal_stress(self, thickness: Datum | None = None) -> fem.Function:
        """The greatest principal stress on either face, as a new discontinuous Function. Collective.

        Tension is positive. The stresses on the faces, and ``thickness``, are those of ``von_mises``.
        """
        stress = solution_of(self, "principal_stress()").principal_stress(thickness)
        return self._stress(stress)

    @property
    def contact_area(self) -> float:
        """The area that touches an obstacle. The first read is collective.

        Contact on a curve or at a point has next to none. A foundation does not count.
        """
        return solution_of(self, "contact_area").contact_area

    @property
    def support_reactions(self) -> fem.Function:
        """The supports' force on each vertex, signed like a load, as a P1 Function.

        Its values, those of ``contact_force`` and ``foundation_force``, and the loads add up to zero. The
        first read is collective.
        """
        return self._result("support_reactions")

    @property
    def reactions(self) -> Floats:
        """The total force of each entry of ``supports``, signed like a load. The first read is collective.

        Entries that meet at a vertex share its force equally. It warns if they meet where their shares
        have no limit.
        """
        return self._reactions("reactions")

    @property
    def point_reactions(self) -> Floats:
        """The force at each point of each ``PointSupport``, in order, as one flat array.

        They are signed like a load, and those of one entry add up to its ``reactions``. The first read is
        collective.
        """
        return self._reactions("point_reactions")

    @property
    def foundation_force(self) -> fem.Function:
        """The foundation's force on each vertex, signed like a load, as a P1 Function. Its values add up.

        The first read is collective.
        """
        return self._result("foundation_force")

    @property
    def foundation_contact(self) -> fem.Function:
        """A P1 Function: 1 where the plate lies on its foundation, else 0. It integrates to that area."""
        return self._result("foundation_contact")

    def modes(self, count: int, mass: Datum) -> Modes:
        """The ``count`` slowest natural vibrations, for a ``mass`` per area. Collective.

        They are about the last solution, with its contact held and its membrane forces. With none, they are
        about the flat plate. The plate's results do not change.

        Returns:
            ``.frequencies``, in cycles per unit of time, and ``.shapes``, as Functions whose peak is +1.

        Raises:
            ValueError: The data are bad, or the plate is compressed beyond buckling.
        """
        return self._discrete.modes(self._solution, count, mass)

    def buckling(self, count: int = 1) -> Buckling:
        """The ``count`` first ways in which the flat plate buckles under ``tension``. Collective.

        It needs no solution. Obstacles, one-sided supports and a tensionless foundation do not count.

        Returns:
            ``.factors``, the least positive multiples of ``tension`` at which it buckles, and ``.shapes``, as
            Functions whose peak is +1.
        """
        return self._discrete.buckling(count)

    def _recovered(self, name: str) -> fem.Function:
        solution_of(self, name).recovered(name)
        return self._result(name)

    def _reactions(self, name: str) -> Floats:
        solution, supports = solution_of(self, name), self._discrete.supports.terms
        reason = why_no_reactions(self.mesh, supports, solution.singular_points, name == "point_reactions")
        if reason is not None:
            warn(reason)
        return np.array(getattr(solution, name))

    def _result(self, name: str) -> fem.Function:
        is_new, function = name not in self._functions, super()._result(name)
        if is_new and name in _GROWS_UP_TO:
            self._functions[name] = SingularFunction(function, Infinities(name, places=self._infinite(name)))
        return self._functions[name]

    def _show(self, solution: Solution) -> None:
        super()._show(solution)
        for name, function in self._functions.items():
            if isinstance(function, SingularFunction):
                function.infinities.places = self._infinite(name)

    def _stress(self, stress: fem.Function) -> fem.Function:
        return SingularFunction(stress, Infinities(stress.name, True, self._infinite("moments")))

    def _infinite(self, name: str) -> SingularPoints:
        singular = solution_of(self, name).singular_points
        return singular.chosen(singular.exponents <= _GROWS_UP_TO[name])
