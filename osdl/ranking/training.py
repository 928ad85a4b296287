"""Fitting a ranker: the signals on one part of the data, and the second stage on how they predict another."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil

import numpy as np

from osdl.core.rows import Rows
from osdl.core.system.threads import single_threaded_blas
from osdl.metrics.ranking import liked_threshold, ndcg, relevant_items
from osdl.model.feedback import Feedback
from osdl.ranking.cuts import Cut, Questions, cuts_of
from osdl.ranking.defaults import settings_for
from osdl.ranking.examples import examples_of, feature_names
from osdl.ranking.observed import KnownFacts, Observed
from osdl.ranking.ranker import BLOCK_USERS, Ranker
from osdl.ranking.relevance import Relevance
from osdl.ranking.second_stage import Examples, SecondStage
from osdl.ranking.settings import RankerSettings
from osdl.ranking.signals.trend import Trend
from osdl.ratings.fitting.fits import hold_out, refit
from osdl.ratings.predictors.base import Predictor

_MOST_USERS_TRIED = 30_000
# Each cut costs a fit of all the signals, so a log of more entries than this gets only one. An item costs about as
# much as this many entries.
_LARGE_LOG, _ITEM_COST = 1_500_000, 10
# The powers of the chance of liking, from which nDCG on the held-out part chooses. A tie goes to the first.
_POWERS = (1.5, 1.0, 2.0)
_LIST_LENGTH = 20
# Popularity has shifted if validation's counts stray from training's with this many times the variance of chance.
_SHIFT = 1.5


class Learner:
    """Learns what the second stage's examples are made from. A search overrides it, to reuse what trials share."""

    def relevance(self, observed: Observed) -> Relevance:
        return Relevance.fit(observed)

    def stand_in(self, predictor: Predictor, known: Rows) -> Predictor:
        """A predictor like this one that has seen nothing but `known`."""
        baseline = predictor.baseline
        return refit(predictor, known.without_times(), len(baseline.item_counts), (baseline.low, baseline.high), "rmse")


LEARNER = Learner()


def fit_ranker(
    predictor: Predictor,
    train: Rows,
    validation: Rows | None,
    seed: int = 0,
    feedback: Feedback | None = None,
    *,
    settings: RankerSettings | None = None,
    learner: Learner = LEARNER,
    share: float = 1.0,
) -> Ranker:
    """A ranker that ignores times, for a predictor that learned from `train`.

    `validation` has a row for each of the same users, and may go on with rows for new users. Its items may be
    unknown (-1). Without it, a share of `train` is held out, at the cost of training the predictor once more.
    With a `share` below 1, the second stage learns from only that share of its usual users.
    """
    baseline = predictor.baseline
    catalogue = len(baseline.item_counts)
    feedback = feedback.without_times() if feedback else Feedback(liked=liked_threshold(baseline.low, baseline.high))
    if validation is None:
        rest, validation = hold_out(train, catalogue, seed)
        if rest.size and validation.size:
            stand_in = learner.stand_in(predictor, rest)
            ranker = fit_ranker(
                stand_in, rest, validation, seed, feedback, settings=settings, learner=learner, share=share
            )
            return ranker.refit(predictor, train)
    cut = Cut(train, validation.where(validation.items >= 0))
    recent = _recent_counts(train, cut.after, catalogue)
    # Unless popularity has shifted, nothing beats the most liked items for a user with no ratings.
    users = np.flatnonzero(cut.after.counts) if len(recent) else cut.askable()
    users = np.random.default_rng([seed, 10]).permutation(users)
    settings = settings or RankerSettings()
    observed = Observed(log=train, catalogue=catalogue, feedback=feedback, settings=settings, seed=seed, recent=recent)
    with single_threaded_blas():
        relevance, lists = learner.relevance(observed), _Lists(share)
        lists.add(relevance, predictor, cut.questions, users[: ceil(share * len(users))], settings.examples)
        return Ranker(relevance, lists.second_stage(relevance))


def fit_ranker_on_cuts(
    log: Rows,
    catalogue: int,
    feedback: Feedback,
    seed: int,
    *,
    validation: Rows | None = None,
    predictor: Predictor | None = None,
    settings: RankerSettings | None = None,
    facts: KnownFacts | None = None,
    learner: Learner = LEARNER,
    share: float = 1.0,
    by_user: bool = False,
) -> Ranker:
    """A ranker for events, or for ratings with times. Its signals learn from all of `log`.

    The second stage learns to predict `validation`, or else parts of `log` from signals that never saw them.
    `share` is as for `fit_ranker`, and `by_user` as for `cuts_of`.
    """
    facts, random = facts or {}, np.random.default_rng([seed, 10])
    settings = settings or settings_for(feedback, catalogue, facts)
    same = {"catalogue": catalogue, "feedback": feedback, "settings": settings, "seed": seed, **facts}
    hidden = catalogue * ("item_facts" in facts), len(log) * ("user_facts" in facts)

    def learned(known: Rows) -> Relevance:
        return learner.relevance(Observed(log=known, **same))

    def ask(cut: Cut, relevance: Relevance, own: Predictor | None) -> None:
        users, before = cut.users(random), lists.count
        lists.add(relevance, own, cut.questions, users[: ceil(share * len(users))], settings.examples)
        if comes_after(cut.known, cut.after):
            visits = cut.visits(lists.count - before, random)
            lists.add(relevance, own, visits.take, np.arange(len(visits.history)), 2 * settings.examples)

    lists = _Lists(share)
    with single_threaded_blas():
        validation = validation and validation.where(validation.items >= 0)
        if validation is None or facts:
            for whole in [Cut(log, validation)] if validation else cuts_of(log, feedback, seed, by_user=by_user):
                cut = whole.with_newcomers(*hidden, random)
                if cut.known.size and cut.after.size:
                    ask(cut, learned(cut.known), predictor and learner.stand_in(predictor, cut.known))
                if lists.chosen >= share * settings.chosen_items or log.size + _ITEM_COST * catalogue > _LARGE_LOG:
                    break
            relevance = learned(log)
        else:
            ask(Cut(log, validation), relevance := learned(log), predictor)
        if validation:
            relevance = _with_later_trend(relevance, log, validation)
        relevance = replace(relevance, settings=replace(settings, features=feature_names(relevance, predictor)))
        return Ranker(relevance, lists.second_stage(relevance))


def fit_ranker_again(
    ranker: Ranker, predictor: Predictor | None, log: Rows, catalogue: int, facts: KnownFacts
) -> Ranker:
    """As `osdl.fit` would now, for a ranker whose data has outgrown its choices."""
    feedback, seed = ranker.feedback, ranker.relevance.seed
    if predictor and not (feedback.has_order or facts):
        return replace(fit_ranker(predictor, log, None, seed, feedback), chosen_on=log.size)
    if feedback.is_events and feedback.has_order:  # without times, the log no longer shows which pairs were repeated
        feedback = Feedback.of_events(log, log.size, feedback.repeats if feedback.repeats_chosen else None)
    return replace(
        fit_ranker_on_cuts(log, catalogue, feedback, seed, predictor=predictor, facts=facts), chosen_on=log.size
    )


def comes_after(train: Rows, validation: Rows) -> bool:
    """Whether nearly all of `validation` is no earlier than all that its users did in `train`."""
    if train.times is None or validation.times is None or not validation.size:
        return False
    last = np.full(len(validation), -np.inf)
    last[: len(train)] = np.where(train.counts > 0, train.reduce(train.times, np.maximum), -np.inf)
    return bool(np.mean(validation.times >= validation.spread(last)) > 0.9)


def _with_later_trend(relevance: Relevance, train: Rows, validation: Rows) -> Relevance:
    """Validation that lies after all of training is the latest word on what is popular."""
    if "trend" not in relevance.signals or train.times is None or validation.times is None:
        return relevance
    if not validation.size or np.mean(validation.times >= relevance.now) < 0.9:
        return relevance
    trend = Trend.learn(relevance.observed(train.followed_by(validation), relevance.catalogue, relevance.recent, {}))
    return replace(relevance, signals=relevance.signals | {"trend": trend})


def _recent_counts(train: Rows, validation: Rows, catalogue: int) -> np.ndarray:
    """Validation's count of each item, if it is unlike a random share, as when it is later. Otherwise nothing."""
    recent = np.bincount(validation.items, minlength=catalogue)
    totals = recent + np.bincount(train.items, minlength=catalogue)
    share, judged = validation.size / totals.sum(), totals >= 10
    if not (validation.size and judged.any()):
        return np.zeros(0, np.float32)
    dispersion = np.mean((recent - share * totals)[judged] ** 2 / (totals[judged] * share * (1 - share)))
    has_shifted = dispersion > _SHIFT + 3 * np.sqrt(2 / judged.sum())
    return recent.astype(np.float32) if has_shifted else np.zeros(0, np.float32)


class _Lists:
    """The examples that have been gathered so far, and for each block of them, all that its users went on to choose."""

    def __init__(self, share: float) -> None:
        self.share = share
        self.parts: list[Examples] = []
        self.later: list[Rows] = []
        self.count = self.chosen = 0

    def add(
        self,
        relevance: Relevance,
        predictor: Predictor | None,
        questions: Callable[[np.ndarray], Questions],
        users: np.ndarray,
        most: int,
    ) -> None:
        users = users[:_MOST_USERS_TRIED]
        blocks = [questions(users[first : first + BLOCK_USERS]) for first in range(0, len(users), BLOCK_USERS)]
        for asked, (useful, examples) in zip(blocks, examples_of(relevance, predictor, blocks), strict=True):
            self.parts.append(examples)
            self.later.append(asked.after.take(useful))
            self.count, self.chosen = self.count + len(useful), self.chosen + int(np.count_nonzero(examples.wanted))
            if self.count >= self.share * most:
                return

    def second_stage(self, relevance: Relevance) -> SecondStage:
        feedback, settings = relevance.feedback, relevance.settings
        if not self.count:
            return SecondStage.prior(settings.features)
        examples = Examples.joined(self.parts)
        self.parts.clear()
        second_stage = SecondStage.fit(examples, settings, relevance.seed, liking=not feedback.is_events)
        if feedback.is_events:
            return second_stage
        relevant = relevant_items(Rows.stacked(self.later), feedback.liked)
        (choice, liking), listed = second_stage.logarithms(examples.features), examples.offsets > -np.inf

        def quality(power: float) -> float:
            best = np.argsort(-np.where(listed, choice + power * liking, -np.inf), axis=1, kind="stable")
            lists = np.take_along_axis(np.where(listed, examples.items, -1), best[:, :_LIST_LENGTH], axis=1)
            return float(np.nan_to_num(ndcg(lists, relevant)))

        return replace(second_stage, power=np.array(max(_POWERS, key=quality), np.float32))
