"""An event store as a source of training data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.tables.feedback import CONTEXT, EVENTS, RATINGS, is_detail
from osdl.core.tables.scale import ReadWarning
from osdl.event_store.database import Location
from osdl.event_store.frames import event_frame
from osdl.event_store.store import EventStore


@dataclass(frozen=True)
class TrainingTable:
    """A store's ratings or events up to `position`. Its columns have their roles' names."""

    name: str
    position: int
    feedback: str
    rows: pd.DataFrame

    @classmethod
    def read(cls, location: Location, feedback: str | None, named: Mapping[str, str]) -> Self:
        """Read all of a store's events. Unless `feedback` says otherwise, they are ratings if each has one.

        `named` has the columns that the caller named, which may be those of another source. It only says which roles
        are wanted, as event ids and context must be, or are switched off with "none".
        """
        with EventStore(location) as store:
            position = store.head().position
            rows = event_frame(store, position)
        is_rated = rows["rating"].notna()
        feedback = feedback or (RATINGS if len(rows) and is_rated.all() else EVENTS)
        if feedback == RATINGS:
            roles = ["user", "item", "rating", "time"]
        else:
            present = [role for role in ("weight", "event", "session") if rows[role].notna().any()]
            roles = list(dict.fromkeys(["user", "item", "time", *present, *filter(is_detail, named)]))
        roles = [role for role in roles if named.get(role) != "none"]
        if "session" not in roles:
            rows = rows.assign(user=session_users(rows))
        is_usable = (rows["user"].notna() | ("session" in roles)) & (is_rated | (feedback == EVENTS))
        if count := np.count_nonzero(~is_usable):
            lacking = "no user" if feedback == EVENTS else "no user or no rating"
            warn(f"{count:,} events in {store.name} have {lacking}, and were left out.", ReadWarning)
        for role in roles:
            if role.startswith(CONTEXT) and role not in rows and len(rows):
                warn(f"No event in {store.name} has the context {role.removeprefix(CONTEXT)!r}.", ReadWarning)
        times = pd.to_datetime((rows["time"] * 1e6).round().astype("int64"), unit="us", utc=True)
        rows = rows.assign(time=times, weight=rows["weight"].fillna(1))[is_usable].reindex(columns=roles)
        return cls(store.name, position, feedback, rows.reset_index(drop=True))


def session_users(events: pd.DataFrame) -> pd.Series:
    """Each event's user as a server sees it: its own, or its session's latest so far, or else its session's first."""
    if events["user"].notna().all():
        return events["user"]
    codes, users = pd.factorize(events["user"])
    by_session = pd.Series(codes, events.index).where(codes >= 0).groupby(events["session"])
    found = by_session.ffill().fillna(by_session.bfill()).fillna(-1).to_numpy(int)
    return pd.Series(np.array([*users, None], object)[np.where(codes >= 0, codes, found)], events.index, object)
