"""The samplers as a Tune `Searcher`, and the rungs as a Tune `TrialScheduler`.

Tune ends an actor that has no trial, and a new one takes seconds to start. So a trial that has reported keeps its
actor until other work is due, and is paused or stopped only then. Tune holds one free actor at most, so one changes
hands in each step of its loop.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any

import ray
from ray import tune
from ray.exceptions import RayError
from ray.tune.experiment import Trial
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from osdl.distributed.cluster_state import SWEEP_STRATEGY
from osdl.ratings.settings import Settings
from osdl.sweep.ray_tune.trainable import DELIVERY
from osdl.sweep.ray_tune.workers import Workers
from osdl.sweep.scheduler import Scheduler
from osdl.sweep.trial import WAITING
from osdl.sweep.worker.segments import Segment

# Trials that wait for a CPU are the demand that an autoscaler sees. There may be as many as have one, or this many.
SPARE_DEMAND = 32
# On a shared cluster, a worker that has had nothing to do for this long gives its CPU back.
IDLE_SECONDS = 30.0
# Tune begins these anew with each segment, so they would mislead.
_RESTARTING_COUNTS = ("time_since_restore", "iterations_since_restore")


def _actor(trial: Trial) -> Any:
    return trial.temporary_state.ray_actor


class Trials:
    """The trials of one Tune experiment, by their keys. After a `fault`, the experiment stops."""

    def __init__(self, scheduler: Scheduler, workers: Workers) -> None:
        self.scheduler, self.workers = scheduler, workers
        self.resources = tune.PlacementGroupFactory([workers.resources()], SWEEP_STRATEGY)
        self.controller: Any = None
        self.fault: BaseException | None = None
        self.keys: dict[str, str] = {}  # by Tune's ids
        self.live: dict[str, Trial] = {}
        self.segments: dict[str, Segment] = {}  # under way, or waiting for an actor
        self.nodes: dict[str, Any] = {}  # of the segments under way, as references
        self.idle_since: dict[str, float] = {}
        self.has_freed_actor = False

    def take_segment(self, *, is_new: bool) -> Segment | None:
        """The next one, if there is room for it, and its trial is new to Tune or else paused."""
        if self.has_freed_actor or not self.scheduler.is_training:
            return None
        workers, each = self.workers, self.workers.cpus_each
        room = sum(cpus // each for cpus in workers.node_sizes)
        is_spare = not self.idle_since and len(self.segments) >= room
        most = room if workers.is_local else room + max(room, SPARE_DEMAND)
        if not self.idle_since and len(self.segments) >= max(1, workers.capped(most * each) // each):
            return None
        # A spare trial may wait until the end, so it is one that would run last anyway.
        key = self.scheduler.next_key(last=is_spare)
        if key is None or is_new == (key in self.live):
            return None
        if self.idle_since:
            self.free_actor(key if key in self.idle_since else next(iter(self.idle_since)))
        self.segments[key] = self.scheduler.next_job(last=is_spare)
        return self.segments[key]

    def free_actor(self, key: str) -> None:
        """The journal has the checkpoint, so Tune needs none, and the nodes need no shared storage."""
        del self.idle_since[key]
        self.has_freed_actor = True
        if self.scheduler.records[key].state == WAITING:
            self.controller.pause_trial(self.live[key], should_checkpoint=False)
        else:
            self.controller.stop_trial(self.live.pop(key))

    def stop_losers(self) -> None:
        """Also those that keep losing their workers, which Tune would start again at once."""
        for key, trial in list(self.live.items()):
            is_over = self.scheduler.records[key].state != WAITING or trial.status == Trial.PENDING
            if is_over and key not in self.idle_since and key not in self.segments:
                self.controller.stop_trial(self.live.pop(key))

    def use_idle_actor(self) -> Trial | None:
        """With no segment due, it goes to the trial that would wait longest for one, or back to the cluster."""
        if self.has_freed_actor or not self.idle_since or (self.scheduler.is_training and self.scheduler.jobs_due):
            return None
        self.workers.prepare_for_tasks()
        key, since = next(iter(self.idle_since.items()))
        waiting = next((self.live[each] for each in reversed(self.segments) if not _actor(self.live[each])), None)
        is_wanted_elsewhere = not self.workers.is_local and time.monotonic() - since > IDLE_SECONDS
        if waiting or is_wanted_elsewhere:
            self.free_actor(key)
        while self.idle_since and not self.scheduler.is_training:
            self.free_actor(next(iter(self.idle_since)))
        return waiting

    def look_around(self) -> None:
        self.has_freed_actor = False
        is_waiting = bool(self.segments) and not (self.nodes or self.idle_since)
        self.workers.look_around(self.scheduler, is_waiting=is_waiting)

    def note_loss(self, trial: Trial, *, is_requeued: bool) -> None:
        key, node = self.keys[trial.trial_id], None
        with suppress(KeyError, RayError):
            node = ray.get(self.nodes.pop(key), timeout=1)
        if not is_requeued:
            self.live.pop(key, None)
        if key in self.segments:
            # Not `get_error`, which reads a copy that Tune makes only now and then.
            error = Path(trial.error_file or "").read_text().rpartition("Failure # ")[2]
            may_run_again = self.workers.note_loss(key, node, error, others=len(self.nodes))
            if not (may_run_again and is_requeued):
                del self.segments[key]
                if may_run_again:
                    self.scheduler.retry(key)

    def abandon(self) -> None:
        """Ends the workers in mid-segment, for which Tune would wait. Their segments are due again."""
        for key in self.segments:
            if key in self.live and (actor := _actor(self.live[key])):
                ray.kill(actor)
            self.scheduler.retry(key)
        self.segments = {}


class _Part:
    """One of the parts that Tune calls."""

    def __init__(self, trials: Trials) -> None:
        super().__init__()
        self.trials = trials

    def __getstate__(self) -> dict[str, Any]:
        """Tune pickles its parts for `Tuner.restore`. Sweeps resume from the journal instead."""
        return {}


def _keeping_faults(method: Callable[..., Any]) -> Callable[..., Any]:
    """Tune would turn an error into text, or blame a trial for it. After one, nothing more is done."""

    @wraps(method)
    def guarded(part: _Part, *arguments: Any, **options: Any) -> Any:
        try:
            return None if part.trials.fault else method(part, *arguments, **options)
        except (Exception, KeyboardInterrupt) as fault:
            part.trials.fault = fault
            return None

    return guarded


class SamplerSearcher(_Part, Searcher):
    """Suggests the settings that the sweep's sampler has proposed, each when there is room to train it."""

    def suggest(self, trial_id: str) -> dict[str, Any] | str | None:
        config = self._next_config(trial_id)
        return self.FINISHED if self.trials.fault or not self.trials.scheduler.is_training else config

    @_keeping_faults
    def _next_config(self, trial_id: str) -> dict[str, Any] | None:
        trials = self.trials
        if not trials.live:  # Tune then does nothing but ask again
            trials.look_around()
        if not (segment := trials.take_segment(is_new=True)):
            return None
        trials.keys[trial_id] = segment.key
        if not isinstance(settings := segment.settings, Settings):
            return settings.params
        return {**vars(settings), "structure": settings.structure.label}

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        """Samplers read the results in the journal."""


class RungScheduler(_Part, FIFOScheduler):
    """Pauses each trial at a rung. Once its whole group is there, it stops the losers and resumes the rest."""

    def on_trial_add(self, tune_controller: Any, trial: Trial) -> None:
        trial.update_resources(self.trials.resources)  # one object for all, as Tune is slow to compare two
        self.trials.controller = tune_controller
        self.trials.live[self.trials.keys[trial.trial_id]] = trial

    def on_trial_result(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> str:
        self._record(self.trials.keys[trial.trial_id], result)
        return self.NOOP

    @_keeping_faults
    def _record(self, key: str, result: dict[str, Any]) -> None:
        trials = self.trials
        trials.workers.take(result[DELIVERY], trials.scheduler)
        del trials.segments[key], trials.nodes[key]
        trials.idle_since[key] = time.monotonic()

    @_keeping_faults
    def choose_trial_to_run(self, tune_controller: Any) -> Trial | None:
        trials = self.trials
        trials.stop_losers()
        segment = trials.take_segment(is_new=False)
        return trials.live[segment.key] if segment else trials.use_idle_actor()


class WorkerCallback(_Part, tune.Callback):
    """Tells each actor its segment, and hears of lost ones. It must come before any other callback."""

    @_keeping_faults
    def on_step_begin(self, iteration: int, trials: list[Trial], **info: Any) -> None:
        self.trials.look_around()

    @_keeping_faults
    def on_trial_start(self, iteration: int, trials: list[Trial], trial: Trial, **info: Any) -> None:
        key, workers = self.trials.keys[trial.trial_id], self.trials.workers
        assignment = workers.assignment(self.trials.segments[key], workers.cpus_each)
        self.trials.nodes[key] = _actor(trial).assign.remote(assignment)

    def on_trial_result(
        self, iteration: int, trials: list[Trial], trial: Trial, result: dict[str, Any], **info: Any
    ) -> None:
        if trial.has_reported_at_least_once:
            result["time_total_s"] += trial.last_result.get("time_total_s", 0)
        for name in (DELIVERY, *_RESTARTING_COUNTS):
            result.pop(name, None)

    @_keeping_faults
    def on_trial_recover(self, iteration: int, trials: list[Trial], trial: Trial, **info: Any) -> None:
        self.trials.note_loss(trial, is_requeued=True)

    @_keeping_faults
    def on_trial_error(self, iteration: int, trials: list[Trial], trial: Trial, **info: Any) -> None:
        """Tune gives up a trial whose actor dies as it changes hands. Its settings then get a new one."""
        self.trials.note_loss(trial, is_requeued=False)


class FaultStopper(_Part, tune.Stopper):
    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        if self.trials.fault:
            self.trials.abandon()
        return bool(self.trials.fault)
