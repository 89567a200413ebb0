"""The damage step of phase-field fracture, against warm-started SNES with MUMPS."""

import warnings

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem, assemble_matrix, create_matrix

import dolfinx_vi4 as vi4
from benchmarks.measurements import Figures, Run
from benchmarks.stopwatch import timed
from benchmarks.suites.linear import MINIMUM_FILL, use_cholesky
from benchmarks.tables import Table
from cases.fracture import Tearing

#: The first steps compile the forms and spread the damage from the notch. They are not timed.
_UNTIMED, _TIMED = 3, 3


class Snes:
    """``vinewtonrsls`` with full steps and Cholesky factors, as a ``NonlinearProblem``, from ``u``."""

    def __init__(self, case: Tearing) -> None:
        self.u, self._lower, self._upper = case.previous.copy(), case.previous, case.previous.copy()
        self._upper.x.array[:] = 1
        self.snes = self._new_snes(case)
        self.snes.setType("vinewtonrsls")
        self.snes.getLineSearch().setType("basic")
        self.snes.setTolerances(rtol=1e-7, stol=0, max_it=200)
        self.snes.setErrorIfNotConverged(True)
        use_cholesky(self.snes.getKSP(), MINIMUM_FILL)

    def solve(self) -> None:
        self.snes.setVariableBounds(self._lower.x.petsc_vec, self._upper.x.petsc_vec)
        self._run()

    def _new_snes(self, case: Tearing) -> PETSc.SNES:
        self._problem = NonlinearProblem(case.residual(self.u), self.u, petsc_options_prefix="damage_")
        return self._problem.solver

    def _run(self) -> None:
        self._problem.solve()


class LinearSnes(Snes):
    """For a quadratic energy. It assembles once a step, in a matrix that it keeps."""

    def _new_snes(self, case: Tearing) -> PETSc.SNES:
        self._a, self._L, self._load = fem.form(case.a), fem.form(case.L), fem.Function(case.space)
        self._matrix = create_matrix(self._a)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        snes = PETSc.SNES().create(case.mesh.comm)
        snes.setFunction(self._gradient, self._matrix.createVecLeft())
        snes.setJacobian(lambda *_: None, self._matrix)
        return snes

    def _run(self) -> None:
        self._matrix.zeroEntries()
        assemble_matrix(self._matrix, self._a).assemble()
        self._load.x.array[:] = 0
        fem.assemble_vector(self._load.x.array, self._L)
        self.snes.solve(None, self.u.x.petsc_vec)

    def _gradient(self, _snes: PETSc.SNES, at: PETSc.Vec, result: PETSc.Vec) -> None:
        self._matrix.mult(at, result)
        result.axpy(-1, self._load.x.petsc_vec)


def damage_steps(model: str, order: int, nodes: int) -> Figures:
    """The mean seconds of a step, on one rank. All methods solve the same steps, from the damage before."""
    case = Tearing(model, order, nodes)
    previous, damage = case.previous, case.previous.copy()
    ours = {"nonlinear": vi4.NonlinearVIProblem(case.residual(damage), damage, lower=previous, upper=1)}
    if model != "rational":
        ours["linear"] = vi4.VIProblem(case.a, case.L, lower=previous, upper=1)
    peer, steps = LinearSnes(case) if "linear" in ours else Snes(case), []
    for step in range(_UNTIMED + _TIMED):
        case.load(step)
        with warnings.catch_warnings(action="ignore"):  # of quadratics that dip between their nodes
            figures = {name: timed(problem.solve)[1] for name, problem in ours.items()}
        if step >= _UNTIMED:
            peer.u.x.array[:] = previous.x.array
            figures["peer"] = timed(peer.solve)[1]
            figures["error"] = max(np.abs(each.u.x.array - peer.u.x.array).max() for each in ours.values())
            steps.append(figures | {"inactive": np.mean(damage.x.array > previous.x.array)})
        previous.x.array[:] = damage.x.array
    means = {name: float(np.mean([each[name] for each in steps])) for name in steps[0]}
    if means["error"] > 1e-4:
        raise RuntimeError(f"The methods differ by {means['error']:.1e}.")
    return means | {"unknowns": len(damage.x.array)}


def damage_against_snes(run: Run) -> Table:
    """A damage step of a growing crack"""
    rows = []
    for model, sizes in {"AT1": [140, 316], "AT2": [140, 316], "rational": [140]}.items():
        for order in 2, 4:
            for nodes in [40] if run.quick else sizes:
                each = run.measure(damage_steps, model, order, nodes)
                ratios = [
                    each[name] / each["peer"] if name in each else None for name in ("linear", "nonlinear")
                ]
                rows.append(
                    (model, order, each["unknowns"], f"{each['inactive']:.0%}", each["peer"], *ratios)
                )
    heads = ["Model", "Order", "Unknowns", "Off the bound", "SNES, seconds"]
    return Table([*heads, "`VIProblem` over SNES", "`NonlinearVIProblem` over SNES"], rows)
