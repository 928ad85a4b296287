"""How far an item's predicted rating lies above the lowest that is liked."""

import numpy as np

from osdl.model.feedback import Feedback
from osdl.ranking.histories import Histories
from osdl.ranking.listed import Features, Listed
from osdl.ranking.signals.base import Signal


class PredictedRating(Signal):
    @classmethod
    def applies_to(cls, feedback: Feedback) -> bool:
        return not feedback.is_events

    def features(self, users: Histories, listed: Listed) -> Features:
        assert users.baseline and listed.predictions is not None
        margin = (listed.predictions - users.feedback.liked) / users.baseline.unit
        return {
            "margin": margin,
            "liking": -np.logaddexp(0, -2 * margin - 0.5),
            "item_effect": users.baseline.item_effects[listed.rows.items] / users.baseline.unit,
        }
