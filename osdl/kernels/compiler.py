"""The `@kernel` and `@inner` decorators, and the argument types. A kernel is a hot loop that Numba compiles."""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba import types

from osdl.kernels.cache import load_or_compile, source_digest


def _array(dtype: Any, *, readonly: bool = True, ndim: int = 1) -> Any:
    return types.Array(dtype, ndim, "C", readonly=readonly)


# Inputs are declared read-only, so arrays from Ray's object store need no second compilation.
FLOATS, MATRIX = _array(types.float32), _array(types.float32, ndim=2)
INDICES, OFFSETS = _array(types.int32), _array(types.int64)
FLOATS_OUT, MATRIX_OUT = _array(types.float32, readonly=False), _array(types.float32, readonly=False, ndim=2)
DOUBLES_OUT, OFFSETS_OUT = _array(types.float64, readonly=False), _array(types.int64, readonly=False)
INDICES_OUT = _array(types.int32, readonly=False)
ROWS = types.Tuple((OFFSETS, INDICES, FLOATS))  # a CSR matrix: indptr, indices and data
INT, REAL, FLOAT = types.int64, types.float64, types.float32

# Without Numba's runtime nothing is allocated or reference-counted: callers bring the scratch space.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "fastmath": {"contract", "reassoc"}}


def inner(function: Callable[..., Any]) -> Any:
    """Declare a helper that only kernels can call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


class Kernel:
    """A function with one signature, loaded or compiled at its first call."""

    def __init__(self, function: Callable[..., Any], signature: tuple[Any, ...]) -> None:
        self._function, self._signature = function, signature
        self.__module__ = function.__module__
        self._compiled: Any = None
        self._lock = threading.Lock()
        # Read the source now: by the first call, an upgrade may have replaced it.
        source_digest(Path(function.__code__.co_filename))

    def load(self, say: Callable[[str], None] | None = None) -> Any:
        """The compiled function. The notice of compiling goes to `say`, or else to standard error."""
        with self._lock:
            if self._compiled is None:
                compiled = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(self._function)
                load_or_compile(compiled, self._signature, say)
                self._compiled = compiled
        return self._compiled

    def __reduce__(self) -> str:
        """A task that calls it finds it by name, as it would a function."""
        return self._function.__name__

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled or self.load())(*arguments)


KERNELS: list[Kernel] = []


def kernel(*signature: Any) -> Callable[[Callable[..., Any]], Kernel]:
    """Declare a kernel that Python can call, with the types of its arguments."""

    def declare(function: Callable[..., Any]) -> Kernel:
        KERNELS.append(Kernel(function, signature))
        return KERNELS[-1]

    return declare
