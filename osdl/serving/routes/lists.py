"""The routes that list items: recommendations and similar items.

Ids go in the query string and not in the path, where proxies would rewrite one that has a slash or is a dot.
"""

from typing import Annotated

from pydantic import Field
from typing_extensions import TypedDict

from osdl.core.query import OPTIONS
from osdl.serving.requests.calls import Call, Route
from osdl.serving.requests.fields import Fields, Id, ListOptions, Whole, rows_as_columns
from osdl.serving.requests.replies import RefusalError, Reply
from osdl.serving.routes.rows import HistoryRow, history_frame, warn_of_unknown_in_options
from osdl.serving.served import Columns, UserList

_DEFAULT_LENGTH = 10
Length = Annotated[Whole | None, Field(description=f"How many items to list. By default, {_DEFAULT_LENGTH}.")]


class UserFields(ListOptions):
    user: Id = Field(description="The user's id.")
    n: Length = None


class SessionFields(ListOptions):
    user: Id | None = Field(None, description="The user's id. Leave it out for an anonymous session.")
    history: Annotated[Columns, rows_as_columns(HistoryRow, or_item_ids=True)] | None = Field(
        None,
        title="a list of item ids, or of objects with an item",
        description="Item ids, the oldest first, or objects with `item` and any of `rating`, `time`, `weight` and "
        "`event`. A model of ratings needs each `rating`.",
    )
    n: Length = None


class SimilarFields(Fields):
    item: Id = Field(description="The item's id.")
    n: Length = None
    min_ratings: Whole | None = Field(None, description="Only items with at least this many ratings, or users.")


class RankedItem(TypedDict):
    item: str
    score: float
    rank: int


class ListReply(Reply):
    user: str | None
    items: list[RankedItem]
    fallback: bool
    version: str


class SimilarItem(TypedDict):
    item: str
    similarity: float


class SimilarReply(Reply):
    item: str
    items: list[SimilarItem]
    version: str


def _length(call: Call, n: int | None) -> int:
    n = min(_DEFAULT_LENGTH, call.limits.max_list_length) if n is None else n
    call.limits.check_lists("n", n)
    return n


async def _recommend(call: Call, fields: UserFields | SessionFields, rows: Columns | None) -> ListReply:
    served, n, options = call.served, _length(call, fields.n), fields.given(OPTIONS)
    user = fields.user
    if user is None or ((rows or options) and not user.strip() and served.state.users.find([user])[0] < 0):
        user = served.visitor  # the model would take rows with a blank user for a guest's, and drop them

    def alone() -> list[UserList]:
        warn_of_unknown_in_options(served, options)
        history = rows and history_frame(served, {"user": [user] * len(rows["item"]), **rows})
        return served.lists([user], n, history, **options)

    (found,) = await (call.batcher.in_thread(alone) if rows or options else call.batcher.lists(served, [user], n))
    items: list = found.items
    return {"user": fields.user, "items": items, "fallback": found.is_fallback, "version": served.version}


async def user_list(call: Call, fields: UserFields) -> ListReply:
    """A user's list.

    A user whom the model does not know gets popular items, and `fallback` is then true.
    """
    return await _recommend(call, fields, None)


async def session_list(call: Call, fields: SessionFields) -> ListReply:
    """A session's list, or a user's.

    The list is made from `history` alone, if it has any rows. Nothing of it is kept.
    """
    return await _recommend(call, fields, fields.history)


async def similar(call: Call, fields: SimilarFields) -> SimilarReply:
    """The items most like an item.

    An item that the model does not know gets status 404.
    """
    served, item, n = call.served, fields.item, _length(call, fields.n)

    def found() -> list:
        if served.state.items.find([item])[0] < 0:
            raise RefusalError(f"The model has no item {item!r}. {served.state.items.advice_on([item])}".strip(), 404)
        return served.similar(item=item, n=n, min_ratings=fields.min_ratings)

    return {"item": item, "items": await call.batcher.in_thread(found), "version": served.version}


_SESSION = {"history": [{"item": 5, "rating": 4}, {"item": 20, "rating": 2}], "n": 3}
ROUTES = (
    Route("GET", "/recommend", user_list, example={"user": 1, "n": 3}),
    Route("POST", "/recommend", session_list, example=_SESSION),
    Route("GET", "/similar", similar, example={"item": 20, "n": 3}, other_statuses=[404]),
)
