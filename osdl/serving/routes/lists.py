"""The routes that list items: recommendations and similar items.

Ids go in the query string and not in the path, where proxies would rewrite one that has a slash or is a dot.
"""

from typing import Annotated, Any

from pydantic import Field
from typing_extensions import TypedDict

from osdl.core.errors import OsdlError
from osdl.core.query import OPTIONS, RULE_OPTIONS
from osdl.serving.requests.calls import Call, Route
from osdl.serving.requests.fields import Id, ListOptions, Whole, fields_of, rows_as_columns
from osdl.serving.requests.replies import RefusalError, Reply
from osdl.serving.routes.rows import HistoryRow, history_frame, recent_visit, warn_of_unknown_in_options
from osdl.serving.served import Columns, ServedModel, UserList

_DEFAULT_LENGTH = 10
Length = Annotated[Whole | None, Field(description=f"How many items to list. By default, {_DEFAULT_LENGTH}.")]
Visitor = Annotated[Id | None, Field(description="The user's id. Leave it out for an anonymous session.")]
_Events = Annotated[
    Annotated[Columns, rows_as_columns(HistoryRow, or_item_ids=True)] | None,
    Field(title="a list of item ids, or of objects with an item"),
]
History = Annotated[
    _Events,
    Field(
        description="Item ids, the oldest first, or objects with `item` and any of `rating`, `time`, `weight`, "
        "`event`, `session` and `event_id`. A model of ratings needs each `rating`."
    ),
]
Recent = Annotated[_Events, Field(description=OPTIONS["recent"].description)]
RuleOptions: Any = fields_of({name: OPTIONS[name] for name in RULE_OPTIONS})


class UserFields(ListOptions):
    user: Id | None = Field(None, description="The user's id. It is required, unless there is `recent`.")
    n: Length = None


class SessionFields(ListOptions):
    user: Visitor = None
    history: History = None
    recent: Recent = None
    n: Length = None


class SimilarFields(RuleOptions):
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


def list_length(call: Call, n: int | None, offset: int | None) -> int:
    n = min(_DEFAULT_LENGTH, call.limits.max_list_length) if n is None else n
    call.limits.check_lists("n", n, offset=offset)
    return n


def asked_of(
    served: ServedModel, user: str | None, rows: Columns | None, options: dict[str, Any]
) -> tuple[str, Any, dict[str, Any]]:
    """A request's user, history and options, as the model takes them."""
    if user is None or ((rows or options) and not user.strip() and served.state.users.find([user])[0] < 0):
        user = served.visitor  # the model would take rows with a blank user for a guest's, and drop them
    options = options | ({"recent": recent_visit(served, options["recent"])} if "recent" in options else {})
    warn_of_unknown_in_options(served, options)
    history = rows and history_frame(served, {"user": [user] * len(rows["item"]), **rows})
    return user, history, options


async def _recommend(call: Call, fields: UserFields | SessionFields, rows: Columns | None) -> ListReply:
    served, n, options = call.served, list_length(call, fields.n, fields.offset), fields.given(OPTIONS)

    def alone() -> list[UserList]:
        user, history, own = asked_of(served, fields.user, rows, options)
        return served.lists([user], n, history, **own)

    users = [served.visitor if fields.user is None else fields.user]
    (found,) = await (call.batcher.in_thread(alone) if rows or options else call.batcher.lists(served, users, n))
    items: list = found.items
    return {"user": fields.user, "items": items, "fallback": found.is_fallback, "version": served.version}


async def user_list(call: Call, fields: UserFields) -> ListReply:
    """A user's list.

    A user whom the model does not know gets popular items, and `fallback` is then true.
    """
    if fields.user is None and not (fields.recent or getattr(fields, "session", None)):
        raise OsdlError("The request needs user, which is an id, as a number or as text, or else recent.")
    return await _recommend(call, fields, None)


async def session_list(call: Call, fields: SessionFields) -> ListReply:
    """A session's list, or a user's.

    `history` replaces what the model holds of the user, if it has any rows, and `recent` adds to it. Neither is kept.
    """
    return await _recommend(call, fields, fields.history)


async def similar(call: Call, fields: SimilarFields) -> SimilarReply:
    """The items most like an item.

    An item that the model does not know gets status 404.
    """
    served, item, n = call.served, fields.item, list_length(call, fields.n, fields.offset)

    def found() -> list:
        if served.state.items.find([item])[0] < 0:
            raise RefusalError(f"The model has no item {item!r}. {served.state.items.advice_on([item])}".strip(), 404)
        warn_of_unknown_in_options(served, options := fields.given(RULE_OPTIONS))
        return served.similar(item=item, n=n, min_ratings=fields.min_ratings, **options)

    return {"item": item, "items": await call.batcher.in_thread(found), "version": served.version}


_SESSION = {"history": [{"item": 5, "rating": 4}, {"item": 20, "rating": 2}], "n": 3}
ROUTES = (
    Route("GET", "/recommend", user_list, example={"user": 1, "n": 3}),
    Route("POST", "/recommend", session_list, example=_SESSION),
    Route("GET", "/similar", similar, example={"item": 20, "n": 3}, other_statuses=[404]),
)
