"""The state of a search: which segments are due, and which trials are finished. It knows nothing of Ray."""

from collections import Counter, deque
from collections.abc import Callable, Container
from dataclasses import replace

from osdl.sweep.cost import relative_cost
from osdl.sweep.journal import Journal
from osdl.sweep.pruning import Pruner, ScoringPoint
from osdl.sweep.samplers import Sampler, TrialResult
from osdl.sweep.spec import Spec
from osdl.sweep.trial import FAILED, STOPPED, TRAINED, WAITING, Record, TrialSettings, trial_key
from osdl.sweep.worker.segments import Segment


class Scheduler:
    """A trial is finished once its record will not change again, and `on_finished` then hears of it once.

    A later generation's trials compete at each rung with those of all the generations so far. `logged` has the
    keys of the trials that MLflow already holds.
    """

    def __init__(
        self,
        *,
        spec: Spec,
        sampler: Sampler,
        users: int,
        journal: Journal,
        on_finished: Callable[[TrialSettings, Record], None],
        logged: Container[str] = (),
        defaults: TrialSettings | None = None,
    ) -> None:
        self.spec, self.sampler, self.journal, self._on_finished = spec, sampler, journal, on_finished
        self._logged = logged
        self.pruner = Pruner(spec, users, defaults)
        self.settings: dict[str, TrialSettings] = {}
        self.records: dict[str, Record] = {}
        self.plans: dict[str, list[ScoringPoint]] = {}
        self.finished: set[str] = set()
        self._generations: list[list[str]] = []
        self._sampled_all = False
        self._due: deque[str] = deque()
        self._scheduled: set[str] = set()
        self._groups: dict[tuple[object, ...], list[str]] = {}
        self._group_of: dict[str, list[str]] = {}
        self._stored_records, self._stored_generations = journal.records(logged), journal.generations()
        self._go_on_when_idle()

    @property
    def is_over(self) -> bool:
        return self._sampled_all and len(self.finished) == len(self.records)

    @property
    def is_training(self) -> bool:
        """Once it is not, only the finalists' learned corrections may be left."""
        return not self._sampled_all

    @property
    def expected_trials(self) -> int:
        return len(self.records) if self._sampled_all else max(len(self.records), self.sampler.expected_trials)

    def counts(self) -> Counter[str]:
        return Counter(record.state for record in self.records.values())

    def ranking(self) -> list[Record]:
        """Fully trained trials, best first, by validation alone."""
        trained = [record for record in self.records.values() if record.state == TRAINED]
        return sorted(trained, key=lambda record: (self.spec.objective.loss(record.metrics), record.key))

    @property
    def jobs_due(self) -> int:
        return len(self._due)

    def next_key(self, *, last: bool = False) -> str | None:
        return self._due[-last] if self._due else None

    def next_job(self, *, last: bool = False) -> Segment:
        key = self._due.pop() if last else self._due.popleft()
        return Segment(settings=self.settings[key], points=self._next_points(key), record=self.records[key])

    def retry(self, key: str) -> None:
        self._due.append(key)

    def give_up(self, key: str, reason: str) -> None:
        self.report(replace(self.records[key], state=FAILED, error=reason, legs=self.records[key].legs + 1))

    def report(self, record: Record) -> None:
        key = record.key
        self.journal.save(record)
        self.records[key] = record
        self._scheduled.remove(key)
        self._advance(self._group_of[key], urgent=True)
        self._go_on_when_idle()

    def _go_on_when_idle(self) -> None:
        while not (self._scheduled or self._sampled_all):
            if generation := self._next_generation():
                self._add(generation)
            else:
                self._sampled_all = True
        if not self._scheduled and self.spec.correction.residual_schemes:
            self._pick_finalists()

    def _next_generation(self) -> list[TrialSettings]:
        """Generations are stored, so that a later release's sampler cannot change a sweep under way."""
        if len(self._generations) == len(self._stored_generations):
            proposed = self.sampler.propose([[self._result(key) for key in keys] for keys in self._generations])
            if not proposed:
                return []
            self._stored_generations.append(proposed)
            self.journal.save_generations(self._stored_generations)
        return self._stored_generations[len(self._generations)]

    def _result(self, key: str) -> TrialResult:
        record = self.records[key]
        curve = tuple((int(point["visits"]), point["judged"]) for point in record.curve)
        error = curve[-1][1] if record.state in (TRAINED, STOPPED) else None
        return TrialResult(settings=self.settings[key], error=error, fully_trained=record.state == TRAINED, curve=curve)

    def _add(self, generation: list[TrialSettings]) -> None:
        keys = [trial_key(settings) for settings in generation]
        self._generations.append(keys)
        new = {key: settings for key, settings in zip(keys, generation, strict=True) if key not in self.settings}
        self.settings |= new
        self.records |= {key: self._stored_records.get(key, Record(key)) for key in new}
        self.plans |= {key: self.pruner.plan(settings) for key, settings in new.items()}
        grown = {}
        # Costly groups go first, so that the end of the sweep leaves no core idle for long.
        for key in sorted(new, key=lambda key: -relative_cost(new[key])):
            name = self.pruner.group_of(new[key])
            grown[name] = self._group_of[key] = self._groups.setdefault(name, [])
            grown[name].append(key)
        for group in grown.values():
            self._advance(group, urgent=False)

    def _next_points(self, key: str) -> list[ScoringPoint]:
        ahead = self.plans[key][len(self.records[key].curve) :]
        if self.spec.sequence is not None:  # each epoch is a step of its own, and ends with a checkpoint
            return ahead[:1]
        if len(self._group_of[key]) > 1:
            for index, point in enumerate(ahead):
                if point.is_rung:
                    return ahead[: index + 1]
        return ahead

    def _schedule(self, key: str, *, urgent: bool) -> None:
        if key not in self._scheduled:
            self._scheduled.add(key)
            (self._due.appendleft if urgent else self._due.append)(key)

    def _finish(self, key: str) -> None:
        if key not in self.finished:
            self.finished.add(key)
            self._on_finished(self.settings[key], self.records[key])

    def _advance(self, group: list[str], *, urgent: bool) -> None:
        """Send on the trials that are between rungs. Those at one wait until none has yet to report."""
        waiting = [key for key in group if self.records[key].state == WAITING]
        for key in waiting:
            if (reached := len(self.records[key].curve)) and not self.plans[key][reached - 1].is_rung:
                self._schedule(key, urgent=urgent)
        if waiting and self._scheduled.isdisjoint(waiting):
            reached = min(len(self.records[key].curve) for key in waiting)
            behind = [key for key in waiting if len(self.records[key].curve) == reached]
            records = [self.records[key] for key in group]
            going_on = self.pruner.going_on(records, self.plans[group[0]], reached) if reached else set(behind)
            for key in behind:
                if key in going_on:
                    self._schedule(key, urgent=urgent)
                else:
                    self.records[key] = replace(self.records[key], state=STOPPED)
                    self.journal.save_record(self.records[key])
            if going_on.isdisjoint(behind):
                self._advance(group, urgent=urgent)
        held_back = (WAITING, TRAINED) if self.spec.correction.residual_schemes else (WAITING,)
        for key in group:
            if self.records[key].state not in held_back:
                self._finish(key)

    def _pick_finalists(self) -> None:
        """Once all training is done, the best few get the learned correction, and the rest are finished."""
        trained = [record for record in self.records.values() if record.state == TRAINED]
        # The curve holds the error without the learned correction, so a resumed sweep picks the same finalists.
        for place, record in enumerate(sorted(trained, key=lambda record: (record.curve[-1]["judged"], record.key))):
            is_open = not (record.tried_learned or record.key in self.finished or record.key in self._logged)
            if is_open and place < self.spec.finalists:
                self._schedule(record.key, urgent=False)
            else:
                self._finish(record.key)
