"""A touch-mode capacitive pressure sensor.

A silicon diaphragm, 0.5 mm across and 2 µm thick, is clamped 4 µm above an insulated electrode. Pressure
bends it until it touches, and then spreads the contact. It has by then deflected by two thicknesses, so it
stretches, and the linear plate touches far too early. With membrane forces N, von Kármán's plate satisfies

    DΔ²u − div(N∇u) = −p + λ,   div N = 0,   u ≥ −gap,   λ ≥ 0,   λ(u + gap) = 0.

The capacitance is ∫ε₀/(gap + u + oxide/ε_r).

    python demos/demo_pressure_sensor.py --pressure 3e5
"""

import argparse
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import dolfinx_vi4 as vi4

RADIUS, GAP, OXIDE = 250e-6, 4e-6, 0.3e-6  # m
SILICON = vi4.Isotropic(young=170e9, poisson=0.28, thickness=2e-6)
VACUUM, RELATIVE_PERMITTIVITY = 8.854e-12, 3.9  # F/m, 1

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--pressure", type=float, default=1e5, help="the final pressure in Pa (1e5)")
parser.add_argument("--output", type=Path, default="results", metavar="DIR", help="(results)")
parser.add_argument("--quick", action="store_true", help="use a coarse mesh and three pressures")
args = parser.parse_args()
rings, steps = (6, 3) if args.quick else (10, 16)
comm = MPI.COMM_WORLD

domain = vi4.mesh_shape(vi4.Circle((0, 0), RADIUS), size=RADIUS / rings)
pressure = fem.Constant(domain, 0.0)
pressures = args.pressure * np.linspace(0, 1, steps) ** 2


def calibrated(large_deflection):
    """The sensor at the last pressure, and its capacitance in pF at each."""
    sensor = vi4.PlateProblem(
        domain,
        load=-pressure,
        lower=-GAP,
        stiffness=SILICON,
        element=vi4.C0IP(3),
        enforce="nodes",
        large_deflection=large_deflection,
    )
    capacitance = fem.form(VACUUM / (GAP + sensor.u + OXIDE / RELATIVE_PERMITTIVITY) * ufl.dx(degree=8))
    curve = []
    for pressure.value in pressures:
        sensor.solve()
        curve.append(1e12 * comm.allreduce(fem.assemble_scalar(capacitance)))
    return sensor, curve


with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "The plate deflects by")  # which is the point of the comparison
    _, linear = calibrated(large_deflection=False)
sensor, stretching = calibrated(large_deflection=True)
stress = sensor.von_mises()
greatest, touching = vi4.maximum(stress).value, np.sqrt(sensor.contact_area / np.pi)

vi4.plot_solution(sensor, args.output / "pressure_sensor.png")
vi4.plot_solution(sensor, args.output / "pressure_sensor_stress.png", stress)
if comm.rank == 0:
    print(f"{'Pressure (kPa)':>14}  {'Capacitance (pF)':>16}  {'of the linear plate':>19}")
    for row in zip(pressures / 1e3, stretching, linear, strict=True):
        print("{:14.2f}  {:16.3f}  {:19.3f}".format(*row))
    print(f"Greatest von Mises stress: {greatest / 1e6:.0f} MPa")
    print(f"Radius of the contact: {1e6 * touching:.0f} µm")
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    axes.plot(pressures / 1e3, stretching, ".-", label="with large deflections")
    axes.plot(pressures / 1e3, linear, ".--", label="linear plate")
    axes.set(xlabel="Pressure (kPa)", ylabel="Capacitance (pF)")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(args.output / "pressure_sensor_capacitance.png", dpi=150)
    print(f"Wrote pressure_sensor.png, _stress.png and _capacitance.png in {args.output}.")
