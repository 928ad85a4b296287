"""Which items go together: those that share sessions with the items of the session that is going on."""

import numpy as np

from osdl.core.rows import Rows
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.data import TrainingData
from osdl.ranking.feedback import Feedback
from osdl.ranking.graph import NEIGHBOURS, ItemGraph
from osdl.ranking.sessions import by_session
from osdl.ranking.signals.walk import Walk, walk_graph
from osdl.ranking.users import UserBatch


class Baskets(Walk):
    """The walk, through sessions in place of users. Only lists within a session use it."""

    weight = 2.0

    @classmethod
    def applies_to(cls, feedback: Feedback) -> bool:
        return False

    @classmethod
    def graph_of(cls, data: TrainingData, sources: np.ndarray) -> ItemGraph:
        log = data.log if data.sampled_users is None else data.log.take(data.sampled_users)
        sessions = by_session(log.where(log.values > 0), data.feedback)[0]
        return walk_graph(sessions.where(sessions.pair_starts()), data.catalogue, sources, data.settings[NEIGHBOURS])

    def retrieve(self, users: UserBatch) -> Rows:
        return self.scores_from(users.in_session.weighted)

    def contributions(self, user: UserBatch, item: int) -> None:  # type: ignore[override]
        return None

    def features(self, users: UserBatch, candidates: Candidates) -> Features:
        current = users.in_session
        features = super().features(current, candidates)
        return features | {
            "size": candidates.each(np.log1p(current.pairs.counts)),
            "is_in": candidates.rows.among(current.pairs),
        }
