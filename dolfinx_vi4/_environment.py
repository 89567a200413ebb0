"""The check, made on import, that a suitable DOLFINx is installed. pip cannot require one.

Run as a script, it exits with the reason if there is none; the Makefile chooses its Python by that.
"""

import importlib
from types import ModuleType

_SUPPORTED = "0.11"
_WAYS_TO_GET_IT = f"""Ways to get DOLFINx {_SUPPORTED} with petsc4py, for real numbers in double precision:
  pip     pip install ".[wheel]" in a clone of dolfinx_vi4, with Python 3.12 or later
  conda   conda install -c conda-forge fenics-dolfinx={_SUPPORTED} petsc4py "petsc=*=*real*"
  Docker  docker run -it dolfinx/dolfinx:v{_SUPPORTED}.0"""


def check_environment() -> None:
    """Raise ``ImportError`` if DOLFINx is missing or unsupported, and ``ValueError`` if its scalars are."""
    _require("mpi4py.MPI", "DOLFINx and mpi4py")  # first: some builds find libmpi only through it
    if int((found := _require("mpi4py", "mpi4py").__version__).split(".")[0]) < 4:
        raise ImportError(f"dolfinx_vi4 needs mpi4py 4 or later, and found {found}.\n{_WAYS_TO_GET_IT}")
    dolfinx = _require("dolfinx", "DOLFINx")
    version = getattr(dolfinx, "__version__", "of unknown version")
    if version.split(".")[:2] != _SUPPORTED.split("."):
        raise ImportError(f"dolfinx_vi4 needs DOLFINx {_SUPPORTED}, and found {version}.\n{_WAYS_TO_GET_IT}")
    scalar = _require("petsc4py.PETSc", "petsc4py").ScalarType.__name__
    if not dolfinx.has_petsc4py:
        raise ImportError(f"dolfinx_vi4 needs a DOLFINx that was built with petsc4py.\n{_WAYS_TO_GET_IT}")
    if scalar != "float64":
        reason = (
            "complex numbers cannot be compared with a bound"
            if scalar.startswith("complex")
            else "fourth-order problems need double precision"
        )
        raise ValueError(
            f"PETSc and DOLFINx were built for {scalar}, but {reason}. In the official Docker images, run "
            f"`source dolfinx-real-mode`.\n{_WAYS_TO_GET_IT}"
        )


def _require(module: str, name: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:  # mpi4py raises the latter if it finds no MPI library
        raise ImportError(
            f"dolfinx_vi4 needs {name}, and importing {module} failed: {error}\n{_WAYS_TO_GET_IT}"
        ) from error


if __name__ == "__main__":
    try:
        check_environment()
    except (ImportError, ValueError) as error:
        raise SystemExit(str(error)) from None
