"""Whole fits in one process: train, choose, and train again on more ratings."""

from dataclasses import replace

import numpy as np

from osdl.core.rows import Rows
from osdl.model.baseline import Baseline
from osdl.model.corrections.neighbours import Correction, weightings_of
from osdl.model.predictors.base import Predictor
from osdl.model.predictors.rating import RatingPredictor
from osdl.model.selection import (
    choose_correction,
    prefers_learned,
    scoring_users,
    weigh_learned,
)
from osdl.model.settings import CorrectionGrid, Settings

HELD_OUT_SHARE = 0.1
Scale = tuple[float, float] | None


def train_predictor(settings: Settings, rows: Rows, items: int, scale: Scale) -> RatingPredictor:
    return RatingPredictor.trained(settings, rows, Baseline.fit(rows, items, scale))


def correct(predictor: Predictor, grid: CorrectionGrid, rows: Rows, validation: Rows) -> RatingPredictor:
    assert isinstance(predictor, RatingPredictor)
    users = scoring_users(validation, predictor.dictionary.settings.seed)
    history, validation = rows.take(users), validation.take(users)
    (terms,), statistics = predictor.survey(history, [validation], weightings_of(grid))
    chosen, scored = choose_correction(predictor, grid, validation, terms, statistics)
    if not grid.residual_schemes:
        return chosen
    fitted = (chosen.with_learned(scheme, rows, grid.metric) for scheme in grid.residual_schemes)
    weighed = (weigh_learned(each, history, validation) for each in fitted)
    learned, errors = min(weighed, key=lambda pair: getattr(pair[1], grid.metric))
    return learned if prefers_learned(grid, errors, scored[chosen.correction]) else chosen


def fit_without_validation(
    settings: Settings, grid: CorrectionGrid, rows: Rows, items: int, scale: Scale
) -> RatingPredictor:
    """The dictionary learns from every rating. Any choice is made with a second one, on a held-out share."""
    whole = train_predictor(settings, rows, items, scale)
    scheme = grid.fixed_form_schemes[0]
    if scheme == "none" and not grid.needs_validation:
        return whole
    held = np.random.default_rng([settings.seed, 4]).random(rows.size) < HELD_OUT_SHARE
    if not grid.needs_validation or held.all() or not held.any():
        return replace(whole, correction=Correction(scheme, grid.betas[0], *(grid.gammas(scheme) or [(1.0, 0.0)])[0]))
    rest = rows.where(~held)
    counts = np.bincount(rest.items, minlength=items)
    partial = train_predictor(settings, rest, items, scale)
    validation = rows.where(held)
    validation = replace(validation, items=np.where(counts[validation.items] > 0, validation.items, np.int32(-1)))
    return replace(correct(partial, grid, rest, validation), baseline=whole.baseline, dictionary=whole.dictionary)


def refit(chosen: Predictor, rows: Rows, items: int, scale: Scale, metric: str) -> Predictor:
    """Train afresh on `rows`, keeping every choice that was made on validation."""
    return chosen.refit(rows, Baseline.fit(rows, items, scale), metric)
