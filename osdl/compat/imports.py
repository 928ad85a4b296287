"""Keeps the import paths of earlier releases working, wherever what they named survives. `moves` has the tables."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import spec_from_file_location
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any

from osdl.compat.moves import FOLDERS, MODULES, RENAMED

_ROOT = Path(__file__).parents[1]


def _source(module: str) -> Path | None:
    path = _ROOT.joinpath(*module.split("."))
    return next(filter(Path.is_file, (path.with_suffix(".py"), path / "__init__.py")), None)


def homes_of(old: str) -> list[str]:
    """The modules that now hold an old module's names. All are relative to `osdl`."""
    if old in MODULES:
        return MODULES[old].split()
    folder = max((each for each in FOLDERS if f"{old}.".startswith(f"{each}.")), key=len, default=None)
    moved = (new + old.removeprefix(folder) for new in FOLDERS[folder].split()) if folder else ()
    return [each for each in moved if _source(each)][:1]


def _old_name(old: str, name: str) -> Any:
    for current in () if name.startswith("__") else (*RENAMED.get(name, "").split(), name):
        for home in homes_of(old):
            module = import_module(f"osdl.{home}")
            if current.partition(".")[0] in vars(module):
                return attrgetter(current)(module)
    raise AttributeError(f"module 'osdl.{old}' has no attribute {name!r}")


class _OldNames(Loader):
    """Gives a module its old names, beside those of its source file if it still has one."""

    def __init__(self, source: Loader | None = None) -> None:
        self._source = source

    def exec_module(self, module: ModuleType) -> None:
        if self._source:
            self._source.exec_module(module)
            module.__loader__ = self._source
        own, old = vars(module).get("__getattr__"), module.__name__.removeprefix("osdl.")

        def find(name: str) -> Any:
            return own(name) if own and name in module.__all__ else _old_name(old, name)

        vars(module)["__getattr__"] = find


class _OldPaths(MetaPathFinder):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith("osdl."):
            return None
        old, spec = name.removeprefix("osdl."), PathFinder.find_spec(name, path)
        if spec and spec.origin:  # a folder that holds only an earlier release's bytecode has none
            spec.loader = _OldNames(spec.loader) if old in MODULES else spec.loader
            return spec
        if not (homes := homes_of(old)):
            return None
        if old.endswith(".__main__"):  # `python -m` needs its code
            return spec_from_file_location(name, _source(homes[0]))
        return ModuleSpec(name, _OldNames(), is_package=True)


def keep_old_paths() -> None:
    sys.meta_path.insert(0, _OldPaths())
