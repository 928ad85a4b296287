"""Ratings to shards."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from osdl.core.errors import OsdlError
from osdl.data.demo import demo_ratings
from osdl.data.jester import jester_files
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.repeats import keep_latest
from osdl.data.readers.stream import RatingStream
from osdl.data.shards.manifest import Manifest
from osdl.data.shards.partition import partition_by_user
from osdl.data.shards.publish import staged
from osdl.data.shards.writer import ShardWriter
from osdl.data.splitting import SPLITS

BUILT_IN = ("jester", "demo")
_FILE_ENDINGS = re.compile(r"(\.(csv|tsv|txt|dat|data|parquet|pq|xls[xmb]?|ods|(nd)?jsonl?|gz|bz2|xz|zip))+$")


def ingest(
    sources: Sequence[str | Path],
    out: str | Path,
    *,
    seed: int = 0,
    options: ReadOptions | None = None,
    say: Callable[[str], None] = lambda message: None,
) -> Manifest:
    """Read `jester`, `demo`, or files and folders, split the ratings, and write them as shards to `out`.

    The seed decides the split alone, so `demo` is always the same ratings.
    """
    sources = [sources] if isinstance(sources, str | Path) else list(sources)
    options = options or ReadOptions()
    built_in = built_in_name(sources)
    with staged(out) as staging:
        inputs: Any = sources
        if built_in:
            inputs = jester_files(say) if built_in == "jester" else demo_ratings()
            options = ReadOptions(scale=options.scale)  # the rest describes the user's own files
        stream = RatingStream(inputs, options)
        writer = ShardWriter(staging, seed)
        for table in partition_by_user(stream.batches(), staging.with_name("spill.arrow")):
            writer.add(keep_latest(table, stream.report, options))
        return writer.finish(
            name=data_set_name(sources),
            synthetic=built_in == "demo" or stream.synthetic,
            scale=options.scale or stream.inherited_scale,
            understood=stream.report.to_dict(),
        )


def write_shards(
    frame: pd.DataFrame, out: str | Path, *, name: str, seed: int = 0, synthetic: bool = False
) -> Manifest:
    """Shards of a frame with user, item, rating and a split of the caller's own."""
    if "split" not in frame or not frame["split"].isin(SPLITS).all():
        raise OsdlError(f"The frame needs a column 'split' in which each row is one of {', '.join(SPLITS)}.")
    splits = pd.Index(SPLITS).get_indexer(frame["split"]).astype(np.int8)
    options = ReadOptions()
    stream = RatingStream(frame, options, check_marks=False)
    batches = (
        batch.append_column("split", pa.array(splits[batch["line"].to_numpy() - 1])) for batch in stream.batches()
    )
    with staged(out) as staging:
        writer = ShardWriter(staging, seed)
        for table in partition_by_user(batches, staging.with_name("spill.arrow")):
            writer.add(keep_latest(table, stream.report, options))
        return writer.finish(name=name, synthetic=synthetic, scale=None, understood=stream.report.to_dict())


def built_in_name(sources: Sequence[str | Path]) -> str | None:
    """`jester` or `demo`, if that is what is asked for. A path of the same name is written ./demo."""
    if not sources:
        raise OsdlError("There is nothing to read. Name `jester`, `demo`, or files of ratings.")
    names = [source for source in sources if isinstance(source, str) and source in BUILT_IN]
    if names and len(sources) > 1:
        raise OsdlError(
            f"`{names[0]}` cannot be mixed with other sources, as their ids would collide. "
            f"For a file or folder of that name, write ./{names[0]}."
        )
    return names[0] if names else None


def data_set_name(sources: Sequence[str | Path]) -> str:
    """The first source's stem, in letters that are safe in the name of a sweep, a folder or a model."""
    stem = _FILE_ENDINGS.sub("", Path(sources[0]).absolute().name.lower())
    plain = unicodedata.normalize("NFKD", stem).encode("ascii", "ignore").decode()
    return re.sub(r"[^a-z0-9_]+", "-", plain)[:48].strip("-_") or "ratings"
