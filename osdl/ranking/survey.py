"""Working out from a log how it should be read."""

from dataclasses import replace

import numpy as np

from osdl.core.histories import Histories
from osdl.core.tables.feedback import EVENTS
from osdl.ranking.feedback import BASKETS, LIKED_STRENGTH, NO_TIMES, VISITS, Feedback, timing_of
from osdl.ranking.influence import heavy, learnable
from osdl.ranking.sessions import by_session
from osdl.ranking.signals.context import telling_columns

# A log repeats if more than this share of its events are of an item that the user has had.
REPEATING_SHARE = 0.05
_MOST_KINDS = 6
# Sessions are learned from if so many of them, with this share of all events, have several items.
_FEWEST_SESSIONS, _SESSION_SHARE = 100, 0.1
_MOST_ENTRIES, _SURVEYED_ENTRIES = 10_000_000, 200_000


def feedback_of_log(
    log: Histories, repeats: bool | None, target: int = 0, counts: np.ndarray | None = None
) -> Feedback:
    """How to read a log.

    Args:
        repeats: whether lists may hold what a user has had. With None, the log decides.
        target: as in `Feedback`.
        counts: for a log with no times, in which a pair's events have been added up, each user's number of rows.
    """
    kinds = min(int(log.kinds.max()) + 1, max(_MOST_KINDS, target + 1)) if target and log.kinds is not None else 0
    feedback = Feedback(
        kind=EVENTS,
        liked=LIKED_STRENGTH,
        timing=timing_of(log),
        repeats_chosen=repeats is not None,
        heeds_latest=True,
        target=target,
        kinds=kinds,
        has_sessions=log.sessions is not None,
    )
    if log.size > _MOST_ENTRIES:  # a share of the users says as much of what kind of log it is
        users = np.arange(0, len(log), log.size // _MOST_ENTRIES + 1)
        log, counts = log.take(users), None if counts is None else counts[users]
    repeats = _repeats(feedback.summed(log), feedback, counts) if repeats is None else repeats
    log = learnable(log, feedback)
    totals = np.add.reduceat(log.values, np.flatnonzero(log.pair_starts()))
    unit = float(np.median(totals[totals > 0])) if np.any(totals > 0) else 1.0
    sessions, contexts = _sessions(log, feedback), telling_columns(log, feedback)
    return replace(feedback, repeats=bool(repeats), unit=unit, sessions=sessions, contexts=contexts)


def _repeats(log: Histories, feedback: Feedback, counts: np.ndarray | None) -> bool:
    """A return is no second purchase, and nor is a second line of one order. No user counts beyond a heavy one."""
    log = log.where((log.values > 0) & feedback.is_target(log))
    is_untimed = counts is not None and (log.times is None or not np.ptp(log.times))
    events, pairs = counts if is_untimed else log.counts, log.reduce(log.pair_starts())
    again = np.maximum(events - pairs, 0)[pairs > 0]
    again, pairs = np.minimum(again, heavy(again)), np.minimum(pairs, heavy(pairs[pairs > 0]))
    return bool(again.sum() > REPEATING_SHARE * (again.sum() + pairs.sum()))


def _sessions(log: Histories, feedback: Feedback) -> str | None:
    if feedback.timing == NO_TIMES and not feedback.has_sessions:
        return None
    sample = log.take(np.arange(0, len(log), log.size // _SURVEYED_ENTRIES + 1))
    sessions = by_session(sample, feedback)[0]
    several = sessions.take(np.flatnonzero(sessions.reduce(sessions.pair_starts()) > 1))
    if len(several) < _FEWEST_SESSIONS or several.size < _SESSION_SHARE * sample.size:
        return None
    return BASKETS if np.mean(several.steps_back() == 0) > 0.75 else VISITS
