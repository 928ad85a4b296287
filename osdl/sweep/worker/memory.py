"""Giving memory back between the stages of a long-lived worker."""

import ctypes
import gc
from contextlib import suppress


def release_free_memory() -> None:
    """The GNU C library keeps freed blocks, which the next stage's arrays of other sizes often cannot use."""
    gc.collect()
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
