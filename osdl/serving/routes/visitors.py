"""What the routes that list items gain from an event store or a challenger: sessions, arms, and a record of lists."""

import inspect
import secrets
import time
from dataclasses import replace
from typing import Any, NotRequired

from pydantic import Field, create_model
from typing_extensions import TypedDict

from osdl.core.checks import warn
from osdl.event_store.records import CONTROL, Event, ShownList
from osdl.model.inputs.later import evidence_kind
from osdl.model.state import State
from osdl.serving.arms import Arms
from osdl.serving.live.replica import View
from osdl.serving.live.shown import ListLog
from osdl.serving.requests.calls import Call, Route
from osdl.serving.requests.fields import Id
from osdl.serving.served import Columns

_SESSION = "The session's id, as in its events. It stands for its user once it has signed in."
_WHO = "Whom the list is for, which only decides the arm and is recorded."


class Visitors:
    """Wraps routes so that they assign an arm, follow the session, and record the list in `log` if there is a store."""

    def __init__(self, arms: Arms, log: ListLog | None) -> None:
        self._arms, self._log = arms, log

    def extended(self, route: Route) -> Route:
        """The route with the further fields in its requests and its replies."""
        assert route.fields
        added: dict[str, Any] = {}
        if "user" not in route.fields.model_fields:
            added["user"] = (Id | None, Field(None, description=_WHO))
        if self._log:
            added["session"] = (Id | None, Field(None, description=_WHO if added else _SESSION))
        reply = inspect.get_annotations(route.function)["return"]
        keys = inspect.get_annotations(reply) | ({"list_id": str} if self._log else {})
        keys |= {"arm": NotRequired[str]} if self._arms.share else {}

        async def answer(call: Call, fields: Any) -> dict[str, Any]:
            return await self._answer(route, call, fields)

        answer.__doc__ = route.function.__doc__
        answer.__annotations__ = {
            "fields": create_model(route.fields.__name__, __base__=route.fields, **added),
            "return": TypedDict(reply.__name__, keys),  # type: ignore[operator]
        }
        return replace(route, function=answer)

    async def _answer(self, route: Route, call: Call, fields: Any) -> dict[str, Any]:
        now, session_id, named = time.time(), getattr(fields, "session", None) or None, fields.user
        user = named or self._user_of(session_id, now)
        arm = self._arms.arm_of(user, session_id)
        if session_id:
            view = self._arms.followers[arm or CONTROL].view
            call, fields = replace(call, served=view.served), _with_session(fields, view, user, now)
        elif arm:
            call = replace(call, served=self._arms.served(arm))
        reply = await route.function(call, fields)
        if "user" in reply:  # a session's id is not enough to learn whose it is
            reply["user"] = named
        if arm:
            reply |= {"version": self._arms.version_of(call.served, arm), "arm": arm}
        if self._log:
            reply["list_id"] = list_id = secrets.token_hex(12)
            items, share = [row["item"] for row in reply["items"]], self._arms.share if arm else None
            self._log.add(
                ShownList(list_id, now, user, session_id, route.path[1:], items, reply["version"], arm, share)
            )
        return reply

    def _user_of(self, session_id: str | None, now: float) -> str | None:
        session = session_id and self._arms.followers[CONTROL].view.sessions.get(session_id, now)
        return session.user if session else None


def _with_session(fields: Any, view: View, user: str | None, now: float) -> Any:
    """The fields with the session's user, and under `recent` its events that are not in that user's history."""
    if "recent" not in type(fields).model_fields:
        return fields
    session, state = view.sessions.get(fields.session, now), view.served.state
    if not (session or user):
        warn("The session has no events yet, or has expired.")
    events = []
    if session and not 0 < session.signed_in_at <= view.position:
        indices = state.items.find(str(each.item) for each in session.events)
        events = [
            x for x, index in zip(session.events, indices, strict=True) if index >= 0 and x.position <= view.position
        ]
    return fields.model_copy(
        update={"user": user} | ({"recent": _recent(state, events, fields.recent)} if events else {})
    )


def _recent(state: State, events: list[Event], own: Columns | list[str] | None) -> Columns:
    """The events, the oldest first, and then the request's `own` rows. An empty cell gets what a bare id stands for."""
    own = own if isinstance(own, dict) else {"item": own or []}
    events = sorted(events, key=lambda each: each.time or 0)
    schema, defaults = state.schema, dict[str, Any](item=None)
    if state.predictor:
        defaults["rating"] = state.predictor.baseline.high
    if schema.kinds:
        defaults["event"] = schema.kinds[evidence_kind(state)]
    if "weight" in schema.columns or any((each.weight or 0) < 0 for each in events):
        defaults["weight"] = state.feedback.unit if "weight" in schema.columns else 1
    columns = {}
    for name in dict.fromkeys([*defaults, *own]):
        cells = [getattr(each, name) if name in defaults else None for each in events]
        cells += own.get(name, [None] * len(own["item"]))
        columns[name] = [defaults.get(name) if cell is None else cell for cell in cells]
    return columns
