"""Whether a table holds ratings or events, by one rule for files and frames. It is light, as the flags import it."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from osdl.core.checks import choice
from osdl.core.errors import OsdlError

RATINGS, EVENTS = "ratings", "events"
# Their columns are used only when they are named, or are called exactly this.
EVENT_ROLES = ("weight", "event")
# These columns, and those of context, are used only when they are named.
ID_ROLES = ("session", "event_id")
CONTEXT = "context."  # before a context column's name, it gives that column's role


def is_detail(role: str) -> bool:
    """Whether this is the role of a session, an event id or a context column."""
    return role in ID_ROLES or role.startswith(CONTEXT)


def asked_feedback(feedback: str | None, names: Mapping[str, str], event_weights: Any = None) -> str | None:
    """The feedback that the user asked for, outright or by naming a column. None leaves it to the table."""
    chosen = choice("feedback", "auto" if feedback is None else feedback, ("auto", RATINGS, EVENTS))
    of_events = [f"{role}_column" for role in EVENT_ROLES if names.get(role, "none") != "none"]
    of_events += ["context_columns" if x.startswith(CONTEXT) else f"{x}_column" for x in names if is_detail(x)]
    of_events += ["event_weights"] * bool(event_weights) + ["feedback='events'"] * (chosen == EVENTS)
    of_ratings = ["rating_column"] * ("rating" in names) + ["feedback='ratings'"] * (chosen == RATINGS)
    if of_events and of_ratings:
        raise OsdlError(
            f"{of_ratings[0]} is for ratings, and {of_events[0]} is for events. Leave one out. To let a column's "
            "numbers weigh events, name it as the weight column."
        )
    return EVENTS if of_events else RATINGS if of_ratings else None


def is_plain_log(other_columns: Iterable[str]) -> bool:
    """Whether nothing could be a rating, given the names of the columns besides the user, the item and the time."""
    return all(re.fullmatch(r"|Unnamed: 0|__index_level_0__", name) for name in other_columns)  # row numbers


def is_read_log(frame: Any) -> bool:
    """Whether this frame came from `read_events`, which says so in its `attrs`."""
    attrs = getattr(frame, "attrs", None) if hasattr(type(frame), "attrs") else None
    return isinstance(attrs, dict) and attrs.get("understood", {}).get("feedback") == EVENTS


def parsed_event_weights(given: str | Mapping[Any, Any] | None) -> dict[str, float] | None:
    """The weight of each kind of event, from a mapping, from JSON, or from text such as "view=1,buy=5,hide=-1"."""
    if given is None:
        return None
    pairs: list[Any]
    try:
        if isinstance(given, str) and not given.lstrip().startswith("{"):
            pairs = [each.rsplit("=", 1) for each in given.split(",") if each.strip()]
        else:
            pairs = list((json.loads(given) if isinstance(given, str) else given).items())
        weights = {kind_text(kind): float(weight) for kind, weight in pairs}
    except (AttributeError, TypeError, ValueError):
        pairs, weights = [], {}
    if not weights or len(weights) < len(pairs) or not all(map(math.isfinite, weights.values())):
        raise OsdlError(
            "event_weights must give each kind of event one finite number, as in view=1,buy=5,hide=-1 or "
            f'{{"view": 1, "buy": 5}}, not {given!r}.'
        )
    return weights


def kind_text(kind: Any) -> str:
    """A kind of event as text, in which 2, 2.0 and "2" are one, as are True and "true"."""
    text = re.sub(r"^(-?\d+)\.0$", r"\1", str(kind).strip())
    return text.lower() if text.lower() in ("true", "false") else text


def parsed_target(given: Any) -> tuple[str, ...]:
    """The kinds of event to predict, from one kind, several, or text with commas."""
    if given is None:
        return ()
    kinds = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
    if not (target := sorted(set(map(kind_text, kinds)) - {""})):
        raise OsdlError("The target (--target) is empty. Name the kinds of event to predict, such as buy.")
    return tuple(target)
