"""Each user's best items, a block of users at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from osdl.core.rows import Rows, among, spans, starts_from
from osdl.core.system.threads import map_blocks, single_threaded_blas
from osdl.ranking.histories import Histories
from osdl.ranking.listed import Listed
from osdl.ranking.ranker import BLOCK_USERS, Ranker
from osdl.ranking.relevance import Relevance
from osdl.ranking.rules import Rules
from osdl.ranking.sparse import best_of, highest, open_items
from osdl.ratings import coding
from osdl.ratings.predictors.base import BLOCK_ENTRIES, Predictor

# None for all items, a rising array for the same items for everyone, or a row for each user.
Candidates = np.ndarray | Rows | None
# The second stage judges an item beside the best on its shortlist, so this share of that stays whatever the rules.
_YARDSTICK_SHARE = 0.1


@dataclass(frozen=True)
class TopItems:
    users: np.ndarray
    items: np.ndarray
    scores: np.ndarray
    ranks: np.ndarray

    @classmethod
    def joined(cls, parts: list["TopItems"]) -> "TopItems":
        none = np.zeros(0, np.int64)
        columns = zip((none, none, np.zeros(0), none), *(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))


@dataclass(frozen=True)
class _Request:
    """Some users' histories, and what each of them may be shown. `had` is what the first stage passes over."""

    history: Rows
    had: Rows
    excluded: Rows
    candidates: Candidates
    rules: Rules

    def take(self, users: np.ndarray) -> "_Request":
        candidates = self.candidates.take(users) if isinstance(self.candidates, Rows) else self.candidates
        had = self.had.take(users)
        excluded = had if self.excluded is self.had else self.excluded.take(users)
        return _Request(self.history.take(users), had, excluded, candidates, self.rules)

    def allows(self, targets: Rows) -> np.ndarray:
        allowed = ~targets.among(self.excluded)
        if isinstance(self.candidates, Rows):
            return allowed & targets.among(self.candidates)
        return allowed if self.candidates is None else allowed & among(targets.items, self.candidates)


def top_items(
    predictor: Predictor | None,
    history: Rows,
    count: int,
    *,
    ranker: Ranker | None = None,
    excluded: Rows | None = None,
    candidates: Candidates = None,
    had: Rows | None = None,
    rules: Rules | None = None,
) -> Iterator[TopItems]:
    """Each user's best `count` items, in the ranker's order, or without one by predicted rating.

    The scores are predicted ratings or, with no predictor, each item's share of the chance of its user's shortlist.

    Args:
        history: the ratings or events from which each user is ranked.
        had: the items of `history` that get no place on a shortlist. By default, as the ranker's feedback says.
        excluded: for each user, exactly the items that stay off the list. By default, `had`.
        candidates: the only items that may be listed: one rising array for all users, or a row for each.
        rules: unlike `candidates`, these also decide which items get a place on a shortlist.
    """
    if had is None:
        had = ranker.feedback.had(ranker.feedback.pairs(history.without_times())) if ranker else history
    rules = rules or Rules()
    request = _Request(history, had, had if excluded is None else excluded, narrowed(candidates, rules.allowed), rules)
    blocks = user_blocks(predictor, len(history), count, ranker, request.candidates, rules)

    def rank_block(block: slice) -> TopItems:
        is_all = block.stop - block.start == len(history)
        part = request if is_all else request.take(np.arange(block.start, block.stop))
        # A ranker's products are so small that waking BLAS's threads takes longer, and far longer on a busy machine.
        with single_threaded_blas(ranker is not None or not is_all):
            lists = _by_ranker(predictor, ranker, part, count) if ranker else _by_rating(predictor, part, count)
        ranks = np.arange(lists.size) - lists.spread(lists.starts[:-1]) + 1
        scores = predictor.baseline.clip(lists.values) if predictor else lists.values.astype(np.float64)
        return TopItems(lists.users().astype(np.int64) + block.start, lists.items, scores, ranks)

    return map_blocks(rank_block, blocks)


def user_blocks(
    predictor: Predictor | None, users: int, count: int, ranker: Ranker | None, candidates: Candidates, rules: Rules
) -> Iterator[slice]:
    """The runs of users that are ranked together. `candidates` have been `narrowed` to what the rules allow."""
    if ranker is None:
        assert predictor
        sizes = _candidate_counts(candidates, users, len(predictor.baseline.item_counts))
        return spans(starts_from(sizes), coding.BLOCK_USERS, BLOCK_ENTRIES)
    catalogue = ranker.relevance.catalogue
    sizes = np.minimum(_candidate_counts(candidates, users, catalogue), min(count, BLOCK_ENTRIES))
    if rules.change_shortlists:
        sizes[:] = catalogue if rules.allowed is None else len(rules.allowed)
    return spans(starts_from(sizes), BLOCK_USERS, BLOCK_ENTRIES)


def _candidate_counts(candidates: Candidates, users: int, catalogue: int) -> np.ndarray:
    if isinstance(candidates, Rows):
        return candidates.counts
    return np.full(users, catalogue if candidates is None else len(candidates))


def narrowed(candidates: Candidates, allowed: np.ndarray | None) -> Candidates:
    """Those of the candidates that are in `allowed`, which rises."""
    if candidates is None or allowed is None:
        return allowed if candidates is None else candidates
    if isinstance(candidates, Rows):
        return candidates.where(among(candidates.items, allowed))
    return candidates[among(candidates, allowed)]


def predictions_for(predictor: Predictor | None, history: Rows, targets: Rows) -> np.ndarray | None:
    return predictor.scores(predictor.code(history), targets).astype(np.float32, copy=False) if predictor else None


def _best(targets: Rows, scores: np.ndarray, order: np.ndarray, count: int, rules: Rules) -> Rows:
    """Lists: each user's items, best first, with their scores as the values. With caps, any item may be needed."""
    kept = best_of(targets, order, count if rules.caps is None else targets.size)
    return Rows(kept.starts, targets.items[kept.items], scores[kept.items])


def _by_rating(predictor: Predictor | None, request: _Request, count: int) -> Rows:
    assert predictor
    targets = open_items(len(predictor.baseline.item_counts), request.excluded, request.candidates)
    predictions = predictor.scores(predictor.code(request.history), targets).astype(np.float32, copy=False)
    baseline, rules = predictor.baseline, request.rules
    order = predictions - np.float32(baseline.unit) * rules.penalties(baseline.item_counts, targets.items)
    return rules.cut(_best(targets, predictions, order, count, rules), count)


def _chances(shortlists: Rows, order: np.ndarray) -> np.ndarray:
    odds = np.exp(np.maximum(order - shortlists.spread(shortlists.reduce(order, np.maximum)), -50))
    return (odds / shortlists.spread(shortlists.reduce(odds))).astype(np.float32)


def _entries(lists: Rows) -> tuple[np.ndarray, ...]:
    return lists.users(), lists.items, lists.values


def _lists_of(parts: list[tuple[np.ndarray, ...]], users: int) -> Rows:
    """From parts with users, items and scores. Each user's items keep their order."""
    owners, items, values = map(np.concatenate, zip(*parts, strict=True))
    by_user = np.argsort(owners, kind="stable")
    return Rows(starts_from(np.bincount(owners, minlength=users)), items[by_user], values[by_user])


def _shortlists(relevance: Relevance, users: Histories, had: Rows, rules: Rules) -> Rows:
    usual, length = relevance.shortlists(users, had), relevance.shortlist_length
    if not rules.change_shortlists:
        return usual
    yardsticks = highest(usual, usual.values, int(_YARDSTICK_SHARE * length))
    others = open_items(relevance.catalogue, had.merged(yardsticks), rules.allowed)
    others = others.with_values(relevance.of(users, had, others))
    scores = others.values * np.exp(-rules.penalties(users.counts, others.items))
    return yardsticks.merged(highest(others, scores, length - int(_YARDSTICK_SHARE * length)))


def _by_ranker(predictor: Predictor | None, ranker: Ranker, request: _Request, count: int) -> Rows:
    users, rules = ranker.relevance.histories(request.history, predictor), request.rules
    shortlists = _shortlists(ranker.relevance, users, request.had, rules)
    predictions = predictions_for(predictor, request.history, shortlists)
    order = ranker.order(users, Listed(shortlists, predictions)) - rules.penalties(users.counts, shortlists.items)
    shortlists = shortlists.with_values(_chances(shortlists, order) if predictions is None else predictions)
    listable = shortlists
    if request.candidates is not None or request.excluded is not request.had:  # a shortlist has nothing that was had
        allowed = request.allows(shortlists)
        listable, order = shortlists.where(allowed), order[allowed]
    lists = rules.cut(_best(listable, listable.values, order, count, rules), count)
    if (lists.counts >= min(count, ranker.relevance.catalogue)).all():
        return lists

    sizes = _candidate_counts(request.candidates, len(lists), ranker.relevance.catalogue)
    is_short = lists.counts < np.minimum(sizes, min(count, ranker.relevance.catalogue))
    if not len(short := np.flatnonzero(is_short)):
        return lists
    whole = lists.where(~lists.spread(is_short))
    parts = [_entries(whole)]
    for block in spans(starts_from(sizes[short]), len(short), BLOCK_ENTRIES):
        some = short[block]
        rest = _beyond_shortlists(predictor, ranker, request.take(some), shortlists.take(some), count)
        longer = rules.cut(_lists_of([_entries(lists.take(some)), _entries(rest)], len(some)), count)
        parts.append((longer.spread(some), longer.items, longer.values))
    return _lists_of(parts, len(lists))


def _beyond_shortlists(
    predictor: Predictor | None, ranker: Ranker, request: _Request, shortlists: Rows, count: int
) -> Rows:
    """The values of `shortlists` are their scores."""
    relevance = ranker.relevance
    users = relevance.histories(request.history, predictor)
    targets = open_items(relevance.catalogue, request.excluded.merged(shortlists), request.candidates)
    found = relevance.of(users, request.had.where(~request.had.among(targets)), targets)
    targets = targets.with_values(found + relevance.closeness(users, targets))
    scores = predictions_for(predictor, request.history, targets)
    order = ranker.plain_order(users, Listed(targets, scores)) - request.rules.penalties(users.counts, targets.items)
    if scores is None:  # below the least on the shortlist, and falling with the order
        scores = (targets.spread(shortlists.reduce(shortlists.values, np.minimum)) / (2 + np.exp(-order))).astype("f4")
    return _best(targets, scores, order, count, request.rules)
