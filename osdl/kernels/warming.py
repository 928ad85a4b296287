"""Compiling every kernel ahead of its first use."""

import pkgutil
from collections.abc import Callable
from importlib import import_module

from osdl.kernels.compiler import KERNELS

_PACKAGES = ("osdl.ratings.kernels", "osdl.ranking.kernels")


def load_kernels(say: Callable[[str], None]) -> None:
    """Load or compile all kernels. `say` is told, once, if any has to be compiled."""
    for package in _PACKAGES:
        for module in pkgutil.iter_modules(import_module(package).__path__):
            import_module(f"{package}.{module.name}")
    for kernel in KERNELS:
        kernel.load(say)
