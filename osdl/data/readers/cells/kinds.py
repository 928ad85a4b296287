"""Applying `event_weights` to a log: each event's weight is multiplied by that of its kind, such as view or buy."""

from collections.abc import Iterator, Mapping
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.core.tables.event_weights import MAX_WEIGHT, kind_weights, unweighted_kinds_note
from osdl.data.readers.report import Report


def with_kinds_weighed(
    batches: Iterator[pa.Table], event_weights: Mapping[str, float] | None, report: Report
) -> Iterator[pa.Table]:
    """A log's batches with no column `event`, and with each weight multiplied by that of its kind."""
    kinds: set[str] = set()
    for batch in batches:
        weights, source = batch["rating"], report.sources[batch["source"][0].as_py()]
        if not event_weights:
            kinds.update(filter(None, pc.unique(batch["event"]).to_pylist()))
        elif "event" in source.columns:
            place = partial(report.place_in, batch)
            weights = pc.multiply(weights, kind_weights(batch["event"].to_pandas(), event_weights, place))
            if (row := pc.index(pc.greater(pc.abs(weights), MAX_WEIGHT), True).as_py()) >= 0:
                raise OsdlError(f"{place(row)}: the weight comes to over {MAX_WEIGHT:g}. Use smaller --event-weights.")
        else:
            raise OsdlError(f"{source.name} has no column of kinds for --event-weights. Name it with --event-column.")
        yield batch.drop_columns("event").set_column(2, "rating", weights)
    if note := unweighted_kinds_note(kinds, "--event-weights, as in view=1,buy=5"):
        report.note(note)
