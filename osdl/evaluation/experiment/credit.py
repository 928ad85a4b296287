"""Crediting events to the lists that led to them.

An event goes to the list that its `list_id` names. Otherwise it goes to the latest list that showed its item to its
user or its session, within a stated time before it. The store is read in pages, and only numbers are kept.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from sqlalchemy import func, or_, select

from osdl.core.ids import hashed_ids
from osdl.core.rows import among
from osdl.evaluation.experiment.periods import Period
from osdl.event_store import tables
from osdl.event_store.records import CHALLENGER, Event, ShownList
from osdl.event_store.store import EventStore

# Odd factors, so that a user, a session of the same name, and a pair with an item all have hashes of their own.
_SESSION_FACTOR, _PAIR_FACTOR = 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D
_NO_LIST = -1


@dataclass(frozen=True)
class Credits:
    """A test's lists, and the events of its time.

    Attributes:
        lists: for each, its `time`, whether it `is_challenger`, and its `visitor`: a hash of its user, or else of its
            session.
        events: for each, its `time`, its `kind`, hashes of its `user` and `session`, its `list` as a row of `lists` or
            else -1, and whether it is credited `by_id`.
        versions: for each arm, the versions that made its lists.
    """

    lists: pd.DataFrame
    events: pd.DataFrame
    versions: dict[str, list[str]]


def credited(store: EventStore, period: Period, within: float, page: str | None = None) -> Credits:
    """Attribute events to lists. Those of lists from outside the test, or of other pages, count for no arm."""
    events = _events(store, period, within)
    wanted_ids = np.unique(events["list_id"][events["list_id"] != 0])
    wanted_pairs = np.unique(np.concatenate([_pairs(events[role], events["item"]) for role in ("user", "session")]))
    lists, named, showings, count = [], [], list[pd.DataFrame](), 0
    versions: dict[tuple[str, str], None] = {}
    pages = store.lists(period.start - within, None if np.isinf(period.end) else period.end + within)
    for shown in chain([[]], pages):  # a period may lie in a pause of its test
        table = _list_table(shown)
        is_judged = table["time"].between(period.start, period.end, "left") & (table["share"] == period.share)
        is_judged &= table["arm"].notna() & (table["visitor"] != 0) & (page is None or table["page"] == page)
        table["list"] = np.where(is_judged, count + is_judged.cumsum() - 1, _NO_LIST)
        count += int(is_judged.sum())
        lists.append(table.loc[is_judged, ["time", "is_challenger", "visitor"]])
        versions |= dict.fromkeys(zip(table["arm"][is_judged], table["version"][is_judged], strict=True))
        named.append(table.loc[among(table["list_id"].to_numpy(), wanted_ids), ["list_id", "list"]])
        showings += _showings(table, shown, wanted_pairs)
    by_id = pd.concat(named).drop_duplicates("list_id").set_index("list_id")["list"]
    events["by_id"] = events["list_id"].isin(by_id.index)
    events["list"] = _latest_lists(events, pd.concat(showings), within)
    events.loc[events["by_id"], "list"] = by_id[events["list_id"][events["by_id"]]].to_numpy()
    by_arm = {arm: [version for own, version in versions if own == arm] for arm, _ in versions}
    return Credits(pd.concat(lists, ignore_index=True), events.drop(columns=["item", "list_id"]), by_arm)


def _hashes(texts: Sequence[Any]) -> np.ndarray:
    """The hash of each text, or 0 for a missing one."""
    return hashed_ids(np.array(texts, object))


def _pairs(visitors: Any, items: Any) -> np.ndarray:
    visitors = np.asarray(visitors)
    return np.where(visitors == 0, 0, visitors * _PAIR_FACTOR + np.asarray(items))


def _events(store: EventStore, period: Period, within: float) -> pd.DataFrame:
    columns, head = tables.events.c, store.head()
    is_later = or_(columns.time >= period.start, columns.received >= period.start)
    first = store.rows(select(func.min(columns.position)).where(is_later))[0][0] or head.position + 1
    kinds: dict[str, int] = {}
    pages = (_event_table(page, kinds) for page in chain([[]], store.events(first - 1, head.position)))
    events = pd.concat([x[(x["time"] < period.end + within) | (x["list_id"] != 0)] for x in pages], ignore_index=True)
    return events.assign(kind=pd.Categorical.from_codes(events["kind"], list(kinds)))


def _event_table(events: list[Event], kinds: dict[str, int]) -> pd.DataFrame:
    """The events as numbers. `kinds` gives each kind a code, and gains those that are new."""
    times, received = np.array([x.time for x in events], float), np.array([x.received for x in events], float)
    names = (each.event or ("event" if each.rating is None else "rating") for each in events)
    return pd.DataFrame(
        {
            # A time in whole seconds stands for any moment of that second, up to the event's arrival.
            "time": np.where(times % 1 == 0, np.clip(received, times, times + 0.999), times),
            "kind": np.array([kinds.setdefault(name, len(kinds)) for name in names], np.int32),
            "user": _hashes([each.user for each in events]),
            "session": _hashes([each.session for each in events]) * _SESSION_FACTOR,
            "item": _hashes([each.item for each in events]),
            "list_id": _hashes([each.list_id for each in events]),
        }
    )


def _list_table(shown: list[ShownList]) -> pd.DataFrame:
    columns = {name: [each[index] for each in shown] for index, name in enumerate(ShownList._fields)}
    table = pd.DataFrame({name: pd.Series(columns[name], dtype=object) for name in ("arm", "version", "page")})
    users, sessions = _hashes(columns["user"]), _hashes(columns["session"]) * _SESSION_FACTOR
    return table.assign(
        time=np.array(columns["time"], float),
        share=np.array(columns["share"], float),
        is_challenger=table["arm"] == CHALLENGER,
        list_id=_hashes(columns["list_id"]),
        user=users,
        session=sessions,
        visitor=np.where(users != 0, users, sessions),
    )


def _showings(table: pd.DataFrame, shown: list[ShownList], wanted_pairs: np.ndarray) -> Iterator[pd.DataFrame]:
    """When, and in which list, each pair of a visitor and an item was shown, if that pair has an event."""
    rows = np.repeat(np.arange(len(shown)), np.array([len(each.items) for each in shown], int))
    items = _hashes([item for each in shown for item in each.items])
    for role in ("user", "session"):
        pairs = _pairs(table[role].to_numpy()[rows], items)
        is_wanted = (pairs != 0) & among(pairs, wanted_pairs)
        yield table[["time", "list"]].take(rows[is_wanted]).assign(pair=pairs[is_wanted])


def _latest_lists(events: pd.DataFrame, showings: pd.DataFrame, within: float) -> np.ndarray:
    showings = showings.assign(shown=showings["time"]).sort_values("time", kind="stable")
    lists, latest = np.full(len(events), _NO_LIST), np.full(len(events), -np.inf)
    order = np.argsort(events["time"].to_numpy(), kind="stable")
    for role in ("user", "session"):
        asked = pd.DataFrame({"time": events["time"], "pair": _pairs(events[role], events["item"])}).take(order)
        found = pd.merge_asof(asked, showings, on="time", by="pair", tolerance=within)
        is_later = found["shown"].to_numpy() > latest[order]
        lists[order[is_later]], latest[order[is_later]] = found["list"][is_later], found["shown"][is_later]
    return lists
