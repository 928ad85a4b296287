"""From checked ratings or events to a whole model: any rating predictor, and then the ranker."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from osdl.core.checks import number, warn
from osdl.core.histories import Histories
from osdl.core.system.progress import Steps
from osdl.core.tables.scale import ReadWarning
from osdl.metrics.ranking import liked_threshold
from osdl.model.inputs.training import TrainingInputs
from osdl.model.state import Parameters, State
from osdl.model.store import with_guests
from osdl.model.updates.features import with_feature_signals
from osdl.ranking.data import FeatureTables, TrainingData
from osdl.ranking.feedback import Feedback, timing_of
from osdl.ranking.influence import learnable
from osdl.ranking.presets import PLAIN_RATINGS, are_plain_ratings
from osdl.ranking.ranker import Ranker
from osdl.ranking.settings import RankerSettings
from osdl.ranking.training.pipeline import fit_ranker, training_data
from osdl.ranking.training.splits import Split
from osdl.ratings.baseline import Baseline
from osdl.ratings.fitting.automatic import GRID, AutomaticFit
from osdl.ratings.predictors.base import Predictor
from osdl.ratings.predictors.blend import BlendPredictor

# Below this share of liked ratings, a ranker has next to nothing to aim for.
_FEW_LIKED = 0.02
_UNSHOWN = Steps(None)


def rating_feedback(
    given: TrainingInputs, *, ranking: bool = True, repeats: bool = False, liked: Any = None
) -> Feedback:
    """How to read these ratings. Their times count only where the task is to list what comes next."""
    rows, validation = given.rows, given.ranking_validation
    liked = liked_threshold(*(given.scale or Baseline.extent(rows))) if liked is None else number("liked", liked)
    feedback = Feedback(liked=liked, repeats=repeats)
    if ranking and (share := np.mean(rows.values >= np.float32(liked))) < _FEW_LIKED:
        warn(
            f"Only {share:.1%} of the ratings are {liked:g} or more, which is what counts as liked. "
            "Pass liked= with the lowest rating that should.",
            ReadWarning,
        )
    is_about_next = ranking and (validation is None or Split(rows, validation).is_in_order())
    return replace(feedback, timing=timing_of(rows)) if is_about_next else feedback


def with_ranker(state: State, validation: Histories | None, seed: int) -> State:
    """With a ranker that ignores times, for a predictor that has been fitted. Its reranker learns from `validation`."""
    same: dict[str, Any] = {"catalogue": len(state.items), "feedback": state.feedback, "seed": seed}
    data = TrainingData(log=learnable(state.store.learned, state.feedback), settings=PLAIN_RATINGS, **same)
    ranker = fit_ranker(data, state.rating_predictor, validation)
    return with_feature_signals(state.with_parameters(ranker=ranker), "item", "user")


class WholeFit:
    """What `osdl.fit` does. It keeps its predictor, so that a sweep pays only for the ranker of each further model."""

    def __init__(
        self, given: TrainingInputs, feedback: Feedback, seed: int, *, ranking: bool = True, by_user: bool = False
    ) -> None:
        self.given, self.feedback, self.seed, self.ranking, self.by_user = given, feedback, seed, ranking, by_user
        # For these, the reranker learns from the ratings on which the blend was chosen, which saves training another.
        self._shares_holdout = are_plain_ratings(feedback, given.features)
        self._chosen: BlendPredictor | None = None

    @property
    def default_settings(self) -> RankerSettings:
        return self.data.settings

    @cached_property
    def data(self) -> TrainingData:
        """What the ranker learns from, with the default settings."""
        given = self.given
        log = with_guests(Histories.of(given.side_features.profiled(self._as_learned(given.rows))), given.guests)
        return training_data(log, len(given.items), self.feedback, given.features, self.seed)

    @cached_property
    def _blend(self) -> AutomaticFit:
        given, validation = self.given, self.given.validation and self.given.validation.without_times()
        return AutomaticFit.of(
            given.rows.without_times(), validation, len(given.items), given.scale, self.seed, given.side_features
        )

    @cached_property
    def _completed(self) -> BlendPredictor:
        assert self._chosen
        return self._blend.completed(self._chosen)

    @property
    def steps(self) -> int:
        """How many steps `state` reports."""
        return 1 if self.feedback.is_events else self._blend.choosing_steps + self.ranking + self._blend.learns_rest

    def state(self, steps: Steps = _UNSHOWN, settings: RankerSettings | None = None, **options: Any) -> State:
        """The fitted model. `options` go to `fit_ranker`."""
        given, predictor, ranker = self.given, None, None
        if not self.feedback.is_events:
            predictor = self._chosen = self._chosen or self._blend.chosen(steps)
        if self.ranking:
            with steps.one("Learning to rank"):
                ranker = self._ranker(predictor, settings, options)
        if predictor and self._blend.learns_rest:
            with steps.one("Learning from all ratings"):
                predictor = self._completed
                if ranker and self._shares_holdout:
                    ranker = ranker.with_signals_refitted(
                        self._as_learned(given.rows), len(given.items), FeatureTables()
                    )
        learned = Parameters(feedback=self.feedback, predictor=predictor, ranker=ranker, grid=GRID, scale=given.scale)
        return given.state(learned)

    def _ranker(self, predictor: Predictor | None, settings: RankerSettings | None, options: dict[str, Any]) -> Ranker:
        given, validation = self.given, (later := self.given.ranking_validation) and self._as_learned(later)
        data = self.data if settings is None else replace(self.data, settings=settings)
        if self._shares_holdout:
            data = replace(data, log=learnable(Histories.of(self._blend.rows), self.feedback))
            validation = validation or Histories.of(self._blend.held_out)
        elif validation and len(data.log) > len(given.users):  # the guests' rows come before those of new users
            guests = np.full(len(data.log) - len(given.users), -1)
            validation = validation.take(np.insert(np.arange(len(validation)), len(given.users), guests))
        return fit_ranker(data, predictor, validation, by_user=self.by_user, user_count=len(given.users), **options)

    def _as_learned(self, rows: Histories) -> Histories:
        return rows if self.feedback.has_order else rows.without_times()
