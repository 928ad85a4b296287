"""The routes that predict ratings."""

from typing import Annotated

from pydantic import Field
from typing_extensions import TypedDict

from osdl.model.inputs.pairs import Pairs
from osdl.serving.requests.calls import Call, Route
from osdl.serving.requests.fields import Fields, Id, rows_as_columns
from osdl.serving.requests.replies import Reply
from osdl.serving.routes.rows import PairRow, RatingRow, history_frame
from osdl.serving.served import Columns, ServedModel


class PairFields(Fields):
    user: Id = Field(description="The user's id.")
    item: Id = Field(description="The item's id.")


class PairsFields(Fields):
    pairs: Annotated[Columns, rows_as_columns(PairRow)] = Field(
        title="a list of objects with a user and an item", description="Objects with `user` and `item`."
    )
    history: Annotated[Columns, rows_as_columns(RatingRow)] | None = Field(
        None,
        title="a list of objects with a user, an item and a rating",
        description="Objects with `user`, `item` and `rating`. Those users are predicted from these alone.",
    )


class Prediction(TypedDict):
    user: str
    item: str
    prediction: float
    fallback: bool


class PredictionReply(Prediction, Reply):
    version: str


class PredictionsReply(Reply):
    predictions: list[Prediction]
    version: str


def _predictions(served: ServedModel, pairs: Columns, history: Columns | None = None) -> list[Prediction]:
    predictor = served.state.rating_predictor
    query = Pairs.of_standard(served.state, served.frame_of(pairs), history and history_frame(served, history))
    query.warn_of_fallbacks()
    ratings = query.in_row_order(predictor.predict(query.history, query.targets)).tolist()
    rows = zip(pairs["user"], pairs["item"], ratings, query.fallbacks().tolist(), strict=True)
    return [{"user": user, "item": item, "prediction": rating, "fallback": flag} for user, item, rating, flag in rows]


async def predict_one(call: Call, fields: PairFields) -> PredictionReply:
    """One predicted rating.

    If the user or the item is unknown, the prediction comes from averages, and `fallback` is true.
    """
    (row,) = await call.batcher.in_thread(_predictions, call.served, {"user": [fields.user], "item": [fields.item]})
    return {**row, "version": call.served.version}


async def predict(call: Call, fields: PairsFields) -> PredictionsReply:
    """Predicted ratings.

    The answer has a row for each pair, in the same order.
    """
    rows = await call.batcher.in_thread(_predictions, call.served, fields.pairs, fields.history)
    return {"predictions": rows, "version": call.served.version}


ROUTES = (
    Route("GET", "/predict", predict_one, example={"user": 1, "item": 20}),
    Route("POST", "/predict", predict, example={"pairs": [{"user": 1, "item": 20}, {"user": 2, "item": 5}]}),
)
