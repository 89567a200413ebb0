"""Meshes, problems and exact solutions that the tests and the benchmark share. They are not installed."""

from cases.meshes import COMM, disc, from_arrays, perturbed_square, square
from cases.problems import P2, dome, paper_control, paper_plate
from cases.reductions import largest, owned, total

__all__ = [
    "COMM",
    "P2",
    "disc",
    "dome",
    "from_arrays",
    "largest",
    "owned",
    "paper_control",
    "paper_plate",
    "perturbed_square",
    "square",
    "total",
]
