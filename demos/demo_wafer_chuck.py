"""A bowed silicon wafer, pulled on to a flat chuck. All units are SI, and u points up.

The wafer is 300 mm across and 775 µm thick. Stress in its films has bowed it into a bowl, more along x than
along y. It lies on an electrostatic chuck, which pulls with a pressure p. As p rises the flat region grows
outwards, but the rim never closes fully: the chuck cannot put a moment on a free edge. How much of the wafer
is flat, and how large is the gap at the rim?

Strong form. With D = Et³/(12(1 − ν²)), the wafer's weight w and the chuck's contact pressure λ,

    DΔ²u = −w − p + λ,   u ≥ 0,   λ ≥ 0,   λu = 0,

with no moment and no force on the rim. The moments come from ∇²u − κ, where a bow b at the radius R is the
stress-free curvature κ = 2b/R². The theory is linear, so the bow must be well below the thickness.

Weak form. Of all v ≥ 0, u has the least energy ½∫D[(1 − ν)|∇²v − κ|² + ν(Δv − tr κ)²] + ∫(w + p)v.

    python demos/demo_wafer_chuck.py --bow 250e-6 100e-6 --pressure 2000
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

import dolfinx_vi4 as vi4

RADIUS, THICKNESS = 0.15, 775e-6  # m
YOUNG, POISSON, DENSITY, GRAVITY = 130e9, 0.28, 2330.0, 9.81  # Pa, 1, kg/m³, m/s²

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument(
    "--bow", type=float, nargs=2, default=(200e-6, 80e-6), help="along x and y, in m (200e-6 80e-6)"
)
parser.add_argument("--pressure", type=float, default=400.0, help="the chuck's final pull in Pa (400)")
parser.add_argument("--rings", type=int, default=40, help="cells from the centre to the rim (40)")
parser.add_argument("--output", type=Path, default="results", metavar="DIR", help="(results)")
parser.add_argument("--quick", action="store_true", help="use a coarse mesh and two steps")
args = parser.parse_args()
if args.rings < 2 or not args.pressure > 0:
    parser.error("--rings must be at least 2, and --pressure positive")
rings, steps = (14, 2) if args.quick else (args.rings, 8)
comm = MPI.COMM_WORLD


def say(text):
    if comm.rank == 0:
        print(text, flush=True)


diagonal = np.sqrt(2) * RADIUS / rings  # of a cell
domain = vi4.mesh_shape(vi4.Circle((0, 0), RADIUS), size=diagonal)
pull = fem.Constant(domain, 0.0)
wafer = vi4.PlateProblem(
    domain,
    load=-DENSITY * GRAVITY * THICKNESS - pull,
    lower=0,
    supports=[],  # only the chuck carries it
    stiffness=vi4.Isotropic(YOUNG, POISSON, THICKNESS),
    curvature=np.diag(args.bow) * 2 / RADIUS**2,
    element=vi4.C0IP(3),
)

# Each solve sees the Constant's new value, starts from the last answer and reuses the matrix.
say(f"{'Pull (Pa)':>9}  {'Rim gap on x (µm)':>17}  {'on y (µm)':>9}  {'Area in contact':>15}")
pulls, gaps = args.pressure * np.linspace(0, 1, steps + 1) ** 2, []
for value in pulls:
    pull.value = value
    wafer.solve()
    gaps.append(1e6 * vi4.evaluate(wafer.u, [(RADIUS, 0), (0, RADIUS)]))
    flat = wafer.contact_area / (np.pi * RADIUS**2)
    say(f"{value:9.1f}  {gaps[-1][0]:17.2f}  {gaps[-1][1]:9.2f}  {flat:15.0%}")
    if value == 0:
        vi4.plot_solution(wafer, args.output / "wafer_chuck_before.png")

stress = wafer.von_mises()
say(f"Von Mises stress at the centre, from flattening: {vi4.evaluate(stress, (0, 0))[0] / 1e6:.2f} MPa")

vi4.plot_solution(wafer, args.output / "wafer_chuck.png")
vi4.plot_solution(wafer, args.output / "wafer_chuck_stress.png", stress)
vi4.save(wafer, args.output / "wafer_chuck.bp")
if comm.rank == 0:
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    axes.semilogy(pulls, np.maximum(gaps, 1e-3), ".-", label=["on the x axis", "on the y axis"])
    axes.set(xlabel="Pull of the chuck (Pa)", ylabel="Gap at the rim (µm)")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(args.output / "wafer_chuck_gap.png", dpi=150)
say(f"Wrote wafer_chuck.png, _before.png, _stress.png, _gap.png and .bp (for ParaView) in {args.output}.")
