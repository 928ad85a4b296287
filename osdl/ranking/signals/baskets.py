"""Which items go together: those that share sessions with the items of the session that is going on."""

import numpy as np

from osdl.core.rows import BLOCK_ENTRIES, Rows, spans
from osdl.core.system.tasks import map_tasks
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
        log, feedback = data.log, data.feedback

        def sessions_of(users: slice) -> Rows:
            sessions = by_session((part := log.span(users)).where(part.values > 0), feedback)[0]
            return Rows(*sessions.arrays).where(sessions.pair_starts())

        rows = Rows.joined(map_tasks(sessions_of, list(spans(log.starts, len(log), BLOCK_ENTRIES)) or [slice(0, 0)]))
        return walk_graph(rows, rows.transposed(data.catalogue), sources, data.settings[NEIGHBOURS])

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
