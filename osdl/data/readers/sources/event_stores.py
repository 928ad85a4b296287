"""Event stores among the sources of a read. Their code, and SQLAlchemy, are loaded only if there is one."""

from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.tables.feedback import CONTEXT, ID_ROLES
from osdl.data.readers.formats.typed import memory_table
from osdl.data.readers.layouts.detection import Layout, layout_of
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.report import ERASED, Report

FORM = "event store"


def store_layouts(location: Any, feedback: str | None, options: ReadOptions, report: Report) -> Iterator[Layout]:
    """The store's one table, unless it is empty. `report` learns up to which position it was read."""
    from osdl.event_store.training import TrainingTable

    switched_off = {role: "none" for role in ID_ROLES if getattr(options, f"{role}_column") == "none"}
    read = TrainingTable.read(location, feedback, options.named_columns | switched_off)
    if report.store_position is None:
        report.store_position = read.position
    if not len(read.rows):
        report.note(f"The event store {read.name} has no {read.feedback} to learn from.")
        return
    named: dict[str, Any] = {f"{role}_column": role for role in read.rows if not role.startswith(CONTEXT)}
    own = ReadOptions(layout="long", feedback=read.feedback, scale=options.scale, **named)
    table = memory_table(read.rows, own)
    table.name, table.form = read.name, FORM
    yield layout_of(table, own, False)


def without_erased(batches: Iterable[pa.Table], location: Any, report: Report) -> Iterator[pa.Table]:
    """The batches, without the rows that other sources have of the users whom this store has erased."""
    from osdl.event_store.store import EventStore

    with EventStore(location) as store:
        digests = {each.digest for each in store.erasures()}
    for batch in batches:
        if digests and report.sources[batch["source"][0].as_py()].form != FORM:
            users = pc.unique(batch["user"]).drop_null().to_pylist()
            erased = pa.array([each for each in users if store.user_digest(each) in digests], batch["user"].type)
            kept = batch.filter(pc.invert(pc.is_in(batch["user"], erased)))
            report.dropped[ERASED] += len(batch) - len(kept)
            batch = kept
        if len(batch):
            yield batch
