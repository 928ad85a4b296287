"""The plain routes: a user's list, a visit's list, similar items and predictions.

Ids go in the query and not in the path, where proxies would rewrite one that has a slash or is a dot.
"""

from typing import Any

from starlette.responses import Response

from osdl.core.errors import OsdlError
from osdl.model.estimator.queries import Pairs
from osdl.serving.requests.calls import BOOLEAN, INTEGER, REAL, STRING, Call, Route, array_schema, object_schema
from osdl.serving.requests.fields import ID, ID_SCHEMA, LIST_OPTIONS, WHOLE, Field, rows_kind
from osdl.serving.requests.replies import RefusalError, json_reply
from osdl.serving.served import Columns, Row, ServedModel, UserList

_DEFAULT_LENGTH = 10


def _length(call: Call, values: dict[str, Any]) -> int:
    n = values.pop("n", min(_DEFAULT_LENGTH, call.limits.max_list_length))
    call.limits.check_lists("n", n)
    return n


def _history(served: ServedModel, columns: Columns) -> Any:
    if not columns["item"]:
        return None
    if served.state.predictor and None in columns.get("rating", [None]):
        raise OsdlError('This model learned from ratings, so each row of history needs one: {"item": 5, "rating": 4}.')
    return served.named_frame({name: cells for name, cells in columns.items() if name in served.input_columns})


async def recommend(call: Call) -> Response:
    served, values = call.served, await call.values()
    n, named, rows = _length(call, values), values.pop("user", None), values.pop("history", None)
    user = served.visitor if named is None else named

    def with_choices() -> list[UserList]:
        history = rows and _history(served, {"user": [user] * len(rows["item"]), **rows})
        return served.lists([user], n, history, **values)

    (found,) = await (call.batcher.in_thread(with_choices) if rows or values else call.batcher.lists(served, [user], n))
    return json_reply({"user": named, "items": found.items, "fallback": found.is_fallback, "version": served.version})


async def similar(call: Call) -> Response:
    served, values = call.served, await call.values()
    n = _length(call, values)
    if served.state.items.find([item := values["item"]])[0] < 0:
        raise RefusalError(f"The model has no item {item!r}. {served.state.items.advice_on([item])}".strip(), 404)
    items = await call.batcher.in_thread(served.similar, n=n, **values)
    return json_reply({"item": item, "items": items, "version": served.version})


def _predictions(served: ServedModel, pairs: Columns, history: Columns | None = None) -> list[Row]:
    predictor = served.state.rating_predictor
    query = Pairs.of_standard(served.state, served.frame_of(pairs), history and _history(served, history))
    ratings = query.in_row_order(predictor.predict(query.history, query.targets)).tolist()
    columns = pairs["user"], pairs["item"], ratings, query.fallbacks().tolist()
    return [dict(zip(_PREDICTION, row, strict=True)) for row in zip(*columns, strict=True)]


async def predict_one(call: Call) -> Response:
    pair = {role: [each] for role, each in (await call.values()).items()}
    (row,) = await call.batcher.in_thread(_predictions, call.served, pair)
    return json_reply(row | {"version": call.served.version})


async def predict(call: Call) -> Response:
    served, values = call.served, await call.values()
    return await call.batcher.in_thread(
        lambda: json_reply({"predictions": _predictions(served, **values), "version": served.version})
    )


_USER, _ITEM = Field("user", ID, "The user's id.", required=True), Field("item", ID, "The item's id.", required=True)
_N = Field("n", WHOLE, f"How many items to list. By default, {_DEFAULT_LENGTH}.")
_DETAILS: dict[str, Any] = {"rating": REAL, "time": {"type": ["string", "number"]}, "weight": REAL, "event": ID_SCHEMA}
_VISIT = rows_kind(
    "a list of item ids, or of objects with an item",
    object_schema([*_DETAILS], item=ID_SCHEMA, **_DETAILS),
    lone="item",
)
_PAIRS = rows_kind("a list of objects with a user and an item", object_schema(user=ID_SCHEMA, item=ID_SCHEMA))
_RATED = rows_kind(
    "a list of objects with a user, an item and a rating",
    object_schema(["time"], user=ID_SCHEMA, item=ID_SCHEMA, rating=REAL, time=_DETAILS["time"]),
)
_PREDICTION = {"user": STRING, "item": STRING, "prediction": REAL, "fallback": BOOLEAN}
_LIST = object_schema(
    user={"type": ["string", "null"]},
    items=array_schema(object_schema(item=STRING, score=REAL, rank=INTEGER)),
    fallback=BOOLEAN,
    version=STRING,
)
PLAIN_ROUTES = (
    Route(
        method="GET",
        path="/recommend",
        summary="A user's list",
        description="A user whom the model does not know gets popular items, and `fallback` is then true.",
        function=recommend,
        fields=(_USER, _N, *LIST_OPTIONS),
        answer=_LIST,
        example={"user": 1, "n": 3},
    ),
    Route(
        method="POST",
        path="/recommend",
        summary="A visit's list, or a user's",
        description="The list is made from `history` alone, if it has any rows. Nothing of it is kept.",
        function=recommend,
        fields=(
            Field("user", ID, "The user's id. Leave it out for an anonymous visit."),
            Field(
                "history",
                _VISIT,
                "Item ids, the oldest first, or objects with `item` and any of `rating`, `time`, `weight` and `event`. "
                "A model of ratings needs each `rating`.",
            ),
            _N,
            *LIST_OPTIONS,
        ),
        answer=_LIST,
        example={"history": [{"item": 5, "rating": 4}, {"item": 20, "rating": 2}], "n": 3},
    ),
    Route(
        method="GET",
        path="/similar",
        summary="The items most like an item",
        description="An item that the model does not know gets status 404.",
        function=similar,
        other_statuses=[404],
        fields=(_ITEM, _N, Field("min_ratings", WHOLE, "Only items with at least this many ratings, or users.")),
        answer=object_schema(
            item=STRING, items=array_schema(object_schema(item=STRING, similarity=REAL)), version=STRING
        ),
        example={"item": 20, "n": 3},
    ),
    Route(
        method="GET",
        path="/predict",
        summary="One predicted rating",
        description="If the user or the item is unknown, the prediction comes from averages, and `fallback` is true.",
        function=predict_one,
        fields=(_USER, _ITEM),
        answer=object_schema((), **_PREDICTION, version=STRING),
        example={"user": 1, "item": 20},
    ),
    Route(
        method="POST",
        path="/predict",
        summary="Predicted ratings",
        description="The answer has a row for each pair, in the same order.",
        function=predict,
        fields=(
            Field("pairs", _PAIRS, "Objects with `user` and `item`.", required=True),
            Field(
                "history",
                _RATED,
                "Objects with `user`, `item` and `rating`. Those users are predicted from these alone.",
            ),
        ),
        answer=object_schema(predictions=array_schema(object_schema((), **_PREDICTION)), version=STRING),
        example={"pairs": [{"user": 1, "item": 20}, {"user": 2, "item": 5}]},
    ),
)
