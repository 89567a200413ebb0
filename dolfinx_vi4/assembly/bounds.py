"""The obstacles, as bounds on the unknowns."""

from typing import Any, TypeGuard

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import EPSILON, Floats, Mask
from dolfinx_vi4.assembly.nodal import NodalUnknowns
from dolfinx_vi4.assembly.one_sided_pins import OneSidedPins
from dolfinx_vi4.data.fields import LOWER_BOUND, UPPER_BOUND, Field, function_with
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.mesh.cells import batches, entities_of_cells, lattice, owned_cells, scattered_positions
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.mesh.topology import entity_mask
from dolfinx_vi4.model.placing import Supports
from dolfinx_vi4.parallel.collective import anywhere, failing_together
from dolfinx_vi4.parallel.halo import reduce_over_ghosts

# An obstacle may pass the other, or a support, by these fractions of its change over the cells there. The
# first is rounding. The second is the seven digits to which a mesh file may place the boundary.
_CROSSING_SLACK = 1e-10
_CUTTING_SLACK = 1e-4
# The same for a point support, as a fraction of the obstacle's height near it.
_PIN_SLACK = 1e-6
# A missed obstacle is sought on these lattices in each cell, while their samples are affordable.
_SEARCH_DIVISIONS = (4, 16, 64)
_SAMPLES_AT_ONCE = 2**20
_CUTS = "cuts a support or boundary condition, so no solution meets both:"
_MOVE = "Move the obstacle, or make it infinite where it is absent."
_TOO_CLOSE = (
    'The bounds are too close for enforce="everywhere" on this mesh, so refine it or use enforce="nodes": '
    "the polynomials that stand for lower and upper have the coefficients {} and {}"
)


def has_nodes_of(datum: Any, space: fem.FunctionSpace) -> TypeGuard[fem.Function]:
    """Whether it is a Function of that space, or of an equal one."""
    return (
        isinstance(datum, fem.Function)
        and datum.function_space.ufl_domain() == space.ufl_domain()
        and datum.ufl_element() == space.ufl_element()
    )


class Bounds:
    """Obstacles and rigid one-sided supports, as a box for the unknowns. Every method is collective.

    Attributes:
        space: The piecewise linear space, in which quantities at vertices live.
        nodes: The unknowns that carry the bounds.
        lower, upper: The obstacles.
        resting: The supports.
        exist: Whether there is any of these.
        has_pins: Whether there are point supports.
        one_sided: The point supports that act one way.
        at_nodes: The obstacles' latest values at those nodes.
        replaced: Nodal values that take the place of the obstacles', unchecked: lower at 1, upper at −1.
    """

    def __init__(
        self,
        subspace: Subspace,
        lower: Datum | None,
        upper: Datum | None,
        supports: Supports | None = None,
        one_sided: OneSidedPins | None = None,
    ) -> None:
        self._subspace, self.one_sided = subspace, one_sided
        self._mesh = mesh = subspace.carrier.mesh
        self.lower = Field("lower", -np.inf if lower is None else lower, mesh, LOWER_BOUND)
        self.upper = Field("upper", np.inf if upper is None else upper, mesh, UPPER_BOUND)
        self.resting, self._pins = ([], []) if supports is None else (supports.resting, supports.pins)
        self.exist = lower is not None or upper is not None or bool(self.resting)
        self.has_pins = bool(self._pins) or one_sided is not None
        is_linear = subspace.carrier.ufl_element().degree == 1
        self.space = subspace.carrier if is_linear else fem.functionspace(mesh, ("Lagrange", 1))
        self.nodes = NodalUnknowns(subspace, self.space, all_nodes=subspace.enforce != "vertices")
        self._nodal = [bound for bound in (lower, upper) if has_nodes_of(bound, self.nodes.space)]
        self._resting_dofs = [
            fem.locate_dofs_topological(self.nodes.space, 1, term.facets) for term in self.resting
        ]
        self.at_nodes = self._box = np.zeros(0), np.zeros(0)
        self._is_resting = np.zeros(self.nodes.size, bool)
        self.replaced: dict[int, Floats] = {}

    def are_in(self, space: fem.FunctionSpace) -> bool:
        """Whether the obstacles are functions of that space, and ``at_nodes`` has their nodal values."""
        varying = sum(not each.is_uniform for each in (self.lower, self.upper))
        return self.nodes.space is space and len(self._nodal) == varying

    def on_unknowns(self, lift: Floats) -> tuple[Floats, Floats]:
        """The present bounds on each unknown, once they are found to agree with each other and with g."""
        nodes = self.nodes
        self.at_nodes = lower, upper = self.read()
        self._require_order(lower, upper, _CROSSING_SLACK, "The bounds cross: lower is {} and upper is {}")
        supported = np.zeros(nodes.size, bool)
        supported[nodes.fixed] = True
        given = self._at_nodes(lift)
        self._require_order(
            lower, given, _CUTTING_SLACK, f"lower {_CUTS} it is {{}}, the given value {{}}", supported
        )
        self._require_order(
            given, upper, _CUTTING_SLACK, f"upper {_CUTS} it is {{1}}, the given value {{0}}", supported
        )
        self._check_pins(lower, upper)
        heights = self._resting_heights(given, upper, supported)
        if nodes.bernstein is not None:
            lower, upper = nodes.bernstein.majorant(self.lower, 1), -nodes.bernstein.majorant(self.upper, -1)
            self._require_order(lower, upper, _CUTTING_SLACK, _TOO_CLOSE, ~supported)
        else:
            lower, upper = self.replaced.get(1, lower), self.replaced.get(-1, upper)
        if heights is not None:
            self._is_resting = np.isfinite(heights) & (heights >= lower)
            lower = np.maximum(lower, heights)
        self._box = lower, upper = np.minimum(lower, upper), upper
        box = nodes.on_unknowns(lower, -np.inf), nodes.on_unknowns(upper, np.inf)
        return box if self.one_sided is None else self.one_sided.bounds(box, (self.lower, self.upper), lift)

    def read(self) -> tuple[Floats, Floats]:
        """The obstacles' present values at the nodes."""
        for function in self._nodal:
            # SNES reads only the owned entries, so users' scripts need not have updated the others.
            function.x.scatter_forward()
        return self.lower.at_nodes(self.nodes.space), self.upper.at_nodes(self.nodes.space, least=True)

    def split(self, forces: Floats) -> tuple[Floats, Floats]:
        """Split the forces on the unknowns: the obstacles' at the vertices, the supports' at the nodes."""
        off_nodes: Floats | float = 0.0
        if self.one_sided is not None:
            forces, at_points = self.one_sided.of_obstacles(forces)
            off_nodes = self.one_sided.spread(at_points, self.space)
        forces = self.nodes.on_dofs(forces)
        from_supports = np.where(self._is_resting & (forces > 0), forces, 0.0)
        return self.nodes.to_vertices(forces - from_supports) + off_nodes, from_supports

    def contact_set(self, sides: Floats) -> Floats:
        """±1 at the vertices nearest to the unknowns with ``sides`` ±1."""
        if self.one_sided is not None:
            sides = self.one_sided.obstacle_sides(sides)
        return np.sign(self.nodes.to_vertices(self.nodes.on_dofs(sides), nearest=True))

    def unenforced_excess(self, u: fem.Function) -> float:
        """How far u passes the bounds of eliminated unknowns, and of fixed Bernstein coefficients."""
        nodes, (lower, upper) = self.nodes, self._box
        dofs = nodes.eliminated if self._pins else np.zeros(0, np.int64)
        if self.one_sided is not None:
            space = self.one_sided.subspace
            is_lost = nodes.on_dofs(space.with_sites(np.zeros(len(space.unknowns)), space.is_displaced)) > 0
            # An obstacle's bound on a value has only moved to the pin.
            dofs = np.append(
                dofs, np.flatnonzero(is_lost & (self._is_resting | (nodes.bernstein is not None)))
            )
        if nodes.bernstein is not None:
            dofs = np.concatenate([dofs, nodes.fixed])
        elif not self.has_pins:
            return 0.0
        values = nodes.coefficients(Field("u", u, self._mesh))[dofs]
        excess = np.maximum(lower[dofs] - values, values - upper[dofs]).max(initial=0.0)
        return float(self._mesh.comm.allreduce(excess, MPI.MAX))

    def why_missed(self) -> str | None:
        """For a body that nothing holds: a message, if no bounded node lies on some part of an obstacle."""
        for field, values in zip((self.lower, self.upper), self.at_nodes, strict=True):
            if field.is_uniform:
                continue
            if (point := self._missed_point(field, values)) is not None:
                cause = f"is finite at {point_text(point)}, but at no vertex near there"
            elif not anywhere(self._mesh.comm, np.isfinite(values)):
                cause = "is finite at no vertex"
            else:
                continue
            return (
                f"The mesh misses an obstacle: {field.name} {cause}. Bounds hold only at the mesh's nodes, "
                "so nothing stops a rigid motion. Give the mesh a vertex on each pin, or refine it."
            )
        return None

    def _missed_point(self, field: Field, values: Floats) -> Floats | None:
        """A point where the obstacle is finite, over a cell away from all nodes where it is."""
        mesh, cells = self._mesh, owned_cells(self._mesh)
        vertices = entities_of_cells(mesh, 0)[cells]
        is_felt = np.isfinite(values)[self.nodes.space.dofmap.list[cells]].any(axis=1)
        cells = cells[~entity_mask(mesh, 0, vertices[is_felt].ravel())[vertices].any(axis=1)]
        count = mesh.comm.allreduce(len(cells))
        for divisions in _SEARCH_DIVISIONS:
            points = lattice(mesh, divisions)
            if not field.affords(count, len(points)):
                break
            for batch in batches(mesh.comm, cells, max(_SAMPLES_AT_ONCE // len(points), 1)):
                rows, places = np.argwhere(np.isfinite(field.sample(points, batch)))[:1].T
                here = scattered_positions(mesh, points[places], batch[rows])
                found = np.hstack(mesh.comm.allgather(here))
                if found.size:
                    return found[:, 0]
        return None

    def _at_nodes(self, lift: Floats) -> Floats:
        if not anywhere(self._mesh.comm, lift):
            return np.zeros(self.nodes.size)
        function = function_with(self._subspace.carrier, lift)
        return Field("The supports' value", function, self._mesh).at_nodes(self.nodes.space)

    def _resting_heights(self, given: Floats, upper: Floats, supported: Mask) -> Floats | None:
        if not self.resting:
            return None
        heights = np.full(self.nodes.size, -np.inf)
        for term, dofs in zip(self.resting, self._resting_dofs, strict=True):
            name, height = term.height.name, np.full(self.nodes.size, -np.inf)
            height[dofs] = term.height.at_nodes(self.nodes.space)[dofs]
            self._require_order(height, upper, _CUTTING_SLACK, f"upper {_CUTS} it is {{1}}, {name} is {{0}}")
            self._require_order(
                height, given, _CUTTING_SLACK, f"{name} {_CUTS} it is {{}}, the other {{}}", supported
            )
            heights[dofs] = np.maximum(heights, self.nodes.coefficients(term.height))[dofs]
        return heights

    def _check_pins(self, lower: Floats, upper: Floats) -> None:
        for pin in self._pins:
            values, points = pin.values(), pin.points
            for sign, field, at_nodes in ((1, self.lower, lower), (-1, self.upper, upper)):
                heights, near = points.values_of(field), at_nodes[self.nodes.space.dofmap.list[points.cells]]
                scale = self._mesh.comm.allreduce(np.abs(near[np.isfinite(near)]).max(initial=0.0), MPI.MAX)
                for k in np.flatnonzero(sign * (heights - values) > _PIN_SLACK * scale):
                    raise ValueError(
                        f"{field.name} {_CUTS} it is {heights[k]:.8g}, {pin.name} is {values[k]:.8g} at "
                        f"{point_text(points.x[k])}. {_MOVE}"
                    )

    def _require_order(
        self, below: Floats, above: Floats, slack: float, words: str, where: Mask | bool = True
    ) -> None:
        comm = self._mesh.comm
        broken = (below > above) & where
        if not anywhere(comm, broken):
            return
        allowed = sum(slack * self._change(side) + 16 * EPSILON * np.abs(side) for side in (below, above))
        broken &= below - above > allowed
        with failing_together(comm):
            for node in np.flatnonzero(broken)[:1]:
                x = self.nodes.space.tabulate_dof_coordinates()[node, : self._mesh.topology.dim]
                raise ValueError(
                    f"{words.format(f'{below[node]:.8g}', f'{above[node]:.8g}')} at {point_text(x)}. {_MOVE}"
                )

    def _change(self, values: Floats) -> Floats:
        """At each node, the widest range of the finite values on a cell there."""
        nodes = self.nodes.space.dofmap.list
        finite = np.where(np.isfinite(values), values, np.nan)[nodes]
        change = np.zeros(len(values))
        np.fmax.at(change, nodes, (np.fmax.reduce(finite, axis=1) - np.fmin.reduce(finite, axis=1))[:, None])
        reduce_over_ghosts(self._mesh.comm, self.nodes.space.dofmap.index_map, change, MPI.MAX)
        return change
