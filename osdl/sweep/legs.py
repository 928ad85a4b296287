"""A leg: the stretch of a trial from one rung to the next, which one worker runs in one go."""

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
from osdl.sweep.assessment import Assessor, table_as_csv
from osdl.sweep.record import DIVERGED, FAILED, FINISHED, Outcome, Record
from osdl.sweep.stopping import Checkpoint


@dataclass(frozen=True)
class Leg:
    """With no checkpoints, the trial is a finalist, and the leg fits its learned correction."""

    settings: Settings
    checkpoints: list[Checkpoint]
    so_far: Outcome


class LegRunner:
    def __init__(self, splits: Splits, grid: CorrectionGrid, seed: int) -> None:
        self.splits, self.grid, self.seed = splits, grid, seed
        self.assessor = Assessor(splits, grid, seed)

    def run(self, leg: Leg) -> Outcome:
        """A trial's own failure is its outcome, and never the sweep's."""
        record, began = copy.deepcopy(leg.so_far.record), time.thread_time()
        record.started = record.started or time.time()
        record.hosts = sorted({*record.hosts, socket.gethostname()})
        record.legs += 1
        model, table = leg.so_far.model, leg.so_far.table
        try:
            predictor, table = (self._train if leg.checkpoints else self._learn)(leg, record)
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

    def _train(self, leg: Leg, record: Record) -> tuple[RatingPredictor, str]:
        splits = self.splits
        if record.curve:
            dictionary, visits = (
                read_state(leg.so_far.model).predictor.dictionary,
                int(record.curve[-1]["visits"]),
            )
        else:
            dictionary, visits = Dictionary.initial(leg.settings, len(splits.items)), 0
        for checkpoint in leg.checkpoints:
            dictionary = train(dictionary, splits.train, splits.baseline, visits, checkpoint.visits)
            found = self.assessor.assess(RatingPredictor(splits.baseline, dictionary), checkpoint.sample)
            judged = found.metrics[f"val_{self.grid.metric}"]
            record.curve.append({"visits": checkpoint.visits, "judged": judged, **found.sample})
            record.coded_users += checkpoint.visits - visits + found.coded_users
            visits = checkpoint.visits
        if not leg.checkpoints[-1].sample:
            record.state, record.metrics = FINISHED, found.metrics
        return found.predictor, table_as_csv(found.table)

    def _learn(self, leg: Leg, record: Record) -> tuple[RatingPredictor, str]:
        splits, plain = self.splits, read_state(leg.so_far.model).predictor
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
        return learned if chosen else plain, leg.so_far.table + table_as_csv([row], header=False)
