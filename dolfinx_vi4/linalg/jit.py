"""Compilation of the package's loops by numba, and their cache on disk."""

import contextlib
import functools
import gc
import hashlib
import pickle
import re
import sys
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from mpi4py import MPI

import numba
from numba.core import caching, event, serialize

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^ *from (dolfinx_vi4[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_FAST_MATH = {"reassoc", "contract"}
# Nothing calls the loops through C pointers, and each wrapper takes time to compile.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile and cache a loop whose sums may be reordered for speed. Infinities keep their meaning."""
    return _cached(function, fastmath=_FAST_MATH)


def in_place_kernel[F: Callable[..., Any]](function: F) -> F:
    """A ``kernel`` that allocates no array. Without reference counts it compiles in about 2/3 of the time."""
    return _cached(function, fastmath=_FAST_MATH, _nrt=False)


def exact_kernel[F: Callable[..., Any]](function: F) -> F:
    """An ``in_place_kernel`` that relies on every operation being rounded as written."""
    return _cached(function, _nrt=False)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """Compile a helper into the loops that call it. Python cannot call it."""
    return cast(
        F, numba.njit(function, forceinline=True, no_cpython_wrapper=True, fastmath=_FAST_MATH, **_OPTIONS)
    )


def compilation_seconds() -> float:
    """The time that this process has spent so far on compiling the package's kernels."""
    return _CLOCK.seconds


def _cached[F: Callable[..., Any]](function: F, **options: Any) -> F:
    dispatcher = numba.njit(function, **options, **_OPTIONS)
    dispatcher._cache = _KernelCache(function)
    return cast(F, dispatcher)


class _KernelCache(caching.NullCache):
    """The cache of one kernel, in the folder that numba would use. Without such a folder it stays empty.

    numba's own cache looks only at the file that defines a kernel, so it misses a change to what the kernel
    calls. It also numbers its entries in a shared index, which two ranks can overwrite. Here each signature
    has a file of its own, which is replaced atomically and records the source that it was compiled from.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if self._storage is None:
            return None
        try:
            stamp, payload = self._path(signature, context.codegen()).read_bytes().split(b"\n", 1)
        except (OSError, ValueError):
            return None
        if stamp != self._stamp(payload):
            return None
        return self._storage.rebuild(context, pickle.loads(payload))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._storage is None or not self._storage.check_cachable(compiled):
            return
        path = self._path(signature, compiled.codegen)
        payload = serialize.dumps(self._storage.reduce(compiled))
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        # A full or read-only disk only means compiling again in the next run.
        with contextlib.suppress(OSError):
            try:
                draft.write_bytes(self._stamp(payload) + b"\n" + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    @functools.cached_property
    def _storage(self) -> Any:
        try:
            return caching.CompileResultCacheImpl(self._function)
        except RuntimeError:  # numba found no folder that it may write to
            return None

    def _path(self, signature: Any, codegen: Any) -> Path:
        target = signature, codegen.magic_tuple(), numba.__version__, sys.implementation.cache_tag
        name = f"{self._function.__module__.rpartition('.')[2]}.{self._function.__name__}"
        digest = hashlib.sha256(repr(target).encode()).hexdigest()[:16]
        return Path(self._storage.locator.get_cache_path(), f"{name}-{digest}.nbc")

    def _stamp(self, payload: bytes) -> bytes:
        """A digest of the source and of the entry itself, so that a damaged file is a miss too."""
        source = _source_digest(Path(self._function.__code__.co_filename))
        return hashlib.sha256(source + payload).hexdigest().encode()


@functools.cache
def _source_digest(path: Path) -> bytes:
    """Of a module and all that it imports from the package, whose code and constants its kernels contain."""
    reached, waiting = {path}, [path]
    while waiting:
        new = _imported_by(waiting.pop()) - reached
        reached |= new
        waiting += new
    return hashlib.sha256(b"".join(sorted(each.read_bytes() for each in reached))).digest()


@functools.cache
def _imported_by(path: Path) -> frozenset[Path]:
    candidates = []
    for module, names in _IMPORT.findall(path.read_text("utf-8")):
        folder = _ROOT.joinpath(*module.split("."))
        candidates += [folder.with_suffix(".py"), folder / "__init__.py"]
        candidates += [folder / f"{name}.py" for name in re.findall(r"\w+", names)]
    return frozenset(filter(Path.is_file, candidates))


class _CompilationClock(event.Listener):
    """Times compilation, and explains the pause once. numba raises this event only on a miss in the cache."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._outermost: Any = None
        self._started, self._was_collecting = 0.0, False

    def on_start(self, compilation: Any) -> None:
        is_ours = isinstance(getattr(compilation.data["dispatcher"], "_cache", None), _KernelCache)
        if is_ours and self._outermost is None:
            if not self.seconds and MPI.COMM_WORLD.rank == 0:
                print("dolfinx_vi4: compiling its loops, which are cached for later runs", file=sys.stderr)
            self._outermost, self._started = compilation.data, time.perf_counter()
            # The compiler makes so many objects that the garbage collector would scan the heap many times.
            self._was_collecting = gc.isenabled()
            gc.disable()

    def on_end(self, compilation: Any) -> None:
        if compilation.data is self._outermost:
            self._outermost = None
            self.seconds += time.perf_counter() - self._started
            if self._was_collecting:
                gc.enable()


_CLOCK = _CompilationClock()
event.register("numba:compile", _CLOCK)
