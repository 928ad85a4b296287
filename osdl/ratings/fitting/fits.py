"""Fitting one rating predictor with given settings: train it, and choose its correction on validation ratings."""

from dataclasses import dataclass, replace

import numpy as np

from osdl.core.rows import Rows
from osdl.features.dense import NO_FEATURES, SideFeatures
from osdl.metrics.rating import Errors
from osdl.ratings.baseline import Baseline
from osdl.ratings.corrections.neighbours import Correction, weightings_of
from osdl.ratings.dictionary import Dictionary, TrainingSet
from osdl.ratings.fitting.blending import fit_blend
from osdl.ratings.fitting.selection import choose_correction, prefers_learned, scoring_users, weigh_learned
from osdl.ratings.predictors.base import Predictor
from osdl.ratings.predictors.blend import BlendPredictor
from osdl.ratings.predictors.rating import RatingPredictor
from osdl.ratings.settings import CorrectionGrid, Settings
from osdl.ratings.trainers.variational.stopping import FIRST_CHECK, train_to_best_round

HELD_OUT_SHARE = 0.1
Scale = tuple[float, float] | None


@dataclass(frozen=True)
class Fit:
    """A predictor, with its error and the bias baseline's on held-out ratings, if any were held out."""

    predictor: Predictor
    error: float | None = None
    baseline_error: float | None = None


def training_set(rows: Rows, items: int, scale: Scale, features: SideFeatures = NO_FEATURES) -> TrainingSet:
    return TrainingSet(rows, Baseline.fit(rows, items, scale, features))


def _picks_rounds(settings: Settings) -> bool:
    return settings.trainer == "variational" and settings.passes == 1


def trained_on(settings: Settings, data: TrainingSet, validation: Rows, metric: str) -> RatingPredictor:
    """A predictor with no correction. A variational one stops early on `validation`, unless `passes` is above 1."""
    if not _picks_rounds(settings):
        return RatingPredictor.trained(settings, data)
    if not validation.size:
        return RatingPredictor.trained(replace(settings, passes=FIRST_CHECK), data)
    users = scoring_users(validation, settings.seed)
    history, targets, baseline = data.rows.take(users), validation.take(users), data.baseline

    def error_of(dictionary: Dictionary) -> float:
        predictions = RatingPredictor(baseline, dictionary).predict(history, targets)
        return float(getattr(Errors.of(predictions, targets.values), metric))

    return RatingPredictor(baseline, train_to_best_round(settings, data, error_of))


def _corrected(predictor: RatingPredictor, grid: CorrectionGrid, rows: Rows, validation: Rows) -> Fit:
    users = scoring_users(validation, predictor.dictionary.settings.seed)
    history, validation = predictor.baseline.features.profiled(rows).take(users), validation.take(users)
    (terms,), statistics = predictor.correction_terms(history, [validation], weightings_of(grid))
    chosen, scored = choose_correction(predictor, grid, validation, terms, statistics)
    errors, baseline = scored[chosen.correction], predictor.baseline
    if grid.residual_schemes:
        fitted = (chosen.with_learned(scheme, rows, grid.metric) for scheme in grid.residual_schemes)
        weighed = (weigh_learned(each, history, validation) for each in fitted)
        learned, learned_errors = min(weighed, key=lambda pair: getattr(pair[1], grid.metric))
        if prefers_learned(grid, learned_errors, errors):
            chosen, errors = learned, learned_errors
    baseline_errors = Errors.of(baseline.clip(baseline.predict(history, validation)), validation.values)
    return Fit(chosen, getattr(errors, grid.metric), getattr(baseline_errors, grid.metric))


def correct(predictor: Predictor, grid: CorrectionGrid, rows: Rows, validation: Rows) -> Predictor:
    """Choose the correction again, and calibrate the intervals. A blend keeps its members, and weighs them again."""
    if isinstance(predictor, BlendPredictor):
        return replace(fit_blend(predictor.members, rows, validation, grid.metric), choice=predictor.choice)
    assert isinstance(predictor, RatingPredictor)
    # Going back to before the recent updates would undo these choices too.
    return _corrected(predictor.with_recent(None), grid, rows, validation).predictor


def hold_out(rows: Rows, items: int, seed: int, most: int | None = None) -> tuple[Rows, Rows]:
    """Split ratings at random into training and validation. There, an item with no training rating becomes -1.

    To hold out about `most` ratings at most, it takes the same share from fewer users, who are then quick to code.
    """
    random = np.random.default_rng([seed, 4])
    held = random.random(rows.size) < HELD_OUT_SHARE
    if most is not None and HELD_OUT_SHARE * rows.size > most:
        held &= rows.spread(random.random(len(rows)) < most / (HELD_OUT_SHARE * rows.size))
    rest, validation = rows.where(~held), rows.where(held)
    known = np.bincount(rest.items, minlength=items)[validation.items] > 0
    return rest, replace(validation, items=np.where(known, validation.items, np.int32(-1)))


def fit_predictor(
    settings: Settings,
    grid: CorrectionGrid,
    rows: Rows,
    validation: Rows | None,
    items: int,
    scale: Scale,
    features: SideFeatures = NO_FEATURES,
) -> Fit:
    """Fit a predictor on all `rows`. With no `validation`, a second fit makes the choices on a held-out share."""
    data = training_set(rows, items, scale, features)
    if validation is not None:
        return _corrected(trained_on(settings, data, validation, grid.metric), grid, rows, validation)
    rest, validation = hold_out(rows, items, settings.seed)
    if not ((grid.needs_validation or _picks_rounds(settings)) and rest.size and validation.size):
        whole, scheme = trained_on(settings, data, Rows.empty(), grid.metric), grid.fixed_form_schemes[0]
        correction = Correction(scheme, grid.betas[0], *(grid.gammas(scheme) or [(1.0, 0.0)])[0])
        return Fit(whole if scheme == "none" else replace(whole, correction=correction))
    partial = trained_on(settings, training_set(rest, items, scale, features), validation, grid.metric)
    fit = _corrected(partial, grid, rest, validation)
    whole = RatingPredictor.trained(partial.dictionary.settings, data)
    assert isinstance(fit.predictor, RatingPredictor)
    return replace(fit, predictor=replace(fit.predictor, baseline=data.baseline, dictionary=whole.dictionary))


def refit(chosen: Predictor, rows: Rows, items: int, scale: Scale, metric: str) -> Predictor:
    """Train afresh on `rows`, keeping every choice that was made on validation."""
    return chosen.refit(training_set(rows, items, scale, chosen.baseline.features), metric)
