"""The two figures of Park's "Additive Schwarz methods for fourth-order variational inequalities".

Both problems live on the unit square and have an upper obstacle ψ:

    plate:     Δ²u ≤ 1000,        u ≤ ½ − |x − (½, ½)|²,   u = ∂ₙu = 0 on the boundary;
    control:   βΔ²u + u ≤ f,      u ≤ 1,                   u = Δu = 0 on the boundary,

with equality in the first column wherever u < ψ, β = 1e-4 and f = sin(4πxy) + 1.5. In weak form, u minimises
F(v) = ½a(v, v) − (f, v) over v ≤ ψ, where a(v, w) is ∫∇²v:∇²w for the plate and ∫β∇²v:∇²w + vw for control.

They are discretised by Bogner–Fox–Schmit elements of size h, and split into square subdomains of size H = 8h
that overlap by δ. With one level the iteration stalls as h falls. With two, the final rate has a bound that
depends only on H/h and H/δ; the finer the mesh, the more steps pass before its curve settles to that rate.
"""

import argparse
import contextlib
import csv
from itertools import product
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure

import dolfinx_vi4 as vi4

LEVELS = (1, 2)
OVERLAPS = (1, 2, 4)


def plate(domain):
    def obstacle(x):
        return 0.5 - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2

    return vi4.PlateProblem(domain, load=1e3, upper=obstacle, element=vi4.BognerFoxSchmit())


def control(domain):
    def target(x):
        return np.sin(4 * np.pi * x[0] * x[1]) + 1.5

    return vi4.ControlProblem(domain, target, beta=1e-4, upper=1, element=vi4.BognerFoxSchmit())


PROBLEMS = {"plate": plate, "control": control}


def curves(sizes, steps):
    """For each setting, the relative energy errors (F(uⁿ) − F(u))/|F(u)| from u⁰ = 0."""
    for name, n in product(PROBLEMS, sizes):
        domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
        problem = PROBLEMS[name](domain)
        problem.solve()
        least = problem.report.energy
        for levels, overlap in product(LEVELS, OVERLAPS):
            solver = vi4.AdditiveSchwarz(
                subdomains=(n // 8, n // 8),
                overlap=overlap,
                coarse=levels == 2,
                step=1 / 5,
                local_solver="active-set",
                rtol=0,  # Take all the steps, and so end without converging.
                max_it=steps,
            )
            with contextlib.suppress(vi4.NotConvergedError):
                problem.solve(solver, initial=0)
            yield (name, levels, overlap, n), (np.array(problem.report.energies) - least) / abs(least)


def draw(errors, name, sizes, path):
    figure = Figure(figsize=(11, 7), layout="constrained")
    axes = figure.subplots(len(LEVELS), len(OVERLAPS), sharex=True, sharey=True)
    for panel, (levels, overlap) in zip(axes.flat, product(LEVELS, OVERLAPS), strict=True):
        for n, style in zip(sizes, ("-", "--", "-.", ":"), strict=False):
            panel.semilogy(errors[name, levels, overlap, n], style, label=f"h = 1/{n}")
        panel.set(title=f"{('One level', 'Two levels')[levels - 1]}, δ/h = {overlap}")
        panel.set(xlabel="step", ylabel="relative energy error", ylim=(1e-8, 2))
        panel.grid(alpha=0.3)
        panel.label_outer()
    axes[0, 0].legend(loc="lower left")
    figure.suptitle(f"Additive Schwarz on the {name} problem, H/h = 8")
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--output", type=Path, default=Path("results"), help="folder for the PNGs and the CSV"
    )
    parser.add_argument("--quick", action="store_true", help="a few steps on the coarsest mesh")
    parser.add_argument("--steps", type=int, default=100, help="steps along each curve")
    options = parser.parse_args()
    sizes, steps = ((16,), 10) if options.quick else ((16, 32, 64, 128), options.steps)
    speaks = MPI.COMM_WORLD.rank == 0

    errors = {}
    work = len(PROBLEMS) * len(LEVELS) * len(OVERLAPS) * sum(n**2 for n in sizes)
    for setting, curve in curves(sizes, steps):
        errors[setting] = curve
        done = sum(n**2 for *_, n in errors) / work
        if speaks:
            print(f"\r[{'#' * round(40 * done):40}] {done:4.0%}", end="", flush=True)
    if speaks:
        options.output.mkdir(parents=True, exist_ok=True)
        with (options.output / "schwarz_scalability.csv").open("w", newline="") as file:
            table = csv.writer(file)
            table.writerow(["problem", "levels", "overlap", "1/h", "step", "relative energy error"])
            table.writerows([*setting, *entry] for setting in errors for entry in enumerate(errors[setting]))
        for name in PROBLEMS:
            draw(errors, name, sizes, options.output / f"schwarz_{name}.png")
        print(
            f"\nWrote schwarz_plate.png, schwarz_control.png and schwarz_scalability.csv in {options.output}"
        )


if __name__ == "__main__":
    main()
