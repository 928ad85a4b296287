"""How much time, memory and disk a search needs: for the progress bar, the number of workers, and a dry run."""

import time
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from osdl.core.rows import Rows
from osdl.core.system.environment import environment
from osdl.core.system.scratch import MOST_BYTES_IN_MEMORY
from osdl.core.system.threads import single_threaded_blas
from osdl.evaluation.dataset import Splits
from osdl.evaluation.list_dataset import ListSplits
from osdl.ranking.sequence.epochs import MOST_ITEMS
from osdl.ranking.sequence.network import weight_shapes
from osdl.ranking.sequence.settings import SequenceSettings
from osdl.ranking.settings import RankerSettings
from osdl.ratings.baseline import Baseline
from osdl.ratings.corrections.learned import learning_passes
from osdl.ratings.corrections.neighbours import weightings_of
from osdl.ratings.dictionary import Dictionary, TrainingSet
from osdl.ratings.fitting.selection import MAX_SCORED_RATINGS, shuffled_users
from osdl.ratings.predictors.rating import RatingPredictor
from osdl.ratings.settings import Settings
from osdl.ratings.trainers.variational.training import training_bytes
from osdl.sweep.pruning import SEQUENCE_SHARE, ScoringPoint, epoch_points, scoring_points
from osdl.sweep.spec import Spec
from osdl.sweep.trial import TrialSettings
from osdl.sweep.worker.checkpoints import COMPACT_AT_RUNG, COMPACT_WHEN_TRAINED, largest_checkpoint
from osdl.sweep.worker.scoring import SAMPLE_USERS

# Typical of grids on Jester: the share of trials that pass a rung.
PASSING_SHARE = 0.3
# Starting Ray and MLflow and registering the winner; and their cost for each trial.
FIXED_SECONDS, SECONDS_PER_TRIAL = 12.0, 0.02
_RANKER_SECONDS, _RANKER_SECONDS_PER_RATING = 5.0, 1e-5
# A pass of the learned correction, in coding passes of a 100-atom dictionary.
LEARNED_PASS_COST = 1.2
_PROBE_USERS, _FEW_USERS = 1024, 100
# The memory of a process that holds no data: a worker, the driver, and all of Ray's own services.
_WORKER_BYTES, _DRIVER_BYTES, _RAY_BYTES = 300e6, 450e6, 600e6
# Fitting a ranker takes about this much memory, and keeping it this much disk.
_RANKER_BYTES, _RANKER_BYTES_PER_ITEM, _RANKER_FILE_BYTES, _RANKER_FILE_BYTES_PER_ITEM = 200e6, 3500, 25e6, 300
# Its working copies of the ratings go to temporary files once they are large.
_RANKER_BYTES_PER_COUNTED_RATING, _RANKER_BYTES_PER_FITTED_RATING = 8, 40
_MOST_RATINGS_IN_MEMORY = MOST_BYTES_IN_MEMORY // 4
# A training query of the reranker takes this much memory, and about this much of one core's time.
_LIST_BYTES, _LIST_SECONDS = 100e3, 2.5e-3
# An epoch of a sequence model with the default settings, and measuring it, take about so much of one core's time.
_EPOCH_SECONDS, _EPOCH_SECONDS_PER_EVENT = 2.0, 1.1e-5
# A sequence model exists this many times over: with its gradient, its optimiser's state, its average and its best.
_PYTORCH_BYTES, _SEQUENCE_COPIES = 300e6, 7
# While a trial trains and is scored, its dictionary exists this many times over, statistics included.
_DICTIONARY_COPIES = 8
# A rating takes this many bytes in memory and in a model file, and a run this many in MLflow apart from its model.
_RATING_BYTES, _RUN_BYTES = 8, 40e3
_WORKSPACE_BYTES = 2_000_000  # an empty database, and the code that travels with the winner


@dataclass(frozen=True, kw_only=True)
class Size:
    """The size of a data set. `users` are those with a training rating."""

    users: int
    items: int
    train: int
    held_out: int
    learned_codings: float

    @classmethod
    def of(cls, splits: Splits | ListSplits) -> "Size":
        if isinstance(splits, ListSplits):
            rows = splits.train.rows
            return cls(users=len(rows), items=len(splits.train.items), train=rows.size, held_out=0, learned_codings=0)
        return cls(
            users=int(np.count_nonzero(splits.train.counts)),
            items=len(splits.items),
            train=splits.train.size,
            held_out=splits.validation.size + splits.test.size,
            learned_codings=LEARNED_PASS_COST * learning_passes(splits.train) * len(splits.train),
        )

    @property
    def bytes(self) -> int:
        return _RATING_BYTES * (self.train + self.held_out)

    def dictionary_bytes(self, settings: Settings) -> int:
        return 4 * self.items * settings.structure.atoms


def data_warnings(splits: Splits | ListSplits) -> list[str]:
    if isinstance(splits, ListSplits):
        few = f"Only {len(splits.validation):,} users liked a validation item, so chance has much say in who wins."
        return [few] * (len(splits.validation) < _FEW_USERS)
    values = splits.train.values
    if values.min() < values.max():
        return []
    return [
        f"Every training rating is {values[0]:g}, so there is nothing to predict and all trials will tie. "
        "Check which column holds the ratings."
    ]


def _training_bytes(settings: Settings, size: Size) -> int:
    if settings.trainer == "online":
        return _DICTIONARY_COPIES * size.dictionary_bytes(settings)
    # The covariances of items are copied once more at a rung. Then come the features, and the ratings by item.
    records = training_bytes(size.users, 2 * size.items, settings.structure.atoms)
    return records + 550 * (size.users + size.items) + 25 * size.train


def _ranker_bytes(size: Size) -> float:
    counting = _RANKER_BYTES_PER_COUNTED_RATING * size.train
    fitting = _RANKER_BYTES_PER_FITTED_RATING * min(size.train, _MOST_RATINGS_IN_MEMORY)
    return _RANKER_BYTES + _RANKER_BYTES_PER_ITEM * size.items + counting + fitting


def _signal_bytes(settings: RankerSettings, size: Size) -> int:
    links = min(settings.of_signals["neighbours"] * size.items, 16 * size.train)
    embeddings = settings.of_signals["atoms"] * size.items
    return 32 * links + 6 * embeddings + 3 * min(settings.of_signals["ease_items"], size.items) ** 2


def _lists_learned_from(settings: RankerSettings, size: Size) -> int:
    return min(settings.examples, settings.chosen_items, size.users)


def _trial_ranker_bytes(settings: RankerSettings, size: Size) -> float:
    """The memory of a ranker's trial. A worker keeps the signals of each temporal split, and unpacks those of one."""
    return 6 * _signal_bytes(settings, size) + _LIST_BYTES * _lists_learned_from(settings, size) + 100 * size.train


def _sequence_bytes(settings: SequenceSettings, size: Size) -> int:
    return 4 * sum(map(prod, weight_shapes(min(size.items, MOST_ITEMS), settings.width, settings.layers).values()))


def worker_memory(spec: Spec, trials: list[Any], size: Size) -> int:
    """The bytes of its own that a worker needs for the largest trial. The ratings are shared, and so left out."""
    if spec.sequence is not None:
        examples = _LIST_BYTES * min(RankerSettings.chosen_items, size.users)
        largest = max((_sequence_bytes(each, size) for each in trials), default=0)
        return int(_WORKER_BYTES + _PYTORCH_BYTES + _ranker_bytes(size) + examples + _SEQUENCE_COPIES * largest)
    if spec.is_for_lists:
        return int(_WORKER_BYTES + max((_trial_ranker_bytes(each.ranker, size) for each in trials), default=0))
    training = max((_training_bytes(settings, size) for settings in trials), default=0)
    terms = 4 * min(size.held_out, 2 * MAX_SCORED_RATINGS) * (len(weightings_of(spec.correction)) + 16)
    ranker = _ranker_bytes(size) if spec.ranking else 0
    return int(_WORKER_BYTES + max(training + terms, ranker) + 2 * size.bytes * size.held_out / size.train)


def sweep_memory(per_worker: int, workers: int, size: Size) -> int:
    return int(_RAY_BYTES + _DRIVER_BYTES + 2 * size.bytes + workers * per_worker)


def sweep_disk(spec: Spec, trials: list[Any], size: Size) -> int:
    """The most that the workspace grows by, apart from the shards: runs, checkpoints and the copies of the winner."""
    trained_share = min(1.0, 1.5 * PASSING_SHARE) if spec.early_stopping else 1.0
    if spec.sequence is not None:
        winner = _RANKER_FILE_BYTES + 10 * _RANKER_FILE_BYTES_PER_ITEM * size.items + 2 * size.bytes
        return int(_WORKSPACE_BYTES + 3 * winner + _SEQUENCE_COPIES * sum(_sequence_bytes(x, size) for x in trials))
    if spec.is_for_lists:
        models = [_signal_bytes(each.ranker, size) + 2 * size.bytes for each in trials]
        return int(_WORKSPACE_BYTES + 3 * max(models) + 2 * trained_share * sum(models))
    winner = size.bytes + 3 * max(map(size.dictionary_bytes, trials)) * (2 if spec.blend else 1)
    winner += int(min(_RANKER_FILE_BYTES, 4 * size.items**2) + _RANKER_FILE_BYTES_PER_ITEM * size.items) * spec.ranking
    total = _WORKSPACE_BYTES + 3 * winner
    for settings in trials:
        dictionary, beside = size.dictionary_bytes(settings), 24 * size.items + _RUN_BYTES
        stopped, trained = (
            beside + dictionary / (4 if dictionary > limit else 1) for limit in (COMPACT_AT_RUNG, COMPACT_WHEN_TRAINED)
        )
        checkpoint = 3 * dictionary if 3 * dictionary <= largest_checkpoint(size.train) else 0
        total += int((1 - trained_share) * stopped + trained_share * (2 * trained + checkpoint))
    return total


def expected_codings(spec: Spec, plan: list[ScoringPoint], reached: int, users: int) -> float:
    """How many users a trial has yet to code, on average, once it has passed `reached` scoring points."""
    passing = 1 if spec.early_stopping is None else PASSING_SHARE if spec.sequence is None else SEQUENCE_SHARE
    visits, chance, total = plan[reached - 1].visits if reached else 0, 1.0, 0.0
    for point in plan[reached:]:
        total += chance * (point.visits - visits + min(point.sample * SAMPLE_USERS or users, users))
        visits, chance = point.visits, chance * (passing if point.is_rung else 1)
    return total


def relative_cost(settings: TrialSettings) -> float:
    """The cost of a step. It is 1 for coding a user with 100 atoms, for a default epoch, and for any ranker."""
    if isinstance(settings, SequenceSettings):
        width = settings.width / 64
        return 0.1 + 0.17 * settings.layers * (width + width**2) + (0.12 + 0.1 * width) * settings.negatives / 256
    return 0.1 + 0.009 * settings.structure.atoms if isinstance(settings, Settings) else 1.0


def _probe_splits(splits: Splits, seed: int) -> tuple[Rows, Rows, Baseline]:
    """The ratings of a few users, and their share of the items, since a trainer also spends time on each item."""
    users = np.sort(shuffled_users(splits.validation, seed)[:_PROBE_USERS])
    rows, targets = splits.train.take(users), splits.validation.take(users)
    items, places = np.unique(rows.items, return_inverse=True)
    known = np.isin(targets.items, items)
    rows = replace(rows, items=places.astype(np.int32))
    targets = replace(targets, items=np.where(known, np.searchsorted(items, targets.items), -1).astype(np.int32))
    return rows, targets, Baseline.fit(rows, len(items), splits.scale)


def _seconds_per_user(settings: Settings, rows: Rows, targets: Rows, baseline: Baseline) -> float:
    """One thread's time to code a user. Two passes of training are timed, and one of prediction."""
    initial, users = Dictionary.initial(settings, len(baseline.item_counts)), int(np.count_nonzero(rows.counts))
    training = TrainingSet(rows, baseline)
    with environment({"OSDL_NUM_THREADS": "1"}), single_threaded_blas():
        training.train(initial, 0, users)  # loads the kernels, and makes what a trainer caches
        began = time.thread_time()
        dictionary = training.train(initial, 0, 2 * users)
        RatingPredictor(baseline, dictionary).correction_terms(
            rows, [targets], [("S1", 1.0 + step) for step in range(76)]
        )
        return (time.thread_time() - began) / (3 * users)


def _ranker_search_seconds(spec: Spec, trials: list[Any], size: Size, cores: int) -> float:
    """A rule of thumb, since a probe would cost as much as a trial."""
    fits = [
        _LIST_SECONDS * _lists_learned_from(x.ranker, size) + _RANKER_SECONDS_PER_RATING * size.train for x in trials
    ]
    return FIXED_SECONDS + (sum(fits) * (2 * PASSING_SHARE if spec.early_stopping else 1) + max(fits)) / cores


def _sequence_search_seconds(spec: Spec, trials: list[Any], size: Size, cores: int) -> float:
    """A rule of thumb too. It is too high for a log on which the trials do their best after a few epochs."""
    stopping, epoch = spec.early_stopping is not None, _EPOCH_SECONDS + _EPOCH_SECONDS_PER_EVENT * size.train
    plans = [(epoch * relative_cost(each), epoch_points(each.epochs, stopping=stopping)) for each in trials]
    search = sum(cost * expected_codings(spec, plan, 0, 0) for cost, plan in plans)
    winner = 1.5 * np.mean([cost * len(plan) for cost, plan in plans]) + 10 * _RANKER_SECONDS
    return float(FIXED_SECONDS + search / cores + winner * (1 if cores > 1 else 2))


def estimate_seconds(spec: Spec, trials: list[Any], splits: Splits | ListSplits, cores: int) -> float:
    if spec.sequence is not None:
        return _sequence_search_seconds(spec, trials, Size.of(splits), cores)
    if isinstance(splits, ListSplits):
        return _ranker_search_seconds(spec, trials, Size.of(splits), cores)
    users = int(np.count_nonzero(splits.train.counts))
    speeds: dict[tuple[int, bool, str], float] = {}
    work, probe = 0.0, _probe_splits(splits, spec.seed)
    for settings in trials:
        if (kind := (settings.structure.atoms, settings.ridge > 0, settings.trainer)) not in speeds:
            speeds[kind] = _seconds_per_user(replace(settings, passes=2), *probe)
        plan = scoring_points(settings, users, spec.first_rung)
        work += speeds[kind] * expected_codings(spec, plan, 0, users)
    seconds = FIXED_SECONDS + (work + SECONDS_PER_TRIAL * len(trials)) / min(cores, len(trials))
    if spec.correction.residual_schemes:
        seconds += (
            -(-min(spec.finalists, len(trials)) // cores) * Size.of(splits).learned_codings * max(speeds.values())
        )
    return seconds + (_RANKER_SECONDS + _RANKER_SECONDS_PER_RATING * splits.train.size / cores) * spec.ranking
