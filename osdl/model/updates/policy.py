"""When a model learns from what it has recorded.

Learning goes over all that a model holds, so each kind waits until the data has grown by a set share. That keeps the
average cost of an entry the same at any size. From the most frequent to the rarest:

- A *refresh* learns the backlog: it updates the rating predictor, and whatever is cheap in the ranker's signals.
- The signals are fitted again.
- The ranker's settings and its reranker are chosen again, which takes as long as a fit.
"""

import numpy as np

from osdl.model.state import State
from osdl.model.store import Backlog
from osdl.ranking.data import TrainingData
from osdl.ranking.generator import CandidateGenerator
from osdl.ranking.ranker import Ranker

# The shortest half-life of what is popular now is this share too, so no signal is far behind.
REFRESHING_SHARE = 0.002
# A model with fewer entries is refreshed by every update, which takes it little time.
SMALL_MODEL = 25_000
# An item cannot wait once so many of its users are in the backlog, and they outnumber those that it was learned from.
RISING_ITEM_USERS = 10
# After this share of growth the signals are fitted again. So is the reranker of a stream, as trends come and go.
AGING_SHARE = 0.03
# After growth by this factor any model from `osdl.fit` makes every choice again, which costs a few fits in all.
TUNING_GROWTH = 1.5


def keeps_a_backlog(state: State) -> bool:
    return state.store.learned.size >= SMALL_MODEL and not state.schema.learns_at_once


def is_refresh_due(state: State, backlog: Backlog) -> bool:
    rows = backlog.rows
    if not keeps_a_backlog(state) or rows.size >= REFRESHING_SHARE * state.store.learned.size:
        return True
    items, counts = rows.items[rows.pair_starts()], state.parameters.item_counts
    users = np.bincount(items)[items]
    is_rising = (items >= len(counts)) | (users > counts.take(items, mode="clip"))
    return bool(np.any(is_rising & (users >= RISING_ITEM_USERS)))


def is_refit_due(state: State) -> bool:
    """Whether a model that never refits has recorded so much that its signals are out of date."""
    return state.store.backlog_size > AGING_SHARE * state.store.learned.size


def are_signals_due(generator: CandidateGenerator, data: TrainingData) -> bool:
    has_grown = data.log.size > (1 + AGING_SHARE) * generator.fitted_size
    return has_grown or any(signal.is_outgrown(data) for signal in generator.signals.values())


def is_tuning_due(ranker: Ranker, held: int, new: int, total: int) -> bool:
    """Whether to choose the ranker's settings and reranker again, once `new` entries have joined those `held`.

    A stream of small, dated updates to a large model does so sooner, to follow its trends.
    """
    is_stream = ranker.feedback.has_timeline and held >= SMALL_MODEL and new < AGING_SHARE * held
    return 0 < (1 + AGING_SHARE if is_stream else TUNING_GROWTH) * ranker.tuned_size <= total
