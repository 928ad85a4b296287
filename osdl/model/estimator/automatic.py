"""`osdl.fit`: a good model in one call."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from osdl.core.checks import whole_number
from osdl.core.errors import OsdlError
from osdl.core.progress import Steps, progress_bar
from osdl.core.rows import Rows
from osdl.core.threads import map_blocks, single_threaded_blas
from osdl.model import fitting
from osdl.model.baseline import Baseline
from osdl.model.blending import fit_blend
from osdl.model.dictionary import Change
from osdl.model.estimator.inputs import Training, named_columns
from osdl.model.estimator.model import OSDL
from osdl.model.predictors.base import Predictor
from osdl.model.predictors.blend import BlendPredictor
from osdl.model.predictors.rating import RatingPredictor
from osdl.model.ranking.training import fit_ranker
from osdl.model.settings import CorrectionGrid, Settings
from osdl.model.trainers.suggestions import Shape, settings_to_blend

# More held-out ratings than this would not change a choice.
MAX_HELD_OUT_RATINGS = 100_000
GRID = CorrectionGrid.of(["none", "S1_0"], [1.0, 2.6, 5.0, 9.8])


def fit(
    ratings: Any,
    validation: Any = None,
    *,
    ranking: bool = True,
    seed: int = 0,
    scale: tuple[float, float] | None = None,
    progress: bool | None = None,
    id_type: str = "original",
    user_column: str | None = None,
    item_column: str | None = None,
    rating_column: str | None = None,
    time_column: str | None = None,
) -> OSDL:
    """Learn a model from ratings, with no settings to choose. It uses all cores, and neither Ray nor MLflow.

    It trains a few unlike dictionaries whose sizes follow the data, and blends them with the bias baseline. On the
    validation ratings, the result is never worse than that baseline.

    Args:
        ratings: a pandas, Polars or Arrow frame with a user, an item and a rating in each row.
        validation: another such frame, on which all choices are made and which is not learned from. Without it, a
            share of `ratings` is held out for the choices, and the model then learns from that share too.
        ranking: whether to learn a ranker as well, so that `recommend` lists what a user is likely to choose and like.
        seed: the seed of every random choice.
        scale: (low, high), within which predictions stay. By default, that of the ratings.
        progress: whether to show a progress bar. By default it shows in a terminal or a notebook.
        id_type: the type of the ids in results: "original" (as in `ratings`), "text" or "integer".
        user_column: the name of the column of users, if it is not a usual one such as `user` or `userId`.
        item_column: the same for items.
        rating_column: the same for ratings.
        time_column: the same for times, which decide only which rating of a repeated pair is the latest.

    Returns:
        A fitted `OSDL`.
    """
    seed = whole_number("seed", seed, 0)
    if ranking not in (True, False):
        raise OsdlError(f"ranking must be True or False, not {ranking!r}.")
    named = named_columns(user_column, item_column, rating_column, time_column)
    given = Training.of(ratings, validation, scale=scale, named=named, id_type=id_type, name="ratings")
    # Copies, because trainers keep what they cache on a `Rows` for as long as it lives.
    rows, held_out, items = replace(given.rows), given.validation, len(given.items)
    if held_out is None:
        rows, held_out = fitting.hold_out(rows, items, seed, MAX_HELD_OUT_RATINGS)
    if not (rows.size and held_out.size):  # too few ratings to choose anything
        rows, held_out = replace(given.rows), Rows.empty(len(rows))
    baseline = Baseline.fit(rows, items, given.scale or Baseline.extent(given.rows))
    candidates, learns_rest = settings_to_blend(Shape.of(rows, baseline), seed), rows.size < given.rows.size

    with _working(len(candidates) + 1 + ranking + learns_rest, progress) as steps:
        trainings = map_blocks(lambda settings: _member(settings, rows, baseline, held_out), candidates)
        members = [next(trainings) for _ in steps.each(candidates, "Training")]
        with steps.one("Blending"):
            predictor: Predictor = (
                fit_blend(members, rows, held_out, GRID.metric)
                if held_out.size
                else BlendPredictor((members[0],), (0.0,))
            )
        ranker = None
        if ranking:
            with steps.one("Learning to rank"):
                ranker = fit_ranker(predictor, rows, given.ranking_validation or held_out, seed)
        if learns_rest:
            with steps.one("Learning from all ratings"):
                predictor = _with_all_ratings(predictor, rows, given.rows, given.scale)
                ranker = ranker and ranker.refit(predictor, given.rows)
    return OSDL.from_state(replace(given.state(predictor, GRID), ranker=ranker))


@contextmanager
def _working(steps: int, shown: bool | None) -> Iterator[Steps]:
    with progress_bar(steps, shown) as bar, single_threaded_blas():
        yield bar


def _member(settings: Settings, rows: Rows, baseline: Baseline, validation: Rows) -> RatingPredictor:
    predictor = fitting.trained(settings, rows, baseline, validation, GRID.metric)
    if settings.trainer == "variational":  # the neighbours add little to it, and would slow every list
        return predictor
    corrected = fitting.correct(predictor, GRID, rows, validation)
    assert isinstance(corrected, RatingPredictor)
    return corrected


def _with_all_ratings(predictor: Predictor, learned: Rows, rows: Rows, scale: fitting.Scale) -> Predictor:
    baseline = Baseline.fit(rows, len(predictor.baseline.item_counts), scale)
    # The dictionaries' units are those of the ratings that they were trained on.
    after = replace(baseline, mean=predictor.baseline.mean, unit=predictor.baseline.unit)
    keys = [(part.users().astype(np.int64) << 32) + part.items for part in (learned, rows)]
    is_new = np.ones(rows.size, bool)
    is_new[np.searchsorted(keys[1], keys[0])] = False
    return predictor.updated(Change(new=rows.where(is_new), ratings=rows, before=predictor.baseline, after=after))
