"""Running a scheduler on Ray Tune. Each segment is one Tune trial, so a rung needs no shared storage."""

import os
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import ray
from ray import tune
from ray.tune.execution.tune_controller import TuneController
from ray.tune.search import Searcher

from osdl.core.errors import OsdlError
from osdl.evaluation.dataset import Splits
from osdl.sweep.ray_tune.trainable import OsdlTrainable, Payload
from osdl.sweep.scheduler import Scheduler
from osdl.sweep.trial import FAILED

# A trial whose worker dies this often, while other trials get through, is the cause itself.
MAX_LOSSES = 4
# Workers that die this often in a row, beyond what one lost node explains, cannot run anything.
MAX_LOSSES_IN_A_ROW = 12


class _Halt(BaseException):
    """Leaves Tune's loop, with a fault or None, past its handlers and its wait for busy actors."""


class _LeftOutOfSnapshots:
    """Tune pickles its searcher and callbacks for `Tuner.restore`. Sweeps resume from the journal instead."""

    def __getstate__(self) -> dict[str, Any]:
        return {}


class HalvingSearcher(_LeftOutOfSnapshots, Searcher):
    """Offers Tune the segments that are due, and reports back what came of them."""

    def __init__(self, scheduler: Scheduler, slots: int | None) -> None:
        super().__init__()
        self.scheduler, self.slots = scheduler, slots
        self.live: dict[str, tuple[str, Payload]] = {}
        self.losses: Counter[str] = Counter()
        self.losses_in_a_row = self.completed = 0

    def suggest(self, trial_id: str) -> dict[str, Any] | str | None:
        if self.scheduler.is_over and self.slots:
            raise _Halt(None)  # our own Ray is about to end, so Tune's slow closing snapshot is of no use
        if self.scheduler.is_over:
            return Searcher.FINISHED
        # With a fixed number of cores, a queue would only make Ray reserve resources and release them again.
        if len(self.live) == self.slots or (segment := self.scheduler.next_segment()) is None:
            return None
        key, payload = self.live[trial_id] = segment.so_far.record.key, Payload(segment)
        return {"trial": key, "segment": payload}

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        if trial_id not in self.live:
            return
        key, payload = self.live.pop(trial_id)
        so_far = payload.take().so_far
        try:
            if result and not error:
                self.losses_in_a_row, self.completed = 0, self.completed + 1
                self.scheduler.report(result["outcome"].take())
                return
            self.losses[key] += 1
            self.losses_in_a_row += 1
            if self.losses[key] < MAX_LOSSES or not self.completed:
                self.scheduler.retry(key)
                return
            message = f"Its worker died {MAX_LOSSES} times, perhaps for want of memory."
            record = replace(so_far.record, state=FAILED, error=message, legs=so_far.record.legs + 1)
            self.scheduler.report(replace(so_far, record=record))
        except OSError as fault:
            raise _Halt(fault) from None


class _Watch(_LeftOutOfSnapshots, tune.Callback):
    """Looks in at each turn of Tune's loop, which would wait for ever on a cluster that cannot run anything."""

    def __init__(
        self,
        searcher: HalvingSearcher,
        on_turn: Callable[[], None],
        patience: float,
        say: Callable[[str], None],
    ) -> None:
        self.searcher, self.on_turn, self.patience, self.say = searcher, on_turn, patience, say
        self.running: set[str] = set()
        self.most_running, self.last_error, self.warned = 0, "", False
        self.last_busy = self.last_look = time.monotonic()

    def on_trial_start(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        self.running.add(trial.trial_id)
        self.most_running = max(self.most_running, len(self.running))

    def on_trial_complete(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        self.running.discard(trial.trial_id)

    def on_trial_error(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        self.running.discard(trial.trial_id)
        self.say("A worker was lost. Its trial goes on from its last rung.")
        self.last_error = ((trial.get_error() or "").strip().splitlines() or ["no message"])[-1]

    def on_step_begin(self, iteration: int, trials: Any, **info: Any) -> None:
        try:
            self.on_turn()
            self._check_workers()
        except Exception as fault:
            raise _Halt(fault) from None

    def _check_workers(self) -> None:
        if self.searcher.losses_in_a_row > MAX_LOSSES_IN_A_ROW + self.most_running:
            raise OsdlError(
                f"Ray's workers keep dying ({self.last_error}). Check that every node has this version of osdl, "
                "free memory and free disk, and run the same command again."
            )
        now = time.monotonic()
        if self.running:
            self.last_busy = now
        if now - max(self.last_busy, self.last_look) < min(5, self.patience):
            return
        self.last_look = now
        total = ray.cluster_resources().get("CPU", 0)
        if total and _a_sweep_has_actors():  # ours are starting, or another sweep's will make way
            self.last_busy = now
        elif now - self.last_busy >= self.patience:
            cause = f"all {total:g} are taken by other work" if total >= 1 else "it has none"
            raise OsdlError(
                f"The Ray cluster had no usable CPU for {self.patience:g} s: {cause}. Add a node or free a CPU, "
                "and run the same command again. --wait sets how long to wait."
            )
        elif not self.warned:
            self.warned = True
            self.say(f"Waiting up to {self.patience:g} s for a free CPU on the Ray cluster.")


def _a_sweep_has_actors() -> bool:
    states = ("PENDING_CREATION", "ALIVE")  # Tune creates an actor only once it has reserved the CPU
    actors = [actor for state in states for actor in ray._private.state.actors(actor_state_name=state).values()]
    return any(OsdlTrainable.__name__ in actor["ActorClassName"] for actor in actors)


@contextmanager
def _starting_actors_kept() -> Iterator[None]:
    """Tune hands a freed actor to the oldest waiting trial, and kills the actor that is starting for it.

    Segments are shorter than an actor's start, so a slower or later node would never get to work.
    """
    reuse = TuneController._maybe_reuse_cached_actor

    def unless_starting(controller: Any, trial: Any) -> bool:
        actor = controller._trial_to_actor.get(trial)
        is_starting = actor is not None and controller._actor_manager.is_actor_started(actor)
        return trial in controller._resetting_trials if is_starting else reuse(controller, trial)

    TuneController._maybe_reuse_cached_actor = unless_starting
    try:
        yield
    finally:
        TuneController._maybe_reuse_cached_actor = reuse


def run_search(
    scheduler: Scheduler,
    splits: Splits,
    on_turn: Callable[[], None],
    say: Callable[[str], None],
    *,
    is_local: bool,
    patience: float,
) -> None:
    cpus = int(ray.cluster_resources().get("CPU", 0))
    # On a cluster, the waiting segments are what the autoscaler sees, and what a node that joins picks up.
    os.environ["TUNE_MAX_PENDING_TRIALS_PG"] = str(cpus if is_local else max(cpus, 4))
    searcher = HalvingSearcher(scheduler, cpus if is_local else None)

    trainable = tune.with_parameters(
        OsdlTrainable, splits=splits, grid=scheduler.spec.correction, seed=scheduler.spec.seed
    )
    trainable.__qualname__ = OsdlTrainable.__name__  # the name by which Ray lists the actors
    with (
        tempfile.TemporaryDirectory(prefix="osdl-tune-") as storage,
        warnings.catch_warnings(),
        _starting_actors_kept(),
    ):
        warnings.simplefilter("ignore")
        tuner = tune.Tuner(
            trainable,
            tune_config=tune.TuneConfig(
                search_alg=searcher,
                num_samples=-1,
                reuse_actors=True,
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                storage_path=storage,
                verbose=0,
                callbacks=[_Watch(searcher, on_turn, patience, say)],
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        )
        try:
            tuner.fit()
        except _Halt as halt:
            if fault := halt.args[0]:
                raise fault from None
    if not scheduler.is_over:
        raise OsdlError("Ray Tune ended before the sweep was complete. Run the same command again to go on.")
