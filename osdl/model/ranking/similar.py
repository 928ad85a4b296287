"""Finding items like an item."""

import numpy as np

from osdl.model.predictors.base import Predictor


def nearest_items(predictor: Predictor, item: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Other items by the cosine of their dictionary rows, nearest first."""
    directions, _ = predictor.dictionary.directions
    cosines = np.clip(directions[:-1] @ directions[item], -1, 1).astype(float)
    order = np.argsort(-cosines, kind="stable")
    order = order[order != item][:count]
    return order, cosines[order]
