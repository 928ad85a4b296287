"""`osdl.trainable`: osdl's training, for a Ray Tune experiment of the caller's own."""

import tempfile
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from ray import tune

from osdl.core.checks import whole_number
from osdl.core.errors import OsdlError, suggest
from osdl.core.tables.feedback import EVENTS
from osdl.data.readers import ReadOptions
from osdl.data.shards.reading import read_manifest
from osdl.data.sources import prepare
from osdl.data.splitting import SplitOptions
from osdl.evaluation.dataset import Dataset, load_dataset
from osdl.evaluation.list_dataset import ListSplits, load_list_dataset
from osdl.kernels.warming import load_kernels
from osdl.model.state import State
from osdl.model.storage import MODEL_FILE, read_state, write_state
from osdl.ranking.sequence.settings import SequenceSettings
from osdl.ratings.dictionary import Dictionary, TrainingSet, trainer_of, training_length
from osdl.ratings.predictors.rating import RatingPredictor
from osdl.ratings.settings import PAPER_SCHEMES, CorrectionGrid, Settings
from osdl.ratings.trainers.suggestions import RatingsSummary, variational_rounds
from osdl.sweep.fallback import why_no_sequences
from osdl.sweep.progress import sayer
from osdl.sweep.worker.final import with_held_out, with_users
from osdl.sweep.worker.scoring import Scorer
from osdl.sweep.worker.sequences import SequenceTask

_SETTINGS = [field.name for field in fields(Settings)]
_CORRECTIONS = {"correction": PAPER_SCHEMES, "beta": None, "gamma": "fit", "metric": "rmse"}
# Until the last report, errors are measured on this many base samples of users, as at a sweep's last rung.
_SAMPLES = 4
_TRAINING_FILE = "training.npz"


def _check_names(config: dict[str, Any], known: list[str]) -> None:
    if unknown := sorted(config.keys() - known):
        raise OsdlError(f"osdl.trainable has no setting '{unknown[0]}'. {suggest(unknown[0], known)}")


def _parsed(config: dict[str, Any]) -> tuple[Settings, CorrectionGrid]:
    _check_names(config, [*_SETTINGS, *_CORRECTIONS])
    grid = CorrectionGrid.of(*(config.get(name, usual) for name, usual in _CORRECTIONS.items()))
    if grid.residual_schemes:
        raise OsdlError(f"osdl.trainable cannot fit the {grid.residual_schemes[0]} correction. Use osdl.run_sweep.")
    return Settings(**{name: config[name] for name in _SETTINGS if name in config}), grid


class OsdlTraining(tune.Trainable):
    """Each step is an equal share of the training. A checkpoint is a whole model, which can also go on training."""

    def setup(self, config: dict[str, Any], dataset: Dataset | None = None, reports: int = 1, seed: int = 0) -> None:
        assert dataset
        self._dataset, self._reports, self._seed = dataset, reports, seed
        self._training = TrainingSet(dataset.splits.train, dataset.splits.baseline)
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        splits, (settings, grid) = self._dataset.splits, _parsed(new_config)
        if settings.trainer == "variational" and settings.passes == 1:
            settings = replace(settings, passes=variational_rounds(RatingsSummary.of(splits.train, splits.baseline)))
        total = training_length(splits.train, settings)
        step = trainer_of(settings).step_visits(settings, total // settings.passes)
        shares = {total * share // self._reports // step * step for share in range(self._reports)}
        self._ends, self._visits = sorted({*shares, total}), 0
        self._scorer = Scorer(splits, grid, self._seed)
        self._predictor = RatingPredictor(splits.baseline, Dictionary.initial(settings, len(splits.items)))
        return True

    def step(self) -> dict[str, Any]:
        splits = self._dataset.splits
        end = next((each for each in self._ends if each > self._visits), self._visits)
        dictionary = self._training.train(self._predictor.dictionary, self._visits, end)
        is_done = end >= self._ends[-1]
        scores = self._scorer.score(RatingPredictor(splits.baseline, dictionary), 0 if is_done else _SAMPLES)
        self._predictor, self._visits = scores.predictor, end
        errors = {name: scores.metrics[name] for name in ("val_rmse", "val_mae")}
        return {**errors, **asdict(scores.predictor.correction), "users_trained": end, "done": is_done}

    def save_checkpoint(self, checkpoint_dir: str) -> None:
        state = with_held_out(with_users(self._predictor, self._dataset, self._scorer.grid), self._dataset)
        with Path(checkpoint_dir, MODEL_FILE).open("wb") as stream:
            write_state(state, stream)
        Path(checkpoint_dir, "users_trained.txt").write_text(str(self._visits))

    def load_checkpoint(self, checkpoint: Any) -> None:
        """A scheduler may give a trial another trial's checkpoint. If that does not fit, training starts anew."""
        predictor, own = read_state(Path(checkpoint, MODEL_FILE)).predictor, self._predictor.dictionary.settings
        assert isinstance(predictor, RatingPredictor)
        found = predictor.dictionary
        kinds = {(each.structure, each.centering, trainer_of(each)) for each in (found.settings, own)}
        if len(kinds) == 1:
            dictionary = Dictionary(own, found.matrix, found.statistics, found.steps, found.parameters)
            self._predictor = replace(predictor, dictionary=dictionary)
            self._visits = int(Path(checkpoint, "users_trained.txt").read_text())


class SequenceTraining(tune.Trainable):
    """Each step is an epoch. A checkpoint has a model that lists by the sequence model alone, and the training."""

    def setup(self, config: dict[str, Any], splits: ListSplits | None = None, seed: int = 0) -> None:
        assert splits
        self._task = SequenceTask(splits, seed)
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        _check_names(new_config, [field.name for field in fields(SequenceSettings)])
        self._training = self._task.training(SequenceSettings(**new_config))
        return True

    def _model(self) -> State:
        training = self._training
        return self._task.model(replace(training.settings, epochs=max(training.epochs, 1)), training.network)

    def step(self) -> dict[str, Any]:
        loss, epoch = self._training.run_epoch(), self._training.epochs
        ndcg = self._task.sampled_ndcg(self._model(), "val")
        return {"val_ndcg": ndcg, "train_loss": loss, "epoch": epoch, "done": epoch >= self._training.settings.epochs}

    def save_checkpoint(self, checkpoint_dir: str) -> None:
        with Path(checkpoint_dir, MODEL_FILE).open("wb") as stream:
            write_state(self._model(), stream)
        np.savez(Path(checkpoint_dir, _TRAINING_FILE), **self._training.to_arrays())

    def load_checkpoint(self, checkpoint: Any) -> None:
        with np.load(Path(checkpoint, _TRAINING_FILE)) as arrays:
            if self._training.fits(arrays):
                self._training.restore(arrays)


def trainable(
    data: Any = None,
    *,
    reports: int = 10,
    split: str | SplitOptions | None = None,
    options: ReadOptions | None = None,
    seed: int = 0,
    quiet: bool = False,
) -> type[tune.Trainable]:
    """A trainable for your own `ray.tune.Tuner`, which works with any of Tune's searchers and schedulers.

    On ratings, its config takes `structure`, `kappa`, `rho`, `batch_size`, `eta`, `centering`, `ridge`, `passes`,
    `seed`, `trainer`, `prior_ridge`, `correction`, `beta`, `gamma` and `metric`, as `OSDL` does. Each report has
    `val_rmse`, `val_mae`, `users_trained`, and the chosen `scheme`, `beta`, `gamma0` and `gamma1`.

    On a log of events it trains a sequence model, which needs PyTorch. The config takes `width`, `layers`, `dropout`,
    `rate`, `weight_decay`, `negatives`, `epochs`, `structure`, `kappa` and `seed`, as a spec's `sequence` does. Each
    epoch reports `val_ndcg`, `train_loss` and `epoch`.

    `osdl.load` opens a checkpoint's folder.

    Args:
        data: The ratings or the log, as for `run_sweep`.
        reports: How often a trial on ratings reports, at equal steps. A very short one reports less often.
        split: How to hold ratings out, as for `run_sweep`. Trials neither learn from the test ratings nor report them.
        options: A `ReadOptions`, which says how to read the ratings.
        seed: Decides the split, and the users on whom all but the last report are measured.
        quiet: Print nothing.

    Returns:
        A subclass of `ray.tune.Trainable`.
    """
    reports, seed, say = whole_number("reports", reports, 1), whole_number("seed", seed, 0), sayer(quiet)
    split = split if isinstance(split, SplitOptions) else SplitOptions(method=split)
    with tempfile.TemporaryDirectory(prefix="osdl-trainable-") as folder:
        location = prepare(data, Path(folder), seed=seed, options=options, split=split, say=say)
        is_log = (manifest := read_manifest(location)).feedback == EVENTS
        if is_log and (reason := why_no_sequences(location, manifest)):
            raise OsdlError(reason)
        dataset = load_list_dataset(location, seed) if is_log else load_dataset(location)
    load_kernels(say)  # any that must be compiled are compiled once, and not by every trial
    if isinstance(dataset.splits, ListSplits):
        return tune.with_parameters(SequenceTraining, splits=dataset.splits, seed=seed)
    return tune.with_parameters(OsdlTraining, dataset=dataset, reports=reports, seed=seed)
