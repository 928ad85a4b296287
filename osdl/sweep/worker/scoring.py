"""Measuring a trial's dictionary: choose its correction on validation, and only then read the test ratings."""

import csv
import io
from dataclasses import dataclass
from typing import Any

import numpy as np

from osdl.evaluation.dataset import Splits
from osdl.metrics.rating import Errors
from osdl.ratings.corrections.neighbours import best_correction, weightings_of
from osdl.ratings.fitting.selection import MAX_SCORED_RATINGS, choose_correction, scoring_users, shuffled_users
from osdl.ratings.predictors.rating import RatingPredictor
from osdl.ratings.settings import CorrectionGrid
from osdl.sweep.worker.gaps import ErrorSums

# The base sample is the larger of these.
SAMPLE_USERS, SAMPLE_RATINGS = 2048, 10_000
TABLE_COLUMNS = (
    "scheme",
    "beta",
    "gamma0",
    "gamma1",
    "val_rmse",
    "val_mae",
    "test_rmse",
    "test_mae",
    "users",
)


@dataclass(frozen=True, kw_only=True)
class Scores:
    """`sample` has the errors on the base sample, and `metrics` those on all the users scored.

    There are `test_sums` only if all users were scored.
    """

    predictor: RatingPredictor
    sample: dict[str, float]
    metrics: dict[str, float]
    test_sums: list[float]
    table: list[dict[str, Any]]
    coded_users: int


def table_as_csv(rows: list[dict[str, Any]], *, header: bool = True) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, TABLE_COLUMNS, lineterminator="\n")
    if header:
        writer.writeheader()
    writer.writerows(
        {name: f"{value:.8g}" if isinstance(value, float) else value for name, value in row.items()} for row in rows
    )
    return text.getvalue()


class Scorer:
    """Every trial of a sweep is measured on the same seeded samples of users."""

    def __init__(self, splits: Splits, grid: CorrectionGrid, seed: int) -> None:
        self.splits, self.grid, self.seed = splits, grid, seed
        self.error_sums = ErrorSums(splits.test, grid.metric, seed)
        self.order = shuffled_users(splits.validation, seed)
        enough = int(np.searchsorted(splits.validation.counts[self.order].cumsum(), SAMPLE_RATINGS)) + 1
        self.sample_size = max(SAMPLE_USERS, enough)
        self.in_sample = np.zeros(len(splits.train), bool)
        self.in_sample[self.order[: self.sample_size]] = True

    def _users(self, sample: int) -> tuple[np.ndarray, np.ndarray]:
        """Those on whom corrections are scored, and those who only add to the chosen one's errors."""
        everyone = np.arange(len(self.in_sample))
        if sample:
            return np.sort(self.order[: sample * self.sample_size]), everyone[:0]
        if self.splits.validation.size <= MAX_SCORED_RATINGS:
            return everyone, everyone[:0]
        scored = scoring_users(self.splits.validation, self.seed)
        return scored, np.setdiff1d(everyone, scored, assume_unique=True)

    def score(self, predictor: RatingPredictor, sample: int) -> Scores:
        """On `sample` times the base sample or, if that is 0, on all users."""
        splits, baseline = self.splits, predictor.baseline
        users, others = self._users(sample)
        validation, test = splits.validation.take(users), splits.test.take(users)
        terms, statistics = predictor.correction_terms(
            splits.train.take(users), [validation, test], weightings_of(self.grid)
        )
        predictor, scored = choose_correction(predictor, self.grid, validation, terms[0], statistics)

        table = {
            correction: {**vars(correction), **errors.named("val"), "users": len(users)}
            | (correction.errors(terms[1], test.values, baseline).named("test") if test.size else {})
            for correction, errors in scored.items()
        }
        parts = [(users, (validation, test), terms)]
        if len(others):
            held_out = splits.validation.take(others), splits.test.take(others)
            parts.append(
                (
                    others,
                    held_out,
                    predictor.correction_terms(splits.train.take(others), held_out, predictor.correction.weightings)[0],
                )
            )

        on_sample: dict[str, float] = {}
        metrics: dict[str, float] = {}
        predicted: dict[str, np.ndarray] = {}
        for index, prefix in enumerate(("val", "test")):
            predictions = predicted[prefix] = baseline.clip(
                np.concatenate([predictor.correction.apply(found[index]) for _, _, found in parts])
            )
            truth = np.concatenate([rows[index].values for _, rows, _ in parts])
            sampled = np.concatenate([rows[index].spread(self.in_sample[who]) for who, rows, _ in parts])
            if len(truth):
                metrics |= Errors.of(predictions, truth).named(prefix)
            if sampled.any():
                on_sample |= Errors.of(predictions[sampled], truth[sampled]).named(prefix)
        for scheme in self.grid.fixed_form_schemes:
            best = table[
                best_correction({c: errors for c, errors in scored.items() if c.scheme == scheme}, self.grid.metric)
            ]
            metrics |= {f"{scheme}/{name}": value for name, value in best.items() if name.startswith(("val_", "test_"))}
        return Scores(
            predictor=predictor,
            sample=on_sample,
            metrics=metrics,
            test_sums=[] if sample else self.error_sums.of(predicted["test"], np.concatenate([users, others])),
            table=list(table.values()),
            coded_users=len(users) + len(others),
        )
