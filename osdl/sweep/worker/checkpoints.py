"""A trial's two model files. The artifact goes to MLflow, and the checkpoint also has what training needs to go on.

Training is deterministic, so a checkpoint only saves time: one that is lost, or too large to keep, is trained again.
"""

from dataclasses import replace
from typing import BinaryIO

from osdl.core.errors import OsdlError
from osdl.core.histories import Histories
from osdl.core.ids import Ids
from osdl.evaluation.dataset import Splits
from osdl.model.compact import compactable_bytes
from osdl.model.state import Parameters, State
from osdl.model.storage import read_state, write_state
from osdl.model.store import HistoryStore
from osdl.ratings.dictionary import Dictionary, TrainingSet
from osdl.ratings.predictors.base import Predictor
from osdl.ratings.predictors.rating import RatingPredictor
from osdl.ratings.settings import CorrectionGrid
from osdl.sweep.trial import TRAINED, Record
from osdl.sweep.worker.jobs import JobFiles

# A dictionary of more bytes than this is stored compactly: that of a trial at a rung, and that of a trained one.
COMPACT_AT_RUNG, COMPACT_WHEN_TRAINED = 2**20, 2**23
SMALL_CHECKPOINT = 2**25


def largest_checkpoint(ratings: int) -> int:
    """A dictionary that is larger than its ratings is quick to train for its size, and not worth the disk."""
    return max(SMALL_CHECKPOINT, 8 * ratings)


def write_artifact(state: State, stream: BinaryIO, *, is_trained: bool) -> None:
    state = state.for_prediction_only()
    size = compactable_bytes(state.rating_predictor.to_parts()[1])
    write_state(state, stream, compact=size > (COMPACT_WHEN_TRAINED if is_trained else COMPACT_AT_RUNG))


def bare_state(predictor: Predictor, splits: Splits, grid: CorrectionGrid) -> State:
    """A model with no users."""
    store = HistoryStore(users=Ids(), items=splits.items, learned=Histories.empty())
    return State(Parameters.of_predictor(predictor, grid, splits.scale), store)


def save_models(state: State, record: Record, files: JobFiles, ratings: int) -> None:
    dictionary, is_trained = state.rating_predictor.dictionary, record.state == TRAINED
    with files.create(record.artifact_file) as stream:
        write_artifact(state, stream, is_trained=is_trained)
    arrays = dictionary.matrix, *dictionary.parameters.values(), *dictionary.statistics.values()
    if sum(array.nbytes for array in arrays) <= largest_checkpoint(ratings):
        with files.create(record.checkpoint_file) as stream:
            write_state(state, stream)


def read_checkpoint(record: Record, files: JobFiles) -> RatingPredictor | None:
    try:
        predictor = (source := files.find(record.checkpoint_file)) and read_state(source).predictor
    except OsdlError:
        return None
    return predictor if isinstance(predictor, RatingPredictor) else None


def read_artifact(record: Record, files: JobFiles) -> RatingPredictor:
    predictor = read_state(files.need(record.artifact_file)).predictor
    assert isinstance(predictor, RatingPredictor)
    return predictor


def trained_predictor(record: Record, files: JobFiles, training: TrainingSet) -> RatingPredictor:
    """A trained trial's predictor, exact and able to go on learning."""
    if predictor := read_checkpoint(record, files):
        return predictor.with_features(training.baseline.features)
    predictor = read_artifact(record, files).with_features(training.baseline.features)
    initial = Dictionary.initial(predictor.dictionary.settings, len(predictor.dictionary.matrix))
    return replace(predictor, dictionary=training.train(initial))
