"""Fitting the live reranker on a replay of the latest period: each query meets the counts of its own moment."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from osdl.core.histories import Histories
from osdl.core.system.threads import map_blocks
from osdl.ranking.candidates import Candidates
from osdl.ranking.feedback import Feedback
from osdl.ranking.lists.top_items import predictions_for
from osdl.ranking.live.activity import Activity, Stream, latest_entries
from osdl.ranking.live.features import FEATURES, LiveBatch
from osdl.ranking.ranker import BLOCK_USERS, Ranker
from osdl.ranking.reranker import Reranker
from osdl.ranking.training.examples import Examples, labelled_examples
from osdl.ranking.training.reranker import fit_reranker
from osdl.ranking.training.splits import Split
from osdl.ratings.predictors.base import Predictor

_MOST_QUERIES, _FEWEST_QUERIES = 2000, 400
_RIDGE = 30.0


def is_replayable(split: Split, feedback: Feedback) -> bool:
    """Whether the split is in time, with enough events after it."""
    known, later = split.known, split.later
    if not feedback.has_timeline or known.times is None or later.times is None or not known.size:
        return False
    return later.size >= _FEWEST_QUERIES and bool(np.mean(later.times >= known.times.max()) >= 0.9)


def fit_live_reranker(split: Split, ranker: Ranker, predictor: Predictor | None) -> Reranker | None:
    """The signals of `ranker`, and `predictor`, know only `split.known`, as a live model knows only its fit."""
    feedback, settings, seed = ranker.feedback, ranker.generator.settings, ranker.generator.seed
    log = split.known.with_events(split.later) if feedback.is_events else split.known.merged(split.later)
    log, entries = replace(log, profiles=split.known.profiles), latest_entries(log, feedback)
    stream = Stream.of(log.users(), log, feedback).take(entries)
    moments = _moments(log, entries, stream, split, feedback)
    if len(moments) < _FEWEST_QUERIES:
        return None

    def examples(block: tuple[int, list[Activity]]) -> Examples:
        first, activities = block
        return _examples(ranker, predictor, log, entries[moments[first : first + BLOCK_USERS]], activities, first)

    def blocks() -> Iterator[tuple[int, list[Activity]]]:
        activity, counted = Activity.before(stream, feedback), 0
        for first in range(0, len(moments), BLOCK_USERS):
            activities = []
            # A list is made before a basket, so nothing at the event's own time has been counted.
            for moment in stream.times.searchsorted(stream.times[moments[first : first + BLOCK_USERS]]):
                activity, counted = activity.with_events(stream.take(slice(counted, moment))), moment
                activities.append(activity)
            yield first, activities

    found = Examples.joined(list(map_blocks(examples, blocks())))
    if len(found.labels) < _FEWEST_QUERIES // 2:
        return None
    own = replace(settings, features=FEATURES, ridge=_RIDGE, networks=1, hidden=32)
    return fit_reranker(found, own, seed)


def _moments(log: Histories, entries: np.ndarray, stream: Stream, split: Split, feedback: Feedback) -> np.ndarray:
    """The positions in `stream` of a sample of the later events that a list should have predicted."""
    assert stream.times is not None and split.known.times is not None
    is_wanted = feedback.is_target(log) & (log.values >= np.float32(feedback.liked))
    if not (feedback.repeats or feedback.target):
        is_wanted &= log.pair_starts()
    is_later = (stream.times > split.known.times.max()) & (np.arange(len(entries)) >= len(entries) // 2)
    moments = np.flatnonzero(is_wanted[entries] & is_later)
    return np.sort(np.random.default_rng(20).permutation(moments)[:_MOST_QUERIES])


def _examples(
    ranker: Ranker,
    predictor: Predictor | None,
    log: Histories,
    entries: np.ndarray,
    activities: list[Activity],
    block: int,
) -> Examples:
    """A query for each of these entries, from its user's history before it."""
    assert log.times is not None
    generator, feedback = ranker.generator, ranker.feedback
    whole = log.take(log.starts.searchsorted(entries, side="right") - 1)
    history = whole.where(whole.times < whole.spread(log.times[entries]))
    users = generator.users(history, predictor)
    live = LiveBatch(users, activities)
    rows = generator.candidates(users, feedback.had(history), live.candidates())
    scores = ranker.usual_scores(users, Candidates(rows, predictions_for(predictor, history, rows)))
    is_chosen = rows.items == rows.spread(log.items[entries])
    table, is_useful = live.features(rows, scores), rows.reduce(is_chosen) > 0
    kept = rows.spread(is_useful)
    rows = rows.with_values(table[:, 0]).take(np.flatnonzero(is_useful))
    labels = is_chosen[kept].astype(np.float32)
    return labelled_examples(generator, rows, table[kept].T, labels, labels > 0, users.pairs.counts[is_useful], block)
