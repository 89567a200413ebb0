"""How large an interior penalty must be.

Give each edge e of a cell T a weight c_e, and let λ_T be the largest value, over the element's functions, of

    Σ_e c_e ∫_e M_nn(v)²/(D|e|)  over  ∫_T M(v):∇²v.

Let T enter the average on e with weight w: ½ inside, 1 on a clamped edge, else 0. By Young's inequality the
consistency terms are at most θ times the cells' energy, plus the jumps under the penalty
Σ_T w²λ_T D|e|/(θc_e). Two choices follow:

- c_e = 1 and θ = ½ give the automatic penalty, which keeps half of the cells' energy.
- c_e = w|e|² and θ = 1 show that the penalty σD/|e| is coercive once σ exceeds every λ_T.

On a curved edge, |e| is the line element. For an orthotropic plate, D is the stiffness across the edge.
"""

from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.elements.trace_eigenproblems import TraceEigenproblems, of_quadratics
from dolfinx_vi4.mesh.cells import batches, cell_nodes, edge_ends, is_affine, owned_cells, reference_corners
from dolfinx_vi4.model.bending import Bending, IsotropicBending
from dolfinx_vi4.model.fields import FINITE, POSITIVE, Field
from dolfinx_vi4.parallel.collective import warn

_SAMPLES_AT_ONCE = 32768
_CELLS_AT_ONCE = 8192
# A datum is constant on a cell if its samples differ by no more than this fraction, which is rounding.
_CONSTANT = 1e-13
# By degree, the multiple of a sufficient penalty that locks. These cost the clamped square 4% of its energy
# on 32 × 32 cells of degree 2, and 5% on 8 × 8 of degree 3. Higher degrees lose 2% at most, on a polygon.
_LOCKING = {2: 25.0, 3: 100.0, 4: 1e4}


def warn_of_locking(space: fem.FunctionSpace, penalty: float) -> None:
    """Warn if a given penalty is far above the geometric mean of what the cells need. Collective."""
    mesh, degree = space.mesh, space.ufl_element().degree
    most = _LOCKING.get(degree, _LOCKING[4])
    if penalty <= most:  # no cell needs less than 1
        return
    shares = np.full((len(owned_cells(mesh)), len(edge_ends(mesh))), 0.5)
    logarithms = np.log(TraceConstants(space, IsotropicBending(1, 0))(shares))
    typical = np.exp(mesh.comm.allreduce(logarithms.sum()) / mesh.topology.index_map(2).size_global)
    if penalty > most * typical:
        warn(
            f"penalty={penalty:g} is {penalty / typical:.0f} times what a typical cell of this mesh needs. "
            f"With so large a penalty the element of degree {degree} locks: the plate is too stiff, and its "
            "deflection can be far too small. Use penalty=None, which chooses a safe value for each edge."
        )


class TraceConstants:
    """The constants λ_T of a Lagrange space, for the present material."""

    def __init__(self, space: fem.FunctionSpace, bending: Bending) -> None:
        self._space, self._bending = space, bending
        self._is_isotropic = isinstance(bending, IsotropicBending)
        if isinstance(bending, IsotropicBending):
            self._material = [
                Field("stiffness", bending.stiffness, space.mesh, POSITIVE),
                Field("poisson", bending.poisson, space.mesh, FINITE),
            ]
        else:
            d11, *others = bending.coefficients
            self._material = [Field(bending.name, d11, space.mesh, POSITIVE)]
            self._material += [Field(bending.name, each, space.mesh) for each in others]
        degrees = [2 if field.degree is None else field.degree for field in self._material]
        varying = bending.degree_with(degrees)
        self._general = None
        if varying or not is_affine(space.mesh):
            on_edges = varying + (degrees[1] if self._is_isotropic else varying)
            self._general = TraceEigenproblems(space, varying, on_edges)

    def __call__(self, shares: Floats | None = None) -> Floats:
        """λ_T on the owned cells, with c_e = 1, or w|e|² for ``shares`` w (cell, edge). Collective."""
        mesh = self._space.mesh
        constants = np.empty(len(owned_cells(mesh)))
        points = reference_corners(mesh).mean(axis=0)[None] if self._general is None else self._general.points
        for cells in batches(
            mesh.comm, owned_cells(mesh), min(_CELLS_AT_ONCE, _SAMPLES_AT_ONCE // len(points))
        ):
            material = [field.sample(points, cells).T for field in self._material]
            if len(cells):
                nodes = np.ascontiguousarray(cell_nodes(mesh, cells).swapaxes(1, 2))
                moduli = np.array(self._bending.moduli(*material))
                weights = None if shares is None else shares[cells].T
                constants[cells] = self._of_cells(nodes - nodes[:, :1], moduli, weights)
        return constants

    def _of_cells(self, nodes: Floats, moduli: Floats, shares: Floats | None) -> Floats:
        if self._general is None:
            return self._of_constant_cells(nodes, moduli, shares)
        if not is_affine(self._space.mesh):
            return self._general(nodes, moduli, shares)
        # A material that jumps is constant on most cells, which then take far less work.
        is_constant = (np.abs(moduli - moduli[:, :1]) <= _CONSTANT * np.abs(moduli)).all(axis=(0, 1))
        constants = np.empty(np.size(is_constant))
        for chosen, solve in ((is_constant, self._of_constant_cells), (~is_constant, self._general)):
            if chosen.any():
                weights = None if shares is None else shares[:, chosen]
                constants[chosen] = solve(nodes.compress(chosen, 2), moduli.compress(chosen, 2), weights)
        return constants

    def _of_constant_cells(self, nodes: Floats, moduli: Floats, shares: Floats | None) -> Floats:
        if self._space.ufl_element().degree == 2:
            return of_quadratics(nodes, moduli[:, :1], shares, self._is_isotropic)
        return self._for_constant_cells(nodes, moduli[:, :1], shares)

    @cached_property
    def _for_constant_cells(self) -> TraceEigenproblems:
        return TraceEigenproblems(self._space, 0, 0)
