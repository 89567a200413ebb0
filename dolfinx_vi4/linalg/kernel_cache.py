"""The cache of compiled kernels on disk.

numba's own cache looks only at the file that defines a kernel, so it misses a change to what the kernel
calls. It also numbers its entries in a shared index, which two ranks can overwrite. Here each signature has
a file of its own, which is replaced atomically and records the source that it was compiled from.
"""

import contextlib
import functools
import hashlib
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^ *from (dolfinx_vi4[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class KernelCache(caching.NullCache):
    """The cache of one kernel, in the folder that numba would use. Without such a folder it stays empty."""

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
        path, payload = (
            self._path(signature, compiled.codegen),
            serialize.dumps(self._storage.reduce(compiled)),
        )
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
