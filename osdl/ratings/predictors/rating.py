"""The paper's predictor: one dictionary with its corrections."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.histories import has_profile
from osdl.core.rows import Rows
from osdl.features.dense import SideFeatures
from osdl.ratings.baseline import Baseline
from osdl.ratings.corrections.neighbours import Correction
from osdl.ratings.corrections.residual import ResidualCorrection, residual_correction
from osdl.ratings.corrections.terms import CodedUsers, Terms, Weighting
from osdl.ratings.dictionary import Addition, Dictionary, PredictionWeights, Replacement, TrainingSet
from osdl.ratings.intervals import Intervals
from osdl.ratings.predictors.base import Predictor, Recent
from osdl.ratings.settings import Settings
from osdl.ratings.user_statistics import UserStatistics


@dataclass(frozen=True)
class RatingPredictor(Predictor):
    baseline: Baseline
    dictionary: Dictionary
    correction: Correction = field(default_factory=Correction)
    learned: ResidualCorrection | None = None
    intervals: Intervals | None = None
    recent: Recent | None = None
    kind: ClassVar[str] = "rating"

    @classmethod
    def trained(cls, settings: Settings, data: TrainingSet) -> Self:
        return cls(data.baseline, data.train(Dictionary.initial(settings, len(data.baseline.item_counts))))

    @property
    def scheme(self) -> str:
        return self.learned.scheme if self.learned else self.correction.scheme

    @property
    def uses_blas(self) -> bool:
        return self.learned is not None or self.dictionary.settings.trainer == "variational"

    def code(self, history: Rows) -> CodedUsers:
        return CodedUsers(self.dictionary, self.baseline, history)

    def scores(self, users: CodedUsers, targets: Rows) -> np.ndarray:
        scores = self.correction.apply(users.terms(targets, self.correction.weightings))
        return scores + self.learned.residuals(users, targets, scores) if self.learned else scores

    def correction_terms(
        self, history: Rows, targets: Sequence[Rows], weightings: Sequence[Weighting]
    ) -> tuple[list[Terms], UserStatistics]:
        """The terms for several sets of targets, for the cost of coding the users once."""
        terms = [Terms.allocate(rows.size, weightings) for rows in targets]

        def fill(users: CodedUsers, block: slice) -> UserStatistics:
            for whole, rows in zip(terms, targets, strict=True):
                whole.fill(rows.starts[block.start], users.terms(rows.span(block), weightings))
            return users.statistics

        return terms, UserStatistics.joined(list(self.map_users(fill, history, targets[0])))

    def contributions(self, history: Rows, item: int) -> tuple[np.ndarray, dict[str, float]]:
        target, users, dictionary, correction = Rows.single(item), self.code(history), self.dictionary, self.correction
        terms = users.terms(target, correction.weightings)
        shares, rest = np.zeros(history.size), float(terms.offset[0])
        if item >= 0 and history.size:
            weights = PredictionWeights(
                correction.gamma0, correction.gamma1 * correction.weights(dictionary, history.items, item)
            )
            shares, rest = dictionary.trainer.explain(dictionary, self.baseline, history, item, weights)
        elif has_profile(history)[0]:
            rest = float(correction.apply(terms)[0])
        named = {"(baseline)": rest}
        if self.learned:
            named["(learned)"] = float(self.learned.residuals(users, target, correction.apply(terms))[0])
        return shares, named

    def with_learned(self, scheme: str, rows: Rows, metric: str) -> Self:
        learned = residual_correction(scheme).fit(self.dictionary, self.baseline, self.correction, rows, metric)
        return replace(self, learned=learned)

    def updated(self, change: Addition) -> Self:
        return replace(self, baseline=change.after, dictionary=self.dictionary.trainer.update(self.dictionary, change))

    def retrains(self, change: Addition) -> bool:
        return self.dictionary.trainer.retrains(self.dictionary, change)

    def with_replaced(self, replacement: Replacement) -> Self:
        dictionary = self.dictionary.trainer.replace_ratings(self.dictionary, replacement)
        return replace(self, baseline=replacement.after, dictionary=dictionary)

    def is_quick_to_repeat(self, ratings: Rows) -> bool:
        return not self.learned and self.dictionary.trainer.is_quick_to_repeat(self.dictionary, ratings)

    def with_recent(self, recent: Recent | None) -> Self:
        return replace(self, recent=recent)

    def with_features(self, features: SideFeatures) -> Self:
        recent = self.recent and self.recent.with_features(features)
        return replace(self, baseline=replace(self.baseline, features=features), recent=recent)

    def described(self, baseline: Baseline, ratings: Rows) -> Self:
        dictionary = self.dictionary.trainer.described(self.dictionary, self.baseline, baseline, ratings)
        return replace(self, baseline=baseline, dictionary=dictionary, recent=None)

    def refit(self, data: TrainingSet, metric: str) -> Self:
        fresh = self.trained(self.dictionary.settings, data)
        fresh = replace(fresh, correction=self.correction, intervals=self.intervals)
        if not self.learned:
            return fresh
        learned = fresh.with_learned(self.learned.scheme, data.rows, metric).learned
        return replace(fresh, learned=learned and learned.with_weight(self.learned.weight))

    def without_statistics(self) -> Self:
        return replace(self, dictionary=self.dictionary.without_statistics(), recent=None)

    def to_parts(self) -> tuple[dict[str, Any], Arrays]:
        dictionary = self.dictionary
        baseline = {name: x for name, x in vars(self.baseline).items() if name != "features" and x is not None}
        header, arrays = self.recent.to_parts() if self.recent else ({}, {})
        header |= {
            "settings": dictionary.settings.to_dict(),
            "steps": dictionary.steps,
            "correction": asdict(self.correction),
            "baseline": {name: value for name, value in baseline.items() if not isinstance(value, np.ndarray)},
            "learned_scheme": self.learned and self.learned.scheme,
            "learned_weight": self.learned and self.learned.weight,
        }
        return header, {
            "dictionary": dictionary.matrix,
            **grouped("baseline", {name: value for name, value in baseline.items() if isinstance(value, np.ndarray)}),
            **grouped("parameters", dictionary.parameters),
            **grouped("statistics", dictionary.statistics),
            **grouped("intervals", vars(self.intervals) if self.intervals else {}),
            **grouped("learned", self.learned.to_arrays() if self.learned else {}),
            **arrays,
        }

    @classmethod
    def from_parts(cls, header: dict[str, Any], arrays: Arrays) -> Self:
        settings, matrix = Settings.from_dict(header["settings"]), arrays["dictionary"]
        baseline = Baseline(**header["baseline"], **members("baseline", arrays))
        if matrix.shape != (len(baseline.item_counts), settings.structure.atoms):
            raise ValueError("the dictionary does not fit its items and atoms")
        dictionary = Dictionary(
            settings, matrix, members("statistics", arrays), header["steps"], members("parameters", arrays)
        )
        dictionary.trainer.check(dictionary)
        learned, intervals = members("learned", arrays), members("intervals", arrays)
        scheme, weight = header["learned_scheme"], header["learned_weight"]
        return cls(
            baseline=baseline,
            dictionary=dictionary,
            correction=Correction(**header["correction"]),
            learned=residual_correction(scheme).from_arrays(learned, weight) if learned else None,
            intervals=Intervals(**intervals) if intervals else None,
            recent=Recent.from_parts(cls, header, arrays),
        )
