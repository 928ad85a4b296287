"""A segment: the stretch of a trial that one worker runs in one go, from one rung to the next or for an epoch."""

import copy
import socket
import time
import traceback
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass

from osdl.core.errors import DivergedError
from osdl.core.system.threads import thread_count
from osdl.evaluation.dataset import Splits
from osdl.metrics.rating import Errors
from osdl.ratings.dictionary import Dictionary, TrainingSet
from osdl.ratings.fitting.selection import prefers_learned, scoring_users, weigh_learned
from osdl.ratings.predictors.rating import RatingPredictor
from osdl.ratings.settings import CorrectionGrid, Settings
from osdl.sweep.objective import Objective
from osdl.sweep.pruning import ScoringPoint
from osdl.sweep.trial import DIVERGED, FAILED, TRAINED, Record, TrialSettings
from osdl.sweep.worker.checkpoints import bare_state, read_checkpoint, save_models, trained_predictor
from osdl.sweep.worker.jobs import JobFiles
from osdl.sweep.worker.scoring import Scorer, table_as_csv


@dataclass(frozen=True, kw_only=True)
class Segment:
    """With no scoring points, the trial is a finalist, and the segment fits its learned correction."""

    settings: TrialSettings
    points: list[ScoringPoint]
    record: Record

    @property
    def key(self) -> str:
        return self.record.key

    @property
    def inputs(self) -> list[str]:
        return [self.record.checkpoint_file] if self.points else self.record.files


class TrialRunner(ABC):
    @abstractmethod
    def advance(self, segment: Segment, record: Record, files: JobFiles) -> None:
        """Does the segment's work, and brings the record and its files up to date."""

    def run(self, segment: Segment, files: JobFiles) -> Record:
        """A trial's own failure goes in its record. Only a lack of memory or disk is the sweep's."""
        clock = time.thread_time if thread_count() == 1 else time.process_time
        record, began = copy.deepcopy(segment.record), clock()
        record.started = record.started or time.time()
        record.hosts = sorted({*record.hosts, socket.gethostname()})
        record.legs += 1
        try:
            self.advance(segment, record, files)
        except (MemoryError, OSError):
            raise
        except DivergedError as error:
            record.state, record.error = DIVERGED, str(error)
        except Exception as error:
            record.state, record.error = FAILED, f"{type(error).__name__}: {error}\n\n{traceback.format_exc()}"
        record.seconds += clock() - began
        return record


class SegmentRunner(TrialRunner):
    """For trials that train a dictionary of ratings."""

    def __init__(self, splits: Splits, grid: CorrectionGrid, seed: int) -> None:
        self.splits, self.grid, self.seed = splits, grid, seed
        self.scorer, self.training = Scorer(splits, grid, seed), TrainingSet(splits.train, splits.baseline)

    def advance(self, segment: Segment, record: Record, files: JobFiles) -> None:
        predictor, table = (self._train if segment.points else self._learn)(segment, record, files)
        record.correction = {**asdict(predictor.correction), "scheme": predictor.scheme}
        save_models(bare_state(predictor, self.splits, self.grid), record, files, self.splits.train.size)
        with files.create(record.table_file) as stream:
            stream.write(table.encode())

    def _dictionary_so_far(self, segment: Segment, visits: int, files: JobFiles) -> Dictionary:
        if visits and (predictor := read_checkpoint(segment.record, files)):
            return predictor.dictionary
        assert isinstance(segment.settings, Settings)
        initial = Dictionary.initial(segment.settings, len(self.splits.items))
        return self.training.train(initial, 0, visits) if visits else initial

    def _train(self, segment: Segment, record: Record, files: JobFiles) -> tuple[RatingPredictor, str]:
        splits, visits = self.splits, int(record.curve[-1]["visits"]) if record.curve else 0
        dictionary = self._dictionary_so_far(segment, visits, files)
        for point in segment.points:
            found = None  # it holds the last dictionary and its directions, which may be large
            dictionary = self.training.train(dictionary, visits, point.visits)
            found = self.scorer.score(RatingPredictor(splits.baseline, dictionary), point.sample)
            judged = Objective.of(self.grid.metric).loss(found.metrics)
            record.curve.append({"visits": point.visits, "judged": judged, **found.sample})
            record.coded_users += point.visits - visits + found.coded_users
            visits = point.visits
        assert found
        if not segment.points[-1].sample:
            record.state, record.metrics, record.test_sums = TRAINED, found.metrics, found.test_sums
        return found.predictor, table_as_csv(found.table)

    def _learn(self, segment: Segment, record: Record, files: JobFiles) -> tuple[RatingPredictor, str]:
        splits, plain = self.splits, trained_predictor(segment.record, files, self.training)
        users, scheme = scoring_users(splits.validation, self.seed), self.grid.residual_schemes[0]
        learned = plain.with_learned(scheme, splits.train, self.grid.metric)
        learned, _ = weigh_learned(learned, splits.train.take(users), splits.validation.take(users))
        validation = Errors.of(learned.predict(splits.train, splits.validation), splits.validation.values)
        on_test = learned.predict(splits.train, splits.test)
        metrics = validation.named("val") | Errors.of(on_test, splits.test.values).named("test")
        chosen = prefers_learned(self.grid, validation, Errors(record.metrics["val_rmse"], record.metrics["val_mae"]))
        record.metrics |= {f"{scheme}/{name}": value for name, value in metrics.items()}
        if chosen:
            record.metrics, record.test_sums = record.metrics | metrics, self.scorer.error_sums.of(on_test)
        record.tried_learned = True
        row = {**asdict(plain.correction), "scheme": scheme, **metrics, "users": len(splits.train)}
        return learned if chosen else plain, files.text(segment.record.table_file) + table_as_csv([row], header=False)
