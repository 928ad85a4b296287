"""Ratings and logs to shards."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from osdl.core.errors import OsdlError
from osdl.core.system.tasks import map_tasks, say_stage, task_runner
from osdl.core.tables.feedback import EVENTS, RATINGS
from osdl.core.tables.given_features import GivenFeatures
from osdl.data.demo import demo_ratings
from osdl.data.grouping import grouped_by_user
from osdl.data.jester import jester_files
from osdl.data.loaders import check_is_log, loaders_by_user
from osdl.data.readers.cells.repeats import keep_latest
from osdl.data.readers.formats.typed import as_arrow
from osdl.data.readers.lists import read_features, with_features_read
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.sources.given import is_path
from osdl.data.readers.stream import RatingStream
from osdl.data.reading import Reading
from osdl.data.shards.features import with_stored_features, write_features
from osdl.data.shards.manifest import Manifest
from osdl.data.shards.partition import partition_by
from osdl.data.shards.publish import staged
from osdl.data.shards.reading import is_shard_folder
from osdl.data.shards.writer import ShardWriter, encoded_shard
from osdl.data.splitter import Splitter
from osdl.data.splitting.options import SPLITS, SplitOptions
from osdl.event_store.locations import is_event_store

BUILT_IN = ("jester", "demo")
_FILE_ENDINGS = re.compile(r"(\.(csv|tsv|txt|dat|data|parquet|pq|xls[xmb]?|ods|(nd)?jsonl?|gz|bz2|xz|zip))+$")


def ingest(
    sources: Any,
    out: str | Path,
    *,
    seed: int = 0,
    options: ReadOptions | None = None,
    split: SplitOptions | None = None,
    say: Callable[[str], None] = lambda message: None,
    items: Any = None,
    users: Any = None,
    item_kinds: dict[str, str] | str | None = None,
    user_kinds: dict[str, str] | str | None = None,
    check: Callable[[Path], None] = lambda shards: None,
) -> Manifest:
    """Read ratings or a log of events, split them, and write them as shards.

    Args:
        sources: "jester", "demo", "demo-log", "demo-shop", a file or folder, a pandas, Polars or Arrow frame, or a
            list of files or frames.
        out: The folder for the shards, local or s3://. It is new, empty, or holds only earlier shards.
        seed: Decides the random split alone, so "demo" is always the same ratings.
        options: How to read the sources, and the files in `split`.
        split: How to split. The default is 80/10/10: by time for a log with times, and otherwise at random. Its
            `target` names the kinds of event to predict.
        say: Receives messages about progress.
        items: Item features, as a file or a frame, which the shards then carry. By default, those of a source
            that is shards.
        users: The same for user features.
        item_kinds: How to read some columns of `items`, as for `osdl.fit`.
        user_kinds: The same for `users`.
        check: Receives the finished shards before they are put in place. If it raises, `out` stays as it was.

    Returns:
        The manifest of the new shards.
    """
    sources = listed(sources)
    options, split = options or ReadOptions(), split or SplitOptions()
    built_in = built_in_name(sources)
    if split.target:
        if built_in or options.asked_feedback == RATINGS:
            raise OsdlError("--target names kinds of event, and these are ratings, which have none. Leave it out.")
        options = replace(options, feedback=EVENTS)
    given = with_features_read(GivenFeatures(items, users, item_kinds, user_kinds), options)
    features = with_features_of_shards(given, sources)
    with staged(out) as staging:
        stored = {
            role: write_features(staging, role, read_features(table), kinds)
            for role, (table, kinds) in features.tables.items()
        }
        inputs: Any = sources if len(sources) > 1 else sources[0]
        main_options = options
        if built_in:
            inputs = jester_files(say) if built_in == "jester" else demo_ratings()
            # The other options describe the user's own files.
            main_options = ReadOptions(scale=options.scale, feedback=options.feedback, since=options.since)
        stream = RatingStream(inputs, main_options, times="required" if split.by_time else "optional", logs=True)
        if logs := stream.feedback == EVENTS:
            options = replace(options, feedback=EVENTS)
        of_files = replace(options, query=None, table=None)
        held_out = {name: RatingStream(source, of_files, logs=logs) for name, source in split.given.items()}
        streams, reading, scratch = {"train": stream, **held_out}, Reading(options.event_weights), staging.parent
        splitter = Splitter(reading, stream.feedback, split, seed=seed, options=options, scratch=scratch)
        writer = ShardWriter(staging, seed, stream.feedback)
        if task_runner().is_distributed:
            check_is_log(stream.feedback)
            division = splitter.division_of(loaders := loaders_by_user(streams, reading, scratch))
            say_stage("Writing the shards")
            for shard in map_tasks(lambda load: encoded_shard(division(load(None)), EVENTS, seed), loaders):
                writer.append(shard)
        else:
            for table in splitter.divided(grouped_by_user(reading.batches(streams), scratch, reading.report)):
                writer.add(table)
        weights = splitter.applied_weights()
        manifest = writer.finish(
            name=data_set_name(sources, options),
            synthetic=built_in == "demo" or stream.synthetic,
            scale=options.scale or stream.inherited_scale,
            understood=splitter.report.to_dict() | ({"event_weights": weights} if weights else {}),
            splitting=splitter.record,
            facts=stored,
        )
        check(staging)
        return manifest


def with_features_of_shards(given: GivenFeatures, sources: Sequence[Any]) -> GivenFeatures:
    """`given`, with each table of features that it lacks taken from the first shards that have one."""
    for source in [] if built_in_name(sources) else filter(is_path, sources):
        if is_shard_folder(source):
            given = with_stored_features(given, source)
    return given


def write_shards(
    frame: pd.DataFrame, out: str | Path, *, name: str, seed: int = 0, synthetic: bool = False
) -> Manifest:
    """Shards of a frame with user, item, rating, any time, and a split of the caller's own."""
    if "split" not in frame or not frame["split"].isin(SPLITS).all():
        raise OsdlError(f"The frame needs a column 'split' in which each row is one of {', '.join(SPLITS)}.")
    splits = pd.Index(SPLITS).get_indexer(frame["split"]).astype(np.int8)
    options = ReadOptions()
    stream = RatingStream(frame, options, check_marks=False)
    columns = {"user", "item", "rating", "split"}

    def batches() -> Iterator[pa.Table]:
        for batch in stream.batches():
            columns.update(["time"] * (batch["time"].null_count < len(batch)))
            yield batch.append_column("split", pa.array(splits[batch["line"].to_numpy() - 1]))

    with staged(out) as staging:
        writer = ShardWriter(staging, seed)
        for table in partition_by("user", batches(), staging.with_name("spill.arrow")):
            writer.add(keep_latest(table, stream.report, options).select(sorted(columns)))
        understood, splitting = stream.report.to_dict(), SplitOptions(test=frame, validation=frame).to_dict()
        return writer.finish(name=name, synthetic=synthetic, scale=None, understood=understood, splitting=splitting)


def listed(sources: Any) -> list[Any]:
    """The sources in an argument that may be one or several. A list of plain rows is one table."""
    sources = as_arrow(sources)
    if isinstance(sources, Iterator):
        sources = list(sources)
    if isinstance(sources, list | tuple) and not any(isinstance(each, list | tuple | dict) for each in sources):
        return [as_arrow(each) for each in sources]
    return [sources]


def built_in_name(sources: Sequence[Any]) -> str | None:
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


def data_set_name(sources: Sequence[Any], options: ReadOptions | None = None) -> str:
    """The first source's stem, in letters that are safe in the name of a sweep, a folder or a model."""
    if not is_path(sources[0]):
        return "frame"
    # A database's URL may hold a password.
    if options and options.is_sql(sources[0]):
        stem = (options.table or "query").lower()
    elif is_event_store(sources[0]):
        stem = "events"
    else:
        stem = _FILE_ENDINGS.sub("", Path(sources[0]).absolute().name.lower())
    plain = unicodedata.normalize("NFKD", stem).encode("ascii", "ignore").decode()
    return re.sub(r"[^a-z0-9_]+", "-", plain)[:48].strip("-_") or "ratings"
