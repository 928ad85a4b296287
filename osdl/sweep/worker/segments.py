"""A segment: the stretch of a trial from one rung to the next, which one worker runs in one go."""

import copy
import socket
import time
import traceback
from dataclasses import asdict, dataclass

from osdl.core.errors import DivergedError
from osdl.core.ids import Ids
from osdl.core.rows import Rows
from osdl.evaluation.dataset import Splits
from osdl.metrics.rating import Errors
from osdl.model.dictionary import Dictionary, train
from osdl.model.predictors.rating import RatingPredictor
from osdl.model.selection import prefers_learned, scoring_users, weigh_learned
from osdl.model.settings import CorrectionGrid, Settings
from osdl.model.state import State
from osdl.model.storage import read_state, state_to_bytes
from osdl.sweep.pruning import ScoringPoint
from osdl.sweep.trial import DIVERGED, FAILED, TRAINED, Outcome, Record
from osdl.sweep.worker.scoring import Scorer, table_as_csv


@dataclass(frozen=True, kw_only=True)
class Segment:
    """With no scoring points, the trial is a finalist, and the segment fits its learned correction."""

    settings: Settings
    points: list[ScoringPoint]
    so_far: Outcome


class SegmentRunner:
    def __init__(self, splits: Splits, grid: CorrectionGrid, seed: int) -> None:
        self.splits, self.grid, self.seed = splits, grid, seed
        self.scorer = Scorer(splits, grid, seed)

    def run(self, segment: Segment) -> Outcome:
        """A trial's own failure is its outcome, and never the sweep's."""
        record, began = copy.deepcopy(segment.so_far.record), time.thread_time()
        record.started = record.started or time.time()
        record.hosts = sorted({*record.hosts, socket.gethostname()})
        record.legs += 1
        model, table = segment.so_far.model, segment.so_far.table
        try:
            predictor, table = (self._train if segment.points else self._learn)(segment, record)
            record.correction = {**asdict(predictor.correction), "scheme": predictor.scheme}
            model = state_to_bytes(
                State(predictor, self.grid, self.splits.scale, self.splits.items, Ids(), Rows.empty())
            )
        except DivergedError as error:
            record.state, record.error = DIVERGED, str(error)
        except Exception as error:
            record.state, record.error = (
                FAILED,
                f"{type(error).__name__}: {error}\n\n{traceback.format_exc()}",
            )
        record.seconds += time.thread_time() - began
        return Outcome(record, model, table)

    def _train(self, segment: Segment, record: Record) -> tuple[RatingPredictor, str]:
        splits = self.splits
        if record.curve:
            dictionary, visits = (
                read_state(segment.so_far.model).predictor.dictionary,
                int(record.curve[-1]["visits"]),
            )
        else:
            dictionary, visits = Dictionary.initial(segment.settings, len(splits.items)), 0
        for point in segment.points:
            dictionary = train(dictionary, splits.train, splits.baseline, visits, point.visits)
            found = self.scorer.score(RatingPredictor(splits.baseline, dictionary), point.sample)
            judged = found.metrics[f"val_{self.grid.metric}"]
            record.curve.append({"visits": point.visits, "judged": judged, **found.sample})
            record.coded_users += point.visits - visits + found.coded_users
            visits = point.visits
        if not segment.points[-1].sample:
            record.state, record.metrics = TRAINED, found.metrics
        return found.predictor, table_as_csv(found.table)

    def _learn(self, segment: Segment, record: Record) -> tuple[RatingPredictor, str]:
        splits, plain = self.splits, read_state(segment.so_far.model).predictor
        assert isinstance(plain, RatingPredictor)
        users = scoring_users(splits.validation, self.seed)
        learned = plain.with_learned(self.grid.residual_schemes[0], splits.train, self.grid.metric)
        learned, _ = weigh_learned(learned, splits.train.take(users), splits.validation.take(users))
        validation, test = (
            Errors.of(learned.predict(splits.train, rows), rows.values) for rows in (splits.validation, splits.test)
        )
        metrics = validation.named("val") | test.named("test")
        chosen = prefers_learned(self.grid, validation, Errors(record.metrics["val_rmse"], record.metrics["val_mae"]))
        record.metrics |= {f"learned/{name}": value for name, value in metrics.items()} | (metrics if chosen else {})
        record.tried_learned = True
        row = {**asdict(plain.correction), "scheme": "learned", **metrics, "users": len(splits.train)}
        return learned if chosen else plain, segment.so_far.table + table_as_csv([row], header=False)
