"""`/invocations`, which answers as the model's pyfunc does behind MLflow's scoring server."""

from typing import Any, NotRequired

import pandas as pd
from pydantic import ConfigDict, Field
from typing_extensions import TypedDict

from osdl.core.ids import factorize_ids
from osdl.serving.requests.calls import Call, Route
from osdl.serving.requests.fields import Fields, Flag, InnerId, ListOptions, Whole
from osdl.serving.requests.payloads import CSV, FORMS, JSON, PARQUET, Payload, media_type_of, read_payload

ROUTE = "/invocations"
_FEW_ROWS = 32


class Parameters(ListOptions):
    model_config = ConfigDict(extra="ignore")  # as MLflow's server does

    top_n: Whole | None = Field(
        None, description="The length of each user's list. Without it, the answer is a prediction for each row."
    )
    fallback: Flag | None = Field(
        None, description="Whether each row of the answer says if its user or item is unknown."
    )


class Body(Fields):
    """A JSON body. It has exactly one of the keys that hold rows."""

    # This is only for OpenAPI. `read_payload` reads the body, since MLflow's forms have many variants.
    model_config = ConfigDict(extra="ignore", json_schema_extra={"oneOf": [{"required": [form]} for form in FORMS]})

    dataframe_records: list[dict] | None = Field(
        None, description="Rows with `user`, and any of `item`, `rating`, `time`, `weight`, `event`."
    )
    dataframe_split: dict | None = Field(
        None, description="The same rows as `columns`, which names them, and `data`, which has a list for each row."
    )
    instances: list | dict | None = Field(None, description="A list of rows, or an object with a list for each column.")
    inputs: list | dict | None = Field(None, description="The same as `instances`.")
    params: Parameters | None = Field(None, description="Any of the parameters. They go before the address's.")


class FlaggedPrediction(TypedDict):
    prediction: float
    fallback: bool


class ListRow(TypedDict):
    user: InnerId
    item: InnerId
    score: float
    rank: int
    fallback: NotRequired[bool]


class Reply(TypedDict):
    predictions: list[float | FlaggedPrediction | ListRow]


async def invoke(call: Call, fields: Parameters) -> Reply:
    """Predictions or lists for many users, in MLflow's scoring protocol.

    The body is JSON, CSV with a header line, or Parquet. A row with a rating, or for a model of events with an item,
    is part of its user's history.
    """
    served, media_type = call.served, media_type_of(call.content_type)

    def read() -> tuple[Payload, dict[str, Any]]:
        payload = read_payload(call.body, media_type, served.input_columns, served.user_column)
        return payload, served.pyfunc.choices(fields.given() | Parameters.read(payload.params).given())

    payload, choices = await (call.batcher.in_thread(read) if media_type == PARQUET else call.read(read))
    if "top_n" in choices:
        call.limits.check_lists("top_n", choices["top_n"])
    predictions: Any
    if users := _batchable_users(call, payload, choices):
        predictions = [
            {"user": each.user, **row, **({"fallback": each.is_fallback} if "fallback" in choices else {})}
            for each in await call.batcher.lists(served, users, choices["top_n"])
            for row in each.items
        ]
    else:
        predictions = await call.batcher.in_thread(_pyfunc_answer, call, payload, choices)
    return predictions if payload.is_bare else {"predictions": predictions}


def _batchable_users(call: Call, payload: Payload, choices: dict[str, Any]) -> list[str]:
    """The distinct users, if the request only asks for a few users' lists, with no history or option. Else none."""
    if choices.keys() - {"fallback"} != {"top_n"} or list(payload.columns) not in (["user"], [call.served.user_column]):
        return []
    (cells,) = payload.columns.values()
    is_plain = len(cells) <= _FEW_ROWS and all(type(each) in (str, int) for each in cells)
    return list(dict.fromkeys(map(str, cells))) if is_plain else []


def _pyfunc_answer(call: Call, payload: Payload, choices: dict[str, Any]) -> list[Any]:
    served = call.served
    frame = served.frame_of(payload.columns)
    if "top_n" in choices and (name := served.user_column if served.user_column in frame else "user") in frame:
        catalogue = len(choices.get("candidates", served.state.items))
        call.limits.check_lists("top_n", choices["top_n"], len(factorize_ids(frame[name])[1]), catalogue)
    answer = served.pyfunc.answer(frame, choices)
    return answer.to_dict("records") if isinstance(answer, pd.DataFrame) else answer.tolist()


_EXAMPLE = {"dataframe_records": [{"user": 1}, {"user": 2}], "params": {"top_n": 3}}
_BODIES = {JSON: Body, CSV: str, PARQUET: bytes}
ROUTES = (Route("POST", ROUTE, invoke, example=_EXAMPLE, bodies=_BODIES, other_statuses=[415]),)
