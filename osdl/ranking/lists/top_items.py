"""Each user's best items, a block of users at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from osdl.core.histories import Histories
from osdl.core.rows import Rows, among, spans, starts_from
from osdl.core.system.threads import map_blocks, single_threaded_blas
from osdl.ranking.candidates import Candidates
from osdl.ranking.generator import CandidateGenerator
from osdl.ranking.lists.rules import Rules
from osdl.ranking.live.features import LiveBatch
from osdl.ranking.ranker import BLOCK_USERS, Ranker
from osdl.ranking.sparse import best_of, highest, listable_items
from osdl.ranking.users import UserBatch
from osdl.ratings import coding
from osdl.ratings.predictors.base import BLOCK_ENTRIES, Predictor

# None for all items, a rising array for the same items for everyone, or a row for each user.
Allowed = np.ndarray | Rows | None
# Many ranking features are shares of the best candidate's, so this share of the usual ones stays whatever the rules.
_REFERENCE_SHARE = 0.1
# For a user with only negative events, how far the items like those fall, on the scale of a chance's logarithm.
_DISLIKE_WEIGHT = 3


@dataclass(frozen=True)
class TopItems:
    """The rows of some lists. `users` are rows of the request, and `ranks` count from 1."""

    users: np.ndarray
    items: np.ndarray
    scores: np.ndarray
    ranks: np.ndarray

    @classmethod
    def joined(cls, parts: "Iterator[TopItems]") -> "TopItems":
        none = np.zeros(0, np.int64)
        columns = zip((none, none, np.zeros(0), none), *(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))


@dataclass(frozen=True, kw_only=True)
class ListRequest:
    """A query in terms of indices. Each `Rows` has a row for each user.

    Attributes:
        history: the ratings or events from which each user is ranked.
        count: the length of a list, after its offset.
        predictor, ranker: the order is the ranker's, or without one that of the predicted ratings.
        had: the items of `history` that are no candidates.
        excluded: exactly the items that stay off the list.
        allowed: the only items that may be listed. Unlike `rules`, it does not change what the candidates are.
    """

    history: Histories
    count: int
    predictor: Predictor | None
    ranker: Ranker | None
    had: Rows
    excluded: Rows
    allowed: Allowed = None
    rules: Rules = field(default_factory=Rules)

    def take(self, users: np.ndarray) -> "ListRequest":
        allowed = self.allowed.take(users) if isinstance(self.allowed, Rows) else self.allowed
        had = self.had.take(users)
        excluded = had if self.excluded is self.had else self.excluded.take(users)
        return replace(self, history=self.history.take(users), had=had, excluded=excluded, allowed=allowed)

    def allows(self, targets: Rows) -> np.ndarray:
        is_open = ~targets.among(self.excluded)
        if isinstance(self.allowed, Rows):
            return is_open & targets.among(self.allowed)
        return is_open if self.allowed is None else is_open & among(targets.items, self.allowed)

    def allowed_counts(self) -> np.ndarray:
        if isinstance(self.allowed, Rows):
            return self.allowed.counts
        return np.full(len(self.history), self.catalogue if self.allowed is None else len(self.allowed))

    @property
    def catalogue(self) -> int:
        if self.ranker:
            return self.ranker.generator.catalogue
        assert self.predictor
        return len(self.predictor.baseline.item_counts)

    def user_blocks(self) -> Iterator[slice]:
        """The runs of users that are ranked together."""
        if self.ranker is None:
            return spans(starts_from(self.allowed_counts()), coding.BLOCK_USERS, BLOCK_ENTRIES)
        sizes = np.minimum(self.allowed_counts(), min(self.rules.depth(self.count), BLOCK_ENTRIES))
        if self.rules.change_candidates:
            sizes[:] = self.catalogue if self.rules.allowed is None else len(self.rules.allowed)
        return spans(starts_from(sizes), BLOCK_USERS, BLOCK_ENTRIES)


def top_items(request: ListRequest) -> Iterator[TopItems]:
    """The lists, block by block. A score is a predicted rating, or else a share of the candidates' total chance."""
    predictor, ranker, rules = request.predictor, request.ranker, request.rules

    def rank_block(block: slice) -> TopItems:
        is_all = block.stop - block.start == len(request.history)
        part = request if is_all else request.take(np.arange(block.start, block.stop))
        if (depth := rules.depth(request.count)) > request.count:
            part = replace(part, count=depth)
        # A ranker's products are so small that waking BLAS's threads takes longer, and far longer on a busy machine.
        with single_threaded_blas(ranker is not None or not is_all):
            lists = rules.page(_by_page(ranker, part) if ranker else _by_rating(part), request.count)
            if predictor and ranker and rules.boosts is not None:  # the values are the chances that were boosted
                lists = lists.with_values(predictor.scores(predictor.code(part.history), lists))
        values = lists.values.astype(np.float64)
        scores = predictor.baseline.clip(values) if predictor else values * rules.boosts_of(lists.items)
        ranks = lists.positions() + (rules.offset + 1)
        return TopItems(lists.users().astype(np.int64) + block.start, lists.items, scores, ranks)

    return map_blocks(rank_block, request.user_blocks())


def narrowed(allowed: Allowed, items: np.ndarray | None) -> Allowed:
    """Those of the allowed items that are in `items`, which rises."""
    if allowed is None or items is None:
        return items if allowed is None else allowed
    if isinstance(allowed, Rows):
        return allowed.where(among(allowed.items, items))
    return allowed[among(allowed, items)]


def predictions_for(predictor: Predictor | None, history: Rows, targets: Rows) -> np.ndarray | None:
    return predictor.scores(predictor.code(history), targets).astype(np.float32, copy=False) if predictor else None


def _best(targets: Rows, order: np.ndarray, request: ListRequest) -> Rows:
    """Each user's targets, best first. With caps, or with boosts that are still to come, any may be needed."""
    rules = request.rules
    if rules.pins is not None:
        order = np.where(rules.is_pinned(targets.items), np.finfo(np.float32).max, order)
    needs_all = rules.caps is not None or (rules.boosts is not None and request.ranker is not None)
    kept = best_of(targets, order, targets.size if needs_all else request.count)
    return targets.regrouped(kept.starts, kept.items)


def _by_rating(request: ListRequest) -> Rows:
    assert request.predictor
    targets, baseline = listable_items(request.catalogue, request.excluded, request.allowed), request.predictor.baseline
    targets = targets.with_values(request.predictor.scores(request.predictor.code(request.history), targets))
    order = targets.values - np.float32(baseline.unit) * request.rules.penalties(baseline.item_counts, targets.items)
    if request.rules.boosts is not None:  # ratings may be negative, so a boost adds its logarithm, as novelty does
        order = order + np.float32(baseline.unit) * np.log(request.rules.boosts[targets.items], dtype=np.float32)
    return request.rules.cut(_best(targets, order, request), request.count)


def _candidates(
    generator: CandidateGenerator, users: UserBatch, had: Rows, rules: Rules, live: LiveBatch | None
) -> Rows:
    required = live.candidates() if live else None
    usual, count = generator.candidates(users, had, required), generator.candidate_count
    if not rules.change_candidates:
        return usual
    references = highest(usual, usual.values, int(_REFERENCE_SHARE * count))
    others = listable_items(generator.catalogue, had.merged(references), rules.allowed)
    others = others.with_values(generator.scores(users, had, others))
    scores = others.values * np.exp(-rules.penalties(users.item_counts, others.items))
    scores = scores if required is None else np.where(others.among(required), np.inf, scores)
    return references.merged(highest(others, scores, count - int(_REFERENCE_SHARE * count)))


def _softmax(rows: Rows, scores: np.ndarray) -> np.ndarray:
    odds = np.exp(np.maximum(scores - rows.spread(rows.reduce(scores, np.maximum)), -50))
    return (odds / rows.spread(rows.reduce(odds))).astype(np.float32)


def _by_page(ranker: Ranker, request: ListRequest) -> Rows:
    """The lists of users whose session is going on, and those of the others, each by their own reranker."""
    history = request.history
    if history.is_current is None:
        return _by_ranker(ranker, request)
    in_session, parts = history.reduce(history.is_current) > 0, []
    if in_session.all():
        return _by_ranker(ranker.in_session, request)
    for own, users in ((ranker.in_session, np.flatnonzero(in_session)), (ranker, np.flatnonzero(~in_session))):
        part = request.take(users)
        lists = _by_ranker(
            own, part if own is not ranker else replace(part, history=replace(part.history, is_current=None))
        )
        parts.append((lists.spread(users), lists))
    return _by_user(parts, len(history))


def _apart_from_dislikes(users: UserBatch) -> tuple[UserBatch, UserBatch | None]:
    """Users whose events are all negative, as new users, and the same users as if they liked those items."""
    if not users.feedback.is_events or users.liked.all():
        return users, None
    log = users.log
    if not (is_negative := log.spread(users.pairs.reduce(users.liked) == 0)).any():
        return users, None
    disliked = Histories(*log.arrays, log.times).where(is_negative)
    return replace(users, log=log.where(~is_negative)), replace(users, log=disliked.with_values(np.ones(disliked.size)))


def _by_ranker(ranker: Ranker, request: ListRequest) -> Rows:
    users, dislikes = _apart_from_dislikes(ranker.generator.users(request.history, request.predictor))
    rules, live = request.rules, ranker.live_batch(users)
    rows = _candidates(ranker.generator, users, request.had, rules, live)
    predictions = predictions_for(request.predictor, request.history, rows)
    order = ranker.scores(users, Candidates(rows, predictions), live) - rules.penalties(users.item_counts, rows.items)
    if dislikes is not None:
        likeness = ranker.generator.scores(dislikes, request.had, rows) - ranker.generator.prior.scores[rows.items]
        order = order - _DISLIKE_WEIGHT * np.sqrt(likeness.clip(0)) * rows.spread(dislikes.pairs.counts > 0)
    listable = rows = rows.with_values(
        _softmax(rows, order) if predictions is None or rules.boosts is not None else predictions
    )
    if request.allowed is not None or request.excluded is not request.had:  # the candidates have nothing that was had
        is_allowed = request.allows(rows)
        listable, order = rows.where(is_allowed), order[is_allowed]
    return _completed(ranker, request, rows, _best(listable, order, request))


def _completed(ranker: Ranker, request: ListRequest, candidates: Rows, best: Rows) -> Rows:
    """The lists, from the `best` candidates and any other items that pins, boosts or a long list call for."""
    rules, count = request.rules, request.count

    def listed(first: Rows, then: Rows | None) -> Rows:
        both = first if then is None else _by_user([(first.users(), first), (then.users(), then)], len(first))
        return rules.cut(rules.boosted(both), count)

    pinned = None
    if rules.pins is not None:
        only_pins = replace(request, allowed=narrowed(request.allowed, rules.pins.items))
        pinned = _beyond_candidates(ranker, only_pins, candidates)
    lists = listed(best, pinned)
    may_change = _may_be_overtaken(lists, candidates, rules)
    if (lists.counts >= min(count, request.catalogue)).all() and not np.any(may_change):
        return lists
    sizes = request.allowed_counts()
    is_short = may_change | (lists.counts < np.minimum(sizes, min(count, request.catalogue)))
    short, whole = np.flatnonzero(is_short), lists.where(~lists.spread(is_short))
    parts = [(whole.users(), whole)]
    for block in spans(starts_from(sizes[short]), len(short), BLOCK_ENTRIES):
        some = short[block]
        longer = listed(best.take(some), _beyond_candidates(ranker, request.take(some), candidates.take(some)))
        parts.append((longer.spread(some), longer))
    return _by_user(parts, len(lists))


def _may_be_overtaken(lists: Rows, candidates: Rows, rules: Rules) -> np.ndarray | bool:
    """For each list, whether boosts could put an item from beyond the candidates above one of its own."""
    if rules.boosts is None:
        return False
    scores = np.where(rules.is_pinned(lists.items), np.inf, lists.values * rules.boosts[lists.items])
    return (
        lists.reduce(scores, np.minimum) <= candidates.reduce(candidates.values, np.minimum) / 2 * rules.highest_boost
    )


def _by_user(parts: list[tuple[np.ndarray, Rows]], user_count: int) -> Rows:
    """The entries of several lists, each with its user, as a list for each user. They keep their order."""
    users = np.concatenate([users for users, _ in parts])
    starts = starts_from(np.bincount(users, minlength=user_count))
    return Rows.stacked([rows for _, rows in parts]).regrouped(starts, np.argsort(users, kind="stable"))


def _beyond_candidates(ranker: Ranker, request: ListRequest, candidates: Rows) -> Rows:
    """The best of the other items, in the plain order. The values of `candidates` are their scores."""
    generator = ranker.generator
    targets = listable_items(generator.catalogue, request.excluded.merged(candidates), request.allowed)
    if not targets.size:
        return targets.with_values(np.zeros(0))
    users = _apart_from_dislikes(generator.users(request.history, request.predictor))[0]
    found = generator.scores(users, request.had.where(~request.had.among(targets)), targets)
    targets = targets.with_values(found + generator.closeness(users, targets))
    scores = predictions_for(request.predictor, request.history, targets)
    order = ranker.plain_scores(users, Candidates(targets, scores))
    order = order - request.rules.penalties(users.item_counts, targets.items)
    if scores is None or request.rules.boosts is not None:  # below half the least candidate's, in the same order
        scores = targets.spread(candidates.reduce(candidates.values, np.minimum)) / (2 + np.exp(-order))
    return _best(targets.with_values(scores), order, request)
