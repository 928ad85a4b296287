"""Whole fits in one process: train, choose, and train again on more ratings."""

from dataclasses import replace

import numpy as np

from osdl.model.baseline import Baseline
from osdl.model.correction import Correction, weightings_of
from osdl.model.dictionary import Dictionary, train
from osdl.model.predictor import Predictor
from osdl.model.rows import Rows
from osdl.model.selection import (
    choose_correction,
    prefers_learned,
    pricing_users,
    weigh_learned,
    with_learned,
)
from osdl.model.settings import CorrectionGrid, Settings

HELD_OUT_SHARE = 0.1
Scale = tuple[float, float] | None


def train_predictor(settings: Settings, rows: Rows, items: int, scale: Scale) -> Predictor:
    baseline = Baseline.fit(rows, items, scale)
    return Predictor(baseline, train(Dictionary.initial(settings, items), rows, baseline))


def correct(predictor: Predictor, grid: CorrectionGrid, rows: Rows, validation: Rows) -> Predictor:
    users = pricing_users(validation, predictor.dictionary.settings.seed)
    history, validation = rows.take(users), validation.take(users)
    (terms,), habits = predictor.survey(history, [validation], weightings_of(grid))
    chosen, prices = choose_correction(predictor, grid, validation, terms, habits)
    if "learned" not in grid.schemes:
        return chosen
    learned, errors = weigh_learned(with_learned(chosen, rows, grid.metric), history, validation)
    return learned if prefers_learned(grid, errors, prices[chosen.correction]) else chosen


def fit_without_validation(settings: Settings, grid: CorrectionGrid, rows: Rows, items: int, scale: Scale) -> Predictor:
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
    fresh = train_predictor(chosen.dictionary.settings, rows, items, scale)
    fresh = replace(fresh, correction=chosen.correction, intervals=chosen.intervals)
    if not chosen.learned:
        return fresh
    learned = with_learned(fresh, rows, metric).learned
    return replace(fresh, learned=learned and replace(learned, weight=chosen.learned.weight))
