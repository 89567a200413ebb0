"""A concrete pavement slab at night, with a lorry's axle at its joint. All units are SI, and u points up.

The slab is 4.5 m long, 3.6 m wide and 0.25 m thick. Nothing ties it to its neighbours: it lies on the soil
under its own weight. At night its top is colder than its underside, so it curls and its corners leave the
soil. An axle near the joint then bends the raised end like a cantilever, and stretches the top of the slab.

Strong form. With D = Et³/(12(1 − ν²)), the weight and the tyres' pressure f, and the soil's modulus k,

    DΔ²u = f + k max(−u, 0),

with no moment and no force on the edges. A top that is ΔT colder gives the stress-free curvature κ = αΔT/t,
and the moments are M = −D[(1 − ν)(∇²u − κI) + ν(Δu − 2κ)I].

Weak form. u has the least energy ½∫−M:(∇²u − κI) + ½∫k max(−u, 0)² − ∫fu.

    python demos/demo_concrete_slab.py --cooling 15 --axle 115e3
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import dolfinx_vi4 as vi4

LENGTH, WIDTH, THICKNESS = 4.5, 3.6, 0.25  # m
YOUNG, POISSON, UNIT_WEIGHT, EXPANSION = 30e9, 0.15, 24e3, 1e-5  # Pa, 1, N/m³, 1/K
SOIL_MODULUS = 80e6  # Pa/m
TYRE_CENTRES, TYRE_LENGTH, TYRE_WIDTH = [(0.2, 0.4), (0.2, 2.3)], 0.24, 0.3  # m

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--cooling", type=float, default=12.0, help="how much colder the top is, in K (12)")
parser.add_argument("--axle", type=float, default=100e3, help="the axle's load in N (100e3)")
parser.add_argument("--tolerance", type=float, default=2e-3, help="the relative error to reach (2e-3)")
parser.add_argument("--output", type=Path, default="results", metavar="DIR", help="(results)")
parser.add_argument("--quick", action="store_true", help="accept an error of 10%%")
args = parser.parse_args()
comm = MPI.COMM_WORLD

footprint = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * [TYRE_LENGTH / 2, TYRE_WIDTH / 2]
tyre_pressure = args.axle / (len(TYRE_CENTRES) * TYRE_LENGTH * TYRE_WIDTH)

# The first mesh can be coarse, and need not follow the tyres: adapt refines it where the answer needs that.
slab = vi4.PlateProblem(
    mesh.create_rectangle(comm, [(0, 0), (LENGTH, WIDTH)], (10, 8)),
    load=-UNIT_WEIGHT * THICKNESS,
    loads=[vi4.PatchLoad(footprint + centre, -tyre_pressure) for centre in TYRE_CENTRES],
    supports=[],
    foundation=vi4.Winkler(SOIL_MODULUS, tensionless=True),
    stiffness=vi4.Isotropic(YOUNG, POISSON, THICKNESS),
    curvature=EXPANSION * args.cooling / THICKNESS,
).adapt(0.1 if args.quick else args.tolerance, progress=True)

# Concrete cracks in tension. Curling stretches the top, and a tyre the bottom under it: either may govern.
# The top does where the mean moment is positive.
tension = slab.principal_stress()
top_governs = slab.moments.x.array.reshape(-1, 2, 2).trace(axis1=1, axis2=2) > 0
at_top, at_bottom = (
    comm.allreduce(tension.x.array[face].max(initial=0), MPI.MAX) for face in (top_governs, ~top_governs)
)
worst = vi4.maximum(tension)

loaded_corner, far_corner, centre = vi4.evaluate(slab.u, [(0, 0), (LENGTH, WIDTH), (LENGTH / 2, WIDTH / 2)])
weight = UNIT_WEIGHT * LENGTH * WIDTH * THICKNESS + args.axle
owned = slab.foundation_force.function_space.dofmap.index_map.size_local
soil_force = comm.allreduce(slab.foundation_force.x.array[:owned].sum())

vi4.plot_solution(slab, args.output / "concrete_slab.png")
vi4.plot_solution(slab, args.output / "concrete_slab_stress.png", tension)
vi4.plot_solution(slab, args.output / "concrete_slab_soil.png", "foundation_pressure")
vi4.save(slab, args.output / "concrete_slab.bp")

if comm.rank == 0:
    print(f"Deflection at the loaded corner  {loaded_corner * 1e3:7.3f} mm")
    print(f"           at the far corner     {far_corner * 1e3:7.3f} mm")
    print(f"           at the centre         {centre * 1e3:7.3f} mm")
    print(f"Greatest tension                 {worst.value / 1e6:7.2f} MPa, at {worst.point.round(2)} m")
    print(f"  where it is worse at the top   {at_top / 1e6:7.2f} MPa")
    print(f"  and where at the bottom        {at_bottom / 1e6:7.2f} MPa")
    print(f"Force of the soil                {soil_force / 1e3:7.1f} kN")
    print(f"Weight of the slab and the axle  {weight / 1e3:7.1f} kN")
    print(f"Wrote concrete_slab.png, _stress.png, _soil.png and .bp (for ParaView) in {args.output}.")
