"""A sweep's progress on standard error: a bar on a terminal, and a plain line now and then elsewhere."""

import sys
import time
from collections.abc import Callable

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from osdl.data.shards import Manifest
from osdl.sweep.cost import Size, expected_codings, relative_cost
from osdl.sweep.scheduler import Scheduler
from osdl.sweep.trial import WAITING

_BAR_SECONDS, _LINE_SECONDS = 1.0, 5.0


def sayer(quiet: bool) -> Callable[[str], None]:
    return lambda message: None if quiet else print(message, file=sys.stderr, flush=True)


def trial_count(count: int) -> str:
    return f"{count:,} trial{'s' * (count != 1)}"


def size_text(trials: int, configurations: int) -> str:
    return trial_count(trials) + f", {configurations:,} configurations" * (configurations != trials)


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def describe_start(name: str, manifest: Manifest, scheduler: Scheduler, *, is_extension: bool) -> str:
    trials, done = scheduler.expected_trials, len(scheduler.records) - scheduler.counts()[WAITING]
    under_way = sum(record.state == WAITING and record.legs > 0 for record in scheduler.records.values())
    text = (
        f"Sweep '{name}' on {manifest.name}{' (synthetic)' * manifest.synthetic}: "
        f"{size_text(trials, trials * scheduler.spec.configurations_per_trial)}."
    )
    if done or under_way:
        verb = "Extending" if is_extension else "Resuming"
        text += f"\n{verb}: {done:,} trials are done, and {under_way:,} are under way."
    return text


class SweepProgress:
    def __init__(self, scheduler: Scheduler, size: Size, *, quiet: bool) -> None:
        self.scheduler, self.size = scheduler, size
        self.console = Console(stderr=True, quiet=quiet, markup=False, highlight=False, soft_wrap=True)
        columns = BarColumn(bar_width=16), TextColumn("{task.description}", markup=False)
        self.bar = Progress(
            *columns,
            console=self.console,
            auto_refresh=False,
            redirect_stdout=False,
            disable=quiet or not self.console.is_terminal,
        )
        self.task = self.bar.add_task("starting workers", total=1.0)
        self.began = self.shown = time.monotonic()
        self.done_before = self.last_done = self._work()[0]
        self.has_ended = scheduler.is_over
        self.finish_at: float | None = None

    def __enter__(self) -> "SweepProgress":
        if not (self.bar.disable or self.has_ended):
            self.bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._end()

    def _end(self) -> None:
        if not self.has_ended:
            self.has_ended = True
            self._show()
            if not self.bar.disable:
                self.bar.stop()

    def _work(self) -> tuple[float, float]:
        """Done and expected still, in users coded at 100 atoms."""
        scheduler, done, left = self.scheduler, 0.0, 0.0
        scored = 0 if scheduler.spec.is_for_lists else self.size.users
        for key, record in scheduler.records.items():
            cost = relative_cost(scheduler.settings[key])
            done += cost * record.coded_users
            if record.state == WAITING:
                left += cost * expected_codings(scheduler.spec, scheduler.plans[key], len(record.curve), scored)
        unproposed = scheduler.expected_trials - len(scheduler.records)
        left += (done + left) * unproposed / max(len(scheduler.records), 1)
        if scheduler.spec.correction.residual_schemes and not scheduler.is_over:
            left += min(scheduler.spec.finalists, len(scheduler.records)) * self.size.learned_codings
        return done, left

    def update(self) -> None:
        if self.scheduler.is_over:
            self._end()
        elif time.monotonic() - self.shown >= (_LINE_SECONDS if self.bar.disable else _BAR_SECONDS):
            self._show()

    def _show(self) -> None:
        scheduler, now = self.scheduler, time.monotonic()
        self.shown = now
        done, left = self._work()
        if done > self.last_done:
            self.last_done, self.finish_at = done, now + left * (now - self.began) / (done - self.done_before)
        counts = scheduler.counts()
        parts = [
            f"{len(scheduler.records) - counts[WAITING]}/{scheduler.expected_trials} trials",
            f"{counts['stopped']} stopped",
        ]
        if ranking := scheduler.ranking():
            objective = scheduler.spec.objective
            parts.append(f"best val {objective.label} {ranking[0].metrics[objective.name]:.4f}")
        if not (counts[WAITING] or scheduler.is_over):
            parts[1] = "finalists"
        if self.finish_at and not scheduler.is_over:
            parts.append(f"{duration(self.finish_at - now)} left" if self.finish_at > now else "nearly done")
        if self.bar.disable:
            self.console.print(", ".join(parts))
        else:
            self.bar.update(self.task, completed=done / max(done + left, 1), description=", ".join(parts), refresh=True)
