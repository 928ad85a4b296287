"""Compiling every kernel ahead of its first use."""

import pkgutil
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

from osdl.model.kernels.cache import notice_through
from osdl.model.kernels.compiler import KERNELS


def load_kernels(say: Callable[[str], None]) -> None:
    """`say` is told, once, if any kernel has to be compiled."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if not module.name.startswith("_"):
            import_module(f"{__package__}.{module.name}")
    with notice_through(say):
        for kernel in KERNELS:
            kernel.load()
