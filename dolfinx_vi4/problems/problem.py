"""What all problems share: bounds, solving and results."""

from collections.abc import Callable, Mapping, Sequence

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_vi4.elements.element import Subspace
from dolfinx_vi4.elements.lagrange import node_entities
from dolfinx_vi4.linalg.arrays import Floats
from dolfinx_vi4.model.fields import Datum, Field
from dolfinx_vi4.problems.assembly import Assembler
from dolfinx_vi4.problems.options import petsc_options_set
from dolfinx_vi4.solvers.active_set import ActiveSet
from dolfinx_vi4.solvers.history import History, Observer
from dolfinx_vi4.solvers.report import NotConvergedError, Report
from dolfinx_vi4.solvers.solver import Solver
from dolfinx_vi4.system.system import System


class Problem:
    """Minimise F_h(u) = ½a_h(u, u) − L(u) over a subspace, with bounds at the mesh's vertices."""

    def __init__(
        self,
        subspace: Subspace,
        a: ufl.Form,
        L: ufl.Form,
        *,
        lower: Datum | None,
        upper: Datum | None,
        petsc_options_prefix: str,
        petsc_options: Mapping[str, object] | None,
        fields: Sequence[Field] = (),
        refresh: Callable[[], None] = lambda: None,
        u: fem.Function | None = None,
    ) -> None:
        mesh = subspace.carrier.mesh
        self._mesh = mesh
        self._subspace = subspace
        self._fields = fields
        self._lower = Field("lower", -np.inf if lower is None else lower, mesh)
        self._upper = Field("upper", np.inf if upper is None else upper, mesh)
        self._options = petsc_options_prefix, dict(petsc_options or {})
        self._assembler = Assembler(subspace, a, L, refresh, petsc_options_prefix)
        self._vertex_space = fem.functionspace(mesh, ("Lagrange", 1))
        unknowns = subspace.unknowns
        node_of_vertex = np.argsort(node_entities(self._vertex_space)[1])
        self._vertex_nodes = node_of_vertex[unknowns.entities[unknowns.is_vertex_value]]
        self._x: Floats | None = None
        self._observer: Observer | None = None
        self.u = fem.Function(subspace.carrier, name="u") if u is None else u
        self.contact_force = fem.Function(self._vertex_space, name="contact_force")
        self.report: Report

    def solve(self, solver: Solver | None = None, *, initial: Datum | None = None) -> fem.Function:
        """Solve with the data's present values, from ``initial`` or else from the last answer."""
        solver = ActiveSet() if solver is None else solver
        history = History(self._mesh.comm, self._observer)
        PETSc.garbage_cleanup(self._mesh.comm)
        with petsc_options_set(*self._options):
            with history.timing("assemble"):
                system, lift = self._system()
                start = self._x if initial is None else self._sample(initial)
            with history.timing("solve"):
                try:
                    outcome = solver._minimise(system, None if start is None else system.clip(start), history)
                except BaseException:
                    system.operator.release_workspace()
                    raise
        self._x = x = outcome.x
        residual = system.residual(x)
        self.u.x.array[: len(lift)] = self._subspace.extend(x) + lift
        self.u.x.scatter_forward()
        force = np.where(system.pressing(x, residual), -residual, 0.0)
        self.contact_force.x.array[self._vertex_nodes] = force[self._subspace.unknowns.is_vertex_value]
        self.contact_force.x.scatter_forward()
        self.report = history.report(system.energy(x, residual), outcome.error_estimate, not outcome.failure)
        if outcome.failure:
            raise NotConvergedError(outcome.failure, self.report)
        return self.u

    def _system(self) -> tuple[System, Floats]:
        """The system for the data's present values, and the lift g. Collective."""
        for field in self._fields:
            field.refresh()
        return self._assembler.system(self._bound(self._lower, -np.inf), self._bound(self._upper, np.inf))

    def _bound(self, field: Field, absent: float) -> Floats:
        bound = np.full(len(self._subspace.unknowns), absent)
        bound[self._subspace.unknowns.is_vertex_value] = field.at_nodes(self._vertex_space)[
            self._vertex_nodes
        ]
        return bound

    def _sample(self, initial: Datum) -> Floats:
        function = fem.Function(self._subspace.carrier)
        Field("initial", initial, self._mesh).interpolate_into(function)
        return self._subspace.sample(function)
