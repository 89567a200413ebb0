"""An ordinary DOLFINx script for the biharmonic equation gains an obstacle.

Strong form. Without the obstacle, Δ²u = f on the unit square and u = Δu = 0 on its boundary. The load
f = 4π⁴ sin(πx) sin(πy) makes u = sin(πx) sin(πy). Under a ceiling ψ that exerts the pressure λ,

    Δ²u = f + λ,   u ≤ ψ,   λ ≤ 0,   λ(ψ − u) = 0.

Weak form. On continuous quadratics, with jumps [·] and averages {·} across the interior edges e,

    a(u, v) = Σ_T ∫_T Δu Δv + Σ_e ∫_e (α/h)[∂ₙu][∂ₙv] − {Δu}[∂ₙv] − {Δv}[∂ₙu],   L(v) = ∫f v.

The equation a(u, v) = L(v) becomes a(u, v − u) ≥ L(v − u), for all v with v ≤ ψ at the vertices. In the
code, `VIProblem` takes the place of `LinearProblem`, and the forms and conditions stay as they are.

    python demos/demo_biharmonic_obstacle.py --size 128
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_vi4 as vi4

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--size", type=int, default=64, help="cells along each side of the square (64)")
parser.add_argument("--output", type=Path, default="results", metavar="DIR", help="(results)")
parser.add_argument("--quick", action="store_true", help="use a square of 16 by 16 cells")
args = parser.parse_args()
if args.size < 2:
    parser.error("--size must be at least 2")
comm = MPI.COMM_WORLD

# The script as it was.
size = 16 if args.quick else args.size
domain = mesh.create_unit_square(comm, size, size, ghost_mode=mesh.GhostMode.shared_facet)
space = fem.functionspace(domain, ("Lagrange", 2))
domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, boundary, space)]

u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
x, normal = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
penalty = fem.Constant(domain, 8.0) / ufl.avg(ufl.CellDiameter(domain))
laplace_u, laplace_v = ufl.div(ufl.grad(u)), ufl.div(ufl.grad(v))
kink_u, kink_v = ufl.jump(ufl.grad(u), normal), ufl.jump(ufl.grad(v), normal)
on_edges = penalty * kink_u * kink_v - ufl.avg(laplace_u) * kink_v - ufl.avg(laplace_v) * kink_u
a = laplace_u * laplace_v * ufl.dx + on_edges * ufl.dS
L = 4 * ufl.pi**4 * ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]) * v * ufl.dx

direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
free = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="free_", petsc_options=direct).solve()

# The same with a sloping ceiling.
problem = vi4.VIProblem(a, L, bcs=bcs, upper=0.1 + 0.1 * x[0])
stopped = problem.solve(progress=True)

peaks = [comm.allreduce(w.x.array.max(initial=0), MPI.MAX) for w in (free, stopped)]
owned = problem.contact_force.function_space.dofmap.index_map.size_local
force = comm.allreduce(problem.contact_force.x.array[:owned].sum())
touching = comm.allreduce(np.count_nonzero(problem.contact_set.x.array[:owned]))
penetration = problem.penetration

picture, fields = args.output / "biharmonic_obstacle.png", args.output / "biharmonic_obstacle.bp"
vi4.plot_solution(problem, picture)
vi4.save(problem, fields)

if comm.rank == 0:
    print(problem.report)
    print(f"Largest deflection   {peaks[0]:.4f} without the ceiling, {peaks[1]:.4f} with it")
    print(f"Vertices in contact  {touching:,}")
    print(f"Contact force        {force:.6g}, against a load of {16 * np.pi**2:.6g}")
    print(f"Penetration          {penetration:.1e} between vertices")
    print(f"Wrote {picture}, and {fields} for ParaView.")
