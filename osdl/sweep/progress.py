"""A sweep's progress on standard error: a bar on a terminal, and a plain line now and then elsewhere."""

import time

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from osdl.evaluation.dataset import Splits
from osdl.sweep.contest import Contest
from osdl.sweep.cost import expected_codings, learned_codings, relative_cost
from osdl.sweep.record import WAITING

_BAR_SECONDS, _LINE_SECONDS = 1.0, 5.0


def trial_count(count: int) -> str:
    return f"{count:,} trial{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class SweepProgress:
    def __init__(self, contest: Contest, splits: Splits, *, quiet: bool) -> None:
        self.contest, self.splits = contest, splits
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
        contest, done, left = self.contest, 0.0, 0.0
        stopping = contest.spec.early_stopping is not None
        for key, record in contest.records.items():
            cost = relative_cost(contest.settings[key])
            done += cost * record.coded_users
            if record.state == WAITING:
                left += cost * expected_codings(
                    contest.plans[key], len(record.curve), len(self.splits.train), stopping=stopping
                )
        if "learned" in contest.spec.correction.schemes and not contest.is_over:
            left += min(contest.spec.finalists, len(contest.records)) * learned_codings(self.splits)
        return done, left

    def update(self) -> None:
        if time.monotonic() - self.shown >= (_LINE_SECONDS if self.bar.disable else _BAR_SECONDS):
            self._show()

    def _show(self) -> None:
        contest, now = self.contest, time.monotonic()
        self.shown = now
        done, left = self._work()
        if done > self.last_done:
            self.last_done, self.finish_at = done, now + left * (now - self.began) / (done - self.done_before)
        counts = contest.counts()
        parts = [
            f"{len(contest.records) - counts[WAITING]}/{len(contest.records)} trials",
            f"{counts['stopped']} stopped",
        ]
        if ranking := contest.ranking():
            metric = contest.spec.correction.metric
            parts.append(f"best val {metric.upper()} {ranking[0].metrics[f'val_{metric}']:.4f}")
        if not (counts[WAITING] or contest.is_over):
            parts[1] = "finalists"
        if self.finish_at and not contest.is_over:
            parts.append(f"{duration(self.finish_at - now)} left" if self.finish_at > now else "nearly done")
        if self.bar.disable:
            self.console.print(", ".join(parts))
        else:
            self.bar.update(self.task, completed=done / max(done + left, 1), description=", ".join(parts), refresh=True)
