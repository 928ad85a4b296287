"""Where compiled kernels are kept.

Numba's own cache sits beside each source file, and misses changes to the files that it calls into. This one is keyed
on the text of a kernel's module and of the kernel modules that it imports. So an upgrade compiles again only what it
changed. A folder that cannot be written is still read, and a damaged file is compiled again.
"""

import hashlib
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.core.runtime import rtsys

from osdl.core.system.files import cache_folder

# The dotted path, below the top package, of each kernel module that an import names.
_IMPORTED = re.compile(r"^from \w+\.((?:\w+\.)?kernels\.\w+) import", re.MULTILINE)
NOTICE = "Compiling osdl's numerical code for this machine. This takes up to a minute, and is kept for later runs."


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """A module's text, and the kernel modules that it imports. This module is none, as it shapes no compiled code."""
    source = path.read_bytes()
    here = Path(__file__)
    imported = (here.parents[1] / f"{name.replace('.', '/')}.py" for name in _IMPORTED.findall(source.decode()))
    return source, [module for module in imported if module != here]


@cache
def source_digest(path: Path) -> str:
    """Changes when this module does, or a kernel module that it imports, directly or not."""
    modules = [path]
    for module in modules:
        modules.extend(other for other in _read(module)[1] if other not in modules)
    sources = b"".join(_read(module)[0] for module in sorted(modules))
    return hashlib.sha256(sources + numba.__version__.encode()).hexdigest()[:16]


def _places() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR)
    if sys.prefix != sys.base_prefix:
        yield Path(sys.prefix, "var", "cache", "osdl")
    yield cache_folder()
    with suppress(OSError, AttributeError):  # not every system numbers its users
        private = Path(tempfile.gettempdir(), f"osdl-{os.getuid()}")
        private.mkdir(mode=0o700, exist_ok=True)
        if private.lstat().st_uid == os.getuid():  # cached code is run, so it must be our own
            yield private


@cache
def kernel_folder() -> Path | None:
    """The first place that can hold compiled kernels, or None if nowhere is writable."""
    for place in _places():
        folder = place / "kernels"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def cache_folders() -> Iterator[Path]:
    """Where to look: the writable folder, and before it those that cannot be written, as in a container's image."""
    for place in _places():
        yield place / "kernels"
        if place / "kernels" == kernel_folder():
            return


def _to_standard_error(message: str) -> None:
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            print(message, file=sys.stderr, flush=True)


_say: ContextVar[Callable[[str], None]] = ContextVar("say", default=_to_standard_error)


@contextmanager
def notice_through(say: Callable[[str], None]) -> Iterator[None]:
    token = _say.set(say)
    try:
        yield
    finally:
        _say.reset(token)


@cache
def _give_notice() -> None:
    """Once for each process."""
    _say.get()(NOTICE)


class _Locator(caching.InTreeCacheLocator):
    def get_cache_path(self) -> str:
        """Within any of the cache folders."""
        source = Path(self._py_file)
        return f"{source.stem}-{source_digest(source)}"

    def ensure_cache_path(self) -> None:
        """Numba would not read a folder that it cannot write."""


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _CheckedFiles(caching.IndexDataCacheFile):
    """Damaged machine code would crash the process, so a checksum follows the pickle, where Numba ignores it."""

    def _dump(self, content: Any) -> bytes:
        data = super()._dump(content)
        return data + hashlib.sha256(data).hexdigest().encode()

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        is_unchecked = data.endswith(pickle.STOP)  # as earlier releases wrote it
        is_whole = is_unchecked or hashlib.sha256(data[:-64]).hexdigest().encode() == data[-64:]
        return pickle.loads(data) if is_whole else None

    def _load_index(self) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything, and the next save replaces it
            return super()._load_index()
        return {}


class _Cache(caching.FunctionCache):
    _impl_class = _CacheImpl

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._stamp = self._impl.locator.get_source_stamp()

    def _use(self, folder: Path) -> Path:
        folder /= self.cache_path
        self._cache_file = _CheckedFiles(str(folder), self._impl.filename_base, self._stamp)
        return folder

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own method first loads all that it could compile, and SciPy with it: a quarter of a short command.
        rtsys.initialize(context)
        for folder in cache_folders():
            with suppress(Exception):  # whatever cannot be loaded can be compiled
                self._use(folder)
                if (compiled := self._load_overload(signature, context)) is not None:
                    return compiled
        _give_notice()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if folder := kernel_folder():
            with suppress(OSError):  # a full disk costs only the next start's time
                self._use(folder).mkdir(exist_ok=True)
                super().save_overload(signature, compiled)


def load_or_compile(dispatcher: Any, signature: tuple[Any, ...]) -> None:
    try:
        dispatcher._cache = _Cache(dispatcher.py_func)
    except RuntimeError:  # Numba's word for a function whose source file is gone
        _give_notice()
    dispatcher.compile(signature)
    dispatcher.disable_compile()
