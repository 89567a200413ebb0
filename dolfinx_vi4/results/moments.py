"""A plate's moments, shear forces and stresses."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import EPSILON, Floats, Ints
from dolfinx_vi4.data.fields import POSITIVE, Field
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.elements.bending_energy import BendingEnergy
from dolfinx_vi4.mesh.cells import basis_values, owned_cells, positions, reference_corners
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.results.cell_layers import CellLayers
from dolfinx_vi4.results.cuts import Cuts
from dolfinx_vi4.results.fluxes import Fluxes
from dolfinx_vi4.results.limiter import Limiter
from dolfinx_vi4.results.patch_fit import PatchRule, fit_and_blend

# Rounding may be this fraction of a result, on a cell that is under this fraction of the largest.
_TOLERATED_ROUNDING, _TINY = 0.02, 1e-2


class Recovered(NamedTuple):
    """New discontinuous Functions of the degree of u, and how well each owned cell's moments fit."""

    moments: fem.Function
    shear_forces: fem.Function
    misfits: Floats


class InternalForces:
    """The moments and shear forces of deflections in a space, by patch recovery. All is collective."""

    def __init__(self, space: fem.FunctionSpace, energy: BendingEnergy, terms: Sequence[Term]) -> None:
        self._mesh = mesh = space.mesh
        self._u = u = fem.Function(space)
        self._degree = degree = u.ufl_element().degree
        self._tensors, self._vectors = (
            fem.functionspace(mesh, ("DG", degree, shape)) for shape in ((2, 2), (2,))
        )
        self._nodes = self._tensors.element.interpolation_points
        self._triangles_per_cell = len(reference_corners(mesh)) - 2
        self._patch_size = _patch_size(
            degree, self._triangles_per_cell * mesh.topology.index_map(2).size_global
        )
        # k layers about a vertex on a straight boundary contain 3k² triangles.
        self._layers = CellLayers(mesh, math.ceil(math.sqrt(self._patch_size / 3)))
        self._cuts = [
            Cuts(u, law, terms, self._layers) for law in dict.fromkeys([energy.bending, energy.law])
        ]
        self._fluxes = Fluxes(u, energy, terms, self._layers)
        self._stiffness = Field("stiffness", energy.bending.coefficients[0], mesh)
        self._limiter = None
        if energy.penalised is not None and degree > 2:
            self._limiter = Limiter(energy.bending.elastic_moment(u), self._tensors)

    def of(self, u: fem.Function) -> Recovered:
        self._u.x.array[:] = u.x.array
        mesh, cuts = self._mesh, np.logical_or.reduce([each.find() for each in self._cuts])
        hats = basis_values(basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1), self._nodes)
        layers, least_cells = self._layers, math.ceil(self._patch_size / self._triangles_per_cell)
        # Across one row of quadratic triangles, the errors of its two kinds of cell look like a gradient.
        narrow = layers.are_in_strips(cuts) & (self._degree == 2 and self._triangles_per_cell == 1)
        patches = PatchRule(layers.sectors(cuts), least_cells, layers.layers, narrow)
        nodes = np.moveaxis(positions(mesh, self._nodes, owned_cells(mesh)), 0, 2)
        samples, misfits = self._fluxes.samples(cuts)
        recovered = fit_and_blend(samples, patches, self._degree, nodes, hats)
        if self._limiter is not None:
            self._limiter.apply(recovered[..., :3], misfits)
        return Recovered(
            _in_cells(self._tensors, -recovered[..., [0, 2, 2, 1]]),
            _in_cells(self._vectors, -recovered[..., 3:]),
            self._fluxes.misfits(samples, self._tensors.element.basix_element, recovered[..., :3]),
        )

    def why_rounded(self, name: str, result: fem.Function, u: fem.Function) -> str | None:
        """A warning, if the rounding of u spoils its moments or shear forces on some tiny cell.

        A derivative of order k magnifies that rounding by about (p²/h)ᵏ.
        """
        mesh, cells = self._mesh, owned_cells(self._mesh)
        sizes, centre = mesh.h(2, cells), reference_corners(mesh).mean(axis=0, keepdims=True)
        own, level = (_largest_in_cells(function, cells) for function in (result, u))
        order = 2 if name == "moments" else 3
        noise = EPSILON * level * self._stiffness.at_centres() * (self._degree**2 / sizes) ** order
        typical, area = mesh.comm.allreduce(np.array([sizes**2 @ own, sizes @ sizes]))
        # Where all cells are alike, a result at the level of rounding is simply zero.
        is_tiny = sizes < _TINY * mesh.comm.allreduce(sizes.max(initial=0.0), MPI.MAX)
        spoiled = cells[is_tiny & (noise > _TOLERATED_ROUNDING * np.maximum(own, typical / area))]
        places = np.hstack(mesh.comm.allgather(positions(mesh, centre, spoiled[:1])[..., 0])).T
        if not len(places):
            return None
        return (
            f"{name} is spoiled by rounding near {point_text(places[0])}, where the cells are too small "
            "beside the deflection. Read it further away, or grade the mesh less steeply."
        )


def von_mises_stress(moments: fem.Function, thickness: Datum, tension: Expr | None = None) -> fem.Function:
    """The von Mises stress of N/t ± 6M/t², on the face where it is greater, as a new Function. Collective."""
    xx, xy, yy = _face_stresses(moments, thickness, tension)
    return _on_worse_face(moments, np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2), "von_mises")


def principal_stress(moments: fem.Function, thickness: Datum, tension: Expr | None = None) -> fem.Function:
    """The greatest principal stress of N/t ± 6M/t² on either face, as a new Function. Collective."""
    xx, xy, yy = _face_stresses(moments, thickness, tension)
    return _on_worse_face(moments, (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy), "principal_stress")


def _on_worse_face(moments: fem.Function, stresses: Floats, name: str) -> fem.Function:
    space = fem.functionspace(moments.function_space.mesh, ("DG", moments.ufl_element().degree))
    return _in_cells(space, stresses.max(axis=0)[..., None], name)


def _face_stresses(moments: fem.Function, thickness: Datum, tension: Expr | None) -> Floats:
    """The components xx, xy and yy of N/t ± 6M/t², each indexed (face, owned cell, node)."""
    space = moments.function_space
    mesh, nodes = space.mesh, space.element.interpolation_points
    cells, degree = owned_cells(mesh), space.ufl_element().degree
    # A polynomial on each cell gives a thickness that jumps its own value on each side.
    field = Field("thickness", thickness, mesh, POSITIVE)
    fitted = field.in_form(degree)
    field.refresh()
    t = Field("thickness", fitted, mesh).sample(nodes, cells)[..., None]
    bending = 6 * moments.x.array.reshape(-1, 4)[space.dofmap.list[cells]] / t**2
    membrane = np.zeros(1)
    if tension is not None:
        membrane = fem.Expression(tension, nodes, mesh.comm).eval(mesh, cells).reshape(bending.shape) / t
    return np.moveaxis(np.array([membrane + bending, membrane - bending]), 3, 0)[[0, 1, 3]]


def _patch_size(degree: int, triangles: int) -> float:
    """The least number of triangles in a patch.

    The moments of quadratics have errors of order h that change from cell to cell. On an irregular mesh their
    fitted gradient converges only if patches contain more and more cells, while they still shrink.
    """
    return 20 * max(triangles / 2000, 1) ** (1 / 3) if degree == 2 else 5


def _largest_in_cells(function: fem.Function, cells: Ints) -> Floats:
    dofmap = function.function_space.dofmap
    return np.abs(function.x.array.reshape(-1, dofmap.bs)[dofmap.list[cells]]).max(axis=(1, 2))


def _in_cells(space: fem.FunctionSpace, values: Floats, name: str | None = None) -> fem.Function:
    """A discontinuous Function, from its values (cell, node, component) in the owned cells."""
    function, dofmap = fem.Function(space, name=name), space.dofmap
    function.x.array.reshape(-1, dofmap.bs)[dofmap.list[: len(values)]] = values
    function.x.scatter_forward()
    return function
