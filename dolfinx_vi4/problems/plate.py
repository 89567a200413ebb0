"""A Kirchhoff plate between obstacles."""

from collections.abc import Iterable, Mapping, Sequence

from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.assembly.discretisation import Discretisation
from dolfinx_vi4.elements.c0ip import chosen_element
from dolfinx_vi4.elements.element import Element
from dolfinx_vi4.mesh.checks import check_mesh
from dolfinx_vi4.model.fields import Datum, Field
from dolfinx_vi4.model.load_terms import DistributedLoad, PointLoads
from dolfinx_vi4.model.materials import Material
from dolfinx_vi4.model.placing import place_supports
from dolfinx_vi4.model.rigid_motions import check_held
from dolfinx_vi4.model.supports import Clamped, Support
from dolfinx_vi4.problems.problem import Derived, Problem
from dolfinx_vi4.results.curvature import curvature_result
from dolfinx_vi4.results.reactions import Reactions


class PlateProblem(Problem):
    """A thin plate that may not pass a lower or an upper obstacle. Collective.

    Minimise ½∫D[(1 − ν)|∇²u|² + ν(Δu)²] − ∫load·u − Σ force·u(point) over the deflections u that meet the
    supports and have lower ≤ u ≤ upper at the mesh's vertices.

    The load, the bounds and the material may each be a number, a callable of x, a Constant, a Function or a
    UFL expression. Each solve reads them anew.

    Args:
        mesh: Triangles or quadrilaterals in the plane.
        load: Force per area, positive in the direction of u.
        lower, upper: The obstacles. They may be infinite in places.
        supports: ``Clamped`` and ``SimplySupported`` entries; the last to name an edge holds it, and other
            edges are free. ``None`` clamps the whole boundary.
        point_loads: A list of ``((x, y), force)``, the same on every rank. A force may be a Constant.
        stiffness: The flexural rigidity D = E t³/(12(1 − ν²)).
        poisson: Poisson's ratio ν, in (−1, ½].
        element: ``C0IP()`` if ``None``.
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
        stiffness: Datum = 1,
        poisson: Datum = 0,
        element: Element | None = None,
        petsc_options_prefix: str = "vi4_",
        petsc_options: Mapping[str, object] | None = None,
    ) -> None:
        check_mesh(mesh)
        self._element = chosen_element(element)
        pressure = Field("load", load, mesh)
        degree = self._element._degree
        self._material = Material(mesh, stiffness, poisson, 0, degree)
        self._supports = place_supports(mesh, [Clamped()] if supports is None else supports)
        bcs = [bc for placed in self._supports for bc in placed.term.bcs]
        check_held(mesh, bcs)
        subspace = self._owned(self._element._subspace(mesh, bcs))
        self._energy = self._element._energy(subspace.carrier, self._material.bending, bcs)
        terms = [self._material, self._energy, *(placed.term for placed in self._supports)]
        terms += [DistributedLoad(pressure), PointLoads(mesh, point_loads)]
        discretisation = Discretisation(subspace, terms)
        super().__init__(discretisation, lower, upper, petsc_options_prefix, petsc_options)

    @property
    def moments(self) -> fem.Function:
        """The moments per length −D[(1 − ν)∇²u + νΔu I], as a discontinuous 2×2 Function.

        They are positive in mid-span under a positive load. The first read is collective.
        """
        bending = self._material.bending
        return self._on_demand(
            "moments", lambda: curvature_result(self.u, -bending.elastic_moment(self.u), bending.degree)
        )

    @property
    def support_reactions(self) -> fem.Function:
        """The supports' force on each vertex, signed like a load, as a P1 Function.

        Its values, those of ``contact_force`` and the loads add up to zero. The first read is collective.
        """
        return self._on_demand("support_reactions", self._reactions)

    def _reactions(self) -> Derived:
        whole = self._owned(self._element._subspace(self._mesh, []))
        reactions = Reactions(whole, self._bcs(), self._bounds.space, self._discretisation.near_supports)
        forces = self._support_forces
        return reactions.function, lambda: reactions.fill(forces)
