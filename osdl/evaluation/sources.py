"""The frames that one fit needs, from whatever a command names."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa

from osdl.core.errors import OsdlError
from osdl.data.demo import demo_ratings
from osdl.data.ingest import built_in_name
from osdl.data.jester import jester_files
from osdl.data.readers import ReadOptions, read_ratings
from osdl.data.shards import is_shard_folder, read_manifest, read_shards
from osdl.data.splitting import SPLITS


@dataclass(frozen=True, kw_only=True)
class Parts:
    train: pd.DataFrame
    validation: pd.DataFrame | None
    test: pd.DataFrame | None = None
    scale: tuple[float, float] | None


def read_for_fitting(
    sources: Sequence[str], validation: Path | None, options: ReadOptions, say: Callable[[str], None]
) -> Parts:
    """Shards keep their own split. Anything else is all training."""
    built_in = built_in_name(sources)
    if not built_in and len(sources) == 1 and is_shard_folder(sources[0]):
        if validation:
            raise OsdlError("Shards have a validation part of their own. Leave out --validation.")
        frame = pa.concat_tables(read_shards(sources[0])).select(["user", "item", "rating", "split"]).to_pandas()
        train, held_out, test = (frame[frame["split"] == name].drop(columns="split") for name in SPLITS)
        scale = options.scale or read_manifest(sources[0]).scale
        return Parts(train=train, validation=held_out if len(held_out) else None, test=test, scale=scale)
    if built_in:
        ratings = read_ratings(jester_files(say)) if built_in == "jester" else demo_ratings()
    else:
        ratings = read_ratings(list(sources), **vars(options))
    held_out = read_ratings(validation, **vars(options)) if validation else None
    return Parts(train=ratings, validation=held_out, scale=options.scale)
