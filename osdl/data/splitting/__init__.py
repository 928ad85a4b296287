"""Dividing ratings into training, validation and test: by a hash, by time, or as the user's files have them."""

from importlib import import_module
from typing import Any

from osdl.data.splitting.options import SPLITS, SplitOptions

__all__ = ["SPLITS", "SplitOptions"]


def __getattr__(name: str) -> Any:
    """On first use, as `osdl --help` needs the options but not NumPy."""
    if name != "assign_splits":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.by_hash").assign_splits
