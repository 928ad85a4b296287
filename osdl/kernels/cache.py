"""The disk cache of compiled kernels.

An entry is keyed on the source of the kernel's module, and of every osdl module that it imports, so an upgrade
compiles again only what it changed. A read-only folder is still read, and a damaged file is compiled again.
"""

# This builds on private parts of Numba, because its public `cache=True` falls short. Measured with Numba 0.68:
# - `osdl recommend` on a stored model takes 22% more CPU time (2.05 s against 1.68 s, medians of 21 runs each).
# - It runs stale code after an imported module changes, ignores a read-only cache, and raises on a damaged file at
#   every start.
# A custom locator (NUMBA_CACHE_LOCATOR_CLASSES) mends neither the speed nor damage, and holds for the whole process.

import hashlib
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.core.runtime import rtsys

from osdl.core.system.files import cache_folder

_PACKAGE = Path(__file__).parents[1]
# Matches `import osdl.a.b` and `from osdl.a import b, c`. Parsing whole modules would slow every start.
_IMPORT = re.compile(r"^(?:from|import) osdl\.([\w.]+)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
NOTICE = "Compiling osdl's numerical code for this machine. This takes up to a minute, and is kept for later runs."
_compilations = count()


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """A module's source, and the osdl modules that it imports, except this one, which shapes no compiled code."""
    source, imported = path.read_bytes(), []
    for module, names in _IMPORT.findall(source.decode()):
        stem = _PACKAGE.joinpath(*module.split("."))
        imported += [stem / f"{name}.py" for name in ("__init__", *re.findall(r"\w+", names))]
        imported.append(stem.with_suffix(".py"))
    return source, [file for file in imported if file != _PACKAGE / "kernels/cache.py" and file.is_file()]


@cache
def source_digest(path: Path) -> str:
    """A hash of Numba's version, the module at `path`, and the osdl modules that it imports, directly or not."""
    modules = [path]
    for module in modules:
        modules.extend(other for other in _read(module)[1] if other not in modules)
    sources = b"".join(_read(module)[0] for module in sorted(modules))
    return hashlib.sha256(sources + numba.__version__.encode()).hexdigest()[:16]


def _cache_roots() -> Iterator[Path]:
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
    """The first cache folder that can be written, or None if there is none."""
    for root in _cache_roots():
        folder = root / "kernels"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def cache_folders() -> Iterator[Path]:
    """The folders to read, in order: any read-only ones, as in a container image, and then `kernel_folder`."""
    for root in _cache_roots():
        yield root / "kernels"
        if root / "kernels" == kernel_folder():
            return


def _to_standard_error(message: str) -> None:
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            print(message, file=sys.stderr, flush=True)


def _give_notice(say: Callable[[str], None] | None) -> None:
    """Tell the user, once in each process, that kernels are being compiled."""
    if next(_compilations) == 0:
        (say or _to_standard_error)(NOTICE)


class _Locator(caching.InTreeCacheLocator):
    def get_cache_path(self) -> str:
        """The module's subfolder, relative to any of the cache folders."""
        source = Path(self._py_file)
        return f"{source.stem}-{source_digest(source)}"

    def ensure_cache_path(self) -> None:
        """Does nothing. Numba's own method would reject a read-only folder."""


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _CheckedFiles(caching.IndexDataCacheFile):
    """Cache files with a checksum after the pickle, since damaged machine code would crash the process."""

    def _dump(self, content: Any) -> bytes:
        data = super()._dump(content)
        return data + hashlib.sha256(data).hexdigest().encode()

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        is_whole = hashlib.sha256(data[:-64]).hexdigest().encode() == data[-64:]
        return pickle.loads(data) if is_whole else None

    def _load_index(self) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything, and the next save replaces it
            return super()._load_index()
        return {}


class _Cache(caching.FunctionCache):
    _impl_class = _CacheImpl

    def __init__(self, function: Any, say: Callable[[str], None] | None) -> None:
        super().__init__(function)
        self._stamp, self._say = self._impl.locator.get_source_stamp(), say

    def _use(self, folder: Path) -> Path:
        folder /= self.cache_path
        self._cache_file = _CheckedFiles(str(folder), self._impl.filename_base, self._stamp)
        return folder

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own method would first import its whole compiler, and SciPy with it. Loading needs only the runtime.
        rtsys.initialize(context)
        for folder in cache_folders():
            with suppress(Exception):  # whatever cannot be loaded can be compiled
                self._use(folder)
                if (compiled := self._load_overload(signature, context)) is not None:
                    return compiled
        _give_notice(self._say)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if folder := kernel_folder():
            with suppress(OSError):  # a full disk costs only the next start's time
                self._use(folder).mkdir(exist_ok=True)
                super().save_overload(signature, compiled)


def load_or_compile(dispatcher: Any, signature: tuple[Any, ...], say: Callable[[str], None] | None) -> None:
    try:
        dispatcher._cache = _Cache(dispatcher.py_func, say)
    except RuntimeError:  # the function's source file is gone
        _give_notice(say)
    dispatcher.compile(signature)
    dispatcher.disable_compile()
