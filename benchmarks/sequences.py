"""Sweeps for lists beside `osdl.fit`, and the training of sequence models."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import osdl
from benchmarks import protocols
from benchmarks.measuring import check_names, peak_memory, print_header, print_note, print_row, timed, warm_up
from osdl.evaluation.list_dataset import ListSplits, load_list_dataset
from osdl.fitting.parts import shard_parts
from osdl.ranking.sequence.settings import SequenceSettings
from osdl.sweep.results.display import sequence_verdict
from osdl.sweep.spec import Spec, load_spec
from osdl.sweep.worker.sequences import SequenceTask

LOGS: dict[str, Callable[[Path], pd.DataFrame]] = {
    "movielens-1m": protocols.movielens_1m,
    "movietweetings": protocols.movietweetings_log,
    "beauty": protocols.beauty,
    "retail": protocols.retail,
}
# Their times only count each user's events.
_NEXT_ITEM = ("beauty", "movielens-1m")
EPOCHS = 6


def _shards(name: str, data: Path) -> AbstractContextManager[Path]:
    """A log as shards: split for the next item if it has no dates, and otherwise by time."""
    log = LOGS[name](data)
    if name not in _NEXT_ITEM:
        return protocols.shards_of(log)
    task = protocols.next_item(log)
    return protocols.shards_of(task.train, osdl.SplitOptions(validation=task.validation, test=task.test))


def _list_time_ratio(model: osdl.OSDL, other: osdl.OSDL) -> float:
    """The ratio of the median times of one user's list. The two models take turns."""
    users = np.random.default_rng(0).choice(other.users_, 500)
    seconds = [[timed(partial(each.recommend, user))[1] for each in (model, other)] for user in users]
    return float(np.divide(*np.median(seconds, axis=0)))


def _compare(name: str, shards: Path, spec: Spec, exhaustive: bool) -> str:
    """Prints the log's row, and returns a note on its winner."""
    sweep = partial(osdl.run_sweep, data=shards, workspace=shards.parent / "workspace", quiet=True)
    plain, fit_seconds = timed(partial(osdl.fit, pd.concat(shard_parts(shards)[:2]), feedback="events"))
    with peak_memory() as peaks:
        result = sweep(spec, name=name)
    best, seconds = result["best"], result["seconds"]["search"] + result["seconds"]["final_stages"]
    winner = osdl.load(best["model_uri"], workspace=result["workspace"])
    both = osdl.compare_models(winner, plain, shards)
    base = both["other"]["ndcg"]
    gain, low, high = (each / base for each in both["differences"]["ndcg"])
    cells = [
        f"{both['model']['ndcg']:.4f}, {base:.4f}",
        f"{gain:+.1%} ({low:+.1%} to {high:+.1%})",
        f"{seconds:.0f} s, {fit_seconds:.0f} s",
        f"{peaks['resident'] / 1e9:.1f} GB",
        f"{_list_time_ratio(winner, plain):.1f} times",
    ]
    if exhaustive:
        whole = sweep(replace(spec, early_stopping=None), name=f"{name}-whole")
        trial_loss = 1 - result["leaderboard"][0]["val_ndcg"] / whole["leaderboard"][0]["val_ndcg"]
        loss = 1 - best["val_ndcg"] / whole["best"]["val_ndcg"]
        cells += [f"{trial_loss:.2%}, {loss:.2%}", f"{result['seconds']['work'] / whole['seconds']['work']:.0%}"]
    print_row(name, *cells)
    note = f"{name}: {result['trials']} trials, won by {best['trial']}."
    return f"{note} {sequence_verdict(result['sequence'])}" if "sequence" in result else note


def sequences(data: Path, names: Sequence[str] = tuple(LOGS), spec: str = "sequence", exhaustive: bool = False) -> None:
    """A sweep for lists beside `osdl.fit`. The logs are movielens-1m, movietweetings, beauty and retail.

    Both learn from the training and validation parts of the same shards, and are measured on the test part. The sweep's
    time is that of its search and its final stages, without the start of Ray and MLflow.
    """
    check_names(names, LOGS)
    loaded, notes = load_spec(spec).for_feedback("events"), []
    headings = ["log", "test nDCG of the winner, and of `osdl.fit`", "gain (95% interval)", "the sweep, and the fit"]
    headings += ["a worker's memory", "a list's time"]
    if exhaustive:
        headings += ["early stopping's best trial and winner, behind on validation", "its share of the work"]
    warm_up()
    print_header(*headings)
    for name in names:
        with _shards(name, data) as shards:
            notes.append(_compare(name, shards, loaded, exhaustive))
    print_note("\n".join(f"- {note}" for note in notes))


def _epoch_times(splits: ListSplits) -> None:
    from benchmarks.sasrec import sasrec_epoch

    task = SequenceTask(splits, 0)
    task.training(SequenceSettings(width=4, layers=1, negatives=1)).run_epoch()  # loads the kernels, on one thread
    print_header("width", "layers", "an epoch", "one of SASRec", "how much faster")
    for settings in (SequenceSettings(width=64, layers=2), SequenceSettings(width=128, layers=1)):
        training = task.training(settings)
        own, plain = timed(training.run_epoch)[1], timed(partial(sasrec_epoch, training.data, settings))[1]
        print_row(settings.width, settings.layers, f"{own:.1f} s", f"{plain:.1f} s", f"{plain / own:.1f} times")


def _structures(splits: ListSplits) -> None:
    task, plain = SequenceTask(splits, 0), SequenceSettings(layers=1, epochs=EPOCHS)
    penalised = [replace(plain, structure=name, kappa=kappa) for name in ("toroid", "tree") for kappa in (0.03, 0.3)]
    print_header("structure", "κ", "seed", "validation nDCG")
    for settings in (plain, replace(plain, seed=1), *penalised):
        training = task.training(settings)
        while training.epochs < EPOCHS:
            training.run_epoch()
        ndcg = splits.validation.measures(task.model(settings, training.network))["ndcg"].mean()
        print_row(settings.structure, settings.kappa if settings in penalised else "", settings.seed, f"{ndcg:.4f}")


def sequence_training(data: Path) -> None:
    """The training of a sequence model on MovieLens 1M, on one core. It needs PyTorch.

    An epoch is timed beside one of a plain PyTorch SASRec of the same size. Then a model of one layer is trained with
    and without the paper's penalty, and measured on all validation users.
    """
    with _shards("movielens-1m", data) as shards:
        splits = load_list_dataset(shards).splits
    _epoch_times(splits)
    _structures(splits)
