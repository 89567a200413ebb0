"""Solves a few small problems, so that the image holds the loops and forms that they compile."""

import tempfile
import warnings
from pathlib import Path

from mpi4py import MPI

from dolfinx import mesh

import dolfinx_vi4 as vi4


def dome(x):
    return 0.5 - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2


# These meshes are too coarse for their obstacles.
warnings.simplefilter("ignore", UserWarning)
square = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
plate = vi4.PlateProblem(square, 1e3, upper=dome)
plate.solve()
with tempfile.TemporaryDirectory() as folder:
    vi4.plot_solution(plate, Path(folder, "plate.png"))
    vi4.save(plate, Path(folder, "plate.bp"))
vi4.PlateProblem(mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), 1e3, upper=dome).adapt(1e-3)
vi4.ControlProblem(square, 2, beta=1e-4, upper=1).solve()
