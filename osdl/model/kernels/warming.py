"""Compiling every kernel ahead of its first use."""

from collections.abc import Callable

from osdl.model.kernels import coding, learning, moments, neighbours, ranking, scoring  # noqa: F401
from osdl.model.kernels.compiler import KERNELS, kernel_folder


def load_kernels(say: Callable[[str], None]) -> None:
    folder = kernel_folder()
    if folder is None or len(list(folder.glob("*.nbi"))) < len(KERNELS):
        say("Compiling the kernels, which takes about half a minute, once.")
    for kernel in KERNELS:
        kernel.load()
