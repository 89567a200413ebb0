"""From the terms of an optimal control problem to its system, for ``LumpedP1``."""

from contextlib import ExitStack

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import EPSILON, Floats, Ints
from dolfinx_vi4.assembly.control_data import ControlData
from dolfinx_vi4.assembly.discretisation import Discretisation
from dolfinx_vi4.assembly.linear_simplices import diffusion_matrix
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.mesh.cells import is_affine
from dolfinx_vi4.mesh.topology import connected_components
from dolfinx_vi4.model.control_terms import StateEquation, Tracking
from dolfinx_vi4.model.loads import DistributedLoad
from dolfinx_vi4.parallel.collective import anywhere, dot
from dolfinx_vi4.parallel.halo import local_size
from dolfinx_vi4.parallel.products import distributed, local_rows, multiply
from dolfinx_vi4.solvers.control.solvability import check_resonance
from dolfinx_vi4.system.control_system import ControlHessian, ControlMatrices, ControlSystem

# An entry this small beside its diagonal comes from rounding in the coordinates.
_ROUNDED_ZERO = 1e-12
# A sum is zero if this many roundings of its terms explain it.
_ROUNDINGS = 32


class ControlAssembler:
    """The forms and the latest matrices. Every method is collective."""

    def __init__(
        self,
        whole: Discretisation,
        equation: StateEquation,
        tracking: Tracking,
        beta: Field,
        control_data: ControlData,
        options_prefix: str,
    ) -> None:
        self._subspace = subspace = whole.subspace
        mesh = subspace.carrier.mesh
        self._comm, self._options_prefix = mesh.comm, options_prefix
        self._equation, self._beta, self._control_data = equation, beta, control_data
        self._parts = [
            Discretisation(subspace, terms, whole.near_supports)
            for terms in ([equation, equation.source], [tracking])
        ]
        self._areas = Discretisation(
            subspace, [DistributedLoad(Field("1", 1, mesh))], whole.near_supports
        ).load()
        self._diffusions = equation.diffusion, tracking.diffusion
        forms = [part.forms[0] for part in self._parts]
        self._inputs = [c.value for form in forms for c in form.constants()]
        self._inputs += [c.x.array for form in forms for c in form.coefficients()]
        self._assembled_from: list[Floats] = []
        self._matrices = ExitStack()
        self._on_carrier: list[PETSc.Mat] = []
        self._hessian: ControlHessian | None = None
        self._floating: list[Ints] = []

    def system(self, lower: Floats, upper: Floats, lift: Floats) -> ControlSystem:
        """The system with these bounds on the state's unknowns and this lift g."""
        (control_lower, control_upper), desired = self._control_data.bounds(), self._control_data.desired()
        hessian, restrict = self._current_hessian(), self._subspace.restrict
        comm, areas, beta = self._comm, hessian.factors.areas, self._beta.value()
        source, target = (part.load() for part in self._parts)
        lifted_source, lifted_target = (multiply(matrix, lift) for matrix in self._on_carrier)
        tracking_load, equation_load = restrict(target - lifted_target), restrict(source - lifted_source)
        # At a Dirichlet dof the control has no effect on the state, so the cheapest one is optimal.
        is_dirichlet = self._subspace.extend(np.ones(len(areas))) == 0
        idle = np.where(is_dirichlet, np.clip(desired, control_lower, control_upper), 0.0)
        idle_cost = beta / 2 * dot(comm, is_dirichlet * self._areas, (idle - desired) ** 2)
        desired_force = beta * (equation_load / areas + restrict(desired))
        return ControlSystem(
            hessian,
            load=tracking_load + multiply(hessian.factors.equation, desired_force, transposed=True),
            lower=lower,
            upper=upper,
            energy_at_zero=0.0,
            lift_coupling=np.zeros(len(areas)),
            lift_square=0.0,
            hessian=hessian,
            beta=beta,
            tracking_load=tracking_load,
            equation_load=equation_load,
            desired_control=restrict(desired),
            control_lower=restrict(control_lower),
            control_upper=restrict(control_upper),
            dirichlet_control=idle,
            boundary_energy=dot(comm, lift, lifted_target / 2 - target) + idle_cost,
            floating_pieces=self._floating,
        )

    def forces_near_supports(self, u: Floats) -> Floats:
        """Zeros: a control problem reports no reactions."""
        return np.zeros(len(self._parts[0].near_supports))

    def release(self) -> None:
        """Free the matrices. They are assembled again when next needed."""
        self._matrices.close()
        self._hessian = None

    def _current_hessian(self) -> ControlHessian:
        inputs = [*self._inputs, np.array(self._beta.value())]
        if self._hessian is None or anywhere(
            self._comm, not all(map(np.array_equal, inputs, self._assembled_from))
        ):
            self.release()
            self._parts[0].prepare_matrix()
            self._hessian = self._assemble()
            self._assembled_from = [np.array(values) for values in inputs]
        return self._hessian

    def _assemble(self) -> ControlHessian:
        subspace = self._subspace
        self._on_carrier, reduced = [], []
        for part, diffusion in zip(self._parts, self._diffusions, strict=True):
            if diffusion is not None and is_affine(subspace.carrier.mesh):
                matrix = diffusion_matrix(subspace.carrier, diffusion)
            else:
                matrix = assemble_matrix(fem.form(part.forms[0]))
                matrix.assemble()
            self._on_carrier.append(matrix)
            reduced.append(subspace.reduce(matrix))
            self._matrices.callback(matrix.destroy)
            self._matrices.callback(reduced[-1].destroy)
        factors = ControlMatrices(_pruned(reduced[0]), reduced[1], subspace.restrict(self._areas))
        self._matrices.callback(factors.equation.destroy)
        reduced[0].destroy()
        reaction = subspace.restrict(self._equation.reaction.at_nodes(subspace.carrier, least=True))
        if anywhere(self._comm, reaction < 0):
            conductivity = subspace.restrict(self._equation.conductivity.at_nodes(subspace.carrier))
            check_resonance(
                factors, reaction, conductivity, subspace.carrier.mesh.topology.dim, self._options_prefix
            )
        self._floating = self._floating_pieces(factors)
        hessian = ControlHessian(factors, self._beta.value(), subspace.unknowns, self._options_prefix)
        self._matrices.callback(hessian.destroy)
        return hessian

    def _floating_pieces(self, factors: ControlMatrices) -> list[Ints]:
        """The unknowns of each piece of the mesh on which the state equation leaves a constant free."""
        comm, dofmap = self._comm, self._subspace.carrier.dofmap
        if self._equation.bcs and not anywhere(comm, len(self._equation.neumann)):
            return []
        links = np.array(np.broadcast_arrays(dofmap.list[:, :1], dofmap.list[:, 1:])).reshape(2, -1)
        vertices = np.ones(local_size(dofmap.index_map), bool)
        count, pieces = connected_components(comm, dofmap.index_map, links, vertices)
        pieces, ones = pieces[self._subspace.dofs], np.ones(len(factors.areas))
        rounding = _ROUNDINGS * EPSILON * (abs(local_rows(factors.equation)).sum(axis=1))
        has_unknowns, is_held, is_tracked = (
            comm.allreduce(np.bincount(pieces[chosen], minlength=count)) > 0
            for chosen in (
                ones > 0,
                np.abs(multiply(factors.equation, ones)) > rounding,
                multiply(factors.tracking, ones) > 0,
            )
        )
        if (has_unknowns & ~is_held & ~is_tracked).any():
            raise ValueError(
                "The problem has no unique solution: a constant can be added to y, since "
                f"{'the mesh' if count == 1 else 'a piece of the mesh'} has only Neumann conditions, and "
                "weight, reaction and robin are zero there. Make one of them positive, or leave a part of "
                "the boundary out of neumann."
            )
        return [np.flatnonzero(pieces == piece) for piece in np.flatnonzero(has_unknowns & ~is_held)]


def _pruned(matrix: PETSc.Mat) -> PETSc.Mat:
    """A new matrix with the same row sums, less the entries that are zero but for rounding.

    Right triangles have one across each hypotenuse. The Hessian then has 13 entries a row, and not 19.
    """
    rows, first = local_rows(matrix), matrix.getOwnershipRange()[0]
    own = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    on_diagonal = rows.indices == first + own
    kept = on_diagonal | (np.abs(rows.data) > _ROUNDED_ZERO * np.abs(rows.data[on_diagonal])[own])
    if not anywhere(matrix.comm.tompi4py(), ~kept):
        return matrix.copy()
    rows.data[on_diagonal] += np.bincount(own[~kept], rows.data[~kept], rows.shape[0])
    indptr = np.append(0, np.cumsum(kept))[rows.indptr]
    pruned = csr_array((rows.data[kept], rows.indices[kept], indptr), rows.shape)
    return distributed(matrix.comm.tompi4py(), pruned, rows.shape[0])
