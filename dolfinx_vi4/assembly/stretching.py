"""Von Kármán's membrane energy, as a function of the deflection alone.

    U(w) = ½∫∇w·N₀∇w + min over v of ½∫e:Ce,    e = ε(v) + ½∇w⊗∇w.

It is a quartic along any line. Its Hessian is G + S − BᵀK⁻¹B: the geometric stiffness ∫∇u·N∇v of the whole
force N = N₀ + Ce, the stiffness of stretching, and what the in-plane motion v gives back.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.assembly.bilinear_form import DirectMatrix
from dolfinx_vi4.assembly.cell_quadrature import CellQuadrature, Gradients
from dolfinx_vi4.assembly.matrix_sum import LocalMatrices, MatrixSum
from dolfinx_vi4.assembly.plane_stress import PlaneStress, applied
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.linalg.rows import GlobalRows
from dolfinx_vi4.mesh.cells import basis_values, is_affine
from dolfinx_vi4.model.membrane import InPlaneEdges
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.system.nonlinear import Energy, Hessian, Recent, Tangents
from dolfinx_vi4.system.operator import Operator


class MidSurface:
    """What all the solves of a plate that stretches share. Every method is collective.

    The rule is the lowest that integrates the in-plane matrix. A higher one would ask the in-plane strain to
    match powers of ∇w⊗∇w that it does not have, and so stiffen the plate.

    Args:
        degree: That of the in-plane displacement. With the deflection's own, a rigid turn costs nothing.
    """

    def __init__(self, subspace: Subspace, edges: InPlaneEdges, options_prefix: str, degree: int) -> None:
        carrier, self.subspace, self.degree = subspace.carrier, subspace, degree
        self.rule = CellQuadrature(carrier, max(2 * degree - 2 * is_affine(carrier.mesh), 1))
        self.slopes = Gradients(carrier, self.rule)
        self.plane = PlaneStress(self.rule, degree, edges, options_prefix)
        self.tangents = Tangents(carrier.mesh.comm)

    def with_tension(self, operator: Operator, force: Floats) -> Operator:
        """A new operator with ∫∇u·force ∇v added."""
        carrier, dofs = self.subspace.carrier, self.slopes.dofs

        def fill(cells: Ints, triangles: Floats) -> None:
            blocks = self.slopes.matrices(force[:, cells][[[0, 2], [2, 1]]], cells)
            triangles[:] = blocks[:, *np.tril_indices(dofs.shape[1])]

        nodes = carrier.dofmap.index_map
        total = MatrixSum(carrier.mesh.comm, nodes, [LocalMatrices(dofs, fill)])
        reduced = DirectMatrix(total, np.zeros(nodes.size_local)).reduced(self.subspace)
        matrix = reduced.to_petsc() if isinstance(reduced, GlobalRows) else reduced
        try:
            return operator.plus(matrix)
        finally:
            matrix.destroy()

    def function(self, force: Floats) -> fem.Function:
        """A new discontinuous 2×2 Function: on each cell, the nearest polynomial of the strain's degree."""
        mesh, rule = self.rule.mesh, self.rule
        function = fem.Function(fem.functionspace(mesh, ("DG", self.degree, (2, 2))))
        at_nodes, at_points = (
            basix.tabulate_polynomials(
                basix.PolynomialType.legendre, mesh.basix_cell(), self.degree - 1, points
            )
            for points in (function.function_space.element.interpolation_points, rule.points)
        )
        nodal = force[[0, 2, 2, 1]] @ ((at_points * rule.reference_weights).T @ at_nodes)
        function.x.array.reshape(-1, 4)[function.function_space.dofmap.list[rule.cells]] = np.moveaxis(
            nodal, 0, 2
        )
        function.x.scatter_forward()
        return function

    def at_points(self, function: fem.Function) -> Floats:
        """The components of a discontinuous 2×2 Function."""
        space = function.function_space
        nodal = function.x.array.reshape(-1, 4)[space.dofmap.list[self.rule.cells]][..., [0, 3, 1]]
        return np.moveaxis(nodal, 2, 0) @ basis_values(space.element.basix_element, self.rule.points).T

    def close(self) -> None:
        self.plane.release()
        self.tangents.release()


class _Deformation(NamedTuple):
    """∇w, the force Ce that stretching adds, and ∇U on the owned dofs of the carrier."""

    slope: Floats
    force: Floats
    nodal_forces: Floats


class Stretching(Energy):
    """U(T x + lift), for the data of one solve.

    Args:
        moduli, prestress: C and N₀ at the points of the rule, or at one point if they are uniform.
    """

    is_convex = False

    def __init__(
        self, surface: MidSurface, moduli: Floats, prestress: Floats, lift: Floats, resists_turning: bool
    ) -> None:
        self.surface, self._moduli, self._prestress = surface, moduli, prestress
        self.resists_turning = resists_turning
        self._subspace, self._rule, self._comm = surface.subspace, surface.rule, surface.rule.mesh.comm
        self._compliance = np.moveaxis(np.linalg.inv(np.moveaxis(moduli, (0, 1), (2, 3))), (2, 3), (0, 1))

        def state(x: Floats) -> _Deformation:
            slope = surface.slopes.of(surface.subspace.extend(x) + lift)
            force = surface.plane.forces(moduli, _strain(slope, slope) / 2)
            return _Deformation(slope, force, surface.slopes.tested(_times(force + prestress, slope)))

        self._state = Recent(self._comm, state, 2)

    def force(self, x: Floats) -> Floats:
        """N, at the points of the rule."""
        return self._state(x).force + self._prestress

    def nodal_forces(self, x: Floats) -> Floats:
        """∫∇φ·N∇w for the basis functions φ of the carrier's owned dofs."""
        return self._state(x).nodal_forces

    def squares(self, force: Floats) -> Floats:
        """∫force:C⁻¹force on each owned cell."""
        return np.einsum("kcq,kcq,cq->c", force, applied(self._compliance, force), self._rule.weights)

    def value(self, x: Floats) -> float:
        return sum(self._parts(x))

    def stored(self, x: Floats) -> float:
        return sum(map(abs, self._parts(x)))

    def gradient(self, x: Floats) -> Floats:
        return self._subspace.restrict(self._state(x).nodal_forces)

    def decrease(self, before: Floats, after: Floats) -> float:
        first, last = self._state(before), self._state(after)
        relief = _strain(self._slope_of(before - after), first.slope + last.slope) / 2
        return self._rule.integral((first.force + last.force) / 2 + self._prestress, relief)

    def along(self, comm: MPI.Comm, x: Floats, step: Floats) -> Callable[[float], float]:
        change, integral = self._slope_of(step), self._rule.integral
        linear, square = _strain(self._state(x).slope, change), _strain(change, change) / 2
        first, second = (self.surface.plane.forces(self._moduli, each) for each in (linear, square))
        elastic = applied(self._compliance, first), applied(self._compliance, second)
        a = integral(first, elastic[0]) + 2 * integral(self.force(x), square)
        b, c = 3 * integral(first, elastic[1]), 2 * integral(second, elastic[1])
        return lambda t: t * (a + t * (b + t * c))

    def hessian(self, x: Floats, rest: Hessian) -> Hessian:
        """Its sparse matrix has the tensile part of N alone."""
        slope, force = self._state(x).slope, self.force(x)
        tension = _tensile_part(force)
        compression, operator = tension - force, rest.operator
        if anywhere(self._comm, tension):
            operator = self._with_tension("hessian", x, operator, tension)

        def convexifier(v: Floats) -> Floats:
            return self._tested(_times(compression, self._slope_of(v)))

        def remainder(v: Floats) -> Floats:
            change = self._slope_of(v)
            stretching = self.surface.plane.forces(self._moduli, _strain(slope, change))
            return self._tested(_times(stretching, slope) - _times(compression, change))

        is_compressed = anywhere(self._comm, compression)
        convexifiers = (*rest.convexifiers, convexifier) if is_compressed else rest.convexifiers
        hessian = replace(rest, operator=operator, convexifiers=convexifiers)
        return hessian.plus(remainder) if is_compressed or anywhere(self._comm, slope) else hessian

    def majorant(self, x: Floats, rest: Hessian) -> Hessian:
        """With no compression, and no motion in the plane."""
        (p, q), tension = self._state(x).slope, _tensile_part(self.force(x))
        by_x, by_y = np.array([p, 0 * p, q]), np.array([0 * p, q, p])
        pairs = (by_x, by_x), (by_y, by_y), (by_x, by_y)
        tension += [(one * applied(self._moduli, other)).sum(axis=0) for one, other in pairs]
        if not anywhere(self._comm, tension):
            return rest
        return replace(rest, operator=self._with_tension("majorant", x, rest.operator, tension))

    def stiffening(self, x: Floats, v: Floats) -> Floats:
        """(S − BᵀK⁻¹B)v, the part of the Hessian that is never negative."""
        slope = self._state(x).slope
        return self._tested(
            _times(self.surface.plane.forces(self._moduli, _strain(slope, self._slope_of(v))), slope)
        )

    def _parts(self, x: Floats) -> tuple[float, float]:
        slope, force, _ = self._state(x)
        of_prestress = self._rule.integral(_times(self._prestress, slope), slope) / 2
        return of_prestress, self._comm.allreduce(self.squares(force).sum()) / 2

    def _with_tension(self, role: str, x: Floats, operator: Operator, force: Floats) -> Operator:
        surface = self.surface
        return surface.tangents.at(
            role, x, (self._state, operator), lambda: surface.with_tension(operator, force)
        )

    def _slope_of(self, v: Floats) -> Floats:
        return self.surface.slopes.of(self._subspace.extend(v))

    def _tested(self, flux: Floats) -> Floats:
        return self._subspace.restrict(self.surface.slopes.tested(flux))


def _strain(one: Floats, other: Floats) -> Floats:
    """The symmetric part of one⊗other."""
    return np.array([one[0] * other[0], one[1] * other[1], one[0] * other[1] + one[1] * other[0]])


def _times(force: Floats, slope: Floats) -> Floats:
    return np.array([force[0] * slope[0] + force[2] * slope[1], force[2] * slope[0] + force[1] * slope[1]])


def _tensile_part(force: Floats) -> Floats:
    """The force with its negative principal values set to zero."""
    xx, yy, xy = force
    mean, radius = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    least = mean - radius
    share = np.maximum(mean + radius, 0) / np.where(radius > 0, 2 * radius, 1)
    return np.where(least >= 0, force, share * np.array([xx - least, yy - least, xy]))
