"""The order of a recommendation list: how likely a user is to take an item up, times how likely to like it.

It is found in two stages. Relevance picks a shortlist from the whole catalogue, and the second stage orders that. The
remaining items follow, by relevance and predicted rating alone. So the order depends on nothing but the user's
history: a longer list, or one with fewer candidates, keeps it. The two stages follow Covington, Adams and Sargin
(2016).
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.rows import Rows
from osdl.core.system.threads import single_threaded_blas
from osdl.model.feedback import Feedback
from osdl.ranking.histories import Histories
from osdl.ranking.listed import Listed
from osdl.ranking.observed import KnownFacts
from osdl.ranking.relevance import Relevance
from osdl.ranking.second_stage import SecondStage
from osdl.ranking.sparse import padded
from osdl.ratings.predictors.base import Predictor

# Users are ranked in blocks of this many, whose scores stay in the processor's cache.
BLOCK_USERS = 128
# After growth by this factor, an update makes every choice again. That costs a few fits in all.
_CHOOSING_GROWTH = 1.5


@dataclass(frozen=True)
class Ranker:
    """`chosen_on` is how many entries `osdl.fit` had for the settings and the second stage, or 0 if the user chose."""

    relevance: Relevance
    second_stage: SecondStage
    chosen_on: int = 0

    @property
    def feedback(self) -> Feedback:
        return self.relevance.feedback

    def order(self, users: Histories, listed: Listed) -> np.ndarray:
        """A score for each shortlisted item."""
        suited = self.second_stage.has_learned_for(users.pairs.counts)
        if not suited.any():
            return self.plain_order(users, listed)
        features = self.relevance.features(users, listed)
        columns = np.array([features[name] for name in self.relevance.settings.features], np.float32)
        # With a matrix of one size for each user, rounding cannot depend on who else is in the block.
        if listed.rows.size == len(users) * (width := self.relevance.shortlist_length):
            scores = self.second_stage.scores(np.ascontiguousarray(columns.T).reshape(len(users), width, -1)).ravel()
        else:
            table, filled = padded(listed.rows, columns.T, width)
            scores = self.second_stage.scores(table)[filled]
        return scores if suited.all() else np.where(listed.rows.spread(suited), scores, self.plain_order(users, listed))

    def plain_order(self, users: Histories, listed: Listed) -> np.ndarray:
        """Relevance times liking, with nothing learned. The prior, all there is for a new user, includes liking."""
        rows = listed.rows
        if users.baseline is None or listed.predictions is None:
            return np.arcsinh(20 * rows.values)
        positive = np.maximum(rows.values, 0) + self.relevance.prior[rows.items]
        liking = -np.logaddexp(0, 2 * (self.feedback.liked - listed.predictions) / users.baseline.unit - 0.5)
        return np.log(positive + 1e-9) + liking * rows.spread(users.pairs.counts > 0)

    def explain(self, history: Rows, item: int) -> tuple[np.ndarray, float]:
        """The shares of an item's relevance that come from each of one user's items, and from all else.

        The positive shares sum to 1. An unknown item has no relevance to share.
        """
        user = self.relevance.histories(history, None)
        if item < 0:
            return np.zeros(user.pairs.size), 0.0
        terms, prior = self.relevance.terms(user, self.feedback.had(user.pairs), item)
        total = float(np.maximum(terms, 0).sum() + prior) or 1.0
        return terms / total, prior / total

    def refit(self, predictor: Predictor | None, rows: Rows, facts: KnownFacts | None = None) -> Self:
        """Learned afresh from `rows`, keeping every choice that was made on validation.

        The items must keep their numbers, but more may follow them if `predictor` has them.
        """
        before, recent = self.relevance, self.relevance.recent
        catalogue = len(predictor.baseline.item_counts) if predictor else before.catalogue
        if len(recent):  # an item that is new since the first fit has only recent ratings
            recent = np.append(recent, np.bincount(rows.items, minlength=catalogue)[len(recent) :])
        with single_threaded_blas():
            return replace(self, relevance=Relevance.fit(before.observed(rows, catalogue, recent, facts or {})))

    def is_outgrown(self, log: Rows) -> bool:
        return 0 < _CHOOSING_GROWTH * self.chosen_on <= log.size

    def updated(self, log: Rows, new: Rows, added: np.ndarray, catalogue: int, facts: KnownFacts) -> Self:
        with single_threaded_blas():
            return replace(self, relevance=self.relevance.updated(log, new, added, catalogue, facts))

    def described(self, log: Rows, catalogue: int, facts: KnownFacts, role: str) -> Self:
        with single_threaded_blas():
            return replace(self, relevance=self.relevance.described(log, catalogue, facts, role))

    def to_parts(self) -> tuple[dict[str, Any], Arrays]:
        header, arrays = self.relevance.to_parts()
        return header | {"chosen_on": self.chosen_on}, arrays | grouped("mix", vars(self.second_stage))

    @classmethod
    def from_parts(cls, header: dict[str, Any], arrays: Arrays, items: int) -> Self:
        """Raises ValueError if the arrays do not fit together, because the kernels trust their indices."""
        relevance = Relevance.from_parts(header, arrays, items)
        second_stage = SecondStage.from_arrays(members("mix", arrays), relevance.settings.features)
        return cls(relevance, second_stage, int(header.get("chosen_on", 0)))
