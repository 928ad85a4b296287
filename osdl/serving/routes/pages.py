"""The routes whose lists are about given items: what goes with a basket, and the order of a client's own items."""

from typing import Annotated, Any

from pydantic import Field

from osdl.core.errors import OsdlError
from osdl.core.query import OPTIONS, RERANK_OPTIONS, SCORE_WEIGHT, Query
from osdl.serving.requests.calls import Call, Route
from osdl.serving.requests.fields import Ids, ListOptions, Number, Whole, fields_of
from osdl.serving.requests.replies import Reply
from osdl.serving.routes.lists import History, Length, ListReply, RankedItem, Recent, Visitor, asked_of, list_length
from osdl.serving.served import Columns

RerankOptions: Any = fields_of({name: OPTIONS[name] for name in RERANK_OPTIONS})


class RelatedFields(ListOptions):
    item: Ids = Field(description="The item's id. Repeat it for a basket.")
    user: Visitor = None
    n: Length = None


class BasketFields(ListOptions):
    items: Ids | None = Field(None, description="The ids of the basket's items.")
    item: Ids | None = Field(None, description="The same as `items`, as the address of a GET calls it.")
    user: Visitor = None
    history: History = None
    recent: Recent = None
    n: Length = None


class RerankFields(RerankOptions):
    items: Ids = Field(description="The ids of the items to put in order.")
    user: Visitor = None
    scores: Annotated[list[float], Field(title="a list of numbers", fail_fast=True)] | None = Field(
        None, description="Your own relevance of each item, in their order and in any units. Higher is better."
    )
    score_weight: Number | None = Field(
        None, description=f"From 0 to 1: the share that `scores` have in the order. By default, {SCORE_WEIGHT}."
    )
    history: History = None
    recent: Recent = None
    n: Whole | None = Field(None, description="How many items to give back. By default, all.")


class RerankReply(Reply):
    user: str | None
    items: list[RankedItem]
    version: str


def _query(call: Call, fields: Any, items: list[str], rows: Columns | None, n: int | None) -> Query:
    options = fields.given(name for name in OPTIONS if name in type(fields).model_fields)
    user, history, options = asked_of(call.served, fields.user, rows, options)
    return Query(None if fields.user is None else [user], n, history, items=items, **options)


async def _related(
    call: Call, fields: RelatedFields | BasketFields, items: list[str], rows: Columns | None
) -> ListReply:
    served, n = call.served, list_length(call, fields.n, fields.offset)
    found: Any = await call.batcher.in_thread(lambda: served.related(_query(call, fields, items, rows, n)))
    return {"user": fields.user, "items": found[0], "fallback": found[1], "version": served.version}


async def related(call: Call, fields: RelatedFields) -> ListReply:
    """What goes with an item or a basket.

    Those items are never listed. If the model knows neither them nor the user, it lists popular items, and `fallback`
    is true.
    """
    return await _related(call, fields, fields.item, None)


async def basket_list(call: Call, fields: BasketFields) -> ListReply:
    """The same, for a long basket or with a history."""
    if fields.items is None and fields.item is None:
        raise OsdlError("The request needs items, which is a list of ids.")
    return await _related(call, fields, [*(fields.items or ()), *(fields.item or ())], fields.history)


async def rerank(call: Call, fields: RerankFields) -> RerankReply:
    """Your own items, such as search results, in order for a user.

    Each comes back once unless a rule bars it, even one that the model does not know.
    """
    served, weight = call.served, SCORE_WEIGHT if fields.score_weight is None else fields.score_weight
    call.limits.check_lists("The number of items", max(len(fields.items), 1))

    def found() -> list:
        return served.reranked(_query(call, fields, fields.items, fields.history, fields.n), fields.scores, weight)

    return {"user": fields.user, "items": await call.batcher.in_thread(found), "version": served.version}


ROUTES = (
    Route("GET", "/related", related, example={"item": 20, "n": 3}),
    Route("POST", "/related", basket_list, example={"items": [5, 20], "user": 1, "n": 3}),
    Route("POST", "/rerank", rerank, example={"user": 1, "items": [5, 20, 12], "scores": [2.5, 1.9, 0.4]}),
)
