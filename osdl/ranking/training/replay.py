"""Fitting the live reranker on a replay of the latest period: each query meets the counts of its own moment."""

from dataclasses import replace

import numpy as np

from osdl.core.histories import Histories, lookup
from osdl.core.rows import BLOCK_ENTRIES, spans, starts_from
from osdl.core.system.threads import map_blocks
from osdl.ranking.candidates import Candidates
from osdl.ranking.feedback import Feedback
from osdl.ranking.lists.top_items import predictions_for
from osdl.ranking.live.activity import WINDOW_EVENTS, Activity, Stream, latest_entries
from osdl.ranking.live.features import FEATURES, LiveBatch
from osdl.ranking.live.reranker import LiveReranker
from osdl.ranking.ranker import BLOCK_USERS, Ranker
from osdl.ranking.training.examples import Examples, labelled_examples
from osdl.ranking.training.reranker import fit_reranker
from osdl.ranking.training.splits import Split
from osdl.ratings.predictors.base import Predictor

# Queries are drawn until they hold this many chosen items, but never fewer than the fewest.
_CHOSEN_ITEMS, _FEWEST_QUERIES = 2500, 300
# It has far fewer features than the usual reranker, so its network learns from fewer chosen items.
_NETWORK_LABELS = 500


def is_replayable(split: Split, feedback: Feedback) -> bool:
    """Whether the split is in time, with enough events after it."""
    known, later = split.known, split.later
    if not feedback.has_timeline or known.times is None or later.times is None or not known.size:
        return False
    return later.size >= _FEWEST_QUERIES and bool(np.mean(later.times > known.times.max()) >= 0.9)


def fit_live_reranker(split: Split, ranker: Ranker, predictor: Predictor | None) -> LiveReranker | None:
    """The signals of `ranker`, and `predictor`, know only `split.known`, as a live model knows only its fit."""
    feedback, generator = ranker.feedback, ranker.generator
    log = _active_users_log(split, feedback)
    entries = latest_entries(log, feedback)
    stream = Stream.of(log.starts.searchsorted(entries, "right") - 1, log.regrouped(log.starts, entries), feedback)
    assert stream.times is not None and split.known.times is not None
    is_wanted = log.per_entry(lambda part: _are_wanted(part, feedback))
    # The first half of the stream only warms the counts up.
    is_asked = (stream.times > split.known.times.max()) & (np.arange(len(entries)) >= len(entries) // 2)
    users, times = _queries(stream.take(is_asked & is_wanted[entries]), generator.seed)
    if len(users) < _FEWEST_QUERIES:
        return None
    moments = stream.times.searchsorted(times)  # nothing at the query's own time is known
    firsts = _activities_at(moments[::BLOCK_USERS], stream, Activity.before(stream, feedback), 0)

    def made(number: int) -> Examples | None:
        block = slice(number * BLOCK_USERS, (number + 1) * BLOCK_USERS)
        activities = _activities_at(moments[block], stream, firsts[number], moments[block.start])
        return _examples(ranker, predictor, log.take(users[block]), times[block], activities, block.start)

    parts = [each for each in map_blocks(made, range(len(firsts))) if each]
    if sum(len(each.labels) for each in parts) < _FEWEST_QUERIES // 2:
        return None
    examples = Examples.joined(parts)
    seen = examples.features[examples.offsets > -np.inf]
    lowest, highest = seen.min(axis=0), seen.max(axis=0)
    lowest[0], highest[0] = -np.inf, np.inf  # a surge counts in full, whatever the replay had
    settings = replace(generator.settings, features=FEATURES, ridge=30.0, networks=3, hidden=32)
    reranker = fit_reranker(examples, settings, generator.seed, _NETWORK_LABELS)
    return LiveReranker(**vars(reranker), lowest=lowest, highest=highest)


def _active_users_log(split: Split, feedback: Feedback) -> Histories:
    """Both parts of the split together, for at least the users who have any of the latest entries."""
    both = [split.later] if split.later.size >= WINDOW_EVENTS else [split.known, split.later]
    owners = (each.starts.searchsorted(latest_entries(each, feedback), "right") - 1 for each in both)
    users = np.unique(np.concatenate(list(owners)))
    starts = starts_from(lookup(split.known.counts, users, 0) + lookup(split.later.counts, users, 0))

    def of_block(block: slice) -> Histories:
        known, later = split.known.take_any(users[block]), split.later.take_any(users[block])
        return replace(known.with_events(later) if feedback.is_events else known.merged(later), profiles=known.profiles)

    return Histories.joined(map_blocks(of_block, spans(starts, len(users), BLOCK_ENTRIES)))


def _activities_at(moments: np.ndarray, stream: Stream, activity: Activity, counted: int) -> list[Activity]:
    """The activity after each of these rising numbers of events, going on from one that has `counted` of them."""
    activities = []
    for moment in moments:
        activity, counted = activity.with_events(stream.take(slice(counted, moment))), moment
        activities.append(activity)
    return activities


def _are_wanted(log: Histories, feedback: Feedback) -> np.ndarray:
    """Whether each entry is a user's first with its item, and speaks for it. With a target, it must lead to that."""
    is_first, pairs = log.pair_starts(), feedback.pairs(feedback.wanted(log.without_times()))
    return is_first & log.among(pairs.where(pairs.values >= np.float32(feedback.liked)))


def _queries(wanted: Stream, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The users and the times of a sample of the baskets, in order of time."""
    baskets, sizes = np.unique(wanted.times + 1j * wanted.visitors, return_counts=True)
    order = np.random.default_rng([seed, 19]).permutation(len(baskets))
    count = max(int(sizes[order].cumsum().searchsorted(_CHOSEN_ITEMS)), _FEWEST_QUERIES)
    chosen = baskets[np.sort(order[:count])]
    return chosen.imag.astype(int), chosen.real


def _examples(
    ranker: Ranker,
    predictor: Predictor | None,
    log: Histories,
    times: np.ndarray,
    activities: list[Activity],
    block: int,
) -> Examples | None:
    """For each row of `log`, a query for what its user chose at that time, from their history before it.

    A query whose user chose no candidate says nothing of the order, and is left out. None if all are.
    """
    generator, feedback, times = ranker.generator, ranker.feedback, log.spread(times)
    history, chosen = log.where(log.times < times), log.where((log.times == times) & _are_wanted(log, feedback))
    users = generator.users(history, predictor)
    rows = generator.candidates(users, users.pairs, LiveBatch(users, activities).candidates())
    if not len(useful := np.flatnonzero(rows.reduce(rows.among(chosen)))):
        return None
    history, chosen, rows = history.take(useful), chosen.take(useful), rows.take(useful)
    users = generator.users(history, predictor)
    scores = ranker.usual_scores(users, Candidates(rows, predictions_for(predictor, history, rows)))
    table, labels = LiveBatch(users, [activities[each] for each in useful]).features(rows, scores), rows.among(chosen)
    rows = rows.with_values(table[:, 0])
    return labelled_examples(generator, rows, table.T, labels.astype("f4"), labels, users.pairs.counts, block)
