"""A sweep's progress on standard error: a bar on a terminal, and a plain line now and then elsewhere."""

import time

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from osdl.evaluation.dataset import Splits
from osdl.sweep.cost import expected_codings, learned_codings, relative_cost
from osdl.sweep.scheduler import Scheduler
from osdl.sweep.trial import WAITING

_BAR_SECONDS, _LINE_SECONDS = 1.0, 5.0


def trial_count(count: int) -> str:
    return f"{count:,} trial{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class SweepProgress:
    def __init__(self, scheduler: Scheduler, splits: Splits, *, quiet: bool) -> None:
        self.scheduler, self.splits = scheduler, splits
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
        self.finish_at: float | None = None

    def __enter__(self) -> "SweepProgress":
        if not self.bar.disable:
            self.bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._show()
        if not self.bar.disable:
            self.bar.stop()

    def _work(self) -> tuple[float, float]:
        """Done and expected still, in users coded at 100 atoms."""
        scheduler, done, left = self.scheduler, 0.0, 0.0
        stopping = scheduler.spec.early_stopping is not None
        for key, record in scheduler.records.items():
            cost = relative_cost(scheduler.settings[key])
            done += cost * record.coded_users
            if record.state == WAITING:
                left += cost * expected_codings(
                    scheduler.plans[key], len(record.curve), len(self.splits.train), stopping=stopping
                )
        unproposed = scheduler.expected_trials - len(scheduler.records)
        left += (done + left) * unproposed / max(len(scheduler.records), 1)
        if "learned" in scheduler.spec.correction.schemes and not scheduler.is_over:
            left += min(scheduler.spec.finalists, len(scheduler.records)) * learned_codings(self.splits)
        return done, left

    def update(self) -> None:
        if time.monotonic() - self.shown >= (_LINE_SECONDS if self.bar.disable else _BAR_SECONDS):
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
            metric = scheduler.spec.correction.metric
            parts.append(f"best val {metric.upper()} {ranking[0].metrics[f'val_{metric}']:.4f}")
        if not (counts[WAITING] or scheduler.is_over):
            parts[1] = "finalists"
        if self.finish_at and not scheduler.is_over:
            parts.append(f"{duration(self.finish_at - now)} left" if self.finish_at > now else "nearly done")
        if self.bar.disable:
            self.console.print(", ".join(parts))
        else:
            self.bar.update(self.task, completed=done / max(done + left, 1), description=", ".join(parts), refresh=True)
