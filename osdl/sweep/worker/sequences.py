"""Trials that train a sequence model, and the winner: the best of them inside the ranker, if it helps there."""

import zipfile
from contextlib import suppress
from dataclasses import replace
from io import BytesIO
from typing import TYPE_CHECKING, Any

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.evaluation.list_dataset import ListDataset, ListSplits
from osdl.model.state import Parameters, State
from osdl.model.storage import read_state, write_state
from osdl.ranking.data import FeatureTables
from osdl.ranking.generator import CandidateGenerator
from osdl.ranking.ranker import Ranker
from osdl.ranking.reranker import Reranker
from osdl.ranking.sequence.epochs import TrainingLog
from osdl.ranking.sequence.network import Network
from osdl.ranking.sequence.settings import SequenceSettings
from osdl.ranking.signals.sequence import NAME, Sequence, with_sequence
from osdl.ratings.fitting.automatic import GRID
from osdl.sweep.trial import Record
from osdl.sweep.worker.final import Made
from osdl.sweep.worker.jobs import JobFiles
from osdl.sweep.worker.rankers import concluded_winner, finish_record
from osdl.sweep.worker.segments import Segment, TrialRunner

if TYPE_CHECKING:
    from osdl.ranking.sequence.training import Training

# After each epoch, a model is measured on so many users. The test sample decides nothing, so it is small.
_SAMPLE_USERS = {"val": 4096, "test": 256}
# A trial's model has this beside the sequence signal, only to order the items that the latter does not retrieve.
_POPULARITY = {"popularity": 1e-3}
# With early stopping, a trial ends once it has run twice as long as it took to do its best, and these epochs more.
_PATIENCE = 3


class SequenceTask:
    """What the trials of one log share. They learn from its training part, and list by the sequence model alone."""

    def __init__(self, splits: ListSplits, seed: int) -> None:
        data, self.splits = splits.whole_fit(seed).data, splits
        self._log = TrainingLog(data.log, data.feedback)
        settings, feedback = replace(data.settings, signals=_POPULARITY), replace(data.feedback, sessions=None)
        data = replace(data, settings=settings, feedback=feedback, features=FeatureTables())
        self._popular = CandidateGenerator.fit(data)

    def training(self, settings: SequenceSettings) -> "Training":
        from osdl.ranking.sequence.training import Training  # which needs PyTorch

        return Training(self._log, settings)

    def model(self, settings: SequenceSettings, network: Network) -> State:
        """The model that lists by `network`. It takes no pass over the log."""
        own = replace(with_sequence(self._popular.settings, settings), features=("relevance",))
        generator = replace(self._popular, settings=own, signals=self._popular.signals | {NAME: Sequence(network)})
        ranker = Ranker(generator, Reranker.prior(own.features))
        learned = Parameters(feedback=self.splits.feedback, predictor=None, ranker=ranker, grid=GRID, scale=None)
        return self.splits.train.state(learned)

    def sampled_ndcg(self, model: State, split: str) -> float:
        """The mean nDCG on the "val" or the "test" sample."""
        users = self.splits.validation if split == "val" else self.splits.test
        return float(users.first(_SAMPLE_USERS[split]).measures(model)["ndcg"].mean())


def best_epoch(record: Record) -> int:
    return int(max(record.curve, key=lambda point: point["val_ndcg"])["visits"]) if record.curve else 0


def _checkpoint(record: Record, files: JobFiles) -> Arrays | None:
    """None if it is missing or damaged."""
    if source := files.find(record.checkpoint_file):
        with (
            suppress(zipfile.BadZipFile, EOFError, OSError, ValueError, RuntimeError),
            np.load(BytesIO(source) if isinstance(source, bytes) else source) as archive,
        ):
            # NumPy would parse an array's damaged header before it reached the checksum.
            return None if archive.zip.testzip() else dict(archive)
    return None


class SequenceRunner(TrialRunner):
    """A segment is one epoch. A trial's model is that of its best epoch so far."""

    def __init__(self, splits: ListSplits, seed: int, *, stops_early: bool) -> None:
        self.task, self.seed, self.stops_early = SequenceTask(splits, seed), seed, stops_early

    def _so_far(self, settings: SequenceSettings, record: Record, files: JobFiles) -> "tuple[Training, Network]":
        """The training, and its best model. Without a whole checkpoint, the same epochs are run again."""
        training = self.task.training(settings)
        if arrays := _checkpoint(record, files):
            training.restore(members("training", arrays))
            return training, Network.from_arrays(members("best", arrays))
        best = training.network
        while training.epochs < len(record.curve):
            training.run_epoch()
            best = training.network if training.epochs == best_epoch(record) else best
        return training, best

    def advance(self, segment: Segment, record: Record, files: JobFiles) -> None:
        settings = segment.settings
        assert isinstance(settings, SequenceSettings)
        training, best = self._so_far(settings, segment.record, files)
        loss, epoch = training.run_epoch(), training.epochs
        model = self.task.model(replace(settings, epochs=epoch), latest := training.network)
        sample = {f"{split}_ndcg": self.task.sampled_ndcg(model, split) for split in _SAMPLE_USERS}
        record.curve.append({"visits": epoch, "judged": -sample["val_ndcg"], "train_loss": loss, **sample})
        record.coded_users, kept = epoch, best_epoch(record)
        if kept == epoch:
            best = latest
        else:
            model = self.task.model(replace(settings, epochs=kept), best)

        if epoch == settings.epochs or (self.stops_early and epoch >= 2 * kept + _PATIENCE):
            splits = self.task.splits
            measures = {"val": splits.validation.measures(model), "test": splits.test.measures(model)}
            finish_record(record, measures, splits, self.seed)
            record.curve[-1]["judged"], record.metrics["best_epoch"] = -record.metrics["val_ndcg"], kept
        else:
            with files.create(record.checkpoint_file) as stream:
                np.savez(stream, **grouped("training", training.to_arrays()), **grouped("best", best.to_arrays()))
        with files.create(record.artifact_file) as stream:
            write_state(model.with_parameters(features=FeatureTables()).for_prediction_only(), stream)


def compare_rankers(dataset: ListDataset, files: JobFiles, *, settings: SequenceSettings) -> Made:
    """Validates `osdl.fit`'s ranker without the sequence model and with it, which must gain a standard error."""
    splits, fit = dataset.splits, dataset.splits.whole_fit(settings.seed)
    rankers = fit.default_settings, with_sequence(fit.default_settings, settings)
    before, after = (splits.validation.measures(fit.state(settings=each))["ndcg"] for each in rankers)
    error = float(np.std(after - before) / len(before) ** 0.5)
    figures = {"val_ndcg": float(after.mean()), "plain_val_ndcg": float(before.mean()), "standard_error": error}
    verdict = {"kept": bool(after.mean() - before.mean() > error), "epochs": settings.epochs}
    return None, {"sequence": verdict | figures}


def make_with_sequence(dataset: ListDataset, files: JobFiles, *, settings: SequenceSettings) -> Made:
    """`osdl.fit`'s model with the sequence model, learned from the validation part too."""
    fit = dataset.whole_fit(2, settings.seed)
    return fit.state(settings=with_sequence(fit.default_settings, settings)), {}


def make_sequence_winner(
    dataset: ListDataset, files: JobFiles, *, model: str, compared: dict[str, Any], leaders: list[Record], seed: int
) -> Made:
    """The winner: the file `model` if the comparison kept the sequence model, and otherwise `osdl.fit`'s model."""
    state = read_state(files.need(model)) if compared["kept"] else dataset.whole_fit(2, seed).state()
    winner, result = concluded_winner(state, dataset, leaders, seed)
    return winner, result | {"sequence": compared}
