"""The rating predictor of `osdl.fit`: a blend of dictionaries whose sizes follow the data."""

from dataclasses import dataclass, replace

from osdl.core.rows import Rows
from osdl.core.system.progress import Steps
from osdl.core.system.threads import map_blocks, single_threaded_blas
from osdl.features.dense import NO_FEATURES, SideFeatures
from osdl.ratings.baseline import Baseline
from osdl.ratings.dictionary import Addition, TrainingSet
from osdl.ratings.fitting.blending import fit_blend
from osdl.ratings.fitting.fits import Scale, correct, hold_out, trained_on
from osdl.ratings.predictors.blend import AutomaticChoice, BlendPredictor
from osdl.ratings.predictors.rating import RatingPredictor
from osdl.ratings.settings import CorrectionGrid, Settings
from osdl.ratings.trainers.suggestions import RatingsSummary, settings_to_blend

# More held-out ratings than this would not change a choice.
MAX_HELD_OUT_RATINGS = 100_000
GRID = CorrectionGrid.of(["none", "S1_0"], [1.0, 2.6, 5.0, 9.8])


@dataclass(frozen=True, kw_only=True)
class AutomaticFit:
    """The two stages of `osdl.fit` on ratings.

    `chosen` trains the `candidates` on `rows`, and blends them on `held_out`. Then `completed` updates that blend with
    the rest of `ratings`.
    """

    ratings: Rows
    rows: Rows
    held_out: Rows
    scale: Scale
    baseline: Baseline
    candidates: list[Settings]

    @classmethod
    def of(
        cls,
        ratings: Rows,
        validation: Rows | None,
        items: int,
        scale: Scale,
        seed: int,
        features: SideFeatures = NO_FEATURES,
    ) -> "AutomaticFit":
        """Split the ratings, and pick the settings to train. With no `validation`, a share of `ratings` is held out."""
        rows, held_out = ratings, validation
        if held_out is None:
            rows, held_out = hold_out(rows, items, seed, MAX_HELD_OUT_RATINGS)
        if not (rows.size and held_out.size):  # too few ratings to choose anything
            rows, held_out = ratings, Rows.empty(len(rows))
        baseline = Baseline.fit(rows, items, scale or Baseline.extent(ratings), features)
        candidates = settings_to_blend(RatingsSummary.of(rows, baseline), seed)
        return cls(ratings=ratings, rows=rows, held_out=held_out, scale=scale, baseline=baseline, candidates=candidates)

    @property
    def choosing_steps(self) -> int:
        """How many steps `chosen` reports to the progress bar."""
        return len(self.candidates) + 1

    @property
    def learns_rest(self) -> bool:
        return self.rows.size < self.ratings.size

    def chosen(self, steps: Steps) -> BlendPredictor:
        choice = AutomaticChoice(self.ratings.size, self.candidates[0].seed)
        data = TrainingSet(self.rows, self.baseline)
        with single_threaded_blas():
            trainings = map_blocks(lambda settings: self._member(settings, data), self.candidates)
            members = [next(trainings) for _ in steps.each(self.candidates, "Training")]
            with steps.one("Blending"):
                if not self.held_out.size:
                    return BlendPredictor((members[0],), (0.0,), choice=choice)
                return replace(fit_blend(members, self.rows, self.held_out, GRID.metric), choice=choice)

    def _member(self, settings: Settings, data: TrainingSet) -> RatingPredictor:
        predictor = trained_on(settings, data, self.held_out, GRID.metric)
        if settings.trainer == "variational":  # the neighbours add little to it, and would slow every list
            return predictor
        corrected = correct(predictor, GRID, self.rows, self.held_out)
        assert isinstance(corrected, RatingPredictor)
        return corrected

    def completed(self, chosen: BlendPredictor) -> BlendPredictor:
        if not self.learns_rest:
            return chosen
        baseline = Baseline.fit(self.ratings, len(self.baseline.item_counts), self.scale, self.baseline.features)
        # The dictionaries' units are those of the ratings that they were trained on.
        after = replace(baseline, mean=self.baseline.mean, unit=self.baseline.unit)
        new = self.ratings.where(~self.ratings.among(self.rows))
        return chosen.updated(Addition(new=new, ratings=self.ratings, before=self.baseline, after=after))
