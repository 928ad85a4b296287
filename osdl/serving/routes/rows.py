"""The rows that a request may carry. Only ids are checked here: the model reads the other cells as it does a file's."""

from collections.abc import Iterable, Mapping
from typing import Any, NotRequired

import pandas as pd
from pydantic import SkipValidation, with_config
from typing_extensions import TypedDict

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.ids import examples
from osdl.core.query import OPTIONS
from osdl.serving.requests.fields import InnerId
from osdl.serving.requests.payloads import warn_of_ignored
from osdl.serving.served import Columns, ServedModel


@with_config(extra="allow")  # `rows_as_columns` refuses other keys, and suggests the right one
class ItemRow(TypedDict):
    item: InnerId


class HistoryRow(ItemRow, total=False):
    rating: SkipValidation[float]
    time: SkipValidation[str | float]
    weight: SkipValidation[float]
    event: SkipValidation[str | float]
    session: SkipValidation[str | float]
    event_id: SkipValidation[str | float]


class PairRow(ItemRow):
    user: InnerId


class RatingRow(PairRow):
    rating: SkipValidation[float]
    time: NotRequired[SkipValidation[str | float]]


def warn_of_unknown_items(served: ServedModel, items: Iterable[str], name: str) -> None:
    """Warn if up to half of the items are unknown. The model itself warns when more are."""
    distinct = list(dict.fromkeys(items))
    unknown = [item for item, index in zip(distinct, served.state.items.find(distinct), strict=True) if index < 0]
    if 0 < 2 * len(unknown) <= len(distinct):
        warn(
            f"{len(unknown):,} of the {len(distinct):,} items in {name} ({examples(unknown)}) match no id that the "
            "model knows, and were ignored."
        )


def warn_of_unknown_in_options(served: ServedModel, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        is_ids = name in OPTIONS and OPTIONS[name].form == "ids" and isinstance(value, list)
        if is_ids and name != "candidates":  # of which the model always warns
            warn_of_unknown_items(served, value, name)


def history_frame(served: ServedModel, columns: Columns, name: str = "history") -> pd.DataFrame | None:
    if not columns["item"]:
        return None
    if served.state.predictor and None in columns.get("rating", [None]):
        raise OsdlError(
            f'This model learned from ratings, so each row of {name} needs one: {{"item": 5, "rating": 4}}.'
        )
    warn_of_ignored(columns, served.input_columns, f"keys of {name}")
    warn_of_unknown_items(served, columns["item"], name)
    return served.named_frame({key: cells for key, cells in columns.items() if key in served.input_columns})


def recent_visit(served: ServedModel, recent: Columns | list[str]) -> pd.DataFrame | list[str] | None:
    """A request's `recent`, as the model takes it. Bare ids need no ratings, and are far quicker to read."""
    if isinstance(recent, dict) and len(recent) > 1:
        return history_frame(served, recent, "recent")
    return (recent["item"] if isinstance(recent, dict) else recent) or None
