"""Ask for an accuracy: an L-shaped plate with three holes sags on to a floor.

The outer edge is clamped and the holes are free. The moments are infinite at the re-entrant corner, and
the shear force jumps where contact ends, so a uniform mesh would need millions of unknowns for 1%.

Strong form. With M = (1 − ν)∇²u + νΔu I, the deflection u and the floor's pressure λ satisfy

    div div M = f + λ,   u ≥ ψ,   λ ≥ 0,   λ(u − ψ) = 0   in Ω,

with u = ∂u/∂n = 0 on the outer edge, and no moment or effective shear force on the holes.

Weak form. Of all v in H²(Ω) that are clamped and have v ≥ ψ, u has the least energy ½∫M(v):∇²v − ∫fv.

``adapt`` starts from a coarse mesh of curved cells. It solves, estimates the error and refines, until the
estimate is within the tolerance.

    python demos/demo_adaptive_plate.py --tolerance 3e-3
    mpiexec -n 2 python demos/demo_adaptive_plate.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx_vi4 as vi4

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--tolerance", type=float, default=1e-2, help="relative, in the energy norm (1e-2)")
parser.add_argument("--output", type=Path, default="results", metavar="DIR", help="(results)")
parser.add_argument("--quick", action="store_true", help="use a tolerance of 0.2")
args = parser.parse_args()
comm = MPI.COMM_WORLD

outline = [(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)]
holes = [vi4.Circle(centre, 0.1) for centre in [(-0.5, -0.5), (-0.5, 0.5), (0.5, 0.5)]]
domain = vi4.mesh_shape(outline, holes)
plate = vi4.PlateProblem(domain, load=-1, lower=-6e-4, poisson=0.3, supports=[vi4.Clamped(outline)])
try:
    fine = plate.adapt(0.2 if args.quick else args.tolerance, progress=True)
except (ValueError, vi4.NotConvergedError) as error:  # these are raised on every rank
    parser.exit(1, f"{error}\n" if comm.rank == 0 else None)

files = [args.output / f"adaptive_plate{ending}" for ending in (".png", "_error.png", ".bp")]
vi4.plot_solution(fine, files[0])
vi4.plot_convergence(fine.history, files[1])
vi4.save(fine, files[2])
estimate, moments = fine.estimate_error(), vi4.evaluate(fine.moments, [(-0.5, 1.0)]).reshape(2, 2)

(reaction,) = fine.reactions

if comm.rank == 0:
    print(estimate)
    print(f"Force on the outer edge   {reaction:.5g}")
    print(f"Edge moment at (-0.5, 1)  {moments[1, 1]:.5g}")
    print(f"Wrote {files[0]}, {files[1]}, and {files[2]} for ParaView.")
