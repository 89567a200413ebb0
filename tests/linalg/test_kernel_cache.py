"""The cache of compiled kernels never serves stale code, and never stops a run."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import caching

import dolfinx_vi4
from dolfinx_vi4.linalg import jit

COMPILING = "compiling its loops"


def total(values):
    result = 0
    for value in values:
        result += value
    return result


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Makes the kernel as a new process would, with a cache folder of this test's own."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return lambda: jit.kernel(total)


@pytest.mark.slow
def test_a_kernel_compiles_again_after_a_change_to_any_module_that_it_may_contain(tmp_path):
    package = shutil.copytree(
        Path(dolfinx_vi4.__file__).parent,
        tmp_path / "dolfinx_vi4",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    script = "import numpy; from dolfinx_vi4.linalg import keys; keys.number(numpy.arange(3))"
    with (package / "arrays.py").open("a") as file:
        file.write("if False:\n    from dolfinx_vi4.linalg import (\n        far_away,\n    )\n")
    (package / "linalg/far_away.py").touch()

    def compiles():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-c", script]
        run = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
        )
        return COMPILING in run.stderr

    assert [compiles(), compiles()] == [True, False]
    for module, is_imported in ("io/save.py", False), ("linalg/far_away.py", True):
        with (package / module).open("a") as file:
            file.write("# an upgrade\n")
        assert compiles() == is_imported


def test_two_processes_that_compile_different_signatures_keep_both(fresh_kernel):
    integers, reals = np.arange(4), np.arange(4) / 8
    first, second = fresh_kernel(), fresh_kernel()
    assert (first(integers), second(reals)) == (6, 0.75)
    later = fresh_kernel()
    assert (later(integers), later(reals)) == (6, 0.75)
    assert sum(later.stats.cache_hits.values()) == 2


def test_a_damaged_entry_is_compiled_again(fresh_kernel, tmp_path):
    fresh_kernel()(np.arange(4))
    (entry,) = tmp_path.rglob("*.nbc")
    entry.write_bytes(entry.read_bytes()[:-100])
    later = fresh_kernel()
    assert later(np.arange(4)) == 6
    assert not later.stats.cache_hits


def test_kernels_run_without_a_folder_or_room_for_the_cache(fresh_kernel, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert fresh_kernel()(np.arange(4)) == 6
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert fresh_kernel()(np.arange(4)) == 6


def test_users_can_still_compile_functions_that_exec_made():
    names = {}
    exec("def double(x): return 2 * x", names)
    assert numba.njit(names["double"])(2) == 4
