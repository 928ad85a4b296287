"""The frames that one fit needs, from whatever a command names."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.core.system.tasks import task_runner
from osdl.core.tables.columns import ROLES
from osdl.core.tables.feedback import CONTEXT, EVENT_ROLES, EVENTS, ID_ROLES, RATINGS, is_detail, parsed_target
from osdl.core.tables.times import TimeForm
from osdl.data.blocks import Block, Loader, ShardRows, in_blocks, log_rows
from osdl.data.demo import demo_ratings
from osdl.data.ingest import built_in_name
from osdl.data.jester import jester_files
from osdl.data.loaders import check_is_log, loaders_by_user
from osdl.data.readers import ReadOptions, read_feedback, read_ratings
from osdl.data.readers.cells.times import first_time
from osdl.data.readers.frames import log_form, read_stream, warn_of_reading
from osdl.data.readers.options import column_option
from osdl.data.readers.sources.given import is_path
from osdl.data.readers.stream import RatingStream
from osdl.data.reading import Reading
from osdl.data.shards import Manifest, is_shard_folder, read_manifest, read_shards
from osdl.data.splitting import SPLITS
from osdl.model.state import State

# The reading options that a model keeps for `osdl retrain`. With no header, it needs its columns' positions too.
_REMEMBERED = (
    *("layout", "header", "id_column", "skip_rows", "missing", "encoding", "delimiter", "decimal", "sheet"),
    *("drop_columns", "drop_rows", "missing_ids"),
)
_COLUMN_OPTIONS = (*(f"{role}_column" for role in (*ROLES, *EVENT_ROLES, *ID_ROLES)), "context_columns")


@dataclass(frozen=True, kw_only=True)
class Parts:
    """`later` is learned from once the choices are made. `source` is what the reader said of the first table."""

    train: pd.DataFrame | list[Block]  # a log's is in blocks
    validation: pd.DataFrame | None
    test: pd.DataFrame | None = None
    scale: tuple[float, float] | None
    feedback: str = RATINGS
    later: pd.DataFrame | None = None
    source: dict[str, Any] = field(default_factory=dict)
    event_weights: dict[str, float] | None = None  # with which shards were made
    store_position: int = 0  # up to which an event store was read

    def remembered(self, state: State, options: ReadOptions) -> State:
        """A model of these frames, with the schema of the source in place of theirs."""
        source, schema, kinds = self.source, state.schema, options.event_weights or self.event_weights
        if source.get("layout") == "long, with a header":
            names = {role: name for role, name in source["columns"].items() if role != "clock" and not is_detail(role)}
            roles = [role for role in schema.columns if role not in names.values() and not is_detail(role)]
            # Shards always have weights. The model needs them only where they stand for kinds that it does not know.
            if "event" not in names or "event" in schema.columns or kinds:
                roles = [role for role in roles if role != "weight"]
            details = {role: source["columns"].get(role, role) for role in schema.columns if is_detail(role)}
            schema = replace(schema, columns={role: role for role in roles} | names | details)
        if order := source.get("date_order"):
            schema = replace(schema, time_form=asdict(TimeForm(order=order)))
        kept = _REMEMBERED if source.get("layout") == "long, with a header" else (*_REMEMBERED, *_COLUMN_OPTIONS)
        reading = {name: value for name in kept if (value := getattr(options, name)) not in (None, ())}
        return replace(state, schema=replace(schema, event_weights=kinds or schema.event_weights, reading=reading))


def first_source(understood: dict[str, Any]) -> dict[str, Any]:
    return (understood.get("sources") or [{}])[0]


def target_for(sources: Sequence[Any], target: Any) -> tuple[str, ...]:
    """The kinds of event to predict: those that the caller named, or else the target of shards that come first."""
    if target is None and not built_in_name(sources) and is_path(sources[0]) and is_shard_folder(sources[0]):
        return read_manifest(sources[0]).target
    return parsed_target(target)


def options_with_target(options: ReadOptions, target: Sequence[str]) -> ReadOptions:
    """Only a log can have a target, so to name one is to ask for events."""
    if target and options.asked_feedback == RATINGS:
        raise OsdlError("The target (--target) is for events, and other options are for ratings. Leave one out.")
    return replace(options, feedback=EVENTS) if target else options


def shard_parts(location: str | Path, names: Sequence[str] = SPLITS) -> list[pd.DataFrame]:
    """A frame for each of these parts of the shards. Those of a log have `attrs`, as if from `read_events`."""
    parts: dict[str, list[pa.Table]] = {name: [] for name in names}
    for shard in read_shards(location):
        for name, tables in parts.items():
            tables.append(shard.filter(pc.equal(shard["split"], name)).drop_columns("split"))
    frames, manifest = [pa.concat_tables(tables).to_pandas() for tables in parts.values()], read_manifest(location)
    for frame in frames if manifest.feedback == EVENTS else ():
        frame.attrs["understood"] = {"feedback": EVENTS, "event_weights": manifest.understood.get("event_weights")}
    return frames


def _unwanted_columns(location: str, manifest: Manifest, options: ReadOptions) -> list[str]:
    """Those of the shards' columns that the options switch off."""
    if lacking := [role for role in options.detail_columns if role not in manifest.extra_columns]:
        raise OsdlError(
            f"The shards in {location} have no column '{lacking[0]}'. Ingest the log itself with "
            f"--{column_option(lacking[0])}, or leave that option out."
        )
    unwanted = [role for role in ("time", *ID_ROLES) if getattr(options, f"{role}_column") == "none"]
    contexts = [role for role in manifest.extra_columns if role.startswith(CONTEXT)]
    return unwanted + [role for role in contexts if options.context_columns and role not in options.detail_columns]


def _of_shards(location: str, options: ReadOptions) -> Parts:
    manifest = read_manifest(location)
    if options.asked_feedback not in (None, manifest.feedback):
        raise OsdlError(
            f"{location} holds {manifest.feedback}, and the options are for {options.asked_feedback}. "
            "Leave them out, or ingest again with them."
        )
    if options.since is not None and not manifest.timed:
        raise OsdlError(f"--since needs times, and the shards in {location} have none. Leave it out.")
    since, method = None if options.since is None else first_time(options).as_py(), manifest.splitting["method"]
    is_log, weights = manifest.feedback == EVENTS, manifest.understood.get("event_weights")
    stored = ["user", "item", "weight" if is_log else "rating", *["time"] * manifest.timed, *manifest.extra_columns]
    unwanted = _unwanted_columns(location, manifest, options)
    columns = [name for name in stored if name not in unwanted]
    # With `sources`, what the ingest has noted is not noted again.
    understood: dict[str, Any] = {"feedback": EVENTS, "event_weights": weights, "sources": []} if is_log else {}

    def loaders(*parts: str) -> list[Loader]:
        return [ShardRows(location, shard, parts, since) for shard in manifest.shards]

    def frame(*parts: str) -> pd.DataFrame:
        return Block(loaders(*parts), columns, understood).frame()

    # In a split by time, the validation part has the latest that is known, which says most about what comes next.
    learned, validation = (SPLITS[:2], None) if method == "time" else (SPLITS[:1], frame("validation"))
    validation = validation if validation is not None and len(validation) else None
    return Parts(
        train=in_blocks(loaders(*learned), manifest.ratings, columns, understood) if is_log else frame(*learned),
        validation=validation,
        later=validation if method == "user-time" else None,
        test=None if is_log else frame("test"),
        scale=options.scale or manifest.scale,
        feedback=manifest.feedback,
        source=first_source(manifest.understood),
        event_weights=weights,
    )


def _blocks_of(stream: RatingStream, scratch: Path) -> list[Block]:
    reading = Reading(details=stream.log_details())
    loaders = [partial(log_rows, load) for load in loaders_by_user({"train": stream}, reading, scratch)]
    warn_of_reading(reading.report)
    roles, understood = log_form(reading.report, reading.columns)
    return in_blocks(loaders, reading.times["train"].rows, ["user", "item", *roles], understood)


def read_for_fitting(
    sources: Sequence[Any], validation: Any, options: ReadOptions, say: Callable[[str], None], scratch: Path
) -> Parts:
    """Shards keep their own test part. Anything else is all training. A log's blocks may lie in `scratch`."""
    built_in = built_in_name(sources)
    if not built_in and len(sources) == 1 and is_path(sources[0]) and is_shard_folder(sources[0]):
        if validation is not None:
            raise OsdlError("Shards have a validation part of their own. Leave out --validation.")
        return _of_shards(sources[0], options)
    if built_in and options.asked_feedback == EVENTS:
        raise OsdlError(f"{built_in} holds ratings, and the options are for events. Leave them out.")
    stream = None if built_in else RatingStream(list(sources), options, logs=True)
    train: Any
    if (feedback := stream.feedback if stream else RATINGS) != EVENTS and task_runner().is_distributed:
        check_is_log(feedback)
    if stream is None:
        train = read_ratings(jester_files(say)) if built_in == "jester" else demo_ratings()
    else:
        train = _blocks_of(stream, scratch) if feedback == EVENTS else read_stream(stream, options)[0]
    understood = train[0].understood if feedback == EVENTS else train.attrs.get("understood", {})
    if options.event_weights and "event" not in (train[0] if feedback == EVENTS else train).columns:
        raise OsdlError("The log has no column of kinds for --event-weights. Name it with --event-column.")
    source = first_source(understood)
    order = source.get("date_order", options.date_order)
    alike = replace(options, feedback=feedback, date_order=order, query=None, table=None)
    return Parts(
        train=train,
        validation=None if validation is None else read_feedback(validation, alike)[0],
        scale=options.scale,
        feedback=feedback,
        source=source,
        store_position=understood.get("store_position", 0),
    )
