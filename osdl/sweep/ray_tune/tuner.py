"""Running a sweep's stages on Ray Tune.

The searcher asks for a Tune trial for each worker that is wanted, and the trial scheduler gives it a new job after
every result. Workers so live as long as the sweep: one that starts late or slowly joins in when it is ready.
"""

import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import ray
from ray import tune
from ray.exceptions import OutOfMemoryError, RayError
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from osdl.evaluation.dataset import Dataset
from osdl.sweep.ray_tune.dispatcher import Dispatcher, OutOfMemory
from osdl.sweep.ray_tune.trainable import OsdlTrainable
from osdl.sweep.spec import Spec

# Time for the memory of ended workers, and for a passing shortage, to be freed.
_MEMORY_PAUSE_SECONDS = 2.0


class _Halt(BaseException):
    """Leaves Tune's loop, with a fault or None, past its handlers and its wait for busy actors."""


class _Part:
    """One of the parts that Tune calls."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__()
        self.dispatcher = dispatcher

    def __getstate__(self) -> dict[str, Any]:
        """Tune pickles its parts for `Tuner.restore`. Sweeps resume from the journal instead."""
        return {}

    @contextmanager
    def halting(self) -> Iterator[None]:
        try:
            yield
        except Exception as fault:
            raise _Halt(fault) from None
        if self.dispatcher.stages.current is None:
            raise _Halt(None)


class WorkerSearcher(_Part, Searcher):
    def suggest(self, trial_id: str) -> dict[str, Any] | None:
        return self.dispatcher.new_worker(trial_id)

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        """The trial scheduler has heard all there is to know."""


class JobScheduler(_Part, FIFOScheduler):
    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        with self.halting():
            goes_on = self.dispatcher.on_result(trial.trial_id, result["payload"].take())
        return self.CONTINUE if goes_on else self.STOP


class _Watch(_Part, tune.Callback):
    def __init__(self, dispatcher: Dispatcher, on_turn: Callable[[], None]) -> None:
        super().__init__(dispatcher)
        self.on_turn = on_turn

    def on_trial_error(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        with self.halting():
            self.dispatcher.on_loss(trial.trial_id, str(trial.get_error() or ""))

    def on_step_begin(self, iteration: int, trials: Any, **info: Any) -> None:
        with self.halting():
            self.on_turn()
            self.dispatcher.look_around()


def share(dataset: Dataset, spec: Spec) -> dict[str, Any]:
    """Puts the ratings in the object store. The ids of users go apart, as only the final stages read them."""
    rest = replace(dataset, splits=None)  # type: ignore[arg-type]
    return {"splits": ray.put(dataset.splits), "dataset": ray.put(rest), "grid": spec.correction, "seed": spec.seed}


def _fit(dispatcher: Dispatcher, on_turn: Callable[[], None]) -> BaseException | None:
    """One round of Tune. Returns the fault that ended it, if any."""
    with (
        tempfile.TemporaryDirectory(prefix="osdl-tune-", ignore_cleanup_errors=True) as storage,
        warnings.catch_warnings(action="ignore"),
    ):
        tuner = tune.Tuner(
            OsdlTrainable,
            tune_config=tune.TuneConfig(
                search_alg=WorkerSearcher(dispatcher),
                scheduler=JobScheduler(dispatcher),
                num_samples=-1,
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                storage_path=storage,
                verbose=0,
                callbacks=[_Watch(dispatcher, on_turn)],
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        )
        try:
            tuner.fit()
        except _Halt as halt:
            return halt.args[0]
        except Exception as error:
            return _ray_fault_behind(error) or error
    return RayError("Ray Tune ended early")


def _ray_fault_behind(error: BaseException | None) -> RayError | None:
    """Tune handles only dead actors and failed tasks, and wraps any other fault of Ray's in errors of its own."""
    while error and not isinstance(error, RayError):
        error = error.__cause__ or error.__context__
    return error


def run_stages(dispatcher: Dispatcher, on_turn: Callable[[], None]) -> None:
    while dispatcher.stages.current:
        try:
            fault = _fit(dispatcher, on_turn)
            if is_memory := isinstance(fault, OutOfMemory | OutOfMemoryError):
                dispatcher.use_fewer_workers()
            elif isinstance(fault, RayError):
                reason = f"{type(fault).__name__}: {(str(fault).strip().splitlines() or [''])[0][:200]}"
                dispatcher.losses.note_loss(None, None, workers=0, error=reason)
                dispatcher.say("Ray lost some work in progress. The sweep goes on with new workers.")
            elif fault:
                raise fault
        finally:
            dispatcher.release_workers()
        if is_memory:
            time.sleep(_MEMORY_PAUSE_SECONDS)
