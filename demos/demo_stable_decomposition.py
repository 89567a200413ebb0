"""Why two levels scale: the constant of the stable decomposition, measured.

A clamped plate on the unit square is pressed against the obstacle ψ = ½ − |x − (½, ½)|²:

    Δ²u ≤ 1000,   u ≤ ψ,   (u − ψ)(Δ²u − 1000) = 0,        u = ∂ₙu = 0 on the boundary.

In weak form, u minimises ½a(v, v) − (1000, v) over v ≤ ψ, with a(v, w) = ∫∇²v:∇²w. The additive Schwarz
method converges at a rate 1 − τ/(4C₀²) if every step w between feasible points v and v + w splits as

    w = Σ R_k* w_k,   each v + R_k* w_k feasible,   Σ a(R_k* w_k, R_k* w_k) ≤ ½C₀² a(w, w).

Here w is the step from v = 0 to the solution, and H/h and H/δ are fixed. Cutting a smooth function into local
pieces costs C₀² ~ 1/(Hδ³). With a coarse part J_H E_h w taken out first, C₀² stays bounded.
"""

import argparse
import csv
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure

import dolfinx_vi4 as vi4

ELEMENTS = {
    "BognerFoxSchmit": (vi4.BognerFoxSchmit(), mesh.CellType.quadrilateral),
    "C0IP": (vi4.C0IP(), mesh.CellType.triangle),
}


def obstacle(x):
    return 0.5 - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2


def constants(name, boxes):
    """C₀² with one level and with two, for boxes × boxes subdomains with H = 8h and δ = 2h."""
    element, cell = ELEMENTS[name]
    n = 8 * boxes
    domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, cell, ghost_mode=mesh.GhostMode.shared_facet)
    problem = vi4.PlateProblem(domain, load=1e3, upper=obstacle, element=element)
    u = problem.solve()
    return [
        vi4.stable_decomposition(problem, 0, u, (boxes, boxes), overlap=2, coarse=coarse).constant
        for coarse in (False, True)
    ]


def draw(rows, path):
    figure = Figure(figsize=(6.5, 5), layout="constrained")
    panel = figure.subplots()
    for name, colour in zip(ELEMENTS, ("C0", "C1"), strict=True):
        counts, one, two = np.transpose([row[1:] for row in rows if row[0] == name])
        panel.loglog(counts, one, "o--", color=colour, label=f"{name}, one level")
        panel.loglog(counts, two, "s-", color=colour, label=f"{name}, two levels")
    panel.set(xlabel="subdomains", ylabel="C₀²", title="The stable decomposition, H/h = 8, δ/h = 2")
    panel.set_xticks(counts, [f"{count:.0f}" for count in counts])
    panel.set_xticks([], minor=True)
    panel.grid(alpha=0.3)
    panel.legend()
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the PNG and the CSV")
    parser.add_argument("--quick", action="store_true", help="only the coarsest meshes")
    options = parser.parse_args()
    speaks = MPI.COMM_WORLD.rank == 0

    header, rows = ("element", "subdomains", "one level", "two levels"), []
    if speaks:
        print("{:16}{:>12}{:>12}{:>12}".format(*header))
    for name in ELEMENTS:
        for boxes in (2, 3) if options.quick else (2, 4, 8, 16, 32):
            rows.append((name, boxes**2, *constants(name, boxes)))
            if speaks:
                print("{:16}{:12}{:12.4g}{:12.4g}".format(*rows[-1]), flush=True)
    if speaks:
        options.output.mkdir(parents=True, exist_ok=True)
        with (options.output / "stable_decomposition.csv").open("w", newline="") as file:
            csv.writer(file).writerows([header, *rows])
        draw(rows, options.output / "stable_decomposition.png")
        print(f"Wrote stable_decomposition.png and stable_decomposition.csv in {options.output}")


if __name__ == "__main__":
    main()
