"""From checked ratings or events to a whole model: any predictor, and then the ranker."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from osdl.core.checks import number, warn
from osdl.core.rows import Rows
from osdl.core.system.progress import Steps
from osdl.core.tables.scale import ReadWarning
from osdl.metrics.ranking import liked_threshold
from osdl.model.estimator.inputs import TrainingInputs
from osdl.model.feedback import Feedback, timing_of
from osdl.model.state import State
from osdl.ranking.defaults import settings_for
from osdl.ranking.observed import known_facts
from osdl.ranking.ranker import Ranker
from osdl.ranking.settings import RankerSettings
from osdl.ranking.training import comes_after, fit_ranker, fit_ranker_on_cuts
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
    """Times count only where the task is to list what comes next."""
    rows, validation = given.rows, given.ranking_validation
    liked = liked_threshold(*(given.scale or Baseline.extent(rows))) if liked is None else number("liked", liked)
    feedback = Feedback(liked=liked, repeats=repeats)
    if ranking and (share := np.mean(rows.values >= np.float32(liked))) < _FEW_LIKED:
        warn(
            f"Only {share:.1%} of the ratings are {liked:g} or more, which is what counts as liked. "
            "Pass liked= with the lowest rating that should.",
            ReadWarning,
        )
    is_about_next = ranking and (validation is None or comes_after(rows, validation))
    return replace(feedback, timing=timing_of(rows)) if is_about_next else feedback


class WholeFit:
    """It keeps its predictor, so that a search pays only for the ranker of each further model."""

    def __init__(
        self, given: TrainingInputs, feedback: Feedback, seed: int, *, ranking: bool = True, by_user: bool = False
    ) -> None:
        self.given, self.feedback, self.seed, self.ranking, self.by_user = given, feedback, seed, ranking, by_user
        self._facts = known_facts(given.item_facts, given.user_facts)
        self._on_cuts = feedback.is_events or feedback.has_order or bool(self._facts)
        self._chosen: BlendPredictor | None = None

    @property
    def default_settings(self) -> RankerSettings:
        return settings_for(self.feedback, len(self.given.items), self._facts) if self._on_cuts else RankerSettings()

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

    def state(self, steps: Steps = _UNSHOWN, **options: Any) -> State:
        """`options` go to `fit_ranker` or `fit_ranker_on_cuts`."""
        predictor = ranker = None
        if not self.feedback.is_events:
            predictor = self._chosen = self._chosen or self._blend.chosen(steps)
        if self.ranking:
            with steps.one("Learning to rank"):
                ranker = self._ranker(predictor, options)
        if predictor and self._blend.learns_rest:
            with steps.one("Learning from all ratings"):
                predictor = self._completed
                ranker = ranker.refit(predictor, self._blend.ratings) if ranker and not self._on_cuts else ranker
        return self.given.state(predictor, GRID, ranker=ranker, feedback=self.feedback)

    def _ranker(self, predictor: Predictor | None, options: dict[str, Any]) -> Ranker:
        given, feedback = self.given, self.feedback
        validation = (later := given.ranking_validation) and self._as_learned(later)
        if predictor and not self._on_cuts:
            held_out = validation or self._blend.held_out
            return fit_ranker(predictor, self._blend.rows, held_out, self.seed, feedback, **options)
        rows = given.side_features.profiled(self._as_learned(given.rows))
        options = options | {"validation": validation, "predictor": predictor, "facts": self._facts}
        return fit_ranker_on_cuts(rows, len(given.items), feedback, self.seed, by_user=self.by_user, **options)

    def _as_learned(self, rows: Rows) -> Rows:
        return rows if self.feedback.has_order else rows.without_times()
