"""`/invocations`, which answers as the model's pyfunc does behind MLflow's scoring server."""

from typing import Any, NotRequired

import pandas as pd
from pydantic import ConfigDict, Field
from typing_extensions import TypedDict

from osdl.core.checks import choice, collected_warnings, warn
from osdl.core.errors import OsdlError
from osdl.core.ids import factorize_ids
from osdl.core.query import OPTIONS
from osdl.serving.requests.calls import Call, Route
from osdl.serving.requests.fields import Fields, Flag, InnerId, ListOptions, Number, Text, Whole
from osdl.serving.requests.payloads import CSV, FORMS, JSON, PARQUET, Payload, media_type_of, read_payload
from osdl.serving.requests.replies import Reply
from osdl.serving.routes.rows import warn_of_unknown_in_options, warn_of_unknown_items
from osdl.serving.served import ServedModel
from osdl.tracking.pyfunc_pages import PAGES

ROUTE = "/invocations"
_FEW_ROWS, _MOST_PAGES = 32, 1000


class Parameters(ListOptions):
    model_config = ConfigDict(extra="ignore")  # as MLflow's server does

    top_n: Whole | None = Field(
        None, description="The length of each user's list. Without it, the answer is a prediction for each row."
    )
    fallback: Flag | None = Field(
        None, description="Whether each row of the answer says if its user or item is unknown."
    )
    page: Text | None = Field(
        None, description="`related`, `similar`, `rerank` or `audience`, for lists that are about the rows' items."
    )
    score_weight: Number | None = Field(
        None, description="For `rerank`: from 0 to 1, the share that the column `relevance` has in the order."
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


class SimilarRow(TypedDict):
    similar_to: str
    item: InnerId
    similarity: float


class InvocationsReply(Reply):
    predictions: list[float | FlaggedPrediction | ListRow | SimilarRow]


async def invoke(call: Call, fields: Parameters) -> InvocationsReply:
    """Predictions or lists for many users, in MLflow's scoring protocol.

    The body is JSON, CSV with a header line, or Parquet. A row with a rating, or for a model of events with an item,
    is part of its user's history.
    """
    served, media_type = call.served, media_type_of(call.content_type)

    def read() -> tuple[Payload, dict[str, Any]]:
        payload = read_payload(call.body, media_type, served.input_columns, served.user_column, call.limits)
        in_address, in_body = fields.given(), Parameters.read(payload.params).given()
        if differing := [name for name, value in in_body.items() if in_address.get(name, value) != value]:
            warn(f"The address and the body differ in {', '.join(differing)}. The body's value was used.")
        return payload, served.pyfunc.choices(in_address | in_body)

    payload, choices = await (call.batcher.in_thread(read) if media_type == PARQUET else call.read(read))
    if "top_n" in choices:
        call.limits.check_lists("top_n", choices["top_n"])
    predictions: Any
    if users := _batchable_users(call, payload, choices):
        call.limits.check_lists("top_n", choices["top_n"], users, len(served.state.items))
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
    for role, name in served.model.columns_.items():
        if role != name and role in frame and name in frame:
            warn(f"The columns {role!r} and {name!r} both give the {role}, so one was ignored. Send only one.")
    if (page := choice("page", choices.get("page", "recommend"), PAGES)) != "recommend":
        _check_page(call, served.pyfunc.named(frame), page, choices)
        warn_of_unknown_in_options(served, choices)
        return served.pyfunc.answer(frame, choices).to_dict("records")
    if "top_n" in choices and (name := served.user_column if served.user_column in frame else "user") in frame:
        catalogue = len(choices.get("candidates", served.state.items))
        call.limits.check_lists(
            "top_n", choices["top_n"], factorize_ids(frame[name])[1], catalogue, choices.get("offset")
        )
    answer = served.pyfunc.answer(frame, choices)
    if "top_n" in choices:
        warn_of_unknown_in_options(served, choices)
        history = _history_in(served, served.pyfunc.named(frame))
        if "fallback" in choices and served.state.parameters.features.users is not None:
            answer["fallback"] |= answer["user"].isin(_users_with_popular_items(served, answer, history, choices))
    return answer.to_dict("records") if isinstance(answer, pd.DataFrame) else answer.tolist()


def _check_page(call: Call, frame: pd.DataFrame, page: str, choices: dict[str, Any]) -> None:
    """Limit the number and the length of a page's lists, which are made one at a time."""
    name = call.served.model.columns_["item" if page in ("similar", "audience") else "user"]
    owners = factorize_ids(frame[name])[1] if name in frame else []
    if len(owners) > _MOST_PAGES:
        raise OsdlError(f"With page, a request may ask for {_MOST_PAGES:,} lists, and this asks for {len(owners):,}.")
    if page == "rerank":
        call.limits.check_lists("The number of rows", max(len(frame), 1), [max(owners, key=len, default="")])
    else:
        length = choices.get("top_n", 100 if page == "audience" else 10)
        call.limits.check_lists("top_n", length, owners, offset=choices.get("offset"))


def _history_in(served: ServedModel, frame: pd.DataFrame) -> pd.DataFrame | None:
    """The rows that the pyfunc takes as history, with warnings about the items that it passes over in silence."""
    item, rating = map(served.model.columns_.get, ("item", "rating"))
    if item not in frame:
        return None
    with_item = history = frame[frame[item].notna()]
    if served.state.predictor:
        history = with_item[with_item[rating].notna()] if rating in frame else with_item[:0]
    if unrated := len(with_item) - len(history):
        warn(f"{unrated:,} rows have an item and no rating, so they are not history, and their items were ignored.")
    warn_of_unknown_items(served, factorize_ids(history[item])[1], "history")
    return history if len(history) else None


def _users_with_popular_items(served: ServedModel, answer: pd.DataFrame, history: Any, choices: dict) -> list[Any]:
    """Those for whom `/recommend` would say `fallback`. The pyfunc never says it of a user who has features."""
    n, options = choices["top_n"], {name: choices[name] for name in OPTIONS if name in choices}
    popular, lists = served.popular_items(n, **options), answer[~answer["fallback"]].groupby("user")["item"]
    if not (users := [str(user) for user, items in lists if items.tolist() == popular]):
        return []
    with collected_warnings():  # the pyfunc has given them
        return [each.user for each in served.lists(users, n, history, **options) if each.is_fallback]


_EXAMPLE = {"dataframe_records": [{"user": 1}, {"user": 2}], "params": {"top_n": 3}}
_BODIES = {JSON: Body, CSV: str, PARQUET: bytes}
ROUTES = (Route("POST", ROUTE, invoke, example=_EXAMPLE, bodies=_BODIES, other_statuses=[415]),)
