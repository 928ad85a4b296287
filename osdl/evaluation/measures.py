"""A model's errors and lists on held-out rows, beside the baselines. Users and items are plain numbers here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import isnan, nan
from typing import Any, TypeVar

import numpy as np

from osdl.core.histories import Histories
from osdl.core.rows import Rows, spans
from osdl.evaluation.dataset import Splits
from osdl.evaluation.groups import measures_by_count
from osdl.evaluation.lists import buy_again_lists, liked_counts, model_lists, recent_counts, same_for_all_lists
from osdl.evaluation.targets import relevant_pairs, with_overrides
from osdl.metrics.bootstrap import interval, resampled_sums
from osdl.metrics.ranking import MEASURES, coverage, liked_threshold, user_measures
from osdl.ranking.feedback import Feedback
from osdl.ranking.ranker import Ranker
from osdl.ratings.baseline import falls_back
from osdl.ratings.predictors.base import BLOCK_ENTRIES, Predictor

AnyRows = TypeVar("AnyRows", bound=Rows)
MODEL, BIAS, MOST_LIKED = "model", "bias", "most_liked"
RECENT_FAVOURITES, BUY_AGAIN = "recent_favourites", "buy_again"
# By default, lists are made for as many users as this many pairs of a user and an item allow, within these bounds.
_RANKED_PAIRS = 300_000_000
_FEWEST_RANKED_USERS, _MOST_RANKED_USERS = 1000, 100_000
_FEW_LIKED = 0.02  # as a share of the test ratings


@dataclass(frozen=True)
class Estimate:
    """A measure's value, and its values in the bootstrap's resamples."""

    value: float
    resampled: np.ndarray | None = None


Estimates = dict[str, dict[str, Estimate]]  # by system, and then by measure


def mean_estimates(sums: Mapping[str, Mapping[str, np.ndarray]], weights: np.ndarray, seed: int) -> Estimates:
    """Each measure's mean, from each user's sum and weight. All share their resamples, so differences are paired."""
    table = np.stack([weights, *(each for measures in sums.values() for each in measures.values())])
    totals = np.column_stack([table.sum(axis=1), resampled_sums(table, seed)])
    means = iter(totals[1:] / totals[0])
    estimates: Estimates = {system: {} for system in sums}
    for system, measures in sums.items():
        for name in measures:
            mean = np.sqrt(next(means)) if name == "rmse" else next(means)
            estimates[system][name] = Estimate(float(mean[0]), mean[1:])
    return estimates


def _rating_errors(
    predictor: Predictor, history: Histories, test: Histories, seed: int
) -> tuple[Estimates, np.ndarray]:
    """The RMSE and MAE of the model and of the bias baseline, and the model's absolute error on each entry."""
    baseline, tested, each = predictor.baseline, np.flatnonzero(test.counts), np.empty(test.size, np.float32)
    sums = {system: {name: np.zeros(len(tested)) for name in ("rmse", "mae")} for system in (MODEL, BIAS)}
    sizes = np.concatenate([[0], np.cumsum(history.counts[tested] + test.counts[tested])])
    for block in spans(sizes, len(tested), 8 * BLOCK_ENTRIES):
        users = tested[block]
        rated, truth = history.take(users), test.take(users)
        entries = slice(test.starts[users[0]], test.starts[users[-1] + 1])
        predictions = {
            MODEL: predictor.predict(rated, truth),
            BIAS: baseline.clip(baseline.predict(rated, truth)),
        }
        for system, predicted in predictions.items():
            errors = np.abs(predicted.astype(np.float64) - truth.values)
            sums[system]["rmse"][block], sums[system]["mae"][block] = truth.reduce(errors**2), truth.reduce(errors)
        each[entries] = np.abs(predictions[MODEL] - truth.values)
    return mean_estimates(sums, test.counts[tested], seed), each


def _list_measures(lists: Mapping[str, np.ndarray], relevant: Rows, k: int, item_count: int, seed: int) -> Estimates:
    if not len(relevant):
        return {system: dict.fromkeys((*MEASURES, "coverage"), Estimate(nan)) for system in lists}
    by_user = {system: user_measures(each, relevant, k) for system, each in lists.items()}
    estimates = mean_estimates(by_user, np.ones(len(relevant)), seed)
    for system, each in lists.items():
        # No interval: a resample repeats users, and so always covers less.
        estimates[system]["coverage"] = Estimate(coverage(each, item_count))
    return estimates


def may_be_learned(test: Histories, learned: Histories, feedback: Feedback) -> np.ndarray:
    """Whether each test entry is among the same user's `learned`. An event that is seen to come later is not.

    With a target, only its events count: an earlier view does not give a purchase away.
    """
    known = test.among(learned := feedback.wanted(learned))
    if feedback.is_events and test.times is not None and learned.times is not None:
        lasts = np.searchsorted(learned.keys(), test.keys()[known], side="right") - 1
        known[known] = test.times[known] <= learned.times[lasts]
    return known


def already_known(test: Histories, learned: Histories, feedback: Feedback) -> np.ndarray:
    """Whether each test entry counts as a leak from training."""
    known = may_be_learned(test, learned, feedback)
    if not feedback.is_events or (test.times is not None and learned.times is not None):
        return known
    # With no times, a repeat looks like a copy, unless there is nothing else. Lists that were told not to
    # repeat say nothing of whether the log does.
    return known & (not (feedback.repeats or feedback.repeats_chosen) or known.all())


def _with_unknown_items(rows: AnyRows, item_count: int) -> AnyRows:
    if rows.items.max(initial=-1) < item_count:
        return rows
    return replace(rows, items=np.where(rows.items < item_count, rows.items, -1))


def _baseline_lists(
    training: Histories, history: Histories, excluded: Rows, feedback: Feedback, item_count: int, k: int
) -> dict[str, np.ndarray]:
    """The lists of the baselines that need no predictor. With a target, they count only its events."""
    training = feedback.wanted(training)
    favourites = liked_counts(feedback.pairs(training.without_times()), feedback.liked, item_count)
    lists = {MOST_LIKED: same_for_all_lists(favourites, excluded, k)}
    if feedback.has_timeline and training.times is not None and training.size:
        favourites = recent_counts(training, feedback.liked, item_count, k) + favourites / (favourites.max() + 1)
        lists[RECENT_FAVOURITES] = same_for_all_lists(favourites, excluded, k)
    if feedback.is_events or feedback.repeats:
        unwanted = feedback.had(history, repeats=True)
        lists[BUY_AGAIN] = buy_again_lists(feedback.wanted(history), feedback.liked, favourites, unwanted, k)
    return lists


def compared_lists(
    predictor: Predictor | None,
    ranker: Ranker | None,
    history: Histories,
    excluded: Rows,
    training: Histories,
    feedback: Feedback,
    item_count: int,
    k: int,
) -> dict[str, np.ndarray]:
    """The model's lists, and those of every baseline that suits it."""
    lists = {MODEL: model_lists(predictor, ranker, history, excluded, k)}
    if predictor:
        lists[BIAS] = same_for_all_lists(predictor.baseline.item_effects, excluded, k)
    return lists | _baseline_lists(training, history, excluded, feedback, item_count, k)


def sampled_users(users: np.ndarray, item_count: int, max_users: int | None, seed: int) -> np.ndarray:
    """Those of `users` for whom lists are made."""
    most = max_users or int(np.clip(_RANKED_PAIRS // item_count, _FEWEST_RANKED_USERS, _MOST_RANKED_USERS))
    return np.sort(np.random.default_rng(seed).choice(users, most, replace=False)) if len(users) > most else users


def evaluate_rows(
    predictor: Predictor | None,
    history: Histories,
    test: Histories,
    *,
    training: Histories,
    ranker: Ranker | None = None,
    k: int = 10,
    liked: float | None = None,
    max_users: int | None = None,
    seed: int = 0,
    feedback: Feedback | None = None,
    learned: Histories | None = None,
    repeats: bool | None = None,
    target: Sequence[str] = (),
) -> dict[str, Any]:
    """The result of `osdl.evaluate`.

    `history` and `test` have a row for each of the same users, as has `learned`, which is what the model holds of
    them if that is not `history`. An unknown item of `test` is -1, or is numbered after the model's, as it must be
    in a log. The favourites are counted in `training`. `target` has the names of the kinds that `feedback` predicts.
    """
    if predictor:
        baseline, item_count = predictor.baseline, len(predictor.baseline.item_counts)
        own = feedback or (ranker.feedback if ranker else Feedback(liked=liked_threshold(baseline.low, baseline.high)))
    else:
        assert ranker
        item_count, own = ranker.generator.catalogue, feedback or ranker.feedback
    feedback = with_overrides(own, liked, repeats)
    relevant = _with_unknown_items(relevant_pairs(test, feedback), item_count)
    test = _with_unknown_items(feedback.wanted(test), item_count)
    known = np.any([already_known(test, each, own) for each in (history, learned) if each is not None], axis=0)
    liking, share_liked = np.flatnonzero(relevant.counts), relevant.size / max(test.size, 1)
    users = sampled_users(liking, item_count, max_users, seed)
    rated, relevant, width = history.take(users), relevant.take(users), min(k, item_count)
    had = feedback.had(rated)
    excluded = had.where(~had.among(test.where(known).take(users)))

    lists = compared_lists(predictor, ranker, rated, excluded, training, feedback, item_count, width)
    errors: Estimates = {}
    each_error = None
    if predictor:
        errors, each_error = _rating_errors(predictor, history.without_times(), test.without_times(), seed)
    ranking = _list_measures(lists, relevant, k, item_count, seed)
    result = compared({system: errors.get(system, {}) | ranking[system] for system in lists})

    item_counts = np.append(liked_counts(training, -np.inf, item_count), 0)
    counts = {
        "by_user_count": (test.spread(history.counts), relevant.spread(rated.counts)),
        "by_item_count": (item_counts[test.items], item_counts[relevant.items]),
    }
    for name, (of_test, of_relevant) in counts.items():
        result[name] = measures_by_count(of_test, each_error, relevant, of_relevant, lists[MODEL], k)
    result |= {
        "k": k,
        "liked": None if feedback.is_events else float(feedback.liked),
        "ranked_by": "relevance" if ranker else "rating",
        "feedback": feedback.kind,
        "repeats": feedback.repeats,
        "target": list(target),
        "ratings": test.size,
        "users": int(np.count_nonzero(test.counts)),
        "users_with_liked": len(liking),
        "ranked_users": len(users),
        "unseen": int(falls_back(history, test).sum()),
        "already_known": int(known.sum()),
    }
    return result | {"notes": _notes(result, test, share_liked, int(relevant.among(excluded).sum()))}


def compared(estimates: Estimates) -> dict[str, Any]:
    """The model's measures, and the keys `baselines`, `intervals` and `differences` of `evaluate`."""
    model = estimates.pop(MODEL)
    draws = {name: each.resampled for name, each in model.items() if each.resampled is not None}
    return {
        **{name: each.value for name, each in model.items()},
        "baselines": {system: {name: x.value for name, x in own.items()} for system, own in estimates.items()},
        "intervals": {name: interval(each) for name, each in draws.items()},
        "differences": {
            system: {name: interval(draws[name] - x.resampled) for name, x in own.items() if x.resampled is not None}
            for system, own in estimates.items()
        },
    }


def _notes(result: Mapping[str, Any], test: Histories, share_liked: float, barred: int) -> list[str]:
    """The caveats that apply to a result. `barred` counts the liked test pairs that no list was allowed to hold."""
    rated, target = result["liked"] is not None, result["target"]
    notes = {
        "{already_known:,} of the {ratings:,} test {feedback} are among those that the model learned from or predicts "
        "from, so these figures flatter it. Their items stay candidates for the lists.": result["already_known"],
        "{unseen:,} of the {ratings:,} test ratings have a user or an item that the model does not know. They get a "
        "baseline prediction, and an unknown item is on no list.": rated and result["unseen"],
        "{unseen:,} of the {ratings:,} test events have a user or an item that the model does not know. Such a user "
        "gets the favourites, and such an item is on no list.": not rated and result["unseen"],
        "Lists leave out what the user has had, so {barred:,} test pairs that happened again count as misses. "
        "To allow them, pass repeats=True (--repeats).": barred and not result["repeats"],
        "Every test rating is {first:g}, so the errors say little about the model. If each row is an event, fit with "
        'feedback="events".': rated and test.size > 1 and np.ptp(test.values) == 0,
        "Only {share:.1%} of the test ratings are {liked:g} or more. To count more of them as liked, pass liked= "
        "(--liked).": rated and 0 < share_liked < _FEW_LIKED,
        "The lists are measured on a random sample of {ranked_users:,} of the {users_with_liked:,} users who liked a "
        "test item.": result["ranked_users"] < result["users_with_liked"],
        "No test rating is {liked:g} or more, so the lists cannot be measured.": rated and not share_liked,
        "No test event speaks for an item, so the lists cannot be measured.": not (rated or target or share_liked),
        "No test event is of the target, so the lists cannot be measured.": target and not share_liked,
    }
    more = {"barred": barred, "share": share_liked, "first": test.values.max(initial=-np.inf)}
    return [note.format(**result, **more) for note, applies in notes.items() if applies]


def without_nan(value: Any) -> Any:
    """A result that JSON can hold: a measure that could not be taken is None."""
    if isinstance(value, dict):
        return {name: without_nan(each) for name, each in value.items()}
    if isinstance(value, list):
        return list(map(without_nan, value))
    return None if isinstance(value, float) and isnan(value) else value


def evaluate_splits(
    predictor: Predictor, splits: Splits, *, ranker: Ranker | None = None, **options: Any
) -> dict[str, Any]:
    """`evaluate_rows` on the test part, ready for JSON, of a predictor that learned from the training part."""
    train, test = Histories.of(splits.train), Histories.of(splits.test)
    return without_nan(evaluate_rows(predictor, train, test, training=train, ranker=ranker, **options))
