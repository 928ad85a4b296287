"""Training queries: requests like those that a model will get, made from a split, with what their users then chose."""

from dataclasses import dataclass, replace

import numpy as np

from osdl.core.histories import Histories
from osdl.ranking.feedback import Feedback
from osdl.ranking.sessions import by_session
from osdl.ranking.training.splits import Split

_VISIT_SHARE = 0.15
# The mean length of a short visit, in steps, and the mean number of a session's items that are given.
_MEAN_GIVEN = 3
# These shares of the queries come with no context, and of those within a session with no earlier history.
_NO_CONTEXT_SHARE, _ANONYMOUS_SHARE = 0.25, 0.4


@dataclass(frozen=True)
class Queries:
    """Each row has a history, what came `later`, and all that its user had `had` by then."""

    history: Histories
    later: Histories
    had: Histories

    def take(self, rows: np.ndarray) -> "Queries":
        return Queries(self.history.take(rows), self.later.take(rows), self.had.take(rows))

    def with_contexts(self, feedback: Feedback, random: np.random.Generator) -> "Queries":
        """With most queries asked in the context of one of the events that they should predict."""
        later = feedback.wanted(self.later)
        if not feedback.contexts or later.contexts is None:
            return self
        contexts = np.zeros((len(later), later.contexts.shape[1]), np.int64)
        rows = np.flatnonzero((later.counts > 0) & (random.random(len(later)) > _NO_CONTEXT_SHARE))
        contexts[rows] = later.contexts[later.starts[rows] + random.integers(later.counts[rows])]
        return replace(self, history=replace(self.history, query_contexts=contexts))


def home_queries(split: Split, users: np.ndarray) -> Queries:
    """All that these users did later, to be predicted from all that they did before."""
    history = split.known.take_any(users)
    return Queries(history, split.later.take(users), history)


def visit_queries(split: Split, feedback: Feedback, count: int, random: np.random.Generator) -> Queries:
    """Short visits, to go with `count` other queries: a later basket, to be predicted from the few before it."""
    users = random.permutation(np.flatnonzero(feedback.wanted(split.later).counts))[: int(_VISIT_SHARE * count) + 200]
    later = split.later.take(users)
    whole, steps = split.known.take_any(users).with_events(later), later.steps_back()
    if feedback.target:
        draws = random.random(later.size) + feedback.is_target(later)
        asked = later.reduce(steps * (draws == later.spread(later.reduce(draws, np.maximum))), np.maximum)
    else:
        asked = (random.random(len(users)) * later.reduce(steps + 1, np.maximum)).astype(int)
    back, lengths = whole.steps_back() - whole.spread(asked), random.geometric(1 / _MEAN_GIVEN, len(users))
    history = whole.where((back > 0) & (back <= whole.spread(lengths)))
    return Queries(history, whole.where((back == 0) & whole.spread(history.counts > 0)), whole.where(back > 0))


def session_queries(split: Split, feedback: Feedback, count: int, random: np.random.Generator) -> Queries:
    """At most `count` later sessions: the rest of each, to be predicted from its start and its user's history."""
    sessions, owners = by_session(split.later.where(split.later.values > 0), feedback)
    is_usable = (sessions.counts > 1) & (sessions.reduce(feedback.is_target(sessions)) > 0)
    chosen = random.permutation(np.flatnonzero(is_usable))[:count]
    sessions, owners = sessions.take(chosen), owners[chosen]

    # The events of one time are shuffled, and at least the last event of the target is left to predict.
    times, ranks = np.zeros(sessions.size) if sessions.times is None else sessions.times, np.empty(sessions.size, int)
    ranks[np.lexsort((random.random(sessions.size), times, sessions.users()))] = sessions.positions()
    last = sessions.reduce(ranks * feedback.is_target(sessions), np.maximum)
    is_given = ranks < sessions.spread(np.minimum(random.geometric(1 / _MEAN_GIVEN, len(chosen)), last))
    given = replace(sessions, is_current=np.ones(sessions.size, bool)).where(is_given)

    earlier = split.known.take_any(owners)
    if sessions.times is not None:
        earlier = replace(earlier.with_events(split.later.take(owners)), profiles=earlier.profiles)
        earlier = earlier.where(earlier.times < earlier.spread(sessions.reduce(times, np.minimum)))
    earlier = replace(earlier, is_current=np.zeros(earlier.size, bool))
    is_named = random.random(len(chosen)) > _ANONYMOUS_SHARE
    history = earlier.where(earlier.spread(is_named)).with_events(given)
    if earlier.profiles is not None:
        history = replace(history, profiles=np.where(is_named, earlier.profiles, -1))
    later = sessions.where(~is_given & sessions.spread(given.counts > 0))
    return Queries(history, later, earlier.with_events(given))
