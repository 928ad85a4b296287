"""The route that lists users: an item's audience."""

from pydantic import Field
from typing_extensions import TypedDict

from osdl.core.checks import whole_number
from osdl.serving.requests.calls import Call, Route
from osdl.serving.requests.fields import Fields, Id, Ids, Whole
from osdl.serving.requests.replies import Reply

_DEFAULT_LENGTH = 100


class AudienceFields(Fields):
    item: Id = Field(description="The item's id.")
    n: Whole | None = Field(None, description=f"How many users to list. By default, {_DEFAULT_LENGTH}.")
    candidates: Ids | None = Field(None, description="The only users who may be listed.")
    exclude: Ids | None = Field(None, description="Users to keep off the list.")
    offset: Whole | None = Field(None, description="How many of the best users to skip, for a later page.")


class RankedUser(TypedDict):
    user: str
    score: float
    rank: int


class AudienceReply(Reply):
    item: str
    users: list[RankedUser]
    fallback: bool
    version: str


async def audience(call: Call, fields: AudienceFields) -> AudienceReply:
    """An item's audience.

    These are the users who are likeliest to choose it next. An item that the model does not know gets the most active
    users, and `fallback` is then true.
    """
    served, most = call.served, call.limits.max_list_length
    n = min(_DEFAULT_LENGTH, most) if fields.n is None else whole_number("n", fields.n, 1, most)

    def found() -> list:
        return served.audience(fields.item, n, **fields.given(["candidates", "exclude", "offset"]))

    users, is_unknown = await call.batcher.in_thread(found), bool(served.state.items.find([fields.item])[0] < 0)
    return {"item": fields.item, "users": users, "fallback": is_unknown, "version": served.version}


ROUTES = (
    Route("GET", "/audience", audience, example={"item": 20, "n": 3}),
    Route("POST", "/audience", audience, example={"item": 20, "n": 3, "exclude": [1]}),
)
