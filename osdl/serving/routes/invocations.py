"""`/invocations`, which answers as the model's pyfunc does behind MLflow's scoring server."""

from typing import Any

import pandas as pd
from starlette.responses import Response

from osdl.core.ids import factorize_ids
from osdl.serving.requests.calls import BOOLEAN, INTEGER, REAL, STRING, Call, Route, array_schema, object_schema
from osdl.serving.requests.fields import FLAG, ID_SCHEMA, LIST_OPTIONS, WHOLE, Field, values_of
from osdl.serving.requests.payloads import CSV, FORMS, JSON, PARQUET, Payload, media_type_of, read_payload
from osdl.serving.requests.replies import json_reply

ROUTE = "/invocations"
PARAMETERS = (
    Field("top_n", WHOLE, "The length of each user's list. Without it, the answer is a prediction for each row."),
    *LIST_OPTIONS,
    Field("fallback", FLAG, "Whether each row of the answer says if its user or item is unknown."),
)
_FEW_ROWS = 32


async def invoke(call: Call) -> Response:
    served, media_type = call.served, media_type_of(call.content_type)

    def read() -> tuple[Payload, dict[str, Any]]:
        payload = read_payload(call.body, media_type, served.input_columns, served.user_column)
        given = values_of(PARAMETERS, call.query, is_text=True) | values_of(PARAMETERS, payload.params)
        return payload, served.pyfunc.choices(given)

    payload, choices = await (call.batcher.in_thread(read) if media_type == PARQUET else call.read(read))
    if "top_n" in choices:
        call.limits.check_lists("top_n", choices["top_n"])
    if not (users := _plain_users(call, payload, choices)):
        return await call.batcher.in_thread(_answer, call, payload, choices)
    rows = [
        {"user": each.user, **row, **({"fallback": each.is_fallback} if "fallback" in choices else {})}
        for each in await call.batcher.lists(served, users, choices["top_n"])
        for row in each.items
    ]
    return _reply(payload, rows)


def _plain_users(call: Call, payload: Payload, choices: dict[str, Any]) -> list[str]:
    """The distinct users of a request for a few stored users' lists with no rules, which needs no frame. Or none."""
    if choices.keys() - {"fallback"} != {"top_n"} or list(payload.columns) not in (["user"], [call.served.user_column]):
        return []
    (cells,) = payload.columns.values()
    is_plain = len(cells) <= _FEW_ROWS and all(type(each) in (str, int) for each in cells)
    return list(dict.fromkeys(map(str, cells))) if is_plain else []


def _answer(call: Call, payload: Payload, choices: dict[str, Any]) -> Response:
    served = call.served
    frame = served.frame_of(payload.columns)
    if "top_n" in choices and (name := served.user_column if served.user_column in frame else "user") in frame:
        catalogue = len(choices.get("candidates", served.state.items))
        call.limits.check_lists("top_n", choices["top_n"], len(factorize_ids(frame[name])[1]), catalogue)
    answer = served.pyfunc.answer(frame, choices)
    return _reply(payload, answer.to_dict("records") if isinstance(answer, pd.DataFrame) else answer.tolist())


def _reply(payload: Payload, predictions: list[Any]) -> Response:
    return json_reply(predictions if payload.is_bare else {"predictions": predictions})


_ROWS = array_schema({"type": "object"})
_FORMS = {
    "dataframe_records": _ROWS
    | {"description": "Rows with `user`, and any of `item`, `rating`, `time`, `weight`, `event`."},
    "dataframe_split": object_schema(["columns"], columns=array_schema(STRING), data={"type": "array"})
    | {"description": "The same rows as `columns`, which names them, and `data`, which has a list for each row."},
    "instances": {
        "type": ["array", "object"],
        "description": "A list of rows, or an object with a list for each column.",
    },
    "inputs": {"type": ["array", "object"], "description": "The same as `instances`."},
}
_PARAMS = {"type": "object", "properties": {each.name: each.kind.schema for each in PARAMETERS}}
_BODY = {
    "type": "object",
    "properties": _FORMS
    | {"params": _PARAMS | {"description": "Any of the parameters. They go before the address's."}},
    "oneOf": [{"required": [form]} for form in FORMS],
}
_PREDICTION = object_schema(prediction=REAL, fallback=BOOLEAN)
_LISTED = object_schema(["fallback"], user=ID_SCHEMA, item=ID_SCHEMA, score=REAL, rank=INTEGER, fallback=BOOLEAN)
INVOCATIONS = Route(
    method="POST",
    path=ROUTE,
    summary="Predictions or lists for many users, in MLflow's scoring protocol",
    description="The body is JSON, CSV with a header line, or Parquet. A row with a rating, or for a model of events "
    "with an item, is part of its user's history.",
    function=invoke,
    other_statuses=[415],
    fields=PARAMETERS,
    bodies={JSON: _BODY, CSV: STRING, PARQUET: {"type": "string", "format": "binary"}},
    answer=object_schema(predictions=array_schema({"anyOf": [REAL, _PREDICTION, _LISTED]})),
    example={"dataframe_records": [{"user": 1}, {"user": 2}], "params": {"top_n": 3}},
)
