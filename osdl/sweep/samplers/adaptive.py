"""Adaptive search: Optuna's tree-structured Parzen estimator (TPE) proposes trials near those that did well."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from statistics import median

import numpy as np
import optuna

from osdl.sweep.pruning import EARLY_RULE
from osdl.sweep.samplers.base import TrialResult
from osdl.sweep.samplers.space import SearchSpace
from osdl.sweep.spec import AdaptiveSearch
from osdl.sweep.trial import TrialSettings

# How often each sampler may propose a known trial in a row, before the next one is asked.
_REPEATS_ALLOWED = 20


def _outlook(result: TrialResult, points: int) -> float:
    """Where a trial was heading once it had been scored so many times."""
    errors = [error for _, error in result.curve[:points]]
    return errors[-1] - (EARLY_RULE.momentum * (errors[-2] - errors[-1]) if points > 1 else 0)


def _kind(result: TrialResult) -> list[object]:
    """Trials of one kind are scored at the same points. Rankers have neither of these settings."""
    return [vars(result.settings).get(name) for name in ("trainer", "passes")]


def final_errors(results: Sequence[TrialResult]) -> list[float]:
    """Each trial's error at the end of training: measured if it got there, and otherwise estimated.

    A stopped trial was scored earlier and on a sample of users. It is credited with what like trials gained from
    that point on, but never passes for the best. A failed trial is the worst.
    """
    trained = [(each, each.error) for each in results if each.fully_trained and each.error is not None]
    best = min((error for _, error in trained), default=-np.inf)

    def final_error(result: TrialResult) -> float:
        if result.error is None or not np.isfinite(result.error):
            return np.inf
        if result.fully_trained:
            return result.error
        points, kind = len(result.curve), _kind(result)
        gains = [
            _outlook(each, points) - error
            for each, error in trained
            if len(each.curve) > points and _kind(each) == kind
        ]
        estimate = _outlook(result, points) - median(gains) if gains else result.error
        return max(estimate, float(np.nextafter(best, np.inf)))

    return [final_error(result) for result in results]


@contextmanager
def _quiet_optuna() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)


class AdaptiveSampler:
    """Each generation comes from a new study that is told the recorded results, so nothing else needs saving.

    The search starts from the `defaults`, if the space holds them.
    """

    def __init__(
        self, search: AdaptiveSearch, space: SearchSpace, seed: int, defaults: TrialSettings | None = None
    ) -> None:
        self._search, self._space, self._seed = search, space, seed
        self._start = [defaults] if defaults and space.point_of(defaults) is not None else []
        self.expected_trials = int(min(search.trials, space.size))

    def propose(self, generations: Sequence[Sequence[TrialResult]]) -> list[TrialSettings]:
        results = [result for generation in generations for result in generation]
        wanted = min(self._search.per_generation * (1 if generations else 2), self.expected_trials - len(results))
        proposed = [] if generations else self._start.copy()
        known = {result.settings for result in results}.union(proposed)
        seed = int(np.random.SeedSequence([self._seed, len(generations)]).generate_state(1)[0])
        with _quiet_optuna():
            samplers: list[optuna.samplers.BaseSampler] = [optuna.samplers.RandomSampler(seed)]
            if generations:
                # The "constant liar" takes a generation's earlier proposals for bad ones, which spreads it out.
                tpe = optuna.samplers.TPESampler(seed=seed, n_startup_trials=0, multivariate=True, constant_liar=True)
                samplers.insert(0, tpe)
            study = self._study(results)
            while len(proposed) < wanted and (settings := self._new_trial(study, samplers, known)):
                known.add(settings)
                proposed.append(settings)
        return proposed

    def _study(self, results: Sequence[TrialResult]) -> optuna.Study:
        study, space = optuna.create_study(), self._space
        for result, error in zip(results, final_errors(results), strict=True):
            if (point := space.point_of(result.settings)) is not None:
                study.add_trial(optuna.trial.create_trial(params=point, distributions=space.distributions, value=error))
        return study

    def _new_trial(
        self, study: optuna.Study, samplers: Sequence[optuna.samplers.BaseSampler], known: set[TrialSettings]
    ) -> TrialSettings | None:
        for sampler in samplers:
            study.sampler = sampler
            for _ in range(_REPEATS_ALLOWED):
                trial = study.ask(self._space.distributions)
                if (settings := self._space.settings_at(trial.params)) not in known:
                    return settings
                study.tell(trial, state=optuna.trial.TrialState.FAIL)
        return next((settings for settings in self._space.grid if settings not in known), None)
