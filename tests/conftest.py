"""Lets one suite run serially, in several pytest-xdist workers, and under mpiexec.

MPI is imported late: Open MPI cannot start in workers that were spawned by a process that has started it.
"""

import contextlib
import gc
import os
import sys
import time

import pytest

JIT_TIMEOUT = 120


def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


def spawns_workers(config):
    return bool(config.getoption("numprocesses", None)) and not hasattr(config, "workerinput")


def forget_interrupted_compilations(cache):
    """FFCx would wait for the process that began each of these, and then fail."""
    for source in cache.glob("libffcx_*.c"):
        with contextlib.suppress(FileNotFoundError):  # another process may get there first
            is_old = time.time() - source.stat().st_mtime > JIT_TIMEOUT
            if is_old and not source.with_suffix(".c.cached").exists():
                source.unlink()


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if spawns_workers(config):
        return
    if world().rank > 0:
        nowhere = open(os.devnull, "w")  # noqa: PTH123, SIM115
        config.add_cleanup(nowhere.close)
        config.pluginmanager.unregister(name="terminalreporter")
        config.pluginmanager.register(pytest.TerminalReporter(config, nowhere), "terminalreporter")

    from dolfinx import jit

    # A worker that needs a form which another is compiling waits for it, by default for only 10 s.
    jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (JIT_TIMEOUT, "Timeout for JIT compilation")
    # The tests compile hundreds of forms and run each on a small mesh, so optimising them would not pay.
    jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "Compiler arguments")
    if world().rank == 0:
        forget_interrupted_compilations(jit.get_options()["cache_dir"])


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    begun = set()
    for item in items:
        if item.get_closest_marker("study"):
            if item.function in begun:
                item.add_marker("slow")
            begun.add(item.function)


def pytest_runtest_setup():
    """Under MPI, collect garbage only between tests, where all ranks do so together.

    DOLFINx's problems communicate when they are finalised. One that an earlier test left in a cycle would
    otherwise be found at a different moment on each rank, and they would wait for each other.
    """
    if world().size > 1:
        gc.disable()
        gc.collect(0)


def pytest_exception_interact(node, report):
    """Stop every rank at the first failure on any, or the others would wait for it for ever."""
    if spawns_workers(node.config) or world().size == 1:
        return
    node.config.pluginmanager.getplugin("capturemanager").suspend_global_capture()
    print(
        f"\n{report.longreprtext}\nFAILED on rank {world().rank}: {node.nodeid}", file=sys.stderr, flush=True
    )
    time.sleep(0.5)  # for mpiexec to pass the text on
    world().Abort(1)


@pytest.fixture
def tmp_path(tmp_path):
    """The same temporary folder on every rank."""
    return world().bcast(tmp_path)
