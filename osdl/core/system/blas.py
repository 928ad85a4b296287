"""Holding BLAS, the library behind matrix products, to one thread while osdl's own threads use the cores."""

import ctypes
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any


def _load_blas() -> None:
    """Load SciPy's own BLAS, so that it can be limited. Importing `scipy.linalg` for that would slow start-up."""
    import scipy

    spec = PathFinder.find_spec("cython_blas", [str(Path(folder, "linalg")) for folder in scipy.__path__])
    with suppress(OSError):
        if spec and spec.origin:
            ctypes.CDLL(spec.origin)
            return
    import_module("scipy.linalg")


def _limits_each_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or (library.internal_api == "openblas" and library.threading_layer == "openmp")


@cache
def _libraries() -> tuple[list[Any], list[Any]]:
    """The loaded BLAS libraries: those with one thread limit for the process, and those with one for each thread."""
    from threadpoolctl import ThreadpoolController

    _load_blas()
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    local = [each for each in found if _limits_each_thread(each)]
    return [each for each in found if each not in local], local


def _set_threads(libraries: Sequence[Any], counts: Sequence[int] | None = None) -> list[int]:
    """Set each library's number of threads, by default to 1, and return the numbers that they had."""
    before = [library.get_num_threads() for library in libraries]
    for library, had, count in zip(libraries, before, counts or [1] * len(libraries), strict=True):
        if count != had:
            from threadpoolctl import OpenBLASController

            # threadpoolctl heeds only the first thread that sets a limit, and here another may be the last to leave.
            OpenBLASController.clear_controlling_thread(force=True)
            library.set_num_threads(count)
            OpenBLASController.clear_controlling_thread()
    return before


class _Limit:
    """A shared limit of one BLAS thread. The first thread to enter sets it, and the last to leave undoes it."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._before: list[int] = []

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            shared, local = _libraries()
            if not self._holders:
                self._before = _set_threads(shared)
            self._holders += 1
        own = _set_threads(local)
        try:
            yield
        finally:
            _set_threads(local, own)
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    _set_threads(shared, self._before)

    def extend_to_thread(self) -> None:
        """Apply a limit that is being held to this worker thread too, for the rest of its life."""
        if self._holders:
            _set_threads(_libraries()[1])


LIMIT = _Limit()
