"""Reading the events and the features that a client sends to be stored. A fault names the position of its row."""

import json
import math
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, NotRequired, TypeVar

from typing_extensions import TypedDict

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.ids import NO_IDS, id_text
from osdl.core.tables.event_weights import MAX_WEIGHT
from osdl.core.tables.feedback import kind_text
from osdl.event_store.records import LONGEST_ID, Event, is_storable
from osdl.serving.limits import LONGEST_VALUE, MOST_CONTEXT, MOST_FEATURES, MOST_STORED_ROWS
from osdl.serving.requests.fields import InnerId
from osdl.serving.requests.payloads import json_object, warn_of_ignored
from osdl.serving.requests.sizes import check_size

Result = TypeVar("Result")
# Clocks differ a little. A time that is further ahead would make all real events look old.
_SKEW_SECONDS, _FUTURE_SECONDS = 60, 86_400
_NO_IDS = frozenset(["", *NO_IDS])


class EventRow(TypedDict):
    item: InnerId
    user: NotRequired[InnerId]
    session: NotRequired[InnerId]
    id: NotRequired[InnerId]
    event: NotRequired[str]
    time: NotRequired[float | str]
    weight: NotRequired[float]
    rating: NotRequired[float]
    context: NotRequired[dict[str, Any]]
    list_id: NotRequired[str]


def refusal_at(key: str, index: int, cause: str) -> OsdlError:
    return OsdlError(f"{key}[{index}] was refused, so nothing of this batch was stored. {cause[:1].upper()}{cause[1:]}")


def read_events(body: bytes) -> list[Event]:
    rows, now = _rows_in(body, "events"), time.time()
    events = _read_each(rows, "events", lambda row: _event(row, now))
    warn_of_ignored(dict.fromkeys(name for row in rows for name in row), EventRow.__annotations__, "keys of events")
    return events


def read_features(body: bytes, role: str) -> list[tuple[str, dict[str, Any]]]:
    """The id and the features of each "item" or "user"."""
    return _read_each(_rows_in(body, f"{role}s"), f"{role}s", lambda row: _described(row, role))


def _rows_in(body: bytes, key: str) -> list[Any]:
    content = json_object(body)
    if not isinstance(rows := content.get(key), list):
        raise OsdlError(f'The request needs {key}, which is a list of objects: {{"{key}": [{{…}}]}}.')
    warn_of_ignored(content, [key], "keys of the body")
    check_size(len(rows), MOST_STORED_ROWS, key)
    return rows


def _read_each(rows: list[Any], key: str, read: Callable[[dict[str, Any]], Result]) -> list[Result]:
    results = []
    for index, row in enumerate(rows):
        try:
            if not isinstance(row, dict):
                raise OsdlError(f"It must be an object, not {row!r:.60}.")
            results.append(read(row))
        except OsdlError as error:
            raise refusal_at(key, index, str(error)) from None
    return results


def _event(row: dict[str, Any], now: float) -> Event:
    item, user, session = _id(row, "item"), _id(row, "user"), _text(row, "session")
    if item is None:
        raise OsdlError("It needs an item.")
    if user is None and session is None:
        raise OsdlError("It needs a user or a session.")
    kind = _text(row, "event")
    return Event(
        item=item,
        user=user,
        session=session,
        event=kind and kind_text(kind),
        time=_time(row.get("time"), now),
        weight=_number(row, "weight"),
        rating=_number(row, "rating"),
        context=_context(row.get("context")),
        event_id=_text(row, "id"),
        list_id=_text(row, "list_id"),
    )


def _id(row: dict[str, Any], name: str) -> str | int | None:
    """The row's id under `name`, or None. A whole number stays one, so that a fit can give ids back in their type."""
    if (value := row.get(name)) is None:
        return None
    if not (type(value) in (str, int) or (type(value) is float and math.isfinite(value))):
        raise OsdlError(f"Its {name} must be text or a number, not {value!r:.60}.")
    if not is_storable(text := id_text(value)):
        raise OsdlError(f"Its {name} must be valid Unicode with no NUL, of at most {LONGEST_ID} characters.")
    if text in _NO_IDS or text.isspace():
        warn(f"The {name} {text!r} stands for none, and was ignored.")
        return None
    return text if type(value) is str or "." in text or "e" in text else int(text)


def _text(row: dict[str, Any], name: str) -> str | None:
    value = _id(row, name)
    return None if value is None else str(value)


def _number(row: dict[str, Any], name: str) -> float | None:
    if (value := row.get(name)) is None:
        return None
    if type(value) not in (int, float) or not abs(value) <= MAX_WEIGHT:
        raise OsdlError(f"Its {name} must be a number, no larger than {MAX_WEIGHT:g} in size, not {value!r:.60}.")
    return float(value)


def _time(value: Any, now: float) -> float | None:
    if value is None:
        return None
    seconds: Any = _seconds_of(value) if isinstance(value, str) else value
    if type(seconds) not in (int, float) or not seconds >= 0:
        raise OsdlError(f'Its time must be seconds since 1970, or like "2025-03-01T12:00:00Z", not {value!r:.60}.')
    if seconds > now + _FUTURE_SECONDS:
        raise OsdlError(f"Its time, {value!r:.60}, is in the future. A number is seconds since 1970, not milliseconds.")
    if seconds > now + _SKEW_SECONDS:
        warn("Times that are ahead of the server's clock were replaced by the present.")
        return None
    return float(seconds)


def _seconds_of(text: str) -> float | None:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _context(context: Any) -> dict[str, Any] | None:
    if context is None:
        return None
    if not isinstance(context, dict) or len(context) > MOST_CONTEXT or not all(map(_is_cell, context.values())):
        raise OsdlError(
            f'Its context must give up to {MOST_CONTEXT} names one value each, as in {{"device": "phone"}}.'
        )
    if not all(is_storable(name) and is_storable(str(value)) for name, value in context.items()):
        raise OsdlError(f"Its context must be valid Unicode with no NUL, in texts of at most {LONGEST_ID} characters.")
    return context or None


def _is_cell(value: Any) -> bool:
    if isinstance(value, str):
        return len(value) <= LONGEST_VALUE
    return value is None or (isinstance(value, int | float) and abs(value) < 2**63)


def _described(row: dict[str, Any], role: str) -> tuple[str, dict[str, Any]]:
    if (text := _text(row, role)) is None:
        raise OsdlError(f"It needs its id, under the key {role!r}.")
    features = {name: value for name, value in row.items() if name != role}
    if not 0 < len(features) <= MOST_FEATURES:
        raise OsdlError(f"It needs from 1 to {MOST_FEATURES:,} features beside its id.")
    for name, value in features.items():
        if not all(map(_is_cell, value if isinstance(value, list) else [value])):
            raise OsdlError(
                f"Its {name!r:.60} must be a finite number, true, false, null, text of at most {LONGEST_VALUE:,} "
                "characters, or a list of those."
            )
    try:
        json.dumps(features, ensure_ascii=False).encode()
    except UnicodeError:
        raise OsdlError("It holds text that is not valid Unicode.") from None
    return text, features
