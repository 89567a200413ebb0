"""A clamped plate pressed against an obstacle.

This is the first example of Jongho Park's "Additive Schwarz methods for fourth-order variational
inequalities": on the unit square, the load is f = 1000 and the obstacle is ψ = ½ − |x − (½, ½)|².

Strong form. The deflection u and the obstacle's pressure λ satisfy

    Δ²u = f + λ,   u ≤ ψ,   λ ≤ 0,   λ(ψ − u) = 0   in Ω,        u = ∂u/∂n = 0   on ∂Ω.

Weak form. Of all v in H²₀(Ω) with v ≤ ψ, u has the least energy ½∫|∇²v|² − ∫fv. Equivalently,

    ∫∇²u:∇²(v − u) ≥ ∫f(v − u)   for every such v.

The default element is continuous and quadratic, with a penalty on jumps of the slope, and the bound is
imposed at the vertices.

    python demos/demo_plate_obstacle.py --size 256
    mpiexec -n 2 python demos/demo_plate_obstacle.py --mesh plate.msh --load 1 --obstacle 2e-5
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import dolfinx_vi4 as vi4

SOLVERS = {"multilevel": vi4.MultilevelSchwarz, "additive": vi4.AdditiveSchwarz, "active-set": vi4.ActiveSet}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--size", type=int, default=128, help="cells along each side of the square (128)")
parser.add_argument("--mesh", type=Path, metavar="FILE", help="a mesh file in place of the square")
parser.add_argument("--load", type=float, default=1000.0, help="the uniform load f (1000)")
parser.add_argument("--obstacle", type=float, metavar="HEIGHT", help="a flat obstacle in place of the dome")
parser.add_argument("--solver", choices=SOLVERS, default="multilevel", help="(multilevel)")
parser.add_argument("--output", type=Path, default="results", metavar="DIR", help="(results)")
parser.add_argument("--quick", action="store_true", help="use a square of 16 by 16 cells")
args = parser.parse_args()
if args.size < 1:
    parser.error("--size must be positive")
comm = MPI.COMM_WORLD


def dome(x):
    return 0.5 - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2


try:
    size = 16 if args.quick else args.size
    domain = vi4.read_mesh(args.mesh).mesh if args.mesh else mesh.create_unit_square(comm, size, size)

    # The plate is clamped on its whole boundary unless `supports` says otherwise.
    problem = vi4.PlateProblem(domain, load=args.load, upper=dome if args.obstacle is None else args.obstacle)
    u = problem.solve(SOLVERS[args.solver](), progress=True)
except (FileNotFoundError, ValueError) as error:  # these are raised on every rank
    parser.exit(1, f"{error}\nSee --help for --mesh, --load and --obstacle.\n" if comm.rank == 0 else None)

# Each rank sums over the vertices that it owns, so that none is counted twice.
owned = problem.contact_force.function_space.dofmap.index_map.size_local
force = comm.allreduce(problem.contact_force.x.array[:owned].sum())
area = problem.contact_area
largest = comm.allreduce(np.abs(u.x.array).max(initial=0), MPI.MAX)

picture, fields = args.output / "plate_obstacle.png", args.output / "plate_obstacle.bp"
vi4.plot_solution(problem, picture)
vi4.save(problem, fields)

if comm.rank == 0:
    print(problem.report)
    print(f"Degrees of freedom   {u.function_space.dofmap.index_map.size_global:,}")
    print(f"Largest deflection   {largest:.6g}")
    print(f"Area in contact      {area:.4g}")
    print(f"Contact force        {force:.6g}")
    print(f"Wrote {picture}, and {fields} for ParaView.")
