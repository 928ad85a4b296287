"""Taking a prediction apart, and finding items like an item."""

import numpy as np

from osdl.model.kernels.neighbours import SMALLEST_DISTANCE
from osdl.model.predictor import Predictor
from osdl.model.rows import Rows


def _neighbour_weights(predictor: Predictor, rated: np.ndarray, item: int) -> np.ndarray:
    directions, norms = predictor.dictionary.directions
    correction = predictor.correction
    cosines, lengths = directions[rated].astype(float) @ directions[item], norms[rated].astype(float)
    usable = (rated != item) & (lengths > 0) & (norms[item] > 0)
    if correction.scheme.startswith("S1"):
        usable &= cosines > 0
        similarity = cosines[usable]
    else:
        distances = (lengths[usable] - norms[item]) ** 2 / (lengths[usable] * norms[item]) + 2 * (1 - cosines[usable])
        similarity = 1 / np.maximum(distances, SMALLEST_DISTANCE)
    weights = np.zeros(len(rated))
    if correction.weightings and usable.any():
        weights[usable] = (similarity / similarity.max()) ** correction.beta
        weights /= weights.sum()
    return weights


def contributions(predictor: Predictor, history: Rows, item: int) -> tuple[np.ndarray, dict[str, float]]:
    """What each of one user's ratings adds to a prediction, and the named parts that make up the rest.

    With the last round's ridge weights held fixed, the code and the residuals are linear in the centred ratings.
    """
    target = Rows(np.array([0, 1]), np.array([item], np.int32), np.zeros(1, np.float32))
    users, dictionary, correction = predictor.code(history), predictor.dictionary, predictor.correction
    terms = users.terms(target, correction.weightings)
    shares = np.zeros(history.size)
    if item >= 0 and history.size:
        rated = dictionary.matrix[history.items].astype(float)
        ridge = np.diag(1 / dictionary.coder.last_ridge_weights(dictionary.padded, users.centred))
        neighbours = correction.gamma1 * _neighbour_weights(predictor, history.items, item)
        pull = correction.gamma0 * dictionary.matrix[item] + neighbours @ rated
        shares = (rated @ np.linalg.solve(rated.T @ rated + ridge, pull) - neighbours) * users.centred.values
    named = {"(baseline)": float(terms.offset[0])}
    if predictor.learned:
        named["(learned)"] = float(predictor.learned.amendments(users, target, correction.apply(terms))[0])
    prediction = predictor.baseline.clip(predictor.scores(users, target))[0]
    named["(remainder)"] = float(prediction - shares.sum() - sum(named.values()))
    return shares, named


def nearest_items(predictor: Predictor, item: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Other items by the cosine of their dictionary rows, nearest first."""
    directions, _ = predictor.dictionary.directions
    cosines = np.clip(directions[:-1] @ directions[item], -1, 1).astype(float)
    order = np.argsort(-cosines, kind="stable")
    order = order[order != item][:count]
    return order, cosines[order]
