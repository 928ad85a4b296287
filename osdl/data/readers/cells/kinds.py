"""The kinds of a log's events, such as view and buy: checking their spellings, and applying `event_weights`."""

import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.core.tables.event_weights import MAX_WEIGHT, kind_weights
from osdl.core.tables.feedback import kind_text
from osdl.data.readers.report import Report
from osdl.data.readers.table import shown


def spellings_note(kinds: Iterable[str]) -> str | None:
    """A warning of kinds that differ only in case or a full stop, as a target would miss one of them."""
    firsts: dict[str, str] = {}
    for kind in sorted(set(map(kind_text, kinds))):
        if (first := firsts.setdefault(unicodedata.normalize("NFKC", kind).casefold().rstrip("."), kind)) != kind:
            return f"'{shown(first)}' and '{shown(kind)}' count as two kinds. If they are one, spell them alike."
    return None


def with_kinds_weighed(
    batches: Iterator[pa.Table], event_weights: Mapping[str, float], report: Report
) -> Iterator[pa.Table]:
    """A log's batches, with each weight multiplied by that of its kind."""
    for batch in batches:
        source, place = report.sources[batch["source"][0].as_py()], partial(report.place_in, batch)
        if source.event_weights == event_weights:
            yield batch
            continue
        if source.event_weights:
            raise OsdlError(
                f"Other --event-weights are already part of the weights in {source.name}. "
                "Leave the option out, or read the original log."
            )
        if "event" not in source.columns:
            raise OsdlError(f"{source.name} has no column of kinds for --event-weights. Name it with --event-column.")
        weights = pc.multiply(batch["rating"], kind_weights(batch["event"].to_pandas(), event_weights, place))
        if (row := pc.index(pc.greater(pc.abs(weights), MAX_WEIGHT), True).as_py()) >= 0:
            raise OsdlError(f"{place(row)}: the weight comes to over {MAX_WEIGHT:g}. Use smaller --event-weights.")
        yield batch.set_column(2, "rating", weights)
