"""Which of the most used items a history predicts, by ridge regression: EASE (Steck, 2019)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows
from osdl.ranking.head import LIKED, SHARP, SMOOTH, EaseWeights
from osdl.ranking.histories import Histories
from osdl.ranking.listed import Features, Listed
from osdl.ranking.observed import Observed
from osdl.ranking.signals.base import Signal


@dataclass(frozen=True)
class Ease(Signal):
    head: EaseWeights
    weight = 0.5

    @classmethod
    def learn(cls, observed: Observed) -> Self:
        liked = None if observed.feedback.is_events else observed.feedback.liked
        return cls(EaseWeights.fit(observed.chosen, observed.counts, liked, observed.settings.ease_items))

    def updated(self, observed: Observed, touched: np.ndarray) -> Self:
        return self.grown(observed.catalogue)

    def grown(self, catalogue: int) -> Self:
        return type(self)(self.head.within(catalogue))

    def is_outgrown(self, observed: Observed) -> bool:
        return self.head.is_outgrown(observed.counts, observed.settings.ease_items)

    def propose(self, inputs: Rows) -> Rows:
        scores, items = self.head.scores(SMOOTH, inputs), self.head.items
        return Rows(np.arange(len(inputs) + 1) * len(items), np.tile(items, len(inputs)), scores.ravel())

    def features(self, users: Histories, listed: Listed) -> Features:
        head, pairs, targets = self.head, users.pairs, listed.rows

        def regression(which: int, weights: np.ndarray) -> np.ndarray:
            return head.scores_of(which, pairs.with_values(weights), targets)

        present = np.sign(pairs.values) if users.feedback.is_events else np.ones(pairs.size)
        smooth, sharp = regression(SMOOTH, users.inputs.values), regression(SHARP, present)
        best, newness = listed.best(smooth), listed.each(users.newness)
        features = {
            "smooth": listed.squashed(smooth, best),
            "smooth_share": smooth / best,
            "sharp": listed.squashed(sharp),
            "covers": head.places[targets.items] >= 0,
            "best": np.log(best + 0.01),
        }
        features |= {f"{name}_if_new": newness * features[name] for name in ("smooth", "sharp")}
        if baseline := users.baseline:
            means = (pairs.reduce(pairs.values) + 2 * baseline.mean) / (pairs.counts + 2)
            deviation = regression(SMOOTH, (pairs.values - pairs.spread(means)) / baseline.unit)
            features["deviation"] = listed.squashed(deviation, best)
            features["liked"] = listed.squashed(regression(LIKED, users.liked))
        if users.settings.fadings:
            features |= listed.relative(["faded"], regression(SHARP, users.inputs.values))
        return features

    def to_arrays(self) -> Arrays:
        return self.head.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int) -> Self:
        head = EaseWeights(catalogue, **arrays)
        head.check()
        return cls(head)
