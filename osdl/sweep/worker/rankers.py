"""Trials that look for the best lists, and the winner and the refit that come of them."""

from dataclasses import replace
from math import ceil
from typing import Any, cast

import numpy as np

from osdl.core.histories import Histories
from osdl.data.readers import ReadOptions
from osdl.evaluation.api import evaluate
from osdl.evaluation.list_dataset import JudgedUsers, ListDataset, ListSplits
from osdl.evaluation.measures import without_nan
from osdl.evaluation.targets import events_under_test
from osdl.fitting.parts import Parts, first_source
from osdl.metrics.bootstrap import differences_of_sums, user_groups
from osdl.model.estimator import OSDL
from osdl.model.refitting import learned_again
from osdl.model.state import State
from osdl.model.storage import read_state, write_state
from osdl.ranking.data import FeatureTables, TrainingData
from osdl.ranking.generator import CandidateGenerator
from osdl.ranking.graph import NEIGHBOURS
from osdl.ranking.ranker import Ranker
from osdl.ranking.reranker import Reranker
from osdl.ranking.signals.registry import settings_behind
from osdl.ranking.training.pipeline import Fitter
from osdl.ratings.predictors.base import Predictor
from osdl.sweep.ranker_trial import RankerTrial
from osdl.sweep.trial import TRAINED, Record
from osdl.sweep.worker.final import Made
from osdl.sweep.worker.jobs import JobFiles
from osdl.sweep.worker.segments import Segment, TrialRunner

# At the rung, the reranker learns from this share of its usual queries, for this share of its steps.
RUNG_SHARE = 0.25
# The sample on which it is then measured. The test sample decides nothing, so it is small.
_SAMPLE_USERS = {"val": 2048, "test": 256}
_KEPT_LOGS = 5
# A stopped trial's model keeps only these signals, with this many neighbours for each item.
_SMALL_SIGNALS, _FEW_NEIGHBOURS = ("walk", "popularity", "trend", "repeats"), 10


class ReusingFitter(Fitter):
    """Keeps what it last fitted on each split, since most trials differ only in what comes after the signals."""

    def __init__(self) -> None:
        self._fitted: dict[int, dict[str, tuple[Any, Any]]] = {}

    def _fitted_on(self, log: Histories) -> dict[str, tuple[Any, Any]]:
        """The signals and the predictor that were fitted on this log. By name: (its settings' values, itself)."""
        key = hash(tuple(each.tobytes() for each in log.arrays))
        self._fitted[key] = self._fitted.pop(key, {})
        if len(self._fitted) > _KEPT_LOGS:
            del self._fitted[next(iter(self._fitted))]
        return self._fitted[key]

    def generator(self, data: TrainingData) -> CandidateGenerator:
        settings, kept = data.settings, self._fitted_on(data.log)

        def values(name: str) -> dict[str, Any]:
            return {each: settings.of_signals[each] for each in settings_behind(name)}

        reused = {name: each for name, (own, each) in kept.items() if name != "predictor" and own == values(name)}
        generator = CandidateGenerator.fit(data, reused)
        kept |= {name: (values(name), signal) for name, signal in generator.signals.items()}
        return generator

    def predictor(self, like: Predictor, known: Histories) -> Predictor:
        if "predictor" not in (kept := self._fitted_on(known)):
            kept["predictor"] = (), super().predictor(like, known)
        return cast(Predictor, kept["predictor"][1])


def _test_groups(test: JudgedUsers, seed: int) -> np.ndarray:
    return user_groups(len(test), np.random.default_rng([seed, 4]))


def finish_record(record: Record, measures: dict[str, dict[str, np.ndarray]], splits: ListSplits, seed: int) -> None:
    """Marks a trial as trained, with its metrics. `measures` has each judged user's, under "val" and "test"."""
    record.state = TRAINED
    record.metrics = {f"{x}_{name}": float(y.mean()) for x, each in measures.items() for name, y in each.items()}
    record.test_sums = np.bincount(_test_groups(splits.test, seed), measures["test"]["ndcg"]).tolist()


class RankerRunner(TrialRunner):
    """For trials that fit a ranker. The reranker too learns from the training part alone, never from validation."""

    def __init__(self, splits: ListSplits, seed: int) -> None:
        self.splits, self.seed = splits, seed
        self.fit, self.fitter, self.small_fitter = splits.whole_fit(seed), ReusingFitter(), ReusingFitter()

    def advance(self, segment: Segment, record: Record, files: JobFiles) -> None:
        assert isinstance(segment.settings, RankerTrial)
        for point in segment.points:
            share, settings = RUNG_SHARE if point.is_rung else 1.0, segment.settings.ranker
            settings = replace(settings, steps=ceil(share * settings.steps))
            state = self.fit.state(settings=settings, fitter=self.fitter, share=share)
            measures = {
                split: (users.first(_SAMPLE_USERS[split]) if point.is_rung else users).measures(state)
                for split, users in (("val", self.splits.validation), ("test", self.splits.test))
            }
            sample = {f"{x}_ndcg": float(each["ndcg"][: _SAMPLE_USERS[x]].mean()) for x, each in measures.items()}
            record.curve.append({"visits": point.visits, "judged": -float(measures["val"]["ndcg"].mean()), **sample})
            record.coded_users = point.visits
        if not point.is_rung:
            finish_record(record, measures, self.splits, self.seed)
        with files.create(record.artifact_file) as stream:
            write_state(self._small(state) if point.is_rung else state, stream, compact=point.is_rung)

    def _small(self, state: State) -> State:
        """A model with a few thin signals, and with no users and no reranker."""
        assert state.ranker
        generator = state.ranker.generator
        own = generator.settings.signals
        weights = {name: weight for name, weight in own.items() if name in _SMALL_SIGNALS}
        weights["walk"] += sum(weight for name, weight in own.items() if name not in weights)  # it stands in for them
        sizes = generator.settings.of_signals | {NEIGHBOURS.name: _FEW_NEIGHBOURS}
        settings = replace(generator.settings, signals=weights, of_signals=sizes, features=("relevance",))
        data = replace(generator.training_data(state.store.whole, len(state.items), FeatureTables()), settings=settings)
        data = replace(data, feedback=replace(data.feedback, sessions=None))
        ranker = Ranker(self.small_fitter.generator(data), Reranker.prior(settings.features))
        return state.for_prediction_only().with_parameters(ranker=ranker)


def _remembering_source(state: State, dataset: ListDataset) -> State:
    """The model with the swept file's reading options, so that it reads later files in the same way."""
    source = first_source(dataset.manifest.understood)
    parts = Parts(train=dataset.parts[0], validation=None, scale=None, source=source)
    options = ReadOptions(event_weights=dataset.manifest.understood.get("event_weights"))
    return parts.remembered(state, options)


def make_list_winner(dataset: ListDataset, files: JobFiles, *, settings: RankerTrial, leaders: list[Record]) -> Made:
    """The best settings, learned again with the validation part, which is often the latest that is known."""
    state = learned_again(dataset.whole_fit(2, settings.seed), settings.ranker, dataset.splits.feedback)
    return concluded_winner(state, dataset, leaders, settings.seed)


def concluded_winner(state: State, dataset: ListDataset, leaders: list[Record], seed: int) -> Made:
    """The model as it is registered, with its measures on the test part and the leading trials' gaps there."""
    test = dataset.parts[2]
    result: dict[str, Any] = {"evaluation": without_nan(evaluate(OSDL.from_state(state), test, seed=seed))}
    result["gaps"] = {}
    if leaders[0].test_sums:  # a record that came from MLflow has none
        sums = {each.key: np.array(each.test_sums) for each in leaders if each.test_sums}
        counts = np.bincount(_test_groups(dataset.splits.test, seed))
        result["gaps"] = differences_of_sums(counts, sums, leaders[0].key, "mae", seed)  # a plain mean
    state = state.with_held_out(events_under_test(state, test, state.schema.target))
    return _remembering_source(state, dataset), result


def make_list_refit(dataset: ListDataset, files: JobFiles, *, winner: str) -> Made:
    """The settings of the model in the file `winner`, learned from all parts."""
    ranker = read_state(files.need(winner)).ranker
    assert ranker
    state = learned_again(dataset.whole_fit(3, ranker.generator.seed), ranker.generator.settings, ranker.feedback)
    return _remembering_source(state, dataset), {}
