"""An ordinary DOLFINx script for the biharmonic equation, with multigrid in place of its LU factorisation.

Strong form. Δ²u = f on the unit square, and u = Δu = 0 on its boundary. The load f = 4π⁴ sin(πx) sin(πy)
makes u = sin(πx) sin(πy).

Weak form. On continuous quadratics, with jumps [·] and averages {·} across the interior edges e,

    Σ_T ∫_T Δu Δv + Σ_e ∫_e (α/h)[∂ₙu][∂ₙv] − {Δu}[∂ₙv] − {Δv}[∂ₙu] = ∫f v.

The matrix's condition number grows like h⁻⁴, and algebraic multigrid needs hundreds of iterations. With
`Preconditioner`, conjugate gradients need fewer than ten on any mesh. Only the solver's settings change.

    python demos/demo_biharmonic_multigrid.py --size 256
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_vi4 as vi4

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--size", type=int, default=128, help="cells along each side of the square (128)")
parser.add_argument("--output", type=Path, default="results", metavar="DIR", help="(results)")
parser.add_argument("--quick", action="store_true", help="use a square of 16 by 16 cells")
args = parser.parse_args()
if args.size < 2:
    parser.error("--size must be at least 2")
comm = MPI.COMM_WORLD

size = 16 if args.quick else args.size
domain = mesh.create_unit_square(comm, size, size, ghost_mode=mesh.GhostMode.shared_facet)
space = fem.functionspace(domain, ("Lagrange", 2))
domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, boundary, space)]

u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
x, normal = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
exact = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
penalty = fem.Constant(domain, 8.0) / ufl.avg(ufl.CellDiameter(domain))
laplace_u, laplace_v = ufl.div(ufl.grad(u)), ufl.div(ufl.grad(v))
kink_u, kink_v = ufl.jump(ufl.grad(u), normal), ufl.jump(ufl.grad(v), normal)
on_edges = penalty * kink_u * kink_v - ufl.avg(laplace_u) * kink_v - ufl.avg(laplace_v) * kink_u
a = laplace_u * laplace_v * ufl.dx + on_edges * ufl.dS
L = 4 * ufl.pi**4 * exact * v * ufl.dx

# The solver as it was.
options = {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True}
direct = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="direct_", petsc_options=options)

# The solver with multigrid.
options = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "python", "ksp_error_if_not_converged": True}
iterative = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="multigrid_", petsc_options=options)
iterative.solver.pc.setPythonContext(vi4.Preconditioner(space, bcs))

lines = [f"{space.dofmap.index_map.size_global:,} unknowns. The first run's time includes compiling."]
for name, problem in ("LU", direct), ("Multigrid", iterative):
    start = time.perf_counter()
    solution = problem.solve()
    seconds = time.perf_counter() - start
    error = comm.allreduce(fem.assemble_scalar(fem.form((solution - exact) ** 2 * ufl.dx))) ** 0.5
    iterations = problem.solver.getIterationNumber()
    lines.append(f"{name:10} iterations {iterations:2}, {seconds:6.2f} s with assembly, L² error {error:.4e}")

path = args.output / "biharmonic_multigrid.bp"
with io.VTXWriter(comm, path, [iterative.u]) as file:
    file.write(0.0)

if comm.rank == 0:
    print(*lines, f"Wrote {path} for ParaView.", sep="\n")
