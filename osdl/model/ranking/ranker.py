"""The order of a recommendation list: how likely a user is to take an item up, times how likely to like it.

It is found in two stages. Relevance picks a shortlist from the whole catalogue, and the mix orders that. The
remaining items follow, by relevance and predicted rating alone. So the order depends on nothing but the user's
ratings: a longer list, or one with fewer candidates, keeps it.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.rows import Rows
from osdl.model.baseline import Baseline
from osdl.model.predictors.base import Predictor
from osdl.model.ranking.features import features_of
from osdl.model.ranking.mix import Mix
from osdl.model.ranking.relevance import Relevance, Shortlists
from osdl.model.ranking.sparse import padded

# Users are ranked in blocks of this many, whose scores stay in the processor's cache.
BLOCK_USERS = 128


@dataclass(frozen=True)
class Ranker:
    relevance: Relevance
    mix: Mix

    def order(self, baseline: Baseline, history: Rows, shortlists: Shortlists, predictions: np.ndarray) -> np.ndarray:
        """A score for each shortlisted item, given its predicted rating."""
        features = features_of(self.relevance, baseline, history, shortlists, predictions)
        # With a matrix of one size for each user, rounding cannot depend on who else is in the block.
        table, listed = padded(shortlists.rows, features.T, self.relevance.shortlist_length)
        scores, suited = self.mix.scores(table)[listed], self.mix.suits(history.counts)
        if suited.all():
            return scores
        plain = self._plain_order(baseline, history, shortlists.rows, predictions)
        return np.where(shortlists.rows.spread(suited), scores, plain)

    def order_of_rest(
        self, baseline: Baseline, shortlists: Shortlists, targets: Rows, predictions: np.ndarray
    ) -> np.ndarray:
        """A score for items that are not shortlisted, on which the mix was never trained."""
        relevance = targets.with_values(self.relevance.of(shortlists, targets))
        return self._plain_order(baseline, shortlists.inputs, relevance, predictions)

    def _plain_order(self, baseline: Baseline, history: Rows, relevance: Rows, predictions: np.ndarray) -> np.ndarray:
        """Relevance times liking, with nothing learned. Popularity, all there is for a new user, includes liking."""
        positive = np.maximum(relevance.values, 0) + self.relevance.popularity[relevance.items]
        liking = -np.logaddexp(0, 2 * (self.relevance.liked - predictions) / baseline.unit - 0.5)
        return np.log(positive + 1e-9) + liking * relevance.spread(history.counts > 0)

    def explain(self, history: Rows, item: int) -> tuple[np.ndarray, float]:
        """The shares of an item's relevance that come from each of one user's ratings, and from its popularity.

        The positive shares sum to 1. An unknown item has no relevance to share.
        """
        if item < 0:
            return np.zeros(history.size), 0.0
        terms, popularity = self.relevance.terms(history, item)
        total = float(np.maximum(terms, 0).sum(dtype=np.float64) + popularity) or 1.0
        return terms.astype(np.float64) / total, popularity / total

    def refit(self, predictor: Predictor, rows: Rows) -> Self:
        """Learned afresh from `rows`, keeping every choice that was made on validation.

        The items must keep their numbers, but more may follow them.
        """
        before, catalogue = self.relevance, len(predictor.baseline.item_counts)
        recent = before.recent
        if len(recent):  # an item that is new since the first fit has only recent ratings
            recent = np.append(recent, np.bincount(rows.items, minlength=catalogue)[len(recent) :]).astype(np.float32)
        return replace(self, relevance=Relevance.fit(rows, catalogue, before.liked, before.seed, recent))

    def updated(self, ratings: Rows, new: Rows, items: int) -> Self:
        """After taking in `new`, which `ratings` already includes."""
        return replace(self, relevance=self.relevance.updated(ratings, new, items))

    def to_parts(self) -> tuple[dict[str, Any], Arrays]:
        header, arrays = self.relevance.to_parts()
        return header, arrays | grouped("mix", vars(self.mix))

    @classmethod
    def from_parts(cls, header: dict[str, Any], arrays: Arrays, items: int) -> Self:
        """Raises ValueError if the arrays do not fit together, because the kernels trust their indices."""
        return cls(Relevance.from_parts(header, arrays, items), Mix.from_arrays(members("mix", arrays)))
