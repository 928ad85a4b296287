"""Running a sweep's trials as a Ray Tune experiment."""

import json
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ray import tune
from ray.exceptions import OutOfMemoryError, RayError
from ray.tune.experiment import Trial
from ray.tune.logger import JsonLoggerCallback

from osdl.core.system.environment import environment
from osdl.sweep.ray_tune.trainable import OsdlTrainable
from osdl.sweep.ray_tune.trials import FaultStopper, RungScheduler, SamplerSearcher, Trials, WorkerCallback
from osdl.sweep.ray_tune.workers import Workers
from osdl.sweep.scheduler import Scheduler

# Tune takes these only from the environment, and has read them all before it sets up its callbacks.
_TUNE_SETTINGS = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "300",  # no trial is started while Tune writes its files
    "TUNE_MAX_PENDING_TRIALS_PG": "100000",  # the searcher decides how many trials may wait
    "RAY_AIR_NEW_OUTPUT": "0",
}


class _OnSetup(tune.Callback):
    def __init__(self, action: Callable[[], None]) -> None:
        self.action = action

    def setup(self, *_: Any, **info: Any) -> None:
        self.action()

    def __getstate__(self) -> dict[str, Any]:
        return {}


class _ResultLogger(tune.Callback):
    """Writes the file that Tune's tables are read from.

    `JsonLoggerCallback` keeps one open for each paused trial, and a group may have more than the system allows.
    """

    def on_trial_result(
        self, iteration: int, trials: list[Trial], trial: Trial, result: dict[str, Any], **info: Any
    ) -> None:
        with Path(trial.local_path or "", "result.json").open("a") as file:
            file.write(json.dumps(result, default=str) + "\n")


def _fit(trials: Trials) -> None:
    workers, objective = trials.workers, trials.scheduler.spec.objective
    folder, theirs = workers.journal.new_tune_folder(), workers.request.callbacks
    logger = [] if any(isinstance(each, JsonLoggerCallback) for each in theirs) else [_ResultLogger()]
    with ExitStack() as settings:
        settings.enter_context(environment(_TUNE_SETTINGS))
        tune.Tuner(
            OsdlTrainable,
            tune_config=tune.TuneConfig(
                metric=objective.name,
                mode=objective.mode,
                search_alg=SamplerSearcher(trials),
                scheduler=RungScheduler(trials),
                num_samples=-1,
                reuse_actors=True,
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                name=folder.name,
                storage_path=str(folder.parent),
                verbose=0,
                callbacks=[_OnSetup(settings.close), WorkerCallback(trials), *logger, *theirs],
                stop=FaultStopper(trials),
                failure_config=tune.FailureConfig(max_failures=-1),  # `Losses` decides when to give up
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        ).fit()


def _ray_fault_behind(error: BaseException | None) -> RayError | None:
    """Tune handles only dead actors and failed tasks, and wraps any other fault of Ray's in errors of its own."""
    while error and not isinstance(error, RayError):
        error = error.__cause__ or error.__context__
    return error


def run_trials(scheduler: Scheduler, workers: Workers) -> None:
    """One experiment, and another after a lack of memory or a fault that Tune does not handle."""
    while scheduler.is_training:
        trials = Trials(scheduler, workers)
        try:
            _fit(trials)
        except Exception as error:
            trials.fault = trials.fault or _ray_fault_behind(error) or error
        finally:
            trials.abandon()
        if isinstance(fault := trials.fault, MemoryError | OutOfMemoryError):
            workers.use_fewer(list(trials.nodes))
        elif isinstance(fault, RayError):
            workers.note_loss(None, None, f"{type(fault).__name__}: {fault}".partition("\n")[0], others=0)
            workers.say("Ray lost some work in progress. The sweep goes on with new workers.")
        elif fault:
            raise fault
        elif scheduler.is_training:  # Tune stops of itself on SIGUSR1
            raise KeyboardInterrupt
