"""Updating a rating predictor with new or corrected ratings.

Learning cannot be undone. So a predictor keeps a checkpoint from before its recent updates, the *settled* predictor.
Each update starts from it and learns all the recent ratings as they now stand, so a corrected value leaves no trace.
"""

from dataclasses import replace

import numpy as np

from osdl.core.rows import Rows
from osdl.core.system.progress import Steps
from osdl.ratings.baseline import Baseline
from osdl.ratings.dictionary import Addition, Replacement
from osdl.ratings.fitting.automatic import AutomaticFit
from osdl.ratings.fitting.fits import refit
from osdl.ratings.predictors.base import Predictor, Recent
from osdl.ratings.predictors.blend import BlendPredictor

# These bound the work that an update repeats. Past either limit, later updates start from a new checkpoint.
MAX_RECENT_USERS, MAX_RECENT_RATINGS = 100, 20_000
# Correcting a rating from before the checkpoint is approximate. Past this share of all ratings, training starts afresh.
RETRAINING_SHARE = 0.05
# An automatic blend is chosen again once the ratings have grown by this factor, which costs a few fits in all.
CHOOSING_GROWTH = 1.5


def updated_predictor(
    predictor: Predictor, held: Rows, new: Rows, items: int, *, widen: bool, metric: str, is_streamed: bool
) -> Predictor:
    """The predictor after the `new` ratings. `held` has those that it has already learned from.

    `new` may have more users, and `items` counts new ones too. With `widen`, the rating scale follows the ratings.
    `metric` is for a learned correction that has to be trained again. `is_streamed` is as for an `Addition`.
    """
    old = new.with_values(_values_in(held, new))
    changed = old.where(old.values != new.values)
    if not changed.size:
        return predictor
    baseline, recent = predictor.baseline, predictor.recent
    ratings = baseline.features.profiled(held.merged(new))
    scale = _followed_scale(baseline, changed, new, ratings) if widen else (baseline.low, baseline.high)
    if recent and (not recent.is_full or changed.among(recent.earlier).all()):
        settled, changed = recent.settled, changed.merged(recent.earlier)
        is_streamed |= recent.is_streamed
    else:
        settled = predictor.with_recent(None)
    earlier = changed.where(changed.values != _values_in(ratings, changed))
    if not earlier.size:
        return settled
    updated, is_retrained = _learned(settled, earlier, ratings, items, scale, metric, is_streamed)
    if earlier.size > MAX_RECENT_RATINGS:
        return updated
    is_full = is_retrained or bool(np.count_nonzero(earlier.counts) >= MAX_RECENT_USERS)
    return updated.with_recent(Recent(settled, earlier, is_full, is_streamed))


def _values_in(ratings: Rows, pairs: Rows) -> np.ndarray:
    """The rating of each pair, or NaN if it has none."""
    users = np.flatnonzero(pairs.counts)
    own, asked = ratings.take_any(users), pairs.take(users)
    values = np.full(pairs.size, np.nan, np.float32)
    values[asked.among(own)] = own.values[own.among(asked)]
    return values


def _followed_scale(baseline: Baseline, old: Rows, new: Rows, ratings: Rows) -> tuple[float, float]:
    """The rating scale, widened to take in `new`. An end at which a rating was corrected is found again."""
    low, high = Baseline.extent(new)
    return (
        Baseline.extent(ratings)[0] if np.float32(baseline.low) in old.values else min(low, baseline.low),
        Baseline.extent(ratings)[1] if np.float32(baseline.high) in old.values else max(high, baseline.high),
    )


def _learned(
    predictor: Predictor,
    earlier: Rows,
    ratings: Rows,
    items: int,
    scale: tuple[float, float],
    metric: str,
    is_streamed: bool,
) -> tuple[Predictor, bool]:
    """The predictor updated to `ratings`, and whether that took a pass over all of them.

    `earlier` has the pairs that changed, with the values that the predictor learned, or NaN for new pairs.
    """
    is_added = np.isnan(earlier.values)
    old, added = earlier.where(~is_added), earlier.with_values(_values_in(ratings, earlier)).where(is_added)
    learned = int(predictor.baseline.item_counts.sum()) + added.size  # forgotten users' ratings too
    many_replaced = predictor.baseline.replaced_ratings + old.size > RETRAINING_SHARE * learned
    choice = predictor.choice if isinstance(predictor, BlendPredictor) else None
    if choice and (many_replaced or ratings.size >= CHOOSING_GROWTH * choice.ratings):
        fit = AutomaticFit.of(ratings, None, items, scale, choice.seed, predictor.baseline.features)
        return fit.completed(fit.chosen(Steps(None))), True
    is_retrained = False
    if old.size:
        kept, before = ratings.where(~ratings.among(added)), predictor.baseline
        if is_retrained := many_replaced or predictor.is_quick_to_repeat(kept):
            predictor = refit(predictor, kept, len(before.item_counts), scale, metric)
        else:
            predictor = predictor.with_replaced(_replacement(before, old, kept, scale))
    if added.size:
        users, before = np.flatnonzero(added.counts), predictor.baseline
        after = replace(before.with_added(added.take(users), ratings.take(users), items), low=scale[0], high=scale[1])
        change = Addition(new=added, ratings=ratings, before=before, after=after, is_streamed=is_streamed)
        predictor, is_retrained = predictor.updated(change), is_retrained or predictor.retrains(change)
    return predictor, is_retrained


def _replacement(before: Baseline, old: Rows, ratings: Rows, scale: tuple[float, float]) -> Replacement:
    users = np.flatnonzero(old.counts)
    new_rows = ratings.take(users)
    old_rows = new_rows.with_values(new_rows.merged(old.take(users)).values)
    after = replace(before.with_replaced(old_rows, new_rows), low=scale[0], high=scale[1])
    return Replacement(old=old_rows, new=new_rows, ratings=ratings, before=before, after=after)
