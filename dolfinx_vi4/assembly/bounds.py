"""The obstacles, as bounds on the values at vertices."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import EPSILON, Floats, Mask
from dolfinx_vi4.elements.element import Subspace
from dolfinx_vi4.elements.lagrange import node_entities
from dolfinx_vi4.mesh.cells import batches, lattice, owned_cells
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.model.fields import Datum, Field, Range
from dolfinx_vi4.parallel.collective import anywhere, failing_together
from dolfinx_vi4.parallel.ghosts import local_size, reduce_over_ghosts

_LOWER = Range(lambda values: values < np.inf, "finite or -inf")
_UPPER = Range(lambda values: values > -np.inf, "finite or +inf")
# An obstacle may pass the other, or a support, by these fractions of its change over the cells there. The
# first is rounding. The second is the seven digits to which a mesh file may place the boundary.
_CROSSING_SLACK = 1e-10
_CUTTING_SLACK = 1e-4
_SAMPLES_PER_DEGREE = 4


class Bounds:
    """Every method is collective.

    Attributes:
        space: The piecewise linear space, in which quantities at vertices live.
    """

    def __init__(self, subspace: Subspace, lower: Datum | None, upper: Datum | None) -> None:
        self._subspace = subspace
        self._mesh = mesh = subspace.carrier.mesh
        self._lower = Field("lower", -np.inf if lower is None else lower, mesh, _LOWER)
        self._upper = Field("upper", np.inf if upper is None else upper, mesh, _UPPER)
        self.space = fem.functionspace(mesh, ("Lagrange", 1))
        self._bounded = subspace.unknowns.is_vertex_value
        self._nodes = np.argsort(node_entities(self.space)[1])[subspace.unknowns.entities[self._bounded]]

    def on_unknowns(self, lift: Floats) -> tuple[Floats, Floats]:
        """The present bounds on each unknown, once they are found to agree with each other and with g."""
        lower, upper = self._lower.at_nodes(self.space), self._upper.at_nodes(self.space, least=True)
        self._require_order(lower, upper, _CROSSING_SLACK, "The bounds cross: lower is {} and upper is {}")
        supported = np.arange(len(lower)) < self.space.dofmap.index_map.size_local
        supported[self._nodes] = False
        held = self._at_vertices(lift)
        cuts = "cuts a support, so no deflection meets both:"
        self._require_order(
            lower, held, _CUTTING_SLACK, f"lower {cuts} it is {{}}, the support {{}}", supported
        )
        self._require_order(
            held, upper, _CUTTING_SLACK, f"upper {cuts} it is {{1}}, the support {{0}}", supported
        )
        bounds = np.full((2, len(self._bounded)), [[-np.inf], [np.inf]])
        bounds[:, self._bounded] = np.minimum(lower, upper)[self._nodes], upper[self._nodes]
        return bounds[0], bounds[1]

    def fill(self, function: fem.Function, values: Floats) -> None:
        """Set a Function of ``space`` from an array over the unknowns. It stays zero on the supports."""
        function.x.array[self._nodes] = values[self._bounded]
        function.x.scatter_forward()

    def penetration(self, u: fem.Function) -> float:
        """The most by which ``u`` passes an obstacle, on a lattice in each cell."""
        points = lattice(self._mesh, _SAMPLES_PER_DEGREE * u.ufl_element().degree)
        solution, deepest = Field("u", u, self._mesh), 0.0
        for cells in batches(self._mesh.comm, owned_cells(self._mesh), 1024):
            lower, values, upper = (
                field.sample(points, cells) for field in (self._lower, solution, self._upper)
            )
            deepest = np.maximum(lower - values, values - upper).max(initial=deepest)
        return float(self._mesh.comm.allreduce(deepest, MPI.MAX))

    def _at_vertices(self, lift: Floats) -> Floats:
        if not anywhere(self._mesh.comm, lift):
            return np.zeros(local_size(self.space.dofmap.index_map))
        function = fem.Function(self._subspace.carrier)
        function.x.array[: len(lift)] = lift
        function.x.scatter_forward()
        return Field("The supports' value", function, self._mesh).at_nodes(self.space)

    def _require_order(
        self, below: Floats, above: Floats, slack: float, fault: str, where: Mask | bool = True
    ) -> None:
        comm = self._mesh.comm
        broken = (below > above) & where
        if not anywhere(comm, broken):
            return
        allowed = sum(slack * self._change(side) + 16 * EPSILON * np.abs(side) for side in (below, above))
        broken &= below - above > allowed
        with failing_together(comm):
            for node in np.flatnonzero(broken)[:1]:
                point = point_text(self.space.tabulate_dof_coordinates()[node])
                raise ValueError(
                    f"{fault.format(f'{below[node]:.8g}', f'{above[node]:.8g}')} at {point}. Move the "
                    "obstacle, or make it infinite where it is absent."
                )

    def _change(self, values: Floats) -> Floats:
        """At each vertex, the widest range of the finite values on a cell there."""
        nodes = self.space.dofmap.list
        finite = np.where(np.isfinite(values), values, np.nan)[nodes]
        change = np.zeros(len(values))
        np.fmax.at(change, nodes, (np.fmax.reduce(finite, axis=1) - np.fmin.reduce(finite, axis=1))[:, None])
        reduce_over_ghosts(self._mesh.comm, self.space.dofmap.index_map, change, MPI.MAX)
        return change
