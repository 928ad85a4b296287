"""Giving a session's events to the user who signs in to it, whichever of them comes first."""

import numpy as np

from osdl.core.histories import Histories
from osdl.core.rows import among
from osdl.model.store import GUESTS, Backlog, HistoryStore


def _owners_in(rows: Histories, sessions: np.ndarray) -> np.ndarray:
    """For each session, the first row that has it, or -1."""
    entries = rows.entries_of_sessions(sessions)
    firsts = entries.reduce(entries.items, np.minimum)
    return np.where(entries.counts > 0, np.searchsorted(rows.starts, firsts, side="right") - 1, -1)


def _owners(store: HistoryStore, sessions: np.ndarray) -> np.ndarray:
    """For each session, the user who has signed in to it, or `GUESTS`."""
    owners = _owners_in(store.learned, sessions)
    owners = np.where(owners < 0, GUESTS, owners)
    for layer in store.backlog_layers:
        rows = _owners_in(layer.rows, sessions)
        owners = np.where((owners == GUESTS) & (rows >= 0), layer.users[rows], owners)
    return owners


def with_sessions_claimed(store: HistoryStore, new: Backlog, guests: Histories) -> Backlog:
    """An update's events by owner: `new`, those of `guests`, and earlier guests' events of sessions that now sign in.

    Those earlier events also stay among the store's guests until the next refresh.
    """
    assert store.guests is not None and guests.sessions is not None and new.rows.sessions is not None
    sessions, firsts = np.unique(new.rows.sessions, return_index=True)
    is_new = _owners(store, sessions) == GUESTS
    rows, users = new.rows.followed_by(guests), [new.rows.spread(new.users), _owners(store, guests.sessions)]
    for earlier in [store.guests, *(layer.guests for layer in store.backlog_layers)]:
        entries = earlier.entries_of_sessions(sessions[is_new])
        rows = rows.followed_by(earlier.regrouped(entries.starts, entries.items))
        users.append(entries.spread(users[0][firsts[is_new]]))
    owners, groups = np.unique(np.concatenate(users).astype(np.int32), return_inverse=True)
    return Backlog(owners, rows.grouped_by(groups, len(owners)).distinct())


def unclaimed(guests: Histories, log: Histories) -> Histories:
    """The guests' events, but for those of sessions that are in `log`."""
    assert guests.sessions is not None and log.sessions is not None
    return guests.where(~among(guests.sessions, np.sort(log.sessions)))
