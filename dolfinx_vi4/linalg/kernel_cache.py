"""The cache of compiled kernels on disk.

numba's own cache looks only at the file that defines a kernel, so it misses a change to what the kernel
calls. It also numbers its entries in a shared index, which two ranks can overwrite. Here each signature has
a file of its own, which is replaced atomically and records the source that it was compiled from.
"""

import contextlib
import functools
import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

_PACKAGE = Path(__file__).parents[1]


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
        return hashlib.sha256(_source_digest() + payload).hexdigest().encode()


@functools.cache
def _source_digest() -> bytes:
    """Of the whole package, since a kernel contains the code and the constants of other modules."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))).digest()
