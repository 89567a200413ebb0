"""The damage step of phase-field fracture, against warm-started SNES with MUMPS."""

import warnings

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, create_matrix

import dolfinx_vi4 as vi4
from benchmarks.measurements import Figures, Run
from benchmarks.stopwatch import timed
from benchmarks.suites.linear import MINIMUM_FILL, use_cholesky
from benchmarks.tables import Table
from cases.fracture import Tearing

#: The first steps compile the forms and spread the damage from the notch. They are not timed.
_UNTIMED, _TIMED = 3, 4


class Snes:
    """``vinewtonrsls`` with full steps, from the last answer. It assembles once a step, in one matrix."""

    def __init__(self, case: Tearing) -> None:
        self._a, self._L, self._lower = fem.form(case.a), fem.form(case.L), case.previous
        self.damage, self._load = fem.Function(case.space), fem.Function(case.space)
        self._matrix = create_matrix(self._a)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._upper, residual = self._matrix.createVecs()
        self._upper.set(1)
        self.snes = snes = PETSc.SNES().create(case.mesh.comm)
        snes.setType("vinewtonrsls")
        snes.setFunction(self._gradient, residual)
        snes.setJacobian(lambda *_: None, self._matrix)
        snes.getLineSearch().setType("basic")
        snes.setTolerances(rtol=1e-7, stol=0, max_it=200)
        snes.setErrorIfNotConverged(True)
        use_cholesky(snes.getKSP(), MINIMUM_FILL)

    def solve(self) -> None:
        self._matrix.zeroEntries()
        assemble_matrix(self._matrix, self._a).assemble()
        self._load.x.array[:] = 0
        fem.assemble_vector(self._load.x.array, self._L)
        self.snes.setVariableBounds(self._lower.x.petsc_vec, self._upper)
        self.snes.solve(None, self.damage.x.petsc_vec)

    def _gradient(self, _snes: PETSc.SNES, at: PETSc.Vec, result: PETSc.Vec) -> None:
        self._matrix.mult(at, result)
        result.axpy(-1, self._load.x.petsc_vec)


def damage_problem(case: Tearing, is_nonlinear: bool) -> vi4.VIProblem | vi4.NonlinearVIProblem:
    if not is_nonlinear:
        return vi4.VIProblem(case.a, case.L, lower=case.previous, upper=1)
    damage = case.previous.copy()
    return vi4.NonlinearVIProblem(ufl.action(case.a, damage) - case.L, damage, lower=case.previous, upper=1)


def damage_steps(model: str, order: int, nodes: int) -> Figures:
    """The mean seconds of a step. All methods solve the same steps, each from the damage before it."""
    case = Tearing(model, order, nodes)
    peer, linear, nonlinear = Snes(case), damage_problem(case, False), damage_problem(case, True)
    steps = []
    for step in range(_UNTIMED + _TIMED):
        case.load(step)
        with warnings.catch_warnings(action="ignore"):  # of quadratics that dip between their nodes
            seconds = [timed(each.solve)[1] for each in (linear, nonlinear)]
        damage, before = linear.u.x.array, case.previous.x.array
        if step >= _UNTIMED:
            peer.damage.x.array[:] = before
            seconds.append(timed(peer.solve)[1])
            if max(np.abs(each.x.array - damage).max() for each in (peer.damage, nonlinear.u)) > 1e-4:
                raise RuntimeError("The methods disagree.")
            steps.append([*seconds, peer.snes.getIterationNumber(), np.mean(damage > before)])
        else:
            start = case.crack_length()
        before[:] = damage
    names = "seconds", "nonlinear", "peer", "peer_iterations", "inactive"
    growth = (case.crack_length() - start) / float(case.length.value)
    means = dict(zip(names, np.mean(steps, axis=0).tolist(), strict=True))
    return means | {"unknowns": len(damage), "growth": growth}


def damage_against_snes(run: Run) -> Table:
    """A damage step of a growing crack"""
    rows = []
    for order in 2, 4:
        for model in "AT1", "AT2":
            for nodes in [40] if run.quick else [140, 316]:
                each = run.measure(damage_steps, model, order, nodes)
                case = model, order, each["unknowns"], f"{each['inactive']:.0%}"
                ratios = each["seconds"] / each["peer"], each["nonlinear"] / each["peer"]
                rows.append((*case, each["peer"], each["seconds"], *ratios))
    heads = ["Model", "Order", "Unknowns", "Off the bound", "SNES, seconds", "`VIProblem`, seconds"]
    return Table([*heads, "Over SNES", "`NonlinearVIProblem`, over SNES"], rows)
