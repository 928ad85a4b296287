"""A log's sessions: those that its events name, or else each user's runs of events with no long pause."""

import numpy as np

from osdl.core.histories import Histories
from osdl.ranking.feedback import CLOCK, Feedback

_PAUSE_SECONDS = 1800


def session_numbers(log: Histories, feedback: Feedback) -> tuple[np.ndarray, int]:
    """For each entry, the number of its session, and how many sessions there are. No session has two users."""
    users, times = log.users(), np.zeros(log.size) if log.times is None else log.times
    named = np.zeros(log.size, np.int64) if log.sessions is None else log.sessions
    order = np.lexsort((times, users) if log.sessions is None else (times, named, users))
    is_first, named = np.diff(users, prepend=-1) != 0, named[order]
    has_paused = np.diff(times[order]) > (_PAUSE_SECONDS if feedback.timing == CLOCK else 0)
    is_first[1:] |= (named[1:] != named[:-1]) | has_paused & (named[1:] == 0)
    numbers = np.empty(log.size, np.int32)
    numbers[order] = np.cumsum(is_first) - 1
    return numbers, int(is_first.sum())


def by_session(log: Histories, feedback: Feedback) -> tuple[Histories, np.ndarray]:
    """A row for each session, and the row of `log` that each comes from."""
    numbers, count = session_numbers(log, feedback)
    owners = np.empty(count, np.int32)
    owners[numbers] = log.users()
    return log.grouped_by(numbers, count), owners


def is_one_session(log: Histories, feedback: Feedback) -> np.ndarray:
    """For each row, whether all of it is one session."""
    numbers = session_numbers(log, feedback)[0]
    return log.reduce(numbers, np.minimum) == log.reduce(numbers, np.maximum)
