"""The state of a search: which legs are due, and what each outcome settles. It knows nothing of Ray."""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import replace

from osdl.model.settings import Settings
from osdl.sweep.grid import trial_key
from osdl.sweep.journal import Journal
from osdl.sweep.legs import Leg
from osdl.sweep.record import FINISHED, STOPPED, WAITING, Outcome, Record
from osdl.sweep.spec import Spec
from osdl.sweep.stopping import Checkpoint, Standing, checkpoints, survivors


class Contest:
    """`on_settled` hears once of each trial whose record will not change again."""

    def __init__(
        self,
        spec: Spec,
        trials: list[Settings],
        users: int,
        journal: Journal,
        on_settled: Callable[[Record], None],
    ) -> None:
        self.spec, self.journal, self._on_settled = spec, journal, on_settled
        self.settings = {trial_key(settings): settings for settings in trials}
        stored = journal.records()
        self.records = {key: stored.get(key, Record(key)) for key in self.settings}
        self.plans = {key: checkpoints(settings, users, spec.first_rung) for key, settings in self.settings.items()}
        self.settled: set[str] = set()
        self._due: deque[str] = deque()
        self._scheduled: set[str] = set()

        self._groups: dict[tuple[object, ...], list[str]] = {}
        # Costly groups go first, so that the end of the sweep leaves no core idle for long.
        for key in sorted(self.settings, key=lambda key: -self.settings[key].structure.atoms):
            self._groups.setdefault(self._group_of(key), []).append(key)
        for group in self._groups.values():
            self._advance(group, urgent=False)
        self._settle_finalists()

    def _group_of(self, key: str) -> tuple[object, ...]:
        if self.spec.early_stopping is None:
            return (key,)
        settings = self.settings[key]
        # Only trials of one length, with rungs at the same checkpoints, can be compared.
        rungs = tuple(point.is_rung for point in self.plans[key])
        return (
            settings.passes,
            rungs,
            *(getattr(settings, name) for name in self.spec.early_stopping.group_by),
        )

    @property
    def is_over(self) -> bool:
        return len(self.settled) == len(self.records)

    def counts(self) -> Counter[str]:
        return Counter(record.state for record in self.records.values())

    def ranking(self) -> list[Record]:
        """Fully trained trials, best first, by validation error alone."""
        metric = f"val_{self.spec.correction.metric}"
        finished = [record for record in self.records.values() if record.state == FINISHED]
        return sorted(finished, key=lambda record: (record.metrics[metric], record.key))

    def next_leg(self) -> Leg | None:
        if not self._due:
            return None
        key = self._due.popleft()
        return Leg(self.settings[key], self._next_checkpoints(key), self.journal.outcome(self.records[key]))

    def retry(self, key: str) -> None:
        self._due.append(key)

    def report(self, outcome: Outcome) -> None:
        key = outcome.record.key
        self.journal.save(outcome)
        self.records[key] = outcome.record
        self._scheduled.remove(key)
        self._advance(self._groups[self._group_of(key)], urgent=True)
        self._settle_finalists()

    def _next_checkpoints(self, key: str) -> list[Checkpoint]:
        ahead = self.plans[key][len(self.records[key].curve) :]
        if self.spec.early_stopping and len(self._groups[self._group_of(key)]) > 1:
            for index, point in enumerate(ahead):
                if point.is_rung:
                    return ahead[: index + 1]
        return ahead

    def _schedule(self, key: str, *, urgent: bool) -> None:
        if key not in self._scheduled:
            self._scheduled.add(key)
            (self._due.appendleft if urgent else self._due.append)(key)

    def _settle(self, key: str) -> None:
        if key not in self.settled:
            self.settled.add(key)
            self._on_settled(self.records[key])

    def _advance(self, group: list[str], *, urgent: bool) -> None:
        """Send on the trials that are furthest behind, unless some of them have yet to report."""
        waiting = [key for key in group if self.records[key].state == WAITING]
        if waiting and self._scheduled.isdisjoint(waiting):
            reached = min(len(self.records[key].curve) for key in waiting)
            behind = [key for key in waiting if len(self.records[key].curve) == reached]
            going_on = self._judge(group, reached) if reached else set(behind)
            for key in behind:
                if key in going_on:
                    self._schedule(key, urgent=urgent)
                else:
                    self.records[key] = replace(self.records[key], state=STOPPED)
                    self.journal.save_record(self.records[key])
            if going_on.isdisjoint(behind):
                self._advance(group, urgent=urgent)
        held_back = (WAITING, FINISHED) if "learned" in self.spec.correction.schemes else (WAITING,)
        for key in group:
            if self.records[key].state not in held_back:
                self._settle(key)

    def _judge(self, group: list[str], reached: int) -> set[str]:
        """Among all that ever got this far, so that a resumed sweep decides as an unbroken one does."""
        metric, standings = f"val_{self.spec.correction.metric}", {}
        for key in group:
            if len(curve := self.records[key].curve[:reached]) == reached:
                gain = curve[-2][metric] - curve[-1][metric] if reached > 1 else 0.0
                standings[key] = Standing(curve[-1]["judged"], gain)
        is_last = not any(point.is_rung for point in self.plans[group[0]][reached:])
        return survivors(standings, len(group), is_last_rung=is_last)

    def _settle_finalists(self) -> None:
        """Once all training is done, the best few get the learned correction, and the rest are settled."""
        if "learned" not in self.spec.correction.schemes or self._scheduled:
            return
        ranking = self.ranking()
        tried = sum(record.tried_learned for record in ranking)
        untried = [record.key for record in ranking if not record.tried_learned and record.key not in self.settled]
        finalists = untried[: max(self.spec.finalists - tried, 0)]
        for record in ranking:
            if record.key in finalists:
                self._schedule(record.key, urgent=False)
            else:
                self._settle(record.key)
