"""Trials that look for the best lists, and the winner and the refit that come of them."""

from dataclasses import replace
from math import ceil
from typing import Any, cast

import numpy as np

from osdl.core.ids import Ids
from osdl.core.rows import Rows
from osdl.data.readers import ReadOptions
from osdl.evaluation.api import evaluate
from osdl.evaluation.list_dataset import JudgedUsers, ListDataset, ListSplits
from osdl.evaluation.measures import without_nan
from osdl.evaluation.sources import Parts, first_source
from osdl.metrics.bootstrap import differences_of_sums, user_groups
from osdl.model.estimator import OSDL
from osdl.model.frames import Entries
from osdl.model.state import State
from osdl.model.storage import read_state, write_state
from osdl.ranking.observed import Observed
from osdl.ranking.ranker import Ranker
from osdl.ranking.relevance import Relevance
from osdl.ranking.second_stage import SecondStage
from osdl.ranking.training import Learner
from osdl.ratings.predictors.base import Predictor
from osdl.sweep.ranker_trial import RankerTrial
from osdl.sweep.trial import TRAINED, Record
from osdl.sweep.worker.final import Made
from osdl.sweep.worker.jobs import JobFiles
from osdl.sweep.worker.segments import Segment, TrialRunner

# At the rung, the second stage learns from this share of its usual users, for this share of its steps.
RUNG_SHARE = 0.25
# The sample on which it is then measured. The test sample decides nothing, so it is small.
_SAMPLE_USERS = {"val": 2048, "test": 256}
_SIZES = ("ease_items", "neighbours", "reach", "atoms", "half_lives")
# The settings that some signals are learned by. Any other signal is taken to depend on all of `_SIZES`.
_SIZES_OF = {
    "ease": ("ease_items",),
    "walk": ("neighbours",),
    "transitions": ("neighbours", "reach"),
    "dictionary": ("atoms",),
    "sequence_dictionary": ("neighbours", "reach", "atoms"),
}
_KEPT_LOGS = 5
# A stopped trial's model keeps only these signals, with this many neighbours for each item.
_SMALL_SIGNALS, _FEW_NEIGHBOURS = ("walk", "popularity", "trend", "repeats"), 10


class ReusingLearner(Learner):
    """Keeps what it last learned from each cut, since most trials differ only in what comes after the signals."""

    def __init__(self) -> None:
        self._learned: dict[int, dict[str, tuple[Any, Any]]] = {}

    def _learned_from(self, log: Rows) -> dict[str, tuple[Any, Any]]:
        key = hash(tuple(each.tobytes() for each in log.arrays))
        self._learned[key] = self._learned.pop(key, {})
        if len(self._learned) > _KEPT_LOGS:
            del self._learned[next(iter(self._learned))]
        return self._learned[key]

    def relevance(self, observed: Observed) -> Relevance:
        settings, kept = observed.settings, self._learned_from(observed.log)
        sizes = {name: [getattr(settings, x) for x in _SIZES_OF.get(name, _SIZES)] for name in settings.signals}
        known = {name: signal for name, (own, signal) in kept.items() if own == sizes.get(name)}
        missing = replace(settings, signals={name: 0 for name in sizes if name not in known})
        relevance = Relevance.fit(replace(observed, settings=missing, signals=known))
        kept |= {name: (sizes[name], relevance.signals[name]) for name in sizes}
        return replace(relevance, settings=settings, signals={name: relevance.signals[name] for name in sizes})

    def stand_in(self, predictor: Predictor, known: Rows) -> Predictor:
        if "stand_in" not in (kept := self._learned_from(known)):
            kept["stand_in"] = (), super().stand_in(predictor, known)
        return cast(Predictor, kept["stand_in"][1])


def _test_groups(test: JudgedUsers, seed: int) -> np.ndarray:
    return user_groups(len(test), np.random.default_rng([seed, 4]))


class RankerRunner(TrialRunner):
    """A trial learns from the training part alone, its second stage too, so validation is new to all of it."""

    def __init__(self, splits: ListSplits, seed: int) -> None:
        self.splits, self.seed = splits, seed
        self.fit, self.learner, self.small_learner = splits.whole_fit(seed), ReusingLearner(), ReusingLearner()

    def advance(self, segment: Segment, record: Record, files: JobFiles) -> None:
        assert isinstance(segment.settings, RankerTrial)
        for point in segment.points:
            share, settings = RUNG_SHARE if point.is_rung else 1.0, segment.settings.ranker
            settings = replace(settings, steps=ceil(share * settings.steps))
            state = self.fit.state(settings=settings, learner=self.learner, share=share)
            measures = {
                split: (users.first(_SAMPLE_USERS[split]) if point.is_rung else users).measures(state)
                for split, users in (("val", self.splits.validation), ("test", self.splits.test))
            }
            sample = {f"{x}_ndcg": float(each["ndcg"][: _SAMPLE_USERS[x]].mean()) for x, each in measures.items()}
            record.curve.append({"visits": point.visits, "judged": -float(measures["val"]["ndcg"].mean()), **sample})
            record.coded_users = point.visits
        if not point.is_rung:
            record.state = TRAINED
            record.metrics = {
                f"{x}_{name}": float(y.mean()) for x, each in measures.items() for name, y in each.items()
            }
            record.test_sums = np.bincount(_test_groups(self.splits.test, self.seed), measures["test"]["ndcg"]).tolist()
        with files.create(record.artifact_file) as stream:
            write_state(self._small(state) if point.is_rung else state, stream, compact=point.is_rung)

    def _small(self, state: State) -> State:
        """A thin first stage, with no users and no second stage."""
        assert state.ranker
        relevance = state.ranker.relevance
        own = relevance.settings.signals
        weights = {name: weight for name, weight in own.items() if name in _SMALL_SIGNALS}
        weights["walk"] += sum(weight for name, weight in own.items() if name not in weights)  # it stands in for them
        settings = replace(relevance.settings, signals=weights, neighbours=_FEW_NEIGHBOURS, features=("relevance",))
        observed = replace(relevance.observed(state.ratings, len(state.items), relevance.recent, {}), settings=settings)
        ranker = Ranker(self.small_learner.relevance(observed), SecondStage.prior(settings.features))
        bare = state.for_prediction_only() if state.predictor else replace(state, item_facts=None, user_facts=None)
        return replace(bare, ranker=ranker, users=Ids(), ratings=state.ratings.take(np.zeros(0, int)))


def _remembering_source(state: State, dataset: ListDataset) -> State:
    """So that it reads later files as the one that was swept."""
    source = first_source(dataset.manifest.understood)
    parts = Parts(train=dataset.parts[0], validation=None, scale=None, source=source)
    options = ReadOptions(event_weights=dataset.manifest.understood.get("event_weights"))
    return replace(state, hints=parts.remembered(state.hints, options))


def make_list_winner(dataset: ListDataset, files: JobFiles, *, settings: RankerTrial, leaders: list[Record]) -> Made:
    """The best settings, learned again with the validation part, which is often the latest that is known."""
    state, test = dataset.whole_fit(2, settings.seed).state(settings=settings.ranker), dataset.parts[2]
    result: dict[str, Any] = {"evaluation": without_nan(evaluate(OSDL.from_state(state), test, seed=settings.seed))}
    result["gaps"] = {}
    if leaders[0].test_sums:  # a record that came from MLflow has none
        sums = {each.key: np.array(each.test_sums) for each in leaders if each.test_sums}
        counts = np.bincount(_test_groups(dataset.splits.test, settings.seed))
        result["gaps"] = differences_of_sums(counts, sums, leaders[0].key, "mae", settings.seed)  # a plain mean
    if not state.feedback.is_events:
        state = state.with_held_out_entries(Entries.of(test, "test"))
    return _remembering_source(state, dataset), result


def make_list_refit(dataset: ListDataset, files: JobFiles, *, winner: str) -> Made:
    """The settings of the model in the file `winner`, learned from all parts."""
    ranker = read_state(files.need(winner)).ranker
    assert ranker
    state = dataset.whole_fit(3, ranker.relevance.seed).state(settings=ranker.relevance.settings)
    return _remembering_source(state, dataset), {}
