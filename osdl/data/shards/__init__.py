"""Shard folders: Parquet files of whole users, and a manifest."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from osdl.data.shards.manifest import Manifest, Shard
    from osdl.data.shards.reading import is_shard_folder, read_manifest, read_shards, verify_shards

__all__ = ["Manifest", "Shard", "is_shard_folder", "read_manifest", "read_shards", "verify_shards"]


def __getattr__(name: str) -> Any:
    """On first use, as the manifest alone needs no pyarrow."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.reading"), name)
