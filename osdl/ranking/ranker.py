"""A ranker: candidate generation, and then a reranker (Covington, Adams and Sargin, 2016).

The items beyond the candidates follow in the *plain order*, by retrieval score and predicted rating alone. So the
order depends on nothing but the user's history: a longer list, or one with fewer allowed items, keeps it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.histories import Histories
from osdl.core.rows import Rows
from osdl.core.system.threads import single_threaded_blas
from osdl.ranking.candidates import Candidates
from osdl.ranking.data import FeatureTables
from osdl.ranking.feedback import Feedback
from osdl.ranking.generator import CandidateGenerator
from osdl.ranking.live.activity import Activity
from osdl.ranking.live.features import FEATURES as LIVE_FEATURES
from osdl.ranking.live.features import LiveBatch
from osdl.ranking.live.reranker import LiveReranker
from osdl.ranking.reranker import Reranker
from osdl.ranking.settings import RankerSettings
from osdl.ranking.sparse import log_totals, padded
from osdl.ranking.users import UserBatch

# Users are ranked in blocks of this many, whose scores stay in the processor's cache.
BLOCK_USERS = 128
_PRIOR_SHARE_IF_NEW = 0.05
# The pages that have a reranker of their own.
_PAGES = ("session", "audience")


@dataclass(frozen=True)
class Ranker:
    """Orders items for users.

    Attributes:
        tuned_size: how many entries `osdl.fit` had for the settings and the reranker, or 0 if the user chose those.
        session_page: the settings and the reranker for lists within a session, which read the same signals.
        audience_page: the same for an item's users. Without it, audiences follow fixed weights.
        live_reranker: it corrects the other rerankers' scores by recent activity. Without it, only surges count.
        activity: the recent activity of a model that is kept up to date. It is no part of what was learned.
    """

    generator: CandidateGenerator
    reranker: Reranker
    tuned_size: int = 0
    session_page: tuple[RankerSettings, Reranker] | None = None
    audience_page: tuple[RankerSettings, Reranker] | None = None
    live_reranker: LiveReranker | None = None
    activity: Activity | None = None

    @cached_property
    def in_session(self) -> "Ranker":
        """The ranker for users whose session is going on."""
        if not self.session_page:
            return self
        settings, reranker = self.session_page
        return replace(self, generator=self.generator.with_settings(settings), reranker=reranker, session_page=None)

    @property
    def feedback(self) -> Feedback:
        return self.generator.feedback

    def live_batch(self, users: UserBatch) -> LiveBatch | None:
        return LiveBatch(users, [self.activity]) if self.activity else None

    def scores(self, users: UserBatch, candidates: Candidates, live: LiveBatch | None = None) -> np.ndarray:
        """The logarithm of each candidate's chance, up to a constant for each user. `live` saves making it again."""
        scores = self.usual_scores(users, candidates)
        if not (live := live or self.live_batch(users)):
            return scores
        # Activity only shares out the chance of the items that are new to the user. Their history tells of the others.
        is_new = ~candidates.rows.among(users.pairs)
        rows, usual = (candidates.rows, scores) if is_new.all() else (candidates.rows.where(is_new), scores[is_new])
        features = live.features(rows, usual)
        own = self._reranked(self.live_reranker, rows, features) if self.live_reranker else features[:, 0]
        if rows is candidates.rows:
            return own
        scores[is_new] = own + rows.spread(log_totals(rows, usual) - log_totals(rows, own))
        return scores

    def usual_scores(self, users: UserBatch, candidates: Candidates) -> np.ndarray:
        """As `scores`, with no regard to recent activity."""
        rows, suited = candidates.rows, self.reranker.has_learned_for(users.pairs.counts)
        if "profile" in self.generator.signals:  # it learned of new users only with features that said something
            suited &= (users.pairs.counts > 0) | self._is_personal(rows)
        if not suited.any():
            return self.plain_scores(users, candidates)
        features = self.generator.features(users, candidates)
        columns = np.array([features[name] for name in self.generator.settings.features], np.float32)
        scores = self._reranked(self.reranker, rows, columns.T)
        return scores if suited.all() else np.where(rows.spread(suited), scores, self.plain_scores(users, candidates))

    def _reranked(self, reranker: Reranker, rows: Rows, features: np.ndarray) -> np.ndarray:
        # With a matrix of one size for each user, rounding cannot depend on who else is in the block.
        if rows.size == len(rows) * (width := max(self.generator.candidate_count, rows.counts.max())):
            return reranker.scores(np.ascontiguousarray(features).reshape(len(rows), width, -1)).ravel()
        table, filled = padded(rows, features, width)
        return reranker.scores(table)[filled]

    def _is_personal(self, rows: Rows) -> np.ndarray:
        """For each user, whether any signal has retrieved something for them."""
        return rows.reduce(rows.values > self.generator.prior.scores[rows.items] + np.float32(1e-6)) > 0

    def plain_scores(self, users: UserBatch, candidates: Candidates) -> np.ndarray:
        """Those of the plain order: retrieval score times the chance of liking, which a new user's prior includes."""
        rows, prior = candidates.rows, self.generator.prior.scores[candidates.rows.items]
        if (is_new := users.pairs.counts == 0).any():  # then what their features or context retrieve goes first
            shares = rows.spread(np.where(is_new & self._is_personal(rows), _PRIOR_SHARE_IF_NEW, 1)).astype(np.float32)
            rows, prior = rows.with_values(rows.values - (1 - shares) * prior), shares * prior
        if users.baseline is None or candidates.predictions is None:
            return np.arcsinh(20 * rows.values)
        positive = np.maximum(rows.values, 0) + prior
        liking = -np.logaddexp(0, 2 * (self.feedback.liked - candidates.predictions) / users.baseline.unit - 0.5)
        return np.log(positive + 1e-9) + liking * rows.spread(users.pairs.counts > 0)

    def explain(self, history: Histories, item: int) -> tuple[np.ndarray, float]:
        """The shares of an item's retrieval score that come from each of one user's items, and from all else.

        The positive shares sum to 1. An unknown item has no score to share.
        """
        user = self.generator.users(history, None)
        if item < 0:
            return np.zeros(user.pairs.size), 0.0
        by_pair, rest = self.generator.contributions(user, self.feedback.had(history), item)
        total = float(np.maximum(by_pair, 0).sum() + rest) or 1.0
        return by_pair / total, rest / total

    def with_signals_refitted(self, log: Histories, catalogue: int, features: FeatureTables) -> Self:
        """With the same settings and reranker. The items must keep their indices, but more may follow them."""
        data = self.generator.training_data(log, catalogue, features)
        if known := len(data.recent_counts):  # an item that is new since the first fit has only recent ratings
            counts = np.append(data.recent_counts, np.bincount(log.items, minlength=catalogue)[known:])
            data = replace(data, recent_counts=counts.astype(np.float32))
        with single_threaded_blas():
            return replace(self, generator=self.generator.refitted(data))

    def with_features(self, log: Histories, catalogue: int, features: FeatureTables, role: str) -> Self:
        """After a change in the features of the "item"s or the "user"s, which may have brought new ones."""
        data = self.generator.training_data(log, catalogue, features)
        if known := len(data.recent_counts):
            data = replace(data, recent_counts=np.pad(data.recent_counts, (0, catalogue - known)))
        with single_threaded_blas():
            return replace(self, generator=self.generator.with_features(data, role))

    def to_parts(self) -> tuple[dict[str, Any], Arrays]:
        header, arrays = self.generator.to_parts()
        for name in _PAGES:
            if page := getattr(self, f"{name}_page"):
                header[f"{name}_page"] = page[0].to_dict()
                arrays |= grouped(f"{name}_reranker", vars(page[1]))
        if self.live_reranker:
            arrays |= grouped("live_reranker", vars(self.live_reranker))
        return header | {"chosen_on": self.tuned_size}, arrays | grouped("reranker", vars(self.reranker))

    @classmethod
    def from_parts(cls, header: dict[str, Any], arrays: Arrays, catalogue: int) -> Self:
        """Raises ValueError if the arrays do not fit together, because the kernels trust their indices."""
        generator = CandidateGenerator.from_parts(header, arrays, catalogue)
        reranker = Reranker.from_arrays(members("reranker", arrays), generator.settings.features)
        pages: dict[str, Any] = {}
        if live := members("live_reranker", arrays):
            pages["live_reranker"] = LiveReranker.from_arrays(live, LIVE_FEATURES)
        for name in _PAGES:
            if (key := f"{name}_page") in header:
                settings = RankerSettings.from_dict(header[key])
                pages[key] = settings, Reranker.from_arrays(members(f"{name}_reranker", arrays), settings.features)
        return cls(generator, reranker, int(header["chosen_on"]), **pages)
