"""The stretching of a plate: as a part of its energy, or as the error of a plate that leaves it out."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.assembly.stretching import MidSurface, Stretching
from dolfinx_vi4.data.fields import POSITIVE, Field
from dolfinx_vi4.data.refined_data import prolong
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.discrete.discrete_problem import Solution
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.materials import Material, Tension
from dolfinx_vi4.model.membrane import Membrane, in_plane_edges, membrane_moduli
from dolfinx_vi4.model.supports import Resting, Support
from dolfinx_vi4.parallel.collective import anywhere, bounding_box
from dolfinx_vi4.results.difference import Difference
from dolfinx_vi4.solvers.conjugate_gradients import ConjugateGradients
from dolfinx_vi4.solvers.driver import find_free_bodies
from dolfinx_vi4.solvers.free_motions import anchors
from dolfinx_vi4.solvers.multilevel import MultilevelSchwarz
from dolfinx_vi4.system.system import Point, System

# A plate whose deflection spans less than this many thicknesses is linear to a tenth. The first to fail is a
# strip with fixed hinges, at 0.21.
_SLIGHT = 0.2
# Where stretching takes a tenth from the deflection, one Gauss–Newton step takes this fraction.
_A_TENTH = 0.107
# The most nodes of the in-plane displacement for that step, unless it is linear.
_MOST_NODES = 20_000
_MAX_STEPS, _REDUCTION = 12, 0.05


class LargeDeflection:
    """What makes a plate von Kármán's. Every method is collective.

    Attributes:
        term: It takes the place of ``tension`` among the plate's terms.
    """

    def __init__(
        self,
        subspace: Subspace,
        material: Material,
        tension: Tension,
        supports: Sequence[Support],
        prefix: str,
    ) -> None:
        if material.thickness is None:
            raise ValueError(
                "large_deflection needs the plate's stiffness in its plane. Pass "
                "stiffness=Isotropic(young, poisson, thickness)."
            )
        mesh, element = subspace.carrier.mesh, subspace.carrier.ufl_element()
        self._bending, self._thickness, self.term = (
            material.bending,
            material.thickness,
            Membrane(mesh, tension),
        )
        self.surface = MidSurface(subspace, in_plane_edges(mesh, supports), prefix, element.degree)
        is_tied = any(isinstance(each, Resting) and each.in_plane == "fixed" for each in supports)
        self._resists_turning = is_tied or not tension.is_zero or element.discontinuous

    def energy(self, lift: Floats) -> Stretching:
        """For the present data."""
        rule = self.surface.rule
        moduli = membrane_moduli(rule.mesh, self._bending, self._thickness, rule.points)
        return Stretching(self.surface, moduli, self.term.prestress(rule.points), lift, self._resists_turning)

    def forces(self, solution: Solution) -> fem.Function:
        """The membrane forces of a new solution, which becomes the term's latest."""
        force, rule = _stretching_of(solution).force(solution.x), self.surface.rule
        means = (force * rule.weights).sum(axis=2) / rule.weights.sum(axis=1)
        self.term.mean_force.x.array.reshape(-1, 4)[rule.cells] = means[[0, 2, 2, 1]].T
        self.term.mean_force.x.scatter_forward()
        return self.surface.function(force)

    def difference(
        self, coarse: fem.Function, rich: Solution, refinement: Refinement, bending: float
    ) -> Difference:
        """That of the membrane forces, in their energy norm.

        A plate may bend with no such forces, so it is relative to their norm and ``bending`` together.
        """
        stretching = _stretching_of(rich)
        fine = self.surface.function(stretching.force(rich.x))
        force = self.surface.at_points(fine)
        prolong(coarse, fine, refinement)
        norm = self.surface.rule.mesh.comm.allreduce(stretching.squares(force).sum())
        return Difference(stretching.squares(force - self.surface.at_points(fine)), norm + bending)


def why_not_linear(
    solution: Solution, bending: Bending, thickness: Datum, supports: Sequence[Support]
) -> str | None:
    """A warning, if stretching would change a linear plate's deflection by more than a tenth. Collective.

    The measure is one rough Gauss–Newton step of von Kármán's plate. Unlike a ratio of energies, it lets
    a cantilever escape into a cylinder.
    """
    problem, system, u = solution.problem, solution.system, solution.u
    mesh, comm, subspace = problem.mesh, system.comm, problem.subspace
    field = Field("thickness", thickness, mesh, POSITIVE)
    least = comm.allreduce(field.at_centres().min(initial=np.inf), MPI.MIN)
    (low,), (high,) = bounding_box(comm, u.x.array[:, None])
    if high - low < _SLIGHT * least or solution.failure:
        return None
    lift = u.x.array[: u.function_space.dofmap.index_map.size_local] - subspace.extend(solution.x)
    if system.operator.is_destroyed:  # as by a solve that was refused
        system = replace(system, operator=problem.assembler.system(system.lower, system.upper, lift).operator)
        find_free_bodies(system.operator)
    fitted: Expr = field.in_form(0)
    field.refresh()
    # A simple support that does not say is given the benefit of the doubt, up to one thickness.
    edges = in_plane_edges(mesh, supports, "fixed" if high - low > least else "free")
    affordable = math.isqrt(2 * _MOST_NODES // mesh.topology.index_map(2).size_global)
    degree = max(min(u.ufl_element().degree + 1, affordable), 1)
    try:
        surface = MidSurface(subspace, edges, problem.options.prefix, degree)
    except ValueError:
        return None  # pieces that meet at a vertex have no in-plane problem
    with closing(surface):
        moduli = membrane_moduli(mesh, bending, fitted, surface.rule.points)
        stretching = Stretching(surface, moduli, np.zeros((3, 1, 1)), lift, False)
        if not _moves_by(solution, system, stretching, _A_TENTH * max(high, -low)):
            return None
    return (
        f"The plate deflects by {(high - low) / least:.3g} thicknesses, and membrane action would change "
        "that by more than a tenth, so this linear answer is wrong. Pass large_deflection=True, with "
        "stiffness=Isotropic(young, poisson, thickness). If simple supports can slide, say "
        'in_plane="free" on them.'
    )


def _moves_by(solution: Solution, system: System, stretching: Stretching, distance: float) -> bool:
    """Whether the Gauss–Newton step, with the contact held, moves some value of the solution so far."""
    x = solution.x
    convex = tuple(energy for energy in system.nonlinear if energy.is_convex)
    hessian = replace(system, nonlinear=convex).hessian_at(x).plus(lambda v: stretching.stiffening(x, v))
    # Contact that stretching would pull away does not hold.
    load = -stretching.gradient(x)
    fixed = system.active_sides(Point(x, solution.residual + load)) * solution.active > 0
    fixed |= anchors(system.operator, fixed | (x <= system.soft_floor) | (x >= system.soft_ceiling))
    cg = ConjugateGradients(
        system.comm,
        lambda v: np.where(fixed, 0.0, hessian.apply(v)),
        MultilevelSchwarz()._preconditioner(system, hessian, fixed),
        np.where(fixed, 0.0, load),
    )
    while len(cg.gains) < _MAX_STEPS and cg.step() and cg.gains[-1] > _REDUCTION**2 * sum(cg.gains):
        pass
    return anywhere(system.comm, np.abs(system.clip(x + cg.x) - x)[system.operator.is_value] > distance)


def _stretching_of(solution: Solution) -> Stretching:
    return next(energy for energy in solution.system.nonlinear if isinstance(energy, Stretching))
