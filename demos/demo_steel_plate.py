"""A steel plate with holes, loaded step by step between two stops. All units are SI.

The plate is 900 × 300 × 8 mm. It is clamped at x = 0 and hinged along x = 0.6 m; its other edges, and
those of the holes, are free. A pressure p bends the span down towards a stop 1 mm below, and so lifts the
overhang towards a stop 1 mm above:

          p ↓ ↓ ↓ ↓ ↓ ↓ ↓ ↓ ↓ ↓ ↓
          ═══════════════════════════════════   upper stop
        ▐▌───────────────────────o───────────   plate
          ═══════════════════════════════════   lower stop

Strong form. With D = Et³/(12(1 − ν²)), the load f (−p on the span) and the stops' pressure λ,

    DΔ²u = f + λ,   −gap ≤ u ≤ gap,   λ ≥ 0 on the lower stop, λ ≤ 0 on the upper, λ = 0 elsewhere.

Weak form. Of all v between the stops that meet the supports, u has the least energy

    ½∫D[(1 − ν)|∇²v|² + ν(Δv)²] − ∫fv.

    python demos/demo_steel_plate.py --steps 40
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import dolfinx_vi4 as vi4

LENGTH, WIDTH, THICKNESS, SPAN, GAP = 0.9, 0.3, 8e-3, 0.6, 1e-3  # m
HOLES, RADIUS = [(0.15, 0.15), (0.45, 0.15), (0.75, 0.15)], 0.06  # m
YOUNG, POISSON = 210e9, 0.3  # Pa, 1

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--size", type=int, default=48, help="cells across the plate's width (48)")
parser.add_argument("--steps", type=int, default=20, help="load steps (20)")
parser.add_argument("--pressure", type=float, default=100e3, help="the final pressure in Pa (100e3)")
parser.add_argument("--output", type=Path, default="results", metavar="DIR", help="(results)")
parser.add_argument("--quick", action="store_true", help="use a coarse mesh and four steps")
args = parser.parse_args()
if args.size < 8 or args.steps < 1:
    parser.error("--size must be at least 8, and --steps at least 1")
size, steps = (8, 4) if args.quick else (args.size, args.steps)
comm = MPI.COMM_WORLD

outline = [(0, 0), (LENGTH, 0), (LENGTH, WIDTH), (0, WIDTH)]
wall, hinge = [(0, 0), (0, WIDTH)], [(SPAN, 0), (SPAN, WIDTH)]
holes = [vi4.Circle(centre, RADIUS) for centre in HOLES]
diagonal = np.sqrt(2) * WIDTH / size  # of a cell
domain = vi4.mesh_shape(outline, holes, lines=[hinge], size=diagonal)
pressure = fem.Constant(domain, 0.0)
problem = vi4.PlateProblem(
    domain,
    load=ufl.conditional(ufl.SpatialCoordinate(domain)[0] < SPAN, -pressure, 0),
    lower=-GAP,
    upper=GAP,
    supports=[vi4.Clamped(wall), vi4.SimplySupported(hinge)],
    stiffness=vi4.Isotropic(YOUNG, POISSON, THICKNESS),
)


def total(forces, where=True):
    """The sum of vertex forces. Each rank takes the vertices that it owns, so that none counts twice."""
    owned = forces.function_space.dofmap.index_map.size_local
    return comm.allreduce(np.where(where, forces.x.array, 0)[:owned].sum())


def say(text):
    if comm.rank == 0:
        print(text, flush=True)


# Each solve sees the Constant's new value, starts from the last answer and reuses the matrix.
say("Pressure (kPa)  Lower stop (N)  Upper stop (N)    Supports (N)  Iterations")
curve = [(0.0, 0.0, 0.0, 0.0)]
for value in np.linspace(0, args.pressure, steps + 1)[1:]:
    pressure.value = value
    problem.solve()
    lower, upper = (total(problem.contact_force, problem.contact_set.x.array == side) for side in (-1, 1))
    curve.append((value, lower, upper, total(problem.support_reactions)))
    forces = "  ".join(f"{force:14.1f}" for force in curve[-1][1:])
    say(f"{value / 1e3:14.1f}  {forces}  {problem.report.iterations:10}")

stress = vi4.maximum(problem.principal_stress()).value
say(f"Largest bending stress: {stress / 1e6:.0f} MPa")
say(f"Deepest penetration of a stop, between vertices: {problem.penetration * 1e6:.2g} µm")

vi4.plot_solution(problem, args.output / "steel_plate.png")
vi4.save(problem, args.output / "steel_plate.bp")
if comm.rank == 0:
    header = "pressure_Pa,lower_stop_N,upper_stop_N,supports_N"
    np.savetxt(args.output / "steel_plate_forces.csv", curve, "%.8g", ",", header=header, comments="")
    in_thousands = np.array(curve) / 1e3
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    axes.plot(in_thousands[:, 0], in_thousands[:, 1:], ".-", label=["lower stop", "upper stop", "supports"])
    axes.set(xlabel="Pressure (kPa)", ylabel="Upward force on the plate (kN)")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(args.output / "steel_plate_forces.png", dpi=150)
say(f"Wrote steel_plate.png, .bp (for ParaView), _forces.png and _forces.csv in {args.output}.")
