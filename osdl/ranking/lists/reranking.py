"""Scoring items of the caller's own choice with the reranker, whether or not any signal would have retrieved them."""

import numpy as np

from osdl.core.histories import Histories
from osdl.core.rows import Rows
from osdl.ranking.candidates import Candidates
from osdl.ranking.lists.top_items import predictions_for
from osdl.ranking.ranker import Ranker
from osdl.ratings.predictors.base import Predictor


def reranker_scores(ranker: Ranker, predictor: Predictor | None, history: Histories, targets: Rows) -> np.ndarray:
    """The logarithm of each target's chance, up to a constant for each user. A user's targets are known and rise."""
    if history.is_current is not None and history.is_current.any():
        ranker = ranker.in_session
    generator = ranker.generator
    users, had = generator.users(history, predictor), ranker.feedback.had(history)
    had = had.where(~had.among(targets))
    # Many ranking features are shares of the best candidate's, so the usual candidates are scored too.
    rows = generator.candidates(users, had).merged(targets.with_values(generator.scores(users, had, targets)))
    scores = ranker.scores(users, Candidates(rows, predictions_for(predictor, history, rows)))
    return scores[rows.among(targets)]
