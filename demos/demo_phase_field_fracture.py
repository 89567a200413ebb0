"""Fourth-order phase-field fracture of a sheet with two notches, in an ordinary DOLFINx script.

The displacement u and the damage d minimise, by turns, the energy

    ∫ (1 − d)² ψ(u) + Gc ∫ d²/(4ℓ) + ℓ|∇d|²/2 + ℓ³|∇²d|²/4,

where ψ is the elastic energy density. The second integral is the length of the cracks. Damage cannot heal, so
its step is a variational inequality: find d between the last load step's damage and 1, with

    ∫ (2ψ + Gc/(2ℓ)) d v + Gc ℓ ∇d·∇v + Gc ℓ³/2 ∇²d:∇²v ≥ ∫ 2ψ v

for every change v that keeps it there. Only that step uses the package.

    python demos/demo_phase_field_fracture.py --cells 64
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_vi4 as vi4

YOUNG, POISSON, TOUGHNESS = 210e3, 0.3, 2.7  # in MPa and N/mm, for a sheet of 1 mm by 1 mm
STRETCH = 7e-3  # at the end, in mm

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--cells", type=int, default=40, help="along a side; a multiple of 8 (40)")
parser.add_argument("--output", type=Path, default="results", metavar="DIR", help="(results)")
parser.add_argument("--quick", action="store_true", help="use a coarse mesh and few steps")
args = parser.parse_args()
if args.cells < 16 or args.cells % 8:
    parser.error("--cells must be a multiple of 8, and at least 16")
cells, steps = (16, 3) if args.quick else (args.cells, 14)
comm = MPI.COMM_WORLD

domain = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)
length = fem.Constant(domain, 1 / cells)
displacements = fem.functionspace(domain, ("Lagrange", 1, (2,)))
damages = fem.functionspace(domain, ("Lagrange", 2))
u, damage, previous = fem.Function(displacements), fem.Function(damages, name="damage"), fem.Function(damages)


def stress(w):
    strain = ufl.sym(ufl.grad(w))
    return YOUNG / (1 - POISSON**2) * ((1 - POISSON) * strain + POISSON * ufl.tr(strain) * ufl.Identity(2))


def on_notches(x):
    return (np.isclose(x[1], 0.375) & (x[0] < 0.26)) | (np.isclose(x[1], 0.625) & (x[0] > 0.74))


# The elastic step: the bottom edge is held, and the top is pulled up.
pull = fem.Constant(domain, (0.0, 0.0))
bottom, top = (fem.locate_dofs_geometrical(displacements, lambda x, y=y: np.isclose(x[1], y)) for y in (0, 1))
w, z = ufl.TrialFunction(displacements), ufl.TestFunction(displacements)
degradation = (1 - damage) ** 2 + 1e-6
elasticity = LinearProblem(
    degradation * ufl.inner(stress(w), ufl.grad(z)) * ufl.dx(degree=4),
    ufl.dot(fem.Constant(domain, (0.0, 0.0)), z) * ufl.dx,
    bcs=[fem.dirichletbc(np.zeros(2), bottom, displacements), fem.dirichletbc(pull, top, displacements)],
    u=u,
    petsc_options_prefix="elasticity_",
    petsc_options={"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
)

# The damage step.
d, v = ufl.TrialFunction(damages), ufl.TestFunction(damages)
psi = ufl.inner(stress(u), ufl.grad(u)) / 2


def crack_form(d, v):
    """Twice the length of the cracks, if v is d."""
    lower_orders = (d * v / (2 * length) + length * ufl.dot(ufl.grad(d), ufl.grad(v))) * ufl.dx(degree=4)
    return lower_orders + vi4.c0ip_form(d, v, stiffness=length**3 / 2)


fracture = vi4.VIProblem(
    2 * psi * d * v * ufl.dx(degree=4) + TOUGHNESS * crack_form(d, v),
    2 * psi * v * ufl.dx(degree=4),
    bcs=[fem.dirichletbc(1.0, fem.locate_dofs_geometrical(damages, on_notches), damages)],
    u=damage,
    lower=previous,
    upper=1,
)

totals = fem.form([degradation * psi * ufl.dx(degree=4), 0.5 * crack_form(damage, damage)])
fracture.solve()
for stretch in np.linspace(STRETCH / 2, STRETCH, steps):
    previous.x.array[:], pull.value[1] = damage.x.array, stretch
    turns, change = 0, 1.0
    while change > 1e-2:
        before = damage.x.array.copy()
        elasticity.solve()
        fracture.solve()
        turns, change = turns + 1, comm.allreduce(np.abs(damage.x.array - before).max(initial=0), MPI.MAX)
    stored, cracks = (comm.allreduce(fem.assemble_scalar(each)) for each in totals)
    if comm.rank == 0:
        force = 2 * stored / stretch
        print(
            f"stretch {stretch:.5f} mm   force {force:6.1f} N/mm   cracks {cracks:.3f} mm   turns {turns:3d}"
        )

vi4.plot_solution(fracture, args.output / "phase_field_fracture.png")
if comm.rank == 0:
    print(f"Wrote phase_field_fracture.png in {args.output}.")
