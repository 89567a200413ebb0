"""Optimal control of the Poisson equation, with a bound on the state.

This is the second example of Jongho Park's "Additive Schwarz methods for fourth-order variational
inequalities". Think of y as a temperature that should be near a target but must not pass 1, and of the
control q as a heat source that has a cost.

Strong form. On the unit square, with target = sin(4πx₁x₂) + 1.5 and β = 1e-4,

    minimise ½∫(y − target)² + ½β∫q²,   where   −Δy = q and y ≤ 1 in Ω,   y = 0 on ∂Ω.

Weak form. Putting q = −Δy leaves a fourth-order inequality: y lies in H²(Ω) ∩ H¹₀(Ω), y ≤ 1, and

    β∫Δy Δ(v − y) + ∫y(v − y) ≥ ∫target (v − y)   for every such v.

    python demos/demo_optimal_control.py --size 256 --beta 1e-5
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4

SOLVERS = {"multilevel": vi4.MultilevelSchwarz, "additive": vi4.AdditiveSchwarz, "active-set": vi4.ActiveSet}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--size", type=int, default=128, help="cells along each side of the square (128)")
parser.add_argument("--beta", type=float, default=1e-4, help="the cost β of the control (1e-4)")
parser.add_argument("--solver", choices=SOLVERS, default="multilevel", help="(multilevel)")
parser.add_argument("--output", type=Path, default="results", metavar="DIR", help="(results)")
parser.add_argument("--quick", action="store_true", help="use a square of 16 by 16 cells")
args = parser.parse_args()
if not (args.size > 0 and args.beta > 0):
    parser.error("--size and --beta must be positive")
comm = MPI.COMM_WORLD

size = 16 if args.quick else args.size
domain = mesh.create_unit_square(comm, size, size)

# Data may be UFL expressions, as here, or numbers, callables, Constants and Functions.
x = ufl.SpatialCoordinate(domain)
target = ufl.sin(4 * ufl.pi * x[0] * x[1]) + 1.5

problem = vi4.ControlProblem(domain, target, beta=args.beta, upper=1)
y = problem.solve(SOLVERS[args.solver](), progress=True)


def norm(function):
    return np.sqrt(comm.allreduce(fem.assemble_scalar(fem.form(function**2 * ufl.dx))))


# The state and the control are ordinary Functions, which may go into further forms.
misfit, effort = norm(y - target), norm(problem.control)
owned = problem.contact_set.function_space.dofmap.index_map.size_local
touching = comm.allreduce(np.count_nonzero(problem.contact_set.x.array[:owned]))

picture, fields = args.output / "optimal_control.png", args.output / "optimal_control.bp"
vi4.plot_solution(problem, picture)
vi4.save(problem, fields)

if comm.rank == 0:
    print(problem.report)
    print(f"Nodes                  {y.function_space.dofmap.index_map.size_global:,}")
    print(f"Distance from target   {misfit:.6g}")
    print(f"Norm of the control    {effort:.6g}")
    print(f"Vertices on the bound  {touching:,}")
    print(f"Wrote {picture}, and {fields} for ParaView.")
