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


class PairRow(ItemRow):
    user: InnerId


class RatingRow(PairRow):
    rating: SkipValidation[float]
    time: NotRequired[SkipValidation[str | float]]


def warn_of_unknown_items(served: ServedModel, items: Iterable[str], name: str) -> None:
    """The model itself warns only when most are unknown."""
    distinct = list(dict.fromkeys(items))
    unknown = [item for item, index in zip(distinct, served.state.items.find(distinct), strict=True) if index < 0]
    if 0 < 2 * len(unknown) <= len(distinct):
        warn(
            f"{len(unknown):,} of the {len(distinct):,} items in {name} ({examples(unknown)}) match no id that the "
            "model knows, and were ignored."
        )


def warn_of_unknown_in_options(served: ServedModel, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if name in OPTIONS and OPTIONS[name].form == "ids" and name != "candidates":  # of which the model always warns
            warn_of_unknown_items(served, value, name)


def history_frame(served: ServedModel, columns: Columns) -> pd.DataFrame | None:
    if not columns["item"]:
        return None
    if served.state.predictor and None in columns.get("rating", [None]):
        raise OsdlError('This model learned from ratings, so each row of history needs one: {"item": 5, "rating": 4}.')
    warn_of_ignored(columns, served.input_columns, "keys of history")
    warn_of_unknown_items(served, columns["item"], "history")
    return served.named_frame({name: cells for name, cells in columns.items() if name in served.input_columns})
