"""Which element? Error against unknowns and against time, on an obstacle problem with a known solution.

A plate over Ω = (−½, ½)² carries no load and lies above the obstacle ψ = 1 − r²:

    Δ²u ≥ 0,   u ≥ ψ,   (u − ψ) Δ²u = 0   in Ω,        u = g,   ∂ₙu = ∂ₙg   on ∂Ω.

In weak form, u minimises ½∫|∇²v|² over the v ≥ ψ with those boundary values. The data come from the
solution g on the clamped disc of radius 2: it is ψ for r ≤ r₀, and biharmonic outside,

    g = C₁ r² ln r + C₂ r² + C₃ ln r + C₄.

Its third derivatives jump at r₀. That is usual for obstacle problems, and limits every element's rate.
"""

import argparse
import csv
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_vi4 as vi4

R0 = 0.1813445267495
C1, C2, C3, C4 = 0.5250406303320, -0.6286090478585, 0.01726640078805, 1.046746304033

# Each element with its cells, and its unknowns to a square of the grid.
ELEMENTS = {
    "C0IP(2)": (vi4.C0IP(2), mesh.CellType.triangle, 4),
    "C0IP(3)": (vi4.C0IP(3), mesh.CellType.triangle, 9),
    "Morley": (vi4.Morley(), mesh.CellType.triangle, 4),
    "Argyris": (vi4.Argyris(), mesh.CellType.triangle, 9),
    "BognerFoxSchmit": (vi4.BognerFoxSchmit(), mesh.CellType.quadrilateral, 4),
}


def obstacle(x):
    return 1 - x[0] ** 2 - x[1] ** 2


def deflection(x):
    r = np.maximum(np.hypot(x[0], x[1]), R0)
    return np.where(r > R0, C1 * r**2 * np.log(r) + C2 * r**2 + C3 * np.log(r) + C4, obstacle(x))


def slope(x):
    """∂ₙg = g'(r) ∂ₙr, and ∂ₙr = ½/r on every side."""
    r = np.hypot(x[0], x[1])
    return (C1 * (2 * r * np.log(r) + r) + 2 * C2 * r + C3 / r) * 0.5 / r


def curvature_error(u):
    """(Σ_T ∫_T |∇²(u − g)|²)^½, the error in the curvature."""
    domain = u.function_space.mesh
    x = ufl.SpatialCoordinate(domain)
    rr, identity = ufl.dot(x, x), ufl.Identity(2)
    outside = (C1 * (ufl.ln(rr) + 1) + 2 * C2 + C3 / rr) * identity + 2 * (C1 - C3 / rr) * ufl.outer(
        x, x
    ) / rr
    error = ufl.grad(ufl.grad(u)) - ufl.conditional(rr > R0**2, outside, -2 * identity)
    square = fem.assemble_scalar(fem.form(ufl.inner(error, error) * ufl.dx(degree=10)))
    return np.sqrt(domain.comm.allreduce(square))


def measure(name, n):
    element, cell, density = ELEMENTS[name]
    domain = mesh.create_rectangle(
        MPI.COMM_WORLD, [[-0.5, -0.5], [0.5, 0.5]], [n, n], cell, ghost_mode=mesh.GhostMode.shared_facet
    )
    start = time.process_time()
    supports = [vi4.Clamped(value=deflection, slope=slope)]
    problem = vi4.PlateProblem(domain, lower=obstacle, supports=supports, element=element)
    u = problem.solve()
    seconds = time.process_time() - start
    misses = np.abs(u.x.array - deflection(u.function_space.tabulate_dof_coordinates().T))
    return {
        "element": name,
        "n": n,
        "unknowns": density * n**2,
        "iterations": problem.report.iterations,
        "seconds": domain.comm.allreduce(seconds, MPI.MAX),
        "deflection error": domain.comm.allreduce(misses.max(initial=0.0), MPI.MAX),
        "curvature error": curvature_error(u),
    }


def draw(rows, path):
    figure = Figure(figsize=(10, 8), layout="constrained")
    axes = figure.subplots(2, 2, sharex="col", sharey="row")
    for panels, error in zip(axes, ("deflection error", "curvature error"), strict=True):
        for panel, cost in zip(panels, ("unknowns", "seconds"), strict=True):
            for name, marker in zip(ELEMENTS, "os^vD", strict=True):
                points = [(row[cost], row[error]) for row in rows if row["element"] == name]
                panel.loglog(*np.transpose(points), marker=marker, label=name)
            panel.set(xlabel=cost.replace("seconds", "processor seconds"), ylabel=error)
            panel.grid(alpha=0.3)
            panel.label_outer()
    axes[0, 0].legend()
    figure.suptitle("A plate above the obstacle 1 − r²")
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the PNG and the CSV")
    parser.add_argument("--quick", action="store_true", help="only the coarsest meshes")
    options = parser.parse_args()
    sizes = (4, 8) if options.quick else (8, 16, 32, 64, 128)
    speaks = MPI.COMM_WORLD.rank == 0

    rows = []
    if speaks:
        print(
            f"{'element':16}{'n':>5}{'unknowns':>10}{'iterations':>12}{'seconds':>9}"
            f"{'deflection':>12}{'curvature':>12}"
        )
    for name in ELEMENTS:
        measure(name, sizes[1])  # compiles the forms and kernels, which should not be timed
        for n in sizes:
            rows.append(measure(name, n))
            if speaks:
                print("{:16}{:5}{:10}{:12}{:9.2f}{:12.2e}{:12.2e}".format(*rows[-1].values()), flush=True)
    if speaks:
        options.output.mkdir(parents=True, exist_ok=True)
        with (options.output / "elements.csv").open("w", newline="") as file:
            table = csv.DictWriter(file, rows[0])
            table.writeheader()
            table.writerows(rows)
        draw(rows, options.output / "elements.png")
        print(f"Wrote elements.png and elements.csv in {options.output}")


if __name__ == "__main__":
    main()
