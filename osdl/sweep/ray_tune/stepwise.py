"""`osdl.trainable`: osdl's training, for a Ray Tune experiment of the caller's own."""

import tempfile
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from ray import tune

from osdl.core.checks import whole_number
from osdl.core.errors import OsdlError, suggest
from osdl.data.readers import ReadOptions
from osdl.data.shards.reading import check_holds_ratings, read_manifest
from osdl.data.sources import prepare
from osdl.data.splitting import SplitOptions
from osdl.evaluation.dataset import Dataset, load_dataset
from osdl.kernels.warming import load_kernels
from osdl.model.storage import MODEL_FILE, read_state, write_state
from osdl.ratings.dictionary import Dictionary, TrainingSet, trainer_of, training_length
from osdl.ratings.predictors.rating import RatingPredictor
from osdl.ratings.settings import PAPER_SCHEMES, CorrectionGrid, Settings
from osdl.ratings.trainers.suggestions import RatingsSummary, variational_rounds
from osdl.sweep.progress import sayer
from osdl.sweep.worker.final import with_held_out, with_users
from osdl.sweep.worker.scoring import Scorer

_SETTINGS = [field.name for field in fields(Settings)]
_CORRECTIONS = {"correction": PAPER_SCHEMES, "beta": None, "gamma": "fit", "metric": "rmse"}
# Until the last report, errors are measured on this many base samples of users, as at a sweep's last rung.
_SAMPLES = 4


def _parsed(config: dict[str, Any]) -> tuple[Settings, CorrectionGrid]:
    known = [*_SETTINGS, *_CORRECTIONS]
    if unknown := sorted(config.keys() - known):
        raise OsdlError(f"osdl.trainable has no setting '{unknown[0]}'. {suggest(unknown[0], known)}")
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

    Its config takes `structure`, `kappa`, `rho`, `batch_size`, `eta`, `centering`, `ridge`, `passes`, `seed`,
    `trainer`, `prior_ridge`, `correction`, `beta`, `gamma` and `metric`, as `OSDL` does. Each report has `val_rmse`,
    `val_mae`, `users_trained`, and the chosen `scheme`, `beta`, `gamma0` and `gamma1`. `osdl.load` opens a
    checkpoint's folder.

    Args:
        data: The ratings, as for `run_sweep`.
        reports: How often a trial reports, at equal steps of its training. A very short one reports less often.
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
        check_holds_ratings(manifest := read_manifest(location), manifest.name)
        dataset = load_dataset(location)
    load_kernels(say)  # any that must be compiled are compiled once, and not by every trial
    return tune.with_parameters(OsdlTraining, dataset=dataset, reports=reports, seed=seed)
