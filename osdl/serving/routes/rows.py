"""The rows that a request may carry. Only ids are checked here: the model reads the other cells as it does a file's."""

from typing import NotRequired

import pandas as pd
from pydantic import SkipValidation, with_config
from typing_extensions import TypedDict

from osdl.core.errors import OsdlError
from osdl.serving.requests.fields import InnerId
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


def history_frame(served: ServedModel, columns: Columns) -> pd.DataFrame | None:
    if not columns["item"]:
        return None
    if served.state.predictor and None in columns.get("rating", [None]):
        raise OsdlError('This model learned from ratings, so each row of history needs one: {"item": 5, "rating": 4}.')
    return served.named_frame({name: cells for name, cells in columns.items() if name in served.input_columns})
