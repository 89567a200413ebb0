"""Importing with no DOLFINx, or an unsuitable one, says what is wrong and how to get the right one."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from petsc4py import PETSc

import dolfinx
import numba
import numpy as np
import pytest
from packaging.requirements import Requirement

from dolfinx_vi4._environment import check_environment

ROOT = Path(__file__).parents[1]
WAYS = r"(?s).*\.\[wheel\].*conda.*Docker"


@pytest.mark.parametrize("module", ["mpi4py.MPI", "dolfinx", "petsc4py.PETSc"])
def test_missing_module(module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"importing {module} failed") as raised:
        check_environment()
    raised.match(WAYS)


@pytest.mark.parametrize("version", ["0.5.2", "0.10.0.post5", "0.12.0.dev0", "0.110.0", "1.11.0"])
def test_unsupported_version(version, monkeypatch):
    monkeypatch.setattr(dolfinx, "__version__", version)
    with pytest.raises(ImportError, match=f"needs DOLFINx 0.11, and found {version}") as raised:
        check_environment()
    raised.match(WAYS)


def test_dolfinx_built_without_petsc4py(monkeypatch):
    monkeypatch.setattr(dolfinx, "has_petsc4py", False)
    with pytest.raises(ImportError, match="built with petsc4py"):
        check_environment()


@pytest.mark.parametrize(
    ("scalar", "cause"),
    [(np.complex128, "complex numbers"), (np.complex64, "complex numbers"), (np.float32, "double precision")],
)
def test_unsuitable_scalars(scalar, cause, monkeypatch):
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    with pytest.raises(ValueError, match=f"built for {scalar.__name__}, but .*{cause}"):
        check_environment()


def test_the_check_comes_before_any_other_import():
    """``-S`` leaves out site-packages and ``-E`` PYTHONPATH, so that nothing but the package is there."""
    command = [sys.executable, "-S", "-E", "-c", "import dolfinx_vi4"]
    run = subprocess.run(command, cwd=ROOT, env=os.environ, capture_output=True, text=True)
    assert "ImportError: dolfinx_vi4 needs DOLFINx" in run.stderr


def test_set_up_names_a_missing_compiler():
    environment = os.environ | {"CC": "no-such-compiler -pthread", "PYTHON": sys.executable}
    run = subprocess.run([ROOT / "scripts/setup", "plot"], env=environment, capture_output=True, text=True)
    assert (run.returncode, "C compiler no-such-compiler is missing" in run.stderr) == (1, True)


def test_set_up_names_the_ways_to_get_python(tmp_path):
    (tmp_path / "cat").symlink_to(shutil.which("cat"))
    bare = {"PATH": str(tmp_path), "HOME": str(tmp_path)}
    run = subprocess.run([ROOT / "scripts/find-python"], env=bare, capture_output=True, text=True)
    assert (run.returncode, run.stdout, "pip install uv" in run.stderr) == (1, "", True)


@pytest.mark.skipif(sys.platform != "linux", reason="runs a command of the image")
def test_the_image_warms_the_installed_package(tmp_path):
    """With a stand-in for each copy of the package, and a PYTHONPATH that ends as the base image's does."""
    for copy in ("installed", "checkout"):
        (tmp_path / copy / "docker").mkdir(parents=True)
        (tmp_path / copy / "package.py").write_text(f"print({copy!r})")
    (tmp_path / "checkout/docker/warm_caches.py").write_text(
        f"import sys; sys.path.append({str(tmp_path / 'installed')!r}); import package"
    )
    command = re.search(r"^RUN (.*?warm_caches.*?) &&", (ROOT / "docker/Dockerfile").read_text(), re.M)[1]
    bare = {"PATH": f"{Path(sys.executable).parent}:{os.defpath}", "PYTHONPATH": f"{tmp_path / 'dolfinx'}:"}
    run = subprocess.run(command, shell=True, cwd=tmp_path / "checkout", env=bare, capture_output=True)
    assert run.stdout == b"installed\n"


def test_numba_is_held_to_one_range_since_its_internals_are_used():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    (line,) = (each for each in declared if each.startswith("numba"))
    versions = Requirement(line).specifier
    assert {each.operator for each in versions} == {">=", "<"} and numba.__version__ in versions
    assert f"- {line}\n" in (ROOT / "environment.yml").read_text()
