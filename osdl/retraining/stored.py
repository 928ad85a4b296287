"""What an event store holds at one moment. It is read at once, so that a long fit needs the store no more."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from osdl.event_store.database import Location
from osdl.event_store.frames import event_frame, latest_features
from osdl.event_store.records import Erasure
from osdl.event_store.store import EventStore
from osdl.model.state import State


@dataclass(frozen=True, kw_only=True)
class Stored:
    """A snapshot of a store up to `position`: its `event_frame`, each role's `latest_features`, and its erasures."""

    name: str
    store_id: str
    position: int
    events: pd.DataFrame
    features: dict[str, dict[str, dict[str, Any]]]
    erasures: list[Erasure]
    user_digest: Callable[[Any], str]

    @classmethod
    def read(cls, location: Location) -> Self:
        with EventStore(location) as store:
            position = store.head().position
            return cls(
                name=store.name,
                store_id=store.id,
                position=position,
                events=event_frame(store, position),
                features={role: latest_features(store, role, position) for role in ("item", "user")},
                erasures=store.erasures(0, position),
                user_digest=store.user_digest,
            )

    def position_of(self, state: State) -> int:
        """How far into this store a model has learned."""
        return state.schema.position_in(self.store_id)

    def erased_among(self, users: Iterable[str], after: int = 0) -> list[str]:
        digests = {each.digest for each in self.erasures if each.position > after}
        return [user for user in users if self.user_digest(user) in digests] if digests else []
