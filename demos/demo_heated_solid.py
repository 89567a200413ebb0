"""A block of resin is heated from within, to cure it, under a temperature limit. Units are SI.

The block is 120 × 80 × 60 mm, with a slot across its top. Microwaves put up to 350 kW/m³ into it, and its
faces lose heat to air at 20 °C. It would cure best at 125 °C, but no point may pass 120 °C.

Strong form. With the temperature y and the power per volume q,

    minimise ½∫(y − 125)² + ½β∫q²,   where   −kΔy = q,   y ≤ 120,   q ≤ 350 000,

and k∂ₙy + h(y − 20) = 0 on all faces.

Weak form. For every v, ∫k∇y·∇v + ∮h y v = ∫q v + ∮20h v. ``LumpedP1`` eliminates q from it, and leaves a
fourth-order inequality for y, which multigrid solves.

    python demos/demo_heated_solid.py --size 36
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4

SIDES, SLOT_WIDTH, SLOT_DEPTH = np.array([0.12, 0.08, 0.06]), 0.02, 0.02  # m
CONDUCTIVITY, TRANSFER, MOST_POWER = 0.5, 15.0, 350e3  # W/(m K), W/(m² K), W/m³
AMBIENT, TARGET, LIMIT = 20.0, 125.0, 120.0  # °C

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--size", type=int, default=18, help="cells up the block, a multiple of 6 (18)")
parser.add_argument("--beta", type=float, default=2e-9, help="the cost β of the power, in K² m⁶/W² (2e-9)")
parser.add_argument("--output", type=Path, default="results", metavar="DIR", help="(results)")
parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
args = parser.parse_args()
if args.size < 6 or args.size % 6 or not args.beta > 0:
    parser.error(
        "--size must be a positive multiple of 6, so that cells follow the slot, and --beta positive"
    )
comm = MPI.COMM_WORLD

cells = np.rint((6 if args.quick else args.size) * SIDES / SIDES[2]).astype(int)
box = mesh.create_box(comm, [np.zeros(3), SIDES], cells, ghost_mode=mesh.GhostMode.shared_facet)
every_cell = mesh.locate_entities(box, 3, lambda x: np.full(x.shape[1], True))
x, _, z = mesh.compute_midpoints(box, 3, every_cell).T
in_slot = (np.abs(x - SIDES[0] / 2) < SLOT_WIDTH / 2) & (z > SIDES[2] - SLOT_DEPTH)
domain = mesh.create_submesh(box, 3, every_cell[~in_slot])[0]

problem = vi4.ControlProblem(
    domain,
    TARGET,
    beta=args.beta,
    upper=LIMIT,
    control_upper=MOST_POWER,
    conductivity=CONDUCTIVITY,
    neumann=lambda x: np.full(x.shape[1], True),
    robin=TRANSFER,
    flux=TRANSFER * AMBIENT,
)
temperature = problem.solve(progress=True)


def integral(form):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


power = integral(problem.control * ufl.dx)
loss = integral(TRANSFER * (temperature - AMBIENT) * ufl.ds)
misfit = integral((temperature - TARGET) ** 2 * ufl.dx)
volume = SIDES.prod() - SLOT_WIDTH * SIDES[1] * SLOT_DEPTH
coldest, hottest = vi4.minimum(temperature), vi4.maximum(temperature)

picture, fields = args.output / "heated_solid.png", args.output / "heated_solid.bp"
vi4.plot_solution(problem, picture)
vi4.save(problem, fields)

if comm.rank == 0:
    print(problem.report)
    print(f"Power put in               {power:.2f} W")
    print(f"Heat lost to the air       {loss:.2f} W")
    print(f"RMS distance from target   {np.sqrt(misfit / volume):.2f} K")
    print(f"Hottest point              {hottest.value:.2f} °C")
    print(f"Coldest point              {coldest.value:.2f} °C, at {np.round(1e3 * coldest.point)} mm")
    print(f"Wrote {picture}, and {fields} for ParaView.")
