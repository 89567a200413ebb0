"""An error that drops a mesh gives its own message, and meshes are still freed."""

import gc
import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx_vi4 as vi4
from cases import square

SCRIPT = """
import sys
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh
import dolfinx_vi4 as vi4

def square():
    return mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)

def function():
    return fem.Function(fem.functionspace(square(), ("Lagrange", 2)))

def evaluated(u):
    vi4.evaluate(u, (0.5, 0.5))
    return u

def loaded_by(u):
    vi4.PlateProblem(square(), u).solve(vi4.ActiveSet())
    return u

def c0ip_form(space):
    return vi4.c0ip_form(ufl.TrialFunction(space), ufl.TestFunction(space))

for make in (
    lambda: vi4.PlateProblem(square(), 1),
    lambda: vi4.PlateProblem(square(), 1).adapt(0.02),
    lambda: vi4.ControlProblem(square(), 1, beta=1).mesh,
    lambda: vi4.read_mesh(sys.argv[1]),
    lambda: evaluated(function()),
    lambda: loaded_by(function()),
    lambda: c0ip_form(function().function_space),
):
    try:
        repr(make(), tol=1e-2)
    except TypeError:
        pass
    else:
        sys.exit("no error")
vi4.PlateProblem(square(), 1).adapt(tol=1e-2)
"""


def test_a_mistyped_keyword_gives_its_own_message():
    command = [sys.executable, "-c", SCRIPT, Path(__file__).parents[1] / "io/meshes/linear_4.1.msh"]
    run = subprocess.run(command, env=os.environ, capture_output=True, text=True, timeout=240)
    assert run.returncode == 1
    assert run.stderr.count("Traceback") == 1 and "unexpected keyword argument 'tol'" in run.stderr


def test_the_communicators_of_dropped_meshes_are_freed():
    freed = []
    key = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, number: freed.append(number))
    for number in range(3):
        problem = vi4.PlateProblem(square(2), 1)
        problem.mesh.comm.Set_attr(key, number)
    del problem
    gc.collect()
    gc.collect()
    assert sorted(freed) == [0, 1, 2]
    MPI.Comm.Free_keyval(key)
