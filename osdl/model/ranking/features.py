"""What the mix knows about each user and each item on their shortlist."""

import numpy as np

from osdl.core.rows import Rows
from osdl.model.baseline import Baseline
from osdl.model.ranking.head import LIKED, SHARP, SMOOTH
from osdl.model.ranking.relevance import Relevance, Shortlists

# The two that the mix starts from, before it has seen any validation rating.
RELEVANCE, PREDICTION = 0, 1
FEATURES = 28


def log_relevance(relevance: np.ndarray) -> np.ndarray:
    """Like a logarithm, but defined at 0 and below."""
    return np.arcsinh(20 * relevance)


def features_of(
    relevance: Relevance,
    baseline: Baseline,
    history: Rows,
    shortlists: Shortlists,
    predictions: np.ndarray,
    own_recent: np.ndarray | float = 0,
) -> np.ndarray:
    """Features × shortlisted entries.

    `own_recent` marks the entries that are themselves counted in `relevance.recent`, and must not predict themselves.
    """
    targets, head, counts = shortlists.rows, relevance.head, relevance.counts

    def each(per_user: np.ndarray) -> np.ndarray:
        return targets.spread(per_user.astype(np.float32))

    def best(scores: np.ndarray) -> np.ndarray:
        return each(np.maximum(targets.reduce(scores, np.maximum), 1e-6))

    def squashed(scores: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
        return np.arcsinh(5 * scores / (best(scores) if scale is None else scale))

    def regression(which: int, weights: np.ndarray) -> np.ndarray:
        return head.scores_of(which, history.with_values(weights), targets)

    liked = (history.values >= np.float32(relevance.liked)).astype(np.float32)
    means = (history.reduce(history.values) + 2 * baseline.mean) / (history.counts + 2)
    smooth, sharp = head.at(shortlists.head_scores, targets), regression(SHARP, np.ones(history.size))
    deviation = regression(SMOOTH, (history.values - history.spread(means)) / baseline.unit)
    walk, liked_walk, cosine, cubed_cosine = relevance.links.sums(history, liked, targets)
    best_smooth, best_walk = best(smooth), best(walk)
    squashed_smooth = squashed(smooth, best_smooth)

    rated = counts.rated[targets.items]
    log_count, margin = np.log1p(rated), (predictions - relevance.liked) / baseline.unit
    usual_log_count = each(
        (history.reduce(np.log1p(counts.rated[history.items])) + relevance.typical_log_count) / (history.counts + 1)
    )
    newness = each((history.counts + 1.0) ** -0.5)
    trend = np.zeros(targets.size)
    if len(relevance.recent):
        trend = np.log((relevance.recent[targets.items] - own_recent + 2) / (rated * relevance.recent_share + 2))
    columns = [
        log_relevance(targets.values),
        margin,
        -np.logaddexp(0, -2 * margin - 0.5),
        squashed_smooth,
        smooth / best_smooth,
        squashed(deviation, best_smooth),
        squashed(sharp),
        squashed(regression(LIKED, liked)),
        squashed(walk, best_walk),
        squashed(liked_walk, best_walk),
        squashed(cosine),
        squashed(np.cbrt(cubed_cosine)),
        head.places[targets.items] >= 0,
        log_count,
        np.log((counts.liked[targets.items] + 1) / (rated + 2)),
        baseline.item_effects[targets.items] / baseline.unit,
        counts.rater_activity[targets.items],
        np.abs(log_count - usual_log_count),
        trend,
        # The fewer a user's ratings, the more that popularity has to say.
        newness * log_count,
        newness * squashed_smooth,
        newness * squashed(sharp),
        newness * trend,
        each(history.counts == 0) * log_count,
        each(np.log1p(history.counts)),
        each((history.reduce(liked) + 0.5) / (history.counts + 1)),
        usual_log_count,
        np.log(best_smooth + 0.01),
    ]
    return np.array(columns, np.float32)
