"""A plate with holes is heated towards a target temperature, by a heater that cannot cool. Units are SI.

The plate is 300 × 200 × 2 mm of steel. Water at 20 °C runs through its three holes. Its outer edges are
insulated, and its faces lose heat to air at 20 °C. It should be at 80 °C, but a sensitive part glued to it
must stay at or below 60 °C, and no point may pass 82 °C. The heater gives up to 30 kW/m².

Strong form. With the temperature y and the heater's power per area q,

    minimise ½∫(y − 80)² + ½β∫q²,   where   −kΔy + c(y − 20) = q,   y ≤ limit,   0 ≤ q ≤ 30 000,

y = 20 on the holes and ∂ₙy = 0 on the outer edges. k is the conductivity times the thickness.

Weak form. For every v that is zero on the holes, ∫k∇y·∇v + c y v = ∫(q + 20c)v. ``LumpedP1``, which is the
default element here, eliminates q from it and leaves a fourth-order inequality for y.

    python demos/demo_heated_plate.py --size 160 --beta 1e-7
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_vi4 as vi4

LENGTH, WIDTH = 0.3, 0.2  # m
HOLES, RADIUS = [(0.07, 0.06), (0.15, 0.14), (0.24, 0.07)], 0.018  # m
PART, PART_RADIUS = (0.06, 0.155), 0.02  # m
CONDUCTANCE, LOSS, MOST_POWER = 50 * 2e-3, 25.0, 30e3  # W/K, W/(m² K), W/m²
AMBIENT, TARGET, LIMIT, PART_LIMIT = 20.0, 80.0, 82.0, 60.0  # °C

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--size", type=int, default=80, help="cells across the plate's width (80)")
parser.add_argument("--beta", type=float, default=2e-7, help="the cost β of the power, in K² m⁴/W² (2e-7)")
parser.add_argument("--output", type=Path, default="results", metavar="DIR", help="(results)")
parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
args = parser.parse_args()
if args.size < 16 or not args.beta > 0:
    parser.error("--size must be at least 16, and --beta positive")
comm = MPI.COMM_WORLD


def limit(x):
    """It rises steadily away from the part."""
    beyond = np.hypot(x[0] - PART[0], x[1] - PART[1]) - PART_RADIUS
    return np.clip(PART_LIMIT + 1e3 * beyond, PART_LIMIT, LIMIT)


outline = [(0, 0), (LENGTH, 0), (LENGTH, WIDTH), (0, WIDTH)]
diagonal = np.sqrt(2) * WIDTH / (16 if args.quick else args.size)  # of a cell
domain = vi4.mesh_shape(outline, [vi4.Circle(centre, RADIUS) for centre in HOLES], size=diagonal)
problem = vi4.ControlProblem(
    domain,
    TARGET,
    beta=args.beta,
    upper=limit,
    control_lower=0,
    control_upper=MOST_POWER,
    conductivity=CONDUCTANCE,
    reaction=LOSS,
    source=LOSS * AMBIENT,
    boundary_value=AMBIENT,
    neumann=outline,
)
temperature = problem.solve(progress=True)


def integral(integrand):
    return comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx)))


power, misfit = integral(problem.control), integral((temperature - TARGET) ** 2)
area = LENGTH * WIDTH - len(HOLES) * np.pi * RADIUS**2
hottest = vi4.maximum(temperature).value
at_part = vi4.evaluate(temperature, [PART]).item()
estimate = problem.estimate_error()

picture, fields = args.output / "heated_plate.png", args.output / "heated_plate.bp"
vi4.plot_solution(problem, picture)
vi4.save(problem, fields)

if comm.rank == 0:
    print(problem.report)
    print(f"Cost                       {problem.cost:.6g}")
    print(f"Heater's power             {power:.1f} W")
    print(f"RMS distance from target   {np.sqrt(misfit / area):.2f} K")
    print(f"Hottest point              {hottest:.2f} °C")
    print(f"Centre of the part         {at_part:.2f} °C")
    print(f"Error of the control       about {estimate.relative:.1%}, due to the mesh")
    print(f"Wrote {picture}, and {fields} for ParaView.")
