"""Programs rely on these names and signatures. A release may add to them, and never change one."""

import dataclasses
import inspect
from pathlib import Path

from mpi4py import MPI

import pytest

import dolfinx_vi4 as vi4
from cases import paper_plate, square

OPTIONS = "enforce=None, petsc_options_prefix='vi4_', petsc_options=None"
COMPILER = "form_compiler_options=None, jit_options=None, entity_maps=None"
SIGNATURES = {
    "ActiveSet": "(max_it=1000)",
    "AdditiveSchwarz": "(subdomains=None, overlap=2, coarse=True, step=None, acceleration=None, "
    "local_solver='snes', rtol=1e-07, max_it=10000)",
    "Argyris": "()",
    "BognerFoxSchmit": "()",
    "C0IP": "(degree=2, penalty=None)",
    "Circle": "(centre, radius)",
    "mesh_shape": "(outline, holes=(), lines=(), size=None, comm=MPI.COMM_WORLD)",
    "maximum": "(function)",
    "minimum": "(function)",
    "Clamped": "(where=None, value=0, slope=0, interior=None, in_plane=None)",
    "CoarseSpace": "(problem, cells, degree=1)",
    "ControlProblem": "(mesh, target, *, beta, lower=None, upper=None, control_lower=None, "
    "control_upper=None, source=0, conductivity=1, velocity=None, reaction=0, weight=1, boundary_value=0, "
    f"neumann=None, flux=0, robin=0, desired_control=0, element=None, {OPTIONS})",
    "Morley": "()",
    "MultilevelSchwarz": "(rtol=1e-07, max_it=200, local_solver='active-set')",
    "NonlinearVIProblem": f"(F, u, *, bcs=None, lower=None, upper=None, {OPTIONS}, {COMPILER})",
    "NotConvergedError": "(message, report, problem=None)",
    "PlateProblem": "(mesh, load=0, *, lower=None, upper=None, supports=None, point_loads=(), loads=(), "
    "stiffness=1, poisson=0, foundation=None, tension=0, curvature=0, extra_form=None, "
    f"element=None, {OPTIONS}, large_deflection=False, extra_energy=None)",
    "Preconditioner": "(space, bcs=())",
    "Report": "(converged, iterations, energy, energies, error_estimate, timings, cycles=0)",
    "SimplySupported": "(where=None, value=0, interior=None, in_plane=None)",
    "Guided": "(where=None, slope=0, interior=None, in_plane=None)",
    "Resting": "(where=None, value=0, interior=None, in_plane=None)",
    "ElasticSupport": "(where=None, stiffness=0, rotational=0, interior=None, in_plane=None)",
    "PointSupport": "(points, value=0, stiffness=None, only=None)",
    "LineLoad": "(where, force)",
    "EdgeMoment": "(where, moment)",
    "PatchLoad": "(polygon, pressure)",
    "Winkler": "(modulus, level=0, tensionless=False)",
    "Isotropic": "(young, poisson, thickness)",
    "Orthotropic": "(d11, d22, d12, d66, angle=0)",
    "LumpedP1": "()",
    "evaluate": "(function, points)",
    "Subdomains": "(problem, subdomains, overlap=2)",
    "VIProblem": f"(a, L, *, bcs=None, u=None, lower=None, upper=None, {OPTIONS}, {COMPILER})",
    "c0ip_form": "(u, v, *, stiffness=1, poisson=0, penalty=None, clamped=None)",
    "hessian_form": "(u, v, *, stiffness=1, poisson=0)",
    "plot_convergence": "(reports, path, *, minimum=None, comm=MPI.COMM_WORLD)",
    "plot_solution": "(problem, path, result=None)",
    "read_mesh": "(path, comm=MPI.COMM_WORLD, *, tags=None, merge=False)",
    "save": "(problem, path, result=None)",
    "stable_decomposition": "(problem, v, w, subdomains=None, overlap=2, coarse=True)",
}
OF_EVERY_PROBLEM = {
    "solve(solver=None, *, initial=None, progress=False)",
    "enrich(u=None)",
    *("mesh", "u", "report", "contact_force", "contact_set", "penetration"),
}
ADAPTIVE = {
    "estimate_error()",
    "adapt(tolerance=0.01, pointwise=False, *, max_unknowns=2000000, progress=False)",
    "history",
}
OF_A_PLATE = {
    "principal_stress(thickness=None)",
    *(
        "moments",
        "shear_forces",
        "membrane_forces",
        "von_mises(thickness=None)",
        "support_reactions",
        "reactions",
    ),
    *("modes(count, mass)", "buckling(count=1)"),
    *("point_reactions", "foundation_force", "foundation_contact", "contact_area"),
}
MANUAL = (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")


def signature(function):
    found = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values() if each.name != "self"]
    return str(inspect.Signature(bare)).replace(repr(MPI.COMM_WORLD), "MPI.COMM_WORLD")


def members(thing):
    found = {name: inspect.getattr_static(thing, name) for name in dir(thing) if not name.startswith("_")}
    return {name + (signature(each) if inspect.isfunction(each) else "") for name, each in found.items()}


def test_names_and_signatures():
    assert {name: signature(getattr(vi4, name)) for name in vi4.__all__} == SIGNATURES


def test_members_are_pinned_and_in_the_manual():
    plate = paper_plate(square(4))
    for thing, expected in [
        (plate, OF_EVERY_PROBLEM | ADAPTIVE | OF_A_PLATE),
        (vi4.ControlProblem, OF_EVERY_PROBLEM | ADAPTIVE | {"control", "adjoint", "cost"}),
        (vi4.VIProblem, OF_EVERY_PROBLEM),
        (vi4.CoarseSpace(plate, (2, 2)), {"dim", "interpolate_positive(v)"}),
        (
            vi4.Subdomains(plate, 2),
            {"colours", "cells(k)", "restrict(v)", "extend(parts)", "matrices()"},
        ),
    ]:
        assert members(thing) == expected
        assert [member for member in expected if f"`{member}`" not in MANUAL] == []


def test_the_manual_lists_exactly_the_public_names():
    listed = [line.split("`")[1] for line in MANUAL.splitlines() if line.startswith("| `")]
    assert sorted(listed) == sorted(name + arguments for name, arguments in SIGNATURES.items())


def test_a_report_cannot_be_changed():
    problem = paper_plate(square(4))
    problem.solve()
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.report.energy = 0
    with pytest.raises(TypeError):
        problem.report.timings["solve"] = 0
