"""From the blocks of a log to a fit's inputs. No process holds more than a few blocks of its rows."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from osdl.core.errors import OsdlError
from osdl.core.histories import Histories
from osdl.core.ids import Ids
from osdl.core.rows import BLOCK_ENTRIES, RowsJoiner, spans, starts_from
from osdl.core.system.tasks import map_tasks, say_stage
from osdl.core.system.threads import map_blocks
from osdl.core.tables.columns import picked
from osdl.core.tables.event_weights import kind_indices, unweighted
from osdl.core.tables.given_features import GivenFeatures
from osdl.core.tables.times import TimeForm, has_clock, seconds_and_form
from osdl.data.blocks import Block
from osdl.data.shards.writer import shortest_first
from osdl.model.inputs.frames import MAX_ITEMS, events_of
from osdl.model.inputs.grouped import Grouped
from osdl.model.inputs.training import TrainingInputs, log_table, log_validation
from osdl.model.schema import Schema

_NAME = "the log"


@dataclass(frozen=True)
class _Survey:
    """What all blocks must agree on. `ends` has the earliest and the latest time, or nothing if no row has one."""

    rows: int
    kinds: Counter[str]
    ends: list[float]
    form: TimeForm | None

    @classmethod
    def of(cls, block: Block) -> "_Survey":
        frame = block.frame([name for name in block.columns if name in ("time", "event")] or ["item"])
        kinds, ends, form = Counter[str](), [], None
        if "event" in frame:
            indices, names = kind_indices(frame["event"], ())
            kinds.update(dict(zip(names, np.bincount(indices[indices >= 0]).tolist(), strict=True)))
        if "time" in frame and frame["time"].notna().any():
            seconds, form = seconds_and_form(frame["time"], _NAME)
            ends = [float(np.nanmin(seconds)), float(np.nanmax(seconds))]
        return cls(len(frame), kinds, ends, form)


def _grouped(block: Block, schema: Schema, earliest: float | None) -> tuple[Grouped, pa.Array, pa.Array] | None:
    """With its ids apart, as Arrow arrays, which are far smaller. With no `earliest` time, times are left out."""
    events = events_of(picked(unweighted(block.frame())[0], schema.columns), _NAME, schema, allow_empty=True)
    if not len(events.values):
        return None
    times = None if earliest is None or events.times is None else np.nan_to_num(events.times, nan=earliest - 1)
    grouped = Grouped.of(replace(events, times=times), len(schema.target))
    users, items = (pa.array(ids.texts, pa.large_string()) for ids in (grouped.users, grouped.items))
    return replace(grouped, users=Ids(), items=Ids()), users, items


def _joined(parts: Iterable[tuple[Grouped, pa.Array, pa.Array]]) -> Grouped:
    """Each part's items are in the order that they have among all, so a history needs new indices and no sorting."""
    rows, guests, counts, user_ids, item_ids = RowsJoiner[Histories](), [], [], [], list[pa.Array]()
    for part, users, items in parts:
        first_item = np.int32(sum(map(len, item_ids)))
        rows.add(replace(part.rows, items=part.rows.items + first_item))
        guests += [] if part.guests is None else [replace(part.guests, items=part.guests.items + first_item)]
        counts.append(part.counts)
        user_ids.append(users)
        item_ids.append(items)
    if not user_ids:
        raise OsdlError(
            f"{_NAME} holds no events. Give at least one row with a user, an item and a weight other than 0."
        )
    users, encoded = pa.concat_arrays(user_ids), pa.concat_arrays(item_ids).dictionary_encode()
    if len(encoded.dictionary) >= MAX_ITEMS:
        raise OsdlError(
            f"The log has {len(encoded.dictionary):,} items, and the limit is {MAX_ITEMS:,}. Drop the rarest."
        )
    user_order, item_order = shortest_first(users).astype(np.int64), shortest_first(encoded.dictionary)
    indices, unordered = np.argsort(item_order).astype(np.int32)[encoded.indices], rows.whole()

    def renumbered(own: Histories) -> Histories:
        return replace(own, items=indices[own.items])

    blocks = list(spans(starts_from(unordered.counts[user_order]), len(users), BLOCK_ENTRIES)) or [slice(0, 0)]
    of_guests = renumbered(Histories.joined(guests)) if guests else None
    return Grouped(
        users=Ids(users.take(user_order).to_pylist()),
        items=Ids(encoded.dictionary.take(item_order).to_pylist()),
        rows=Histories.joined(map_blocks(lambda block: renumbered(unordered.take(user_order[block])), blocks)),
        guests=of_guests and of_guests.grouped_by(np.zeros(of_guests.size, int), 1).distinct(),
        counts=None if any(each is None for each in counts) else np.concatenate(counts)[user_order],  # type: ignore[arg-type]
    )


def log_inputs(
    blocks: Sequence[Block], validation: Any, event_weights: Any, id_type: str, features: GivenFeatures, target: Any
) -> tuple[TrainingInputs, int]:
    """As `TrainingInputs.of_log` of all the blocks' frames together, and their number of rows."""
    say_stage("Grouping the events by user")
    heading = pd.DataFrame(columns=list(blocks[0].columns), dtype=str)
    heading.attrs["understood"] = blocks[0].understood | {"event_weights": None}
    schema = log_table(heading, {}, event_weights or blocks[0].understood.get("event_weights"), id_type, target)[1]

    surveys = list(map_tasks(_Survey.of, blocks))
    kinds, ends = sum((each.kinds for each in surveys), Counter[str]()), [x for each in surveys for x in each.ends]
    commonest = sorted(kinds, key=lambda kind: (-kinds[kind], kind))
    schema = replace(schema, kinds=tuple(dict.fromkeys([*schema.kinds, *commonest])))
    earliest = min(ends) if ends and (min(ends) < max(ends) or has_clock(np.array(ends))) else None
    if earliest is not None:
        schema = replace(schema, time_form=asdict(next(each.form for each in surveys if each.form)))

    grouped = _joined(filter(None, map_tasks(partial(_grouped, schema=schema, earliest=earliest), blocks)))
    held_out = None if validation is None else log_validation(validation, schema)
    given = TrainingInputs.of_grouped(grouped, held_out, _NAME, None, schema, features)
    return given, sum(each.rows for each in surveys)
