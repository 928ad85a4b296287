"""What an event store holds. Times are seconds since 1970.

Events, feature changes and erasures make up one log. Each has a *position* in it, which counts from 1 and is never
used again. `received` is when the store took it, and never falls as the position rises.
"""

from typing import Any, NamedTuple

CONTROL, CHALLENGER = "control", "challenger"
# In characters. PostgreSQL cannot index a much longer id.
LONGEST_ID = 500


class Event(NamedTuple):
    """One thing that a user, or a guest's session, did with an item. The store gives ids back as text.

    `event` is its kind. One that comes with no `time` gets that of its arrival.
    """

    item: str | int
    user: str | int | None = None
    session: str | None = None
    event: str | None = None
    time: float | None = None
    weight: float | None = None
    rating: float | None = None
    context: dict[str, Any] | None = None
    event_id: str | None = None
    list_id: str | None = None
    position: int = 0
    received: float = 0.0


class FeatureChange(NamedTuple):
    """New values for some features of "item"s or of "user"s. `rows` maps each id to its columns' values."""

    position: int
    role: str
    rows: dict[str, dict[str, Any]]


class Erasure(NamedTuple):
    """A user was erased. The store keeps only a digest of their id."""

    position: int
    digest: str


class ShownList(NamedTuple):
    """A list that a server gave out.

    Attributes:
        page: the route, such as "recommend" or "related".
        version: that of the model which made it.
        arm: `CONTROL` or `CHALLENGER` if the list was part of an A/B test.
        share: the challenger's share of users in that test.
    """

    list_id: str
    time: float
    user: str | None
    session: str | None
    page: str
    items: list[str]
    version: str
    arm: str | None = None
    share: float | None = None


class Head(NamedTuple):
    """Where a store stands.

    Attributes:
        store_id: made at random with the store, so that a position is never taken for another store's.
        position, received: those of the latest entry.
        revision: how often entries were removed, by an erasure or by pruning.
        pruned_position: that of the latest event that was pruned.
        has_integer_users, has_integer_items: whether any such id came as a number.
    """

    store_id: str
    format_version: int
    position: int = 0
    received: float = 0.0
    revision: int = 0
    pruned_position: int = 0
    has_integer_users: bool = False
    has_integer_items: bool = False


def is_storable(text: str) -> bool:
    """Whether both databases can hold and index this id."""
    if len(text) > LONGEST_ID or "\0" in text:
        return False
    return text.isascii() or not any("\ud800" <= each <= "\udfff" for each in text)
