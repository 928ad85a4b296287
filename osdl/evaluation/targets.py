"""What a test asks of a model of events: which kinds of event to predict, and in which context."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from osdl.core.errors import OsdlError
from osdl.core.events import Events
from osdl.core.histories import Histories
from osdl.core.ids import Ids
from osdl.core.rows import Rows
from osdl.core.tables.event_weights import listed_kinds
from osdl.core.tables.feedback import parsed_target
from osdl.metrics.ranking import relevant_items
from osdl.model.inputs.later import events_for
from osdl.model.state import State
from osdl.ranking.feedback import Feedback


@dataclass(frozen=True, kw_only=True)
class _OtherTarget(Feedback):
    """A model's feedback with a target that it was not fitted for, whose kinds need not come first in its list."""

    indices: Sequence[int]

    def is_target(self, log: Histories) -> np.ndarray:
        return np.ones(log.size, bool) if log.kinds is None else np.isin(log.kinds, self.indices)


def chosen_target(state: State, target: Any) -> tuple[str, ...]:
    """The kinds to measure a model on: those that the caller named, or else its own target."""
    if target is not None and not state.feedback.is_events:
        raise OsdlError("target is for events, and this model learned from ratings. Leave it out.")
    return parsed_target(target) or tuple(state.schema.target)


def kinds_with(state: State, target: Sequence[str]) -> list[str]:
    """The model's list of kinds, followed by any of `target` that it lacks."""
    return list(dict.fromkeys([*state.schema.kinds, *target]))


def feedback_for(state: State, target: Sequence[str]) -> Feedback:
    """How to read the model's histories, and events from `events_under_test`, when it is measured on `target`."""
    if tuple(target) == tuple(state.schema.target):
        return state.feedback
    indices = [kinds_with(state, target).index(kind) for kind in target]
    return replace(_OtherTarget(**vars(state.feedback), indices=indices), target=len(target))


def with_overrides(feedback: Feedback, liked: float | None, repeats: bool | None) -> Feedback:
    """With the caller's `liked` and `repeats`, where they were given."""
    liked, repeats = feedback.liked if liked is None else liked, feedback.repeats if repeats is None else repeats
    return replace(feedback, liked=liked, repeats=repeats)


def events_under_test(state: State, test: Any, target: Sequence[str]) -> Events:
    """A frame's ratings or events. An event that names no kind counts as one of the target."""
    if not target:
        return events_for(state, test, "test")
    kinds = kinds_with(state, target)
    reader = replace(state, schema=replace(state.schema, kinds=kinds, target=target))
    events = events_for(reader, test, "test", default_kind=kinds.index(target[0]))
    if events.kinds is not None:
        tested = (events.kind_names[each] for each in np.unique(events.kinds))
        known = {*state.schema.kinds, *state.schema.event_weights, *tested}
        if lacking := [kind for kind in target if kind not in known]:
            raise OsdlError(
                f"Neither the model nor the test has an event of the target kind {lacking[0]!r}. Choose from "
                f"{listed_kinds(known)}."
            )
    return events


def relevant_pairs(test: Histories, feedback: Feedback) -> Rows:
    """The pairs that a list should have held."""
    return relevant_items(feedback.pairs(feedback.wanted(test)), feedback.liked)


def first_contexts(events: Events, users: Ids) -> np.ndarray | None:
    """For each of `users`, the context of their first event, in which their list would have been shown."""
    if events.contexts is None:
        return None
    events = events.dated_first()
    order = np.arange(len(events.users)) if events.times is None else np.argsort(events.times, kind="stable")
    owners, firsts = np.unique(np.append(users.find(events.user_ids), -1)[events.users[order]], return_index=True)
    assert events.contexts is not None
    contexts = np.zeros((len(users), events.contexts.shape[1]), np.int64)
    contexts[owners[owners >= 0]] = events.contexts[order[firsts[owners >= 0]]]
    return contexts
