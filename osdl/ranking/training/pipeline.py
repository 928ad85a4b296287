"""Fitting a ranker: signals on one part of the data, the reranker on how they predict another, then signals on all."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil

import numpy as np

from osdl.core.histories import Histories
from osdl.core.rows import Rows
from osdl.core.system.tasks import map_tasks, say_stage
from osdl.core.system.threads import side_by_side, single_threaded_blas
from osdl.metrics.ranking import relevant_items
from osdl.ranking.data import FeatureTables, TrainingData, used_items
from osdl.ranking.feedback import Feedback, present_time
from osdl.ranking.generator import CandidateGenerator
from osdl.ranking.influence import learnable
from osdl.ranking.presets import default_settings, session_settings
from osdl.ranking.ranker import BLOCK_USERS, Ranker
from osdl.ranking.reranker import Reranker
from osdl.ranking.settings import RankerSettings
from osdl.ranking.signals.registry import signal_type
from osdl.ranking.training.audiences import AudienceExamples
from osdl.ranking.training.examples import Examples, examples_of, feature_names
from osdl.ranking.training.queries import Queries, home_queries, session_queries, visit_queries
from osdl.ranking.training.replay import fit_live_reranker, is_replayable
from osdl.ranking.training.reranker import fit_reranker, with_liking
from osdl.ranking.training.splits import Split, known_to_all, splits_of
from osdl.ratings.fitting.fits import refit
from osdl.ratings.predictors.base import Predictor

_MOST_QUERIES_TRIED, _FEWEST_SESSION_QUERIES = 30_000, 500
# Each split costs a fit of all the signals, so a log of more entries than this gets only one. An item costs about as
# much as this many entries.
_LARGE_LOG, _ITEM_COST = 1_500_000, 10
# About one in so many of the items that users go on to choose is among their candidates.
_LATER_PER_CHOSEN = 2


class Fitter:
    """Fits what a split's examples are made from. A sweep overrides it, to reuse what its trials share."""

    def generator(self, data: TrainingData) -> CandidateGenerator:
        return CandidateGenerator.fit(data)

    def predictor(self, like: Predictor, known: Histories) -> Predictor:
        """A rating predictor with the same settings, which has seen nothing but `known`."""
        baseline = like.baseline
        return refit(like, known.without_times(), len(baseline.item_counts), (baseline.low, baseline.high), "rmse")


def training_data(
    log: Histories, catalogue: int, feedback: Feedback, features: FeatureTables, seed: int
) -> TrainingData:
    """What may be learned from a log, with the default settings for it."""
    log = learnable(log, feedback)
    settings = default_settings(feedback, used_items(log, catalogue, features), features)
    return TrainingData(
        log=log, catalogue=catalogue, feedback=feedback, settings=settings, seed=seed, features=features
    )


def fit_ranker(
    data: TrainingData,
    predictor: Predictor | None = None,
    validation: Histories | None = None,
    *,
    fitter: Fitter | None = None,
    share: float = 1.0,
    by_user: bool = False,
    user_count: int | None = None,
) -> Ranker:
    """A ranker whose signals have learned from all of `data`.

    Args:
        predictor: for ratings, a predictor that has learned from the same.
        validation: what the reranker learns to predict, with a row for each of the same users and then for new ones.
            Without it, parts of `data` are predicted from signals that never saw them.
        share: the reranker learns from only this share of its usual queries.
        by_user: as for `splits_of`.
        user_count: how many rows of the log are users', if those of guests follow them.
    """
    fitter, settings, random = fitter or Fitter(), data.settings, np.random.default_rng([data.seed, 10])
    if validation is not None:
        validation = learnable(validation.where(validation.items >= 0), data.feedback)
    home, in_session, generator, replayed = _ExampleSet(share), _ExampleSet(share), None, None
    page_settings, page_random = session_settings(settings, data.feedback), np.random.default_rng([data.seed, 17])
    audiences = AudienceExamples(data.seed, len(data.log) if user_count is None else user_count)
    is_large = data.log.size + _ITEM_COST * used_items(data.log, data.catalogue, data.features) > _LARGE_LOG

    def session_page(generator: CandidateGenerator) -> tuple[RankerSettings, Reranker] | None:
        if not (page_settings and in_session.count):
            return None
        return in_session.fitted(generator.with_settings(page_settings), None)

    with single_threaded_blas():
        splits: Iterable[Split] = splits_of(data, validation, by_user)
        if trained := [name for name in settings.signals if signal_type(name).is_trained]:
            # One training serves all splits, so it must not see what any of them asks for. Each goes on from it.
            wanted = 0 if is_large else _LATER_PER_CHOSEN * settings.chosen_items
            splits, earliest = known_to_all(data.log, splits, wanted)
            data = replace(data, pretrained={x: signal_type(x).fit(replace(data, log=earliest)) for x in trained})
        for whole in splits:
            split, data = whole.with_cold_start(data, random), replace(data, recent_counts=whole.recent_counts)
            if split.known is data.log or (split.known.size and split.later.size):
                is_whole = split.known is data.log
                fitted = fitter.generator(data if is_whole else replace(data, log=split.known))
                own = predictor if is_whole else predictor and fitter.predictor(predictor, split.known)
                say_stage("Making the reranker's training queries")
                home.add_home(split, data, fitted, own, random)
                if page_settings:
                    in_session.add_sessions(split, fitted.with_settings(page_settings), home.count, page_random)
                if share == 1:  # a trial that is cut short is judged on its lists alone
                    audiences.add(split, fitted)
                    replayed = replayed or ((split, fitted, own) if is_replayable(split, data.feedback) else None)
                generator = fitted if is_whole else None
                del fitted  # before the next are fitted
            if is_large or home.chosen >= share * settings.chosen_items:
                break
        learned = live = page = None
        if replayed:
            split, fitted, own = replayed
            say_stage("Training the rerankers")
            learned, page = side_by_side(partial(home.fitted, fitted, predictor), partial(session_page, fitted))
            live = fit_live_reranker(split, Ranker(fitted.with_settings(learned[0]), learned[1]), own)
            del replayed, fitted
        if validation is not None and _is_later(validation, data):
            data = replace(data, later=validation.take(np.flatnonzero(validation.counts)))
            generator = generator and CandidateGenerator.fit(
                data, {x: y for x, y in generator.signals.items() if x != "trend"}
            )
        generator = generator or fitter.generator(data)
        settings, reranker = learned or home.fitted(generator, predictor)
        ranker = Ranker(generator.with_settings(settings), reranker, session_page=page or session_page(generator))
        return replace(ranker, audience_page=audiences.fitted(), live_reranker=live)


def _is_later(validation: Histories, data: TrainingData) -> bool:
    """Whether `validation` lies after all of training, and so knows better what is popular now."""
    if not (data.feedback.has_timeline and validation.size) or validation.times is None:
        return False
    return bool(np.mean(validation.times >= present_time(data.log)) >= 0.9)


@dataclass
class _ExampleSet:
    """The examples that have been gathered so far, and for each block of them, all that its users went on to choose."""

    share: float
    parts: list[Examples] = field(default_factory=list)
    later: list[Rows] = field(default_factory=list)
    count: int = 0
    chosen: int = 0

    def add_home(
        self,
        split: Split,
        data: TrainingData,
        generator: CandidateGenerator,
        predictor: Predictor | None,
        random: np.random.Generator,
    ) -> None:
        """Add users' next choices, and short visits. `generator` and `predictor` know nothing but `split.known`."""
        users, before, most = split.users(data, random), self.count, generator.settings.examples
        self._add(generator, predictor, partial(home_queries, split), users[: ceil(self.share * len(users))], most)
        if split.is_in_order():
            visits = visit_queries(split, data.feedback, self.count - before, random)
            self._add(generator, predictor, visits.take, np.arange(len(visits.history)), 2 * most)

    def add_sessions(
        self, split: Split, generator: CandidateGenerator, home_count: int, random: np.random.Generator
    ) -> None:
        """Add up to half as many as the home page has, which keeps their cost in proportion to the fit's."""
        most = min(generator.settings.examples, max(ceil(home_count / self.share / 2), _FEWEST_SESSION_QUERIES))
        if (lacking := ceil(self.share * most) - self.count) > 0:
            queries = session_queries(split, generator.feedback, 3 * lacking, random)
            self._add(generator, None, queries.take, np.arange(len(queries.history)), most)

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
            queries = queries.with_contexts(generator.feedback, np.random.default_rng([generator.seed, 18, block]))
            return examples_of(generator, predictor, queries, names, block)

        for examples, later in map_tasks(made, range(ceil(len(rows) / BLOCK_USERS))):
            self.parts.append(examples)
            self.later.append(later)
            self.count, self.chosen = self.count + len(later), self.chosen + int(np.count_nonzero(examples.labels))
            if self.count >= self.share * most:
                return

    def fitted(self, generator: CandidateGenerator, predictor: Predictor | None) -> tuple[RankerSettings, Reranker]:
        """A reranker of these examples, and the generator's settings with the names of its ranking features."""
        settings = replace(generator.settings, features=feature_names(generator, predictor))
        if not self.count:
            return settings, Reranker.prior(settings.features)
        examples = Examples.joined(self.parts)
        self.parts.clear()
        reranker = fit_reranker(examples, settings, generator.seed)
        if not generator.feedback.is_events:
            reranker = with_liking(
                reranker, examples, relevant_items(Rows.stacked(self.later), generator.feedback.liked)
            )
        return settings, reranker
