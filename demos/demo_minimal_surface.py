"""A soap film on a wire, pushed up by a ball: your own nonlinear energy, with an obstacle.

Of all heights u that are zero on the wire and lie above the ball ψ, the film has the least energy
2γ∫√(1 + |∇u|²), for the surface tension γ of each of its faces. So

    −2γ div(∇u/√(1 + |∇u|²)) = λ,   u ≥ ψ,   λ ≥ 0,   λ(u − ψ) = 0.

Off the ball it is a catenoid, which gives the exact force on the ball.

    python demos/demo_minimal_surface.py --height 0.012
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import brentq

import dolfinx_vi4 as vi4

WIRE, BALL, SURFACE_TENSION = 0.04, 0.02, 0.025  # the two radii in m, and N/m

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument(
    "--height", type=float, default=0.015, help="of the ball's top over the wire, in m (0.015)"
)
parser.add_argument("--output", type=Path, default="results", metavar="DIR", help="(results)")
parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
args = parser.parse_args()
if not 0 < args.height <= BALL:
    parser.error(f"--height must be positive and at most {BALL}")
comm = MPI.COMM_WORLD


def ball(x):
    square = BALL**2 - x[0] ** 2 - x[1] ** 2
    return np.where(square > 0, args.height - BALL + np.sqrt(np.abs(square)), -np.inf)


domain = vi4.mesh_shape(vi4.Circle((0, 0), WIRE), size=WIRE / (8 if args.quick else 32))
space = fem.functionspace(domain, ("Lagrange", 2))
domain.topology.create_connectivity(1, 2)
on_wire = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))

u = fem.Function(space, name="u")
energy = 2 * SURFACE_TENSION * ufl.sqrt(1 + ufl.dot(ufl.grad(u), ufl.grad(u))) * ufl.dx(degree=4)
film = vi4.NonlinearVIProblem(energy, u, bcs=[fem.dirichletbc(0.0, on_wire, space)], lower=ball)
film.solve(progress=True)

owned = film.contact_force.function_space.dofmap.index_map.size_local
force = comm.allreduce(film.contact_force.x.array[:owned].sum())


def height_at_wire(radius):
    """Of the catenoid that leaves the ball smoothly at this radius. Its waist is radius²/BALL."""
    waist = radius**2 / BALL
    return float(ball([radius, 0])) - waist * (np.arccosh(WIRE / waist) - np.arccosh(radius / waist))


exact = 4 * np.pi * SURFACE_TENSION * brentq(height_at_wire, 1e-6 * BALL, 0.9 * BALL) ** 2 / BALL
vi4.plot_solution(film, args.output / "minimal_surface.png")
if comm.rank == 0:
    print(film.report)
    print(f"Force of the ball on the film: {1e3 * force:.4f} mN. The catenoid gives {1e3 * exact:.4f} mN.")
    print(f"Wrote minimal_surface.png in {args.output}.")
