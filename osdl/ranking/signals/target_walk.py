"""The walk, ending only at events of the target: what the viewers and buyers of a user's items bought."""

import numpy as np

from osdl.ranking.data import TrainingData
from osdl.ranking.feedback import Feedback
from osdl.ranking.graph import NEIGHBOURS, ItemGraph
from osdl.ranking.signals.walk import Walk, walk_graph


class TargetWalk(Walk):
    @classmethod
    def applies_to(cls, feedback: Feedback) -> bool:
        return feedback.target > 0

    @classmethod
    def graph_of(cls, data: TrainingData, sources: np.ndarray) -> ItemGraph:
        return walk_graph(data.positives, data.choosers, sources, data.settings[NEIGHBOURS], data.targets)
