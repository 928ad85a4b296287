"""Fitting the reranker of audiences, on the splits and the signals that the home page's reranker learns from."""

from dataclasses import dataclass, field, replace

import numpy as np

from osdl.core.histories import Histories
from osdl.core.system.tasks import map_tasks
from osdl.ranking.audiences.features import ItemBatch, block_size, feature_table
from osdl.ranking.audiences.population import Population
from osdl.ranking.feedback import present_time
from osdl.ranking.generator import CandidateGenerator
from osdl.ranking.reranker import Reranker
from osdl.ranking.settings import RankerSettings
from osdl.ranking.training.examples import Examples
from osdl.ranking.training.reranker import fit_reranker
from osdl.ranking.training.splits import Split

# The most training queries, the users that are sampled for each, and how many of those may have chosen the item.
_QUERIES, _CANDIDATES, _MOST_CHOSEN = 400, 128, 48
# A larger log's users are sampled, down to this many users and entries.
_MOST_USERS, _MOST_ENTRIES = 10_000, 500_000
# With fewer choices to learn from, the fixed weights are safer.
_FEWEST_CHOSEN = 300
_SETTINGS = RankerSettings(signals={}, of_signals={}, ridge=1000.0, hidden=16, networks=1, steps=120, rate=0.015)


@dataclass
class AudienceExamples:
    """The examples that have been gathered so far. A query is an item, and its answer the users who then chose it.

    Attributes:
        user_count: how many of a log's rows are users'. Those of guests follow them.
    """

    seed: int
    user_count: int
    names: tuple[str, ...] = ()
    parts: list[Examples] = field(default_factory=list)

    def add(self, split: Split, generator: CandidateGenerator) -> None:
        """`generator` knows nothing but `split.known`."""
        feedback, lacking = generator.feedback, _QUERIES - sum(len(part.labels) for part in self.parts)
        if lacking < _QUERIES / 4 or (feedback.has_timeline and not _is_next_period(split)):
            return
        random = np.random.default_rng([self.seed, 19, len(self.parts)])
        later = feedback.pairs(feedback.wanted(split.later.without_times()))
        later = later.where(later.values >= np.float32(feedback.liked))
        if not len(users := _sampled_users(split.known, self.user_count, random)):
            return
        population, later = (
            Population.of(split.known.take(users), feedback, np.ones(len(users), bool)),
            later.take_any(users),
        )
        later = later.where(~later.among(feedback.had(population.log))) if not feedback.repeats else later
        # An item with more choices teaches more for the same work, so it is likelier to be asked.
        counts = np.bincount(later.items, minlength=generator.catalogue)
        items = np.argsort(-counts / random.exponential(size=len(counts)))[: min(lacking, np.count_nonzero(counts))]
        size, seed = block_size(population, generator), [self.seed, 19, len(self.parts)]

        def made(first: int) -> tuple[tuple[str, ...], Examples] | None:
            batch = ItemBatch(items[first : first + size], population, generator)
            return _examples(batch, later, np.random.default_rng([*seed, first + 1]))

        for names, examples in filter(None, map_tasks(made, range(0, len(items), size))):
            self.names = names
            self.parts.append(examples)

    def fitted(self) -> tuple[RankerSettings, Reranker] | None:
        """The settings, which name the ranking features, and the reranker. None with too little to learn from."""
        if sum(np.count_nonzero(part.labels) for part in self.parts) < _FEWEST_CHOSEN:
            return None
        settings = replace(_SETTINGS, features=self.names)
        return settings, fit_reranker(Examples.joined(self.parts), settings, self.seed)


def _examples(
    batch: ItemBatch, later: Histories, random: np.random.Generator
) -> tuple[tuple[str, ...], Examples] | None:
    """The names of the ranking features, and the examples of the items that anyone chose. None if nobody did."""
    is_chosen = np.zeros_like(batch.is_open)
    is_chosen[batch.cells(batch.entries_in(later))] = True
    is_chosen &= batch.is_open
    if not len(rows := np.flatnonzero(is_chosen.any(axis=1))):
        return None
    users, offsets, labels = _sampled_candidates(batch.retrieval_scores[rows], is_chosen[rows], random)
    features = batch.features(np.broadcast_to(rows[:, None], users.shape), users)
    table = np.ascontiguousarray(feature_table(features, names := tuple(features)))
    sizes = batch.generator.item_counts[batch.items[rows]]
    return names, Examples(table, offsets, labels.astype(np.float32), labels, users, sizes)


def _is_next_period(split: Split) -> bool:
    """Whether all users were split at one time. A split that gives every user something later hides who stays away."""
    times = split.later.times
    return times is not None and len(times) > 0 and bool(np.mean(times >= present_time(split.known)) >= 0.9)


def _sampled_users(known: Histories, user_count: int, random: np.random.Generator) -> np.ndarray:
    users = random.permutation(np.flatnonzero(known.counts[:user_count]))[:_MOST_USERS]
    return np.sort(users[np.cumsum(known.counts[users]) <= _MOST_ENTRIES])


def _sampled_candidates(
    scores: np.ndarray, is_chosen: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tables of queries × candidates: the users, the logarithm of how many each stands for, and who chose the item.

    Some of those who did are always in. The others are drawn by their scores, by priority sampling: each gets its score
    over a uniform draw, and the best that is left out says how likely the rest were to get in.
    """
    more = ((0, 0), (0, max(_CANDIDATES + 1 - scores.shape[1], 0)))
    scores, is_chosen = np.pad(scores, more), np.pad(is_chosen, more)
    priorities = scores / (1 - random.random(scores.shape, np.float32))
    for row, chosen in zip(priorities, is_chosen, strict=True):
        row[random.permutation(np.flatnonzero(chosen))[:_MOST_CHOSEN]] = np.inf
    best = np.argpartition(-priorities, _CANDIDATES, axis=1)[:, : _CANDIDATES + 1]
    priorities, scores = (np.take_along_axis(each, best, axis=1) for each in (priorities, scores))
    threshold, labels, scores = priorities[:, -1:], np.isinf(priorities[:, :-1]), scores[:, :-1]
    offsets = np.where(labels, 0, np.log(np.maximum(threshold / np.maximum(scores, 1e-20), 1)))
    is_filled = labels | (scores > 0)
    return np.where(is_filled, best[:, :-1], 0), np.where(is_filled, offsets, -np.inf).astype(np.float32), labels
