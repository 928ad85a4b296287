"""The final stages of a sweep: the blend, the winner and its refit. Each writes one model and returns plain data."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from osdl.core.histories import Histories
from osdl.evaluation.dataset import Dataset, Splits
from osdl.evaluation.list_dataset import ListDataset
from osdl.evaluation.measures import evaluate_splits
from osdl.metrics.rating import Errors
from osdl.model.fitting import with_ranker
from osdl.model.state import State
from osdl.model.storage import read_state, write_state
from osdl.model.store import HistoryStore
from osdl.ratings.dictionary import TrainingSet
from osdl.ratings.fitting import fits as fitting
from osdl.ratings.fitting.blending import choose_blend
from osdl.ratings.predictors.base import Predictor
from osdl.ratings.predictors.blend import BlendPredictor
from osdl.ratings.predictors.rating import RatingPredictor
from osdl.ratings.settings import CorrectionGrid
from osdl.sweep.spec import Spec
from osdl.sweep.trial import Record
from osdl.sweep.worker.checkpoints import bare_state, read_artifact, trained_predictor, write_artifact
from osdl.sweep.worker.gaps import ErrorSums
from osdl.sweep.worker.jobs import JobFiles
from osdl.sweep.worker.memory import release_free_memory

Made = tuple[State | None, dict[str, Any]]


@dataclass(frozen=True, kw_only=True)
class FinalJob:
    key: str
    inputs: list[str]
    make: Callable[[Any, JobFiles], Made]

    @property
    def model_file(self) -> str:
        return f"{self.key}.npz"

    def run(self, dataset: Dataset | ListDataset, files: JobFiles) -> dict[str, Any]:
        began = time.monotonic()
        state, result = self.make(dataset, files)
        if state:
            with files.create(self.model_file) as stream:
                if len(state.users):
                    write_state(state, stream)
                else:
                    write_artifact(state, stream, is_trained=True)
        return {**result, "key": self.key, "has_model": state is not None, "seconds": time.monotonic() - began}


def make_blend(dataset: Dataset, files: JobFiles, *, spec: Spec, candidates: list[Record]) -> Made:
    """The candidates' blend, with no users. Its validation errors are on ratings that did not fit its weights."""
    splits = dataset.splits
    predictors = [read_artifact(record, files).with_features(splits.baseline.features) for record in candidates]
    choice = choose_blend(predictors, splits.train, splits.validation, spec.correction.metric)
    if choice is None:
        return None, {"won": False, "weights": {}}
    test = Errors.of(choice.predictor.predict(splits.train, splits.test), splits.test.values)
    return bare_state(choice.predictor, splits, spec.correction), {
        "won": bool(choice.wins),
        "weights": {candidates[place].key: weight for place, weight in zip(choice.places, choice.weights, strict=True)},
        "metrics": choice.errors.named("val") | test.named("test"),
    }


def make_winner(
    dataset: Dataset, files: JobFiles, *, spec: Spec, leaders: list[Record], members: list[Record], blend: str | None
) -> Made:
    """A whole model with its users: the only one of `members` or, if there is a file `blend`, their blend."""
    splits = dataset.splits
    result = {"gaps": _gaps_to_first(dataset, files, spec, leaders), "baselines": splits.baseline_errors()}
    trained = _trained_predictors(members, files, splits)
    predictor: Predictor = trained[0]
    if blend:
        chosen = read_state(files.need(blend)).predictor
        assert isinstance(chosen, BlendPredictor)
        predictor = replace(chosen, members=trained)
    state = with_users(predictor, dataset, spec.correction)
    release_free_memory()
    if spec.ranking:
        state = with_ranker(state, Histories.of(splits.validation), spec.seed)
    result["evaluation"] = evaluate_splits(predictor, splits, ranker=state.ranker, seed=spec.seed)
    return with_held_out(state, dataset), result


def with_users(predictor: Predictor, dataset: Dataset, grid: CorrectionGrid) -> State:
    state = bare_state(predictor, dataset.splits, grid).with_parameters(features=dataset.features)
    return state.with_store(users=dataset.users, learned=Histories(*dataset.splits.train.arrays))


def with_held_out(state: State, dataset: Dataset) -> State:
    """The model with the validation and test pairs held out, so that it never recommends them."""
    held_out = dataset.splits.validation.merged(dataset.splits.test).merged(dataset.cold_entries)
    return state.with_store(held_out=state.store.held_out.with_pairs(dataset.users, dataset.all_items, held_out))


def _trained_predictors(records: list[Record], files: JobFiles, splits: Splits) -> tuple[RatingPredictor, ...]:
    """The trials' exact predictors. What a trainer caches of the ratings is freed on return."""
    training = TrainingSet(splits.train, splits.baseline)
    return tuple(trained_predictor(record, files, training) for record in records)


def _gaps_to_first(dataset: Dataset, files: JobFiles, spec: Spec, leaders: list[Record]) -> dict[str, Any]:
    """Each leader's test gap to the first. One from MLflow or a journal of format 1 has no sums, and predicts anew."""
    train, test = dataset.splits.train, dataset.splits.test
    sums = ErrorSums(test, spec.correction.metric, spec.seed)
    return sums.gaps_to_first(
        {each.key: each.test_sums or sums.of(read_artifact(each, files).predict(train, test)) for each in leaders}
    )


def make_refit(dataset: Dataset, files: JobFiles, *, winner: str) -> Made:
    """The model in the file `winner`, trained afresh on all ratings."""
    state, ratings, catalogue = (
        read_state(files.need(winner)),
        Histories.of(dataset.all_ratings()),
        len(dataset.all_items),
    )
    chosen, features = state.parameters, state.parameters.features.grown(catalogue, len(dataset.users))
    predictor = fitting.refit(state.rating_predictor, ratings, catalogue, chosen.scale, chosen.grid.metric)
    ranker = chosen.ranker and chosen.ranker.with_signals_refitted(ratings, catalogue, features)
    store = HistoryStore(users=dataset.users, items=dataset.all_items, learned=ratings)
    return State(replace(chosen, predictor=predictor, ranker=ranker, features=features), store, state.schema), {}
