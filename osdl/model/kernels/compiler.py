"""Compiling the kernels, once for each install.

Numba's own cache sits beside each source file, and misses changes to the files that it calls into. This one
is keyed on all the kernels' source, so the copy of osdl inside a logged model shares it too.
"""

import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core import caching

from osdl.core.files import cache_folder


def _array(dtype: Any, *, readonly: bool = True, ndim: int = 1) -> Any:
    return types.Array(dtype, ndim, "C", readonly=readonly)


# Inputs are declared read-only, so arrays from Ray's object store need no second compilation.
FLOATS, MATRIX = _array(types.float32), _array(types.float32, ndim=2)
INDICES, OFFSETS = _array(types.int32), _array(types.int64)
FLOATS_OUT, MATRIX_OUT = _array(types.float32, readonly=False), _array(types.float32, readonly=False, ndim=2)
DOUBLES_OUT, OFFSETS_OUT = _array(types.float64, readonly=False), _array(types.int64, readonly=False)
INDICES_OUT = _array(types.int32, readonly=False)
ROWS = types.Tuple((OFFSETS, INDICES, FLOATS))
INT, REAL, FLOAT = types.int64, types.float64, types.float32

# Without Numba's runtime nothing is allocated or reference-counted: callers bring the scratch space.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "fastmath": {"contract", "reassoc"}}


@cache
def _source_digest() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(sources + numba.__version__.encode()).hexdigest()[:16]


@cache
def kernel_folder() -> Path | None:
    """The first place that can hold compiled kernels, or None if nowhere is writable."""
    places = [Path(numba.config.CACHE_DIR)] if numba.config.CACHE_DIR else []
    if sys.prefix != sys.base_prefix:
        places.append(Path(sys.prefix, "var", "cache", "osdl"))
    places.append(cache_folder())
    with suppress(OSError):
        private = Path(tempfile.gettempdir(), f"osdl-{os.getuid()}")
        private.mkdir(mode=0o700, exist_ok=True)
        if private.lstat().st_uid == os.getuid():  # cached code is run, so it must be our own
            places.append(private)
    for place in places:
        folder = place / f"kernels-{_source_digest()}"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


class _Locator(caching.InTreeCacheLocator):
    def get_cache_path(self) -> str:
        return str(kernel_folder())


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _Cache(caching.FunctionCache):
    _impl_class = _CacheImpl

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # a full disk costs only the next start's time
            super().save_overload(signature, compiled)


def inner(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


class Kernel:
    """A function with one signature, loaded or compiled at its first call."""

    def __init__(self, function: Callable[..., Any], signature: tuple[Any, ...]) -> None:
        self._function, self._signature = function, signature
        self._compiled: Any = None
        self._lock = threading.Lock()

    def load(self) -> Any:
        with self._lock:
            if self._compiled is None:
                compiled = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(self._function)
                if kernel_folder():
                    compiled._cache = _Cache(self._function)
                compiled.compile(self._signature)
                compiled.disable_compile()
                self._compiled = compiled
        return self._compiled

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled or self.load())(*arguments)


KERNELS: list[Kernel] = []


def kernel(*signature: Any) -> Callable[[Callable[..., Any]], Kernel]:
    def declare(function: Callable[..., Any]) -> Kernel:
        KERNELS.append(Kernel(function, signature))
        return KERNELS[-1]

    return declare
