"""How far an item's predicted rating lies above the lowest that is liked."""

import numpy as np

from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.feedback import Feedback
from osdl.ranking.signals.base import Signal
from osdl.ranking.users import UserBatch


class PredictedRating(Signal):
    @classmethod
    def applies_to(cls, feedback: Feedback) -> bool:
        return not feedback.is_events

    def features(self, users: UserBatch, candidates: Candidates) -> Features:
        assert users.baseline and candidates.predictions is not None
        margin = (candidates.predictions - users.feedback.liked) / users.baseline.unit
        return {
            "margin": margin,
            "liking": -np.logaddexp(0, -2 * margin - 0.5),
            "item_effect": users.baseline.item_effects[candidates.rows.items] / users.baseline.unit,
        }
