"""Fitting a ranker: signals on one part of the data, the reranker on how they predict another, then signals on all."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import ceil

import numpy as np

from osdl.core.histories import Histories
from osdl.core.rows import Rows
from osdl.core.system.threads import map_blocks, single_threaded_blas
from osdl.metrics.ranking import relevant_items
from osdl.ranking.data import TrainingData
from osdl.ranking.generator import CandidateGenerator
from osdl.ranking.ranker import BLOCK_USERS, Ranker
from osdl.ranking.reranker import Reranker
from osdl.ranking.signals.trend import Trend
from osdl.ranking.training.examples import Examples, examples_of, feature_names
from osdl.ranking.training.reranker import fit_reranker, with_liking
from osdl.ranking.training.splits import Queries, Split, splits_of
from osdl.ratings.fitting.fits import refit
from osdl.ratings.predictors.base import Predictor

_MOST_QUERIES_TRIED = 30_000
# Each split costs a fit of all the signals, so a log of more entries than this gets only one. An item costs about as
# much as this many entries.
_LARGE_LOG, _ITEM_COST = 1_500_000, 10


class Fitter:
    """Fits what a split's examples are made from. A sweep overrides it, to reuse what its trials share."""

    def generator(self, data: TrainingData) -> CandidateGenerator:
        return CandidateGenerator.fit(data)

    def predictor(self, like: Predictor, known: Histories) -> Predictor:
        """A rating predictor with the same settings, which has seen nothing but `known`."""
        baseline = like.baseline
        return refit(like, known.without_times(), len(baseline.item_counts), (baseline.low, baseline.high), "rmse")


def fit_ranker(
    data: TrainingData,
    predictor: Predictor | None = None,
    validation: Histories | None = None,
    *,
    fitter: Fitter | None = None,
    share: float = 1.0,
    by_user: bool = False,
) -> Ranker:
    """A ranker whose signals have learned from all of `data`.

    Args:
        predictor: for ratings, a predictor that has learned from the same.
        validation: what the reranker learns to predict, with a row for each of the same users and then for new ones.
            Without it, parts of `data` are predicted from signals that never saw them.
        share: the reranker learns from only this share of its usual queries.
        by_user: as for `splits_of`.
    """
    fitter, settings, random = fitter or Fitter(), data.settings, np.random.default_rng([data.seed, 10])
    validation = None if validation is None else validation.where(validation.items >= 0)
    examples, generator = _ExampleSet(share), None
    with single_threaded_blas():
        for whole in splits_of(data, validation, by_user):
            split, data = whole.with_cold_start(data, random), replace(data, recent_counts=whole.recent_counts)
            if split.known is data.log:
                examples.add_split(split, generator := fitter.generator(data), predictor, random)
            elif split.known.size and split.later.size:
                own = predictor and fitter.predictor(predictor, split.known)
                examples.add_split(split, fitter.generator(replace(data, log=split.known)), own, random)
            is_large = data.log.size + _ITEM_COST * data.catalogue > _LARGE_LOG
            if is_large or examples.chosen >= share * settings.chosen_items:
                break
        generator = generator or fitter.generator(data)
        if validation is not None:
            generator = _with_later_trend(generator, data, validation)
        generator = replace(generator, settings=replace(settings, features=feature_names(generator, predictor)))
        return Ranker(generator, examples.reranker(generator))


def _with_later_trend(generator: CandidateGenerator, data: TrainingData, validation: Histories) -> CandidateGenerator:
    """With a trend that counts `validation` too, if that lies after all of training and so knows better."""
    if "trend" not in generator.signals or validation.times is None:
        return generator
    if not validation.size or np.mean(validation.times >= generator.now) < 0.9:
        return generator
    return generator.with_signals({"trend": Trend.fit(replace(data, log=data.log.followed_by(validation)))})


@dataclass
class _ExampleSet:
    """The examples that have been gathered so far, and for each block of them, all that its users went on to choose."""

    share: float
    parts: list[Examples] = field(default_factory=list)
    later: list[Rows] = field(default_factory=list)
    count: int = 0
    chosen: int = 0

    def add_split(
        self, split: Split, generator: CandidateGenerator, predictor: Predictor | None, random: np.random.Generator
    ) -> None:
        """`generator` and `predictor` have learned from nothing but `split.known`."""
        users, before, most = split.users(random), self.count, generator.settings.examples
        self._add(generator, predictor, split.queries, users[: ceil(self.share * len(users))], most)
        if split.is_in_order():
            visits = split.visits(self.count - before, random)
            self._add(generator, predictor, visits.take, np.arange(len(visits.history)), 2 * most)

    def _add(
        self,
        generator: CandidateGenerator,
        predictor: Predictor | None,
        queries_of: Callable[[np.ndarray], Queries],
        rows: np.ndarray,
        most: int,
    ) -> None:
        names, rows = feature_names(generator, predictor), rows[:_MOST_QUERIES_TRIED]

        def made(block: int) -> tuple[Examples, Histories]:
            queries = queries_of(rows[block * BLOCK_USERS : (block + 1) * BLOCK_USERS])
            return examples_of(generator, predictor, queries, names, block)

        for examples, later in map_blocks(made, range(ceil(len(rows) / BLOCK_USERS))):
            self.parts.append(examples)
            self.later.append(later)
            self.count, self.chosen = self.count + len(later), self.chosen + int(np.count_nonzero(examples.labels))
            if self.count >= self.share * most:
                return

    def reranker(self, generator: CandidateGenerator) -> Reranker:
        if not self.count:
            return Reranker.prior(generator.settings.features)
        examples = Examples.joined(self.parts)
        self.parts.clear()
        reranker = fit_reranker(examples, generator.settings, generator.seed)
        if generator.feedback.is_events:
            return reranker
        return with_liking(reranker, examples, relevant_items(Rows.stacked(self.later), generator.feedback.liked))
