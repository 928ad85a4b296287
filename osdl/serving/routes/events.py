"""The routes that write to the event store: events, features and erasures."""

from collections.abc import Sequence
from typing import Any

from pydantic import Field

from osdl.core.checks import collected_warnings, warn
from osdl.core.errors import OsdlError
from osdl.core.ids import examples
from osdl.core.tables.feedback import CONTEXT
from osdl.event_store.records import CONTROL, Event
from osdl.model.state import State
from osdl.model.updates.stored import with_feature_rows
from osdl.serving.arms import Arms
from osdl.serving.limits import MOST_STORED_ROWS
from osdl.serving.live.admission import cause_of, failures
from osdl.serving.live.writer import Writer
from osdl.serving.metrics import Metrics
from osdl.serving.requests.calls import Call, Route
from osdl.serving.requests.events import EventRow, read_events, read_features, refusal_at
from osdl.serving.requests.fields import Fields, Id
from osdl.serving.requests.payloads import JSON
from osdl.serving.requests.replies import Reply

_ROWS = f"Up to {MOST_STORED_ROWS:,} objects"


# These three are only for OpenAPI. The readers in `requests.events` are quicker, and can name a row's position.
class EventsBody(Fields):
    events: list[EventRow] = Field(
        description=f"{_ROWS}, each with `item`, and `user` or `session`. They may have an `id`, a kind under `event`, "
        "`time` (seconds since 1970, or ISO 8601), `weight`, `context` and `list_id`. "
        "A model of ratings needs `rating`."
    )


class ItemsBody(Fields):
    items: list[dict] = Field(description=f"{_ROWS}, each with `item` and the features that change.")


class UsersBody(Fields):
    users: list[dict] = Field(description=f"{_ROWS}, each with `user` and the features that change.")


class ErasureFields(Fields):
    user: Id = Field(description="The user's id.")


class AcceptedReply(Reply):
    accepted: int


class EventsReply(AcceptedReply):
    duplicates: int


class ErasureReply(Reply):
    user: str
    erased_events: int


class StoreRoutes:
    def __init__(self, arms: Arms, writer: Writer, metrics: Metrics) -> None:
        self._arms, self._writer, self._metrics = arms, writer, metrics

    def routes(self) -> list[Route]:
        event = {"id": "e-1", "user": 1, "item": 20, "event": "view"}
        posted = (
            ("events", self.events, EventsBody, event),
            ("items", self.items, ItemsBody, {"item": 20, "in_stock": False}),
            ("users", self.users, UsersBody, {"user": 1, "country": "FR"}),
        )
        return [
            *(
                Route("POST", f"/{key}", function, example={key: [row]}, bodies={JSON: body}, writes=True)
                for key, function, body, row in posted
            ),
            Route("DELETE", "/users/{user}", self.erase, example={"user": 1}, writes=True),
            Route("DELETE", "/users", self.erase_by_query, example={"user": 1}, writes=True),
        ]

    async def events(self, call: Call) -> EventsReply:
        """Store events, which every worker's lists then follow.

        The answer comes once they are durable. An event whose `id` is known counts under `duplicates`, so a batch can
        safely be sent again. One bad event refuses the whole batch.
        """
        admission = self._arms.followers[CONTROL].admission

        def read() -> list[Event]:
            events = read_events(call.body)
            for index, cause in admission.faults(events).items():
                raise refusal_at("events", index, cause)
            _warn_of_unused(call.served.state, events)
            return events

        _warn_of_query(call)
        events = await call.read(read)
        accepted = sum(await self._writer.append(events)) if events else 0
        self._metrics.count_events(accepted, len(events) - accepted)
        return {"accepted": accepted, "duplicates": len(events) - accepted}

    async def items(self, call: Call) -> AcceptedReply:
        """Add items, or change their features.

        A feature that is left out keeps its value, and null empties it. The changes hold for later versions too.
        """
        return await self._change_features(call, "item")

    async def users(self, call: Call) -> AcceptedReply:
        """The same for users."""
        return await self._change_features(call, "user")

    async def _change_features(self, call: Call, role: str) -> AcceptedReply:
        _warn_of_query(call)
        rows = await call.batcher.in_thread(_checked_features, call.served.state, role, call.body)
        if rows:
            await self._writer.run(self._writer.store.change_features, role, rows)
        return {"accepted": len(rows)}

    async def erase(self, call: Call, fields: ErasureFields) -> ErasureReply:
        """Erase a user.

        Their events, sessions, features and lists leave the store, every worker forgets them, and later fits that read
        the store leave them out.
        """
        if not fields.user:
            raise OsdlError("The user's id is empty.")
        return {"user": fields.user, "erased_events": await self._writer.run(self._writer.store.erase, fields.user)}

    async def erase_by_query(self, call: Call, fields: ErasureFields) -> ErasureReply:
        """The same, for an id that a proxy would rewrite in a path."""
        return await self.erase(call, fields)


def _warn_of_query(call: Call) -> None:
    if call.query:
        warn("The parameters in the address were ignored. Put all fields in the JSON body.")


def _warn_of_unused(state: State, events: Sequence[Event]) -> None:
    schema, is_events = state.schema, state.feedback.is_events
    is_used = {"rating": not is_events, "weight": "weight" in schema.columns, "event": "event" in schema.columns}
    unused = [name for name, used in is_used.items() if not used and any(getattr(x, name) is not None for x in events)]
    contexts = dict.fromkeys(CONTEXT + name for each in events for name in each.context or ())
    if unused := unused + [role for role in contexts if role not in schema.columns]:
        warn(f"These keys were stored, but the model was fitted without them: {examples(unused)}.")
    kinds = {each.event for each in events if each.event}
    if schema.kinds and (new := sorted(kinds.difference(schema.kinds, schema.event_weights))):
        warn(f"The model was fitted without these kinds of event: {examples(new)}.")


def _checked_features(state: State, role: str, body: bytes) -> dict[str, dict[str, Any]]:
    """The rows by their ids, once they have been tried on the model."""
    given = read_features(body, role)

    def merged(indices: Sequence[int]) -> dict[str, dict[str, Any]]:
        rows: dict[str, dict[str, Any]] = {}
        for index in indices:
            rows.setdefault(given[index][0], {}).update(given[index][1])
        return dict(sorted(rows.items()))  # as the store gives them back

    rows = merged(range(len(given)))
    try:
        with_feature_rows(state, role, rows)
    except OsdlError:
        with collected_warnings():
            for index, error in failures(lambda part: with_feature_rows(state, role, merged(part)), range(len(given))):
                raise refusal_at(f"{role}s", index, cause_of(error)) from None
        raise
    held = state.parameters.features.of(role)
    if new := sorted({name for values in rows.values() for name in values}.difference(held.kinds if held else ())):
        warn(f"These features are new to the model: {examples(new)}.")
    return rows
