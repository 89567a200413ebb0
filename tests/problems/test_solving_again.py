"""Solving again, results that follow, options, progress and memory."""

import contextlib
import gc
import weakref
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_vi4 as vi4
from cases import COMM, dome, largest, paper_plate, square, total
from cases.elements import BY_NAME
from cases.internals import discrete_of
from cases.reductions import count, distance, nodes_of

SOLVERS = ["ActiveSet", "AdditiveSchwarz", "MultilevelSchwarz"]
BEFORE = {"load": 1e3, "upper": 0.3, "stiffness": 1, "poisson": 0.1, "value": 0, "slope": 0, "force": 1}
AFTER = {"load": 2e3, "upper": 0.2, "stiffness": 3, "poisson": 0.4, "value": 0.1, "slope": 1, "force": -200}


def plate(domain, value, slope, force, **data):
    supports = [vi4.Clamped(value=value, slope=slope)]
    return vi4.PlateProblem(domain, supports=supports, point_loads=[((0.3, 0.4), force)], **data)


@pytest.mark.study
@pytest.mark.parametrize("kind", [pytest.param("Constant", marks=pytest.mark.parallel), "in UFL", "callable"])
def test_each_change_is_seen_and_the_matrix_is_kept_unless_it_depends_on_it(kind):
    domain = square(8)
    constants = {role: fem.Constant(domain, float(value)) for role, value in BEFORE.items()}
    one = ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 2, 1, 0)
    wrap = {"Constant": lambda c: c, "in UFL": lambda c: c * one, "callable": lambda c: lambda x: c.value}[
        kind
    ]
    problem = plate(
        domain, **{role: 2 * c / 2 if role == "force" else wrap(c) for role, c in constants.items()}
    )
    problem.solve()
    results = problem.u, problem.moments, problem.support_reactions, problem.contact_force
    values = dict(BEFORE)
    for role, values[role] in AFTER.items():
        operator = discrete_of(problem).system().operator
        constants[role].value = values[role]
        problem.solve()
        assert (discrete_of(problem).system().operator is operator) == (role not in ("stiffness", "poisson"))
        fresh = plate(domain, **values)
        fresh.solve()
        assert distance(results[0], fresh.u) < 1e-6
        assert distance(results[2], fresh.support_reactions) < 1e-4
        assert distance(results[3], fresh.contact_force) < 1e-4
        assert largest(results[1].x.array) == pytest.approx(largest(fresh.moments.x.array), rel=0.2)
        assert problem.penetration == pytest.approx(fresh.penetration, rel=1e-3)
    assert problem.moments is results[1]


def test_data_may_be_filled_in_after_the_problem_is_made():
    domain = square(4)
    stiffness = fem.Function(fem.functionspace(domain, ("DG", 0)))
    problem = vi4.PlateProblem(domain, 1, stiffness=stiffness)
    stiffness.x.array[:] = 2
    assert distance(problem.solve(), vi4.PlateProblem(domain, 0.5).solve()) < 1e-6


@pytest.mark.study
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_second_solve_starts_from_the_first_answer(solver):
    problem = paper_plate(square(16))
    problem.solve(getattr(vi4, solver)())
    first = problem.report
    problem.solve(getattr(vi4, solver)())
    assert problem.report.energies[0] == pytest.approx(first.energy, rel=1e-10)
    assert problem.report.iterations <= max(2, first.iterations // 5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_contact_set_is_the_same_with_every_solver(solver):
    """An independent program finds 47 vertices in contact."""
    problem = paper_plate(square(32))
    problem.solve(getattr(vi4, solver)())
    owned = problem.contact_set.function_space.dofmap.index_map.size_local
    assert total(problem.contact_set) == count(problem.contact_set.x.array[:owned]) == 47
    assert total(problem.contact_force) == pytest.approx(-160.568955, rel=1e-3)


def test_contact_with_no_force_is_contact():
    problem = vi4.PlateProblem(square(4), lower=lambda x: np.where(x[0] < 0.6, 0, -1))
    problem.solve()
    assert total(problem.contact_set) == -6
    assert largest(problem.contact_force.x.array) == 0


@pytest.mark.parallel
def test_penetration_sees_a_spike_between_vertices():
    def spike(x):
        return 0.5 - 20 * np.hypot(x[0] - 0.375, x[1] - 0.375)

    problem = vi4.PlateProblem(square(4), lower=spike)
    problem.solve()
    assert problem.penetration == pytest.approx(0.5)
    assert largest(problem.contact_set.x.array) == 0


@pytest.mark.parallel
def test_a_solver_that_stops_short_leaves_a_report_and_a_feasible_iterate():
    problem = paper_plate(square(16))
    with pytest.raises(vi4.NotConvergedError) as failure:
        problem.solve(vi4.ActiveSet(max_it=2))
    assert problem.report is failure.value.report and not problem.report.converged
    at_vertices = np.isclose(nodes_of(problem.u) * 16, np.rint(nodes_of(problem.u) * 16)).all(axis=0)
    assert (problem.u.x.array <= dome(nodes_of(problem.u)) + 1e-15)[at_vertices].all()
    assert largest(problem.u.x.array) > 0.4


@pytest.mark.parallel
def test_only_rank_zero_prints_and_only_when_asked(capfd):
    problem = paper_plate(square(8))
    problem.solve()
    assert capfd.readouterr().out == ""
    problem.solve(initial=0, progress=True)
    assert len(capfd.readouterr().out.splitlines()) == (problem.report.iterations if COMM.rank == 0 else 0)


def test_options_reach_the_matrix_and_the_solver_and_do_not_outlast_the_solve(tmp_path):
    options = {"A_mat_view": f":{tmp_path}/A:ascii_info", "-direct_ksp_view": f":{tmp_path}/ksp"}
    paper_plate(square(4), petsc_options_prefix="mine_", petsc_options=options).solve(vi4.ActiveSet())
    assert "(mine_A_)" in (tmp_path / "A").read_text()
    assert "(mine_direct_)" in (tmp_path / "ksp").read_text()
    assert not PETSc.Options("mine_").getAll()


@pytest.mark.parallel
def test_a_matrix_type_keeps_the_entries():
    permuted = paper_plate(square(8), petsc_options={"A_mat_type": "aijperm"})
    assert distance(permuted.solve(), paper_plate(square(8)).solve()) < 1e-6
    assert "aijperm" in discrete_of(permuted).system().operator.matrix.getType()


def resident_bytes():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads Linux's memory figures")
def test_memory_stays_flat_over_200_solves():
    domain = square(8)
    load, stiffness = fem.Constant(domain, 1e3), fem.Constant(domain, 1.0)
    problem = vi4.PlateProblem(domain, load, upper=dome, stiffness=stiffness)
    for step in range(220):
        load.value, stiffness.value = 1e3 + 10 * step, 1 + step // 2 / 100
        problem.solve()
        if step == 19:
            settled = resident_bytes()
    # Keeping one matrix for every second solve would take 7 MB.
    assert resident_bytes() - settled < 2e6


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["P2", "Morley"])
def test_a_dropped_problem_frees_its_petsc_objects_without_the_cycle_collector(name):
    gc.disable()
    try:
        problem = paper_plate(square(4), BY_NAME[name][0])
        problem.solve()
        assert largest(problem.moments.x.array) > 0 and total(problem.support_reactions) < 0
        problem.enrich()
        matrix, dropped = discrete_of(problem).system().operator.matrix, weakref.ref(problem)
        del problem
        assert dropped() is None
    finally:
        gc.enable()
    paper_plate(square(2))
    assert COMM.allreduce(matrix.handle, MPI.MAX) == 0


def spare_communicators():
    gc.collect()
    paper_plate(square(2))
    taken = []
    with contextlib.suppress(MPI.Exception):
        while True:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


@pytest.mark.parallel
@pytest.mark.skipif(MPI.get_vendor()[0] != "MPICH", reason="counts on MPICH's 2048 communicators")
def test_problems_that_were_solved_or_refused_leak_no_communicator():
    spare = []
    for _ in range(2):
        paper_plate(square(4), vi4.Morley()).solve()
        for bad in ({"element": vi4.C0IP(2, 1)}, {"element": vi4.Morley(), "point_loads": [((2, 2), 1)]}):
            with pytest.raises(ValueError):
                vi4.PlateProblem(square(4), 1, **bad).solve()
        spare.append(spare_communicators())
    assert spare[1] >= spare[0]
