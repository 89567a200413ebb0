"""The process of one measurement: ``measure.py CHECKOUT MODULE FUNCTION ARGUMENTS`` prints a line of JSON."""

import json
import sys
from importlib import import_module
from pathlib import Path

from mpi4py import MPI


def main(checkout: str, module: str, function: str, arguments: str) -> None:
    # Only the package comes from the checkout that is measured. The cases and the stopwatch are this one's.
    sys.path[0] = checkout
    import_module("dolfinx_vi4")
    sys.path[0] = str(Path(__file__).resolve().parents[1])
    figures = getattr(import_module(module), function)(*json.loads(arguments))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
