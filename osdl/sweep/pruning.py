"""Early stopping: when trials are judged, and which go on.

A group is judged only when all of its trials have reached the rung. So no decision depends on the order of
arrival, on the number of workers, or on what died along the way.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil

from osdl.ranking.sequence.settings import SequenceSettings
from osdl.ratings.dictionary import trainer_of
from osdl.ratings.settings import Settings
from osdl.sweep.spec import Spec
from osdl.sweep.trial import TRAINED, Record, TrialSettings, trial_key

# Weak regularisation starts slowly and wins, so no trial is judged on fewer users, or else on half of them.
FIRST_RUNG_USERS = 8192


@dataclass(frozen=True)
class ScoringPoint:
    """A point on the validation curve. `sample` is the size of its sample, in base samples; 0 means all users."""

    visits: int
    sample: int
    is_rung: bool = False


# A ranker is scored after a short fit, and after a whole one. The first number is about the work that they take.
RANKER_POINTS = [ScoringPoint(1, 1, is_rung=True), ScoringPoint(5, 0)]
# So many of them go on from the rung.
RANKER_SHARE, FEWEST_RANKERS = 0.25, 2
# Sequence models have a rung after each of these parts of their epochs, and this share of them goes on from each.
SEQUENCE_RUNGS, SEQUENCE_SHARE = (1 / 6, 1 / 3, 2 / 3), 0.5


def epoch_points(epochs: int, *, stopping: bool) -> list[ScoringPoint]:
    rungs = {ceil(share * epochs) for share in SEQUENCE_RUNGS if stopping}
    return [*(ScoringPoint(epoch, 1, epoch in rungs) for epoch in range(1, epochs)), ScoringPoint(epochs, 0)]


def scoring_points(settings: Settings, users: int, first_rung: int | None) -> list[ScoringPoint]:
    """One half-way to the first rung, which gives a trend; then the rungs; then the end."""
    total, step = users * settings.passes, trainer_of(settings).step_visits(settings, users)
    first = first_rung or min(max(FIRST_RUNG_USERS, total // 16), total // 2)
    wanted = [(first // 2, 1, False), (first, 1, True)]
    if step == users != settings.batch_size:  # a trainer that works in whole rounds, of which the early ones say little
        wanted = [(total // 4, 1, False), (total // 2, 4, True)]
    elif 4 * first <= 0.6 * total:
        wanted.append((4 * first, 4, True))
    elif 2 * first <= 0.6 * total:
        wanted.append((2 * first, 4, True))
    else:
        wanted[1] = (first, 4, True)
    points: list[ScoringPoint] = []
    for visits, sample, is_rung in wanted:
        visits -= visits % step
        if (points[-1].visits if points else 0) < visits < total:
            points.append(ScoringPoint(visits, sample, is_rung))
    return [*points, ScoringPoint(total, 0)]


@dataclass(frozen=True)
class Standing:
    """A trial's corrected validation error at a rung, and how much it fell since it was last scored."""

    error: float
    gain: float


@dataclass(frozen=True)
class Rule:
    """A trial is expected to gain `momentum` times its last gain again, and might gain `hope` times it."""

    momentum: float
    hope: float
    margin: float
    share: float
    at_least: int


EARLY_RULE = Rule(momentum=0.5, hope=1.0, margin=0.012, share=0.3, at_least=6)
LAST_RULE = Rule(momentum=0.15, hope=0.35, margin=0.005, share=0.075, at_least=6)


def survivors(standings: Mapping[str, Standing], group_size: int, *, is_last_rung: bool) -> set[str]:
    """The trials that might yet overtake the leader, up to a limit on their number."""
    rule = LAST_RULE if is_last_rung else EARLY_RULE
    expected = {key: each.error - rule.momentum * max(each.gain, 0) for key, each in standings.items()}
    bar = min(expected.values()) * (1 + rule.margin)
    hopeful = [key for key, each in standings.items() if each.error - rule.hope * max(each.gain, 0) <= bar]
    limit = max(rule.at_least, ceil(rule.share * group_size))
    if is_last_rung:
        limit = min(limit, max(2, group_size * 2 // 3))
    return set(sorted(hopeful, key=lambda key: (expected[key], key))[:limit])


class Pruner:
    """Says where a trial is scored, whom it competes with, and who goes on from a rung.

    The ranker with the `defaults` is never stopped, so that a winner has beaten `osdl.fit` in a whole fit.
    """

    def __init__(self, spec: Spec, users: int, defaults: TrialSettings | None = None) -> None:
        self.spec, self.users = spec, users
        self._default_key = trial_key(defaults) if defaults else None

    def plan(self, settings: TrialSettings) -> list[ScoringPoint]:
        if isinstance(settings, Settings):
            return scoring_points(settings, self.users, self.spec.first_rung)
        if isinstance(settings, SequenceSettings):
            return epoch_points(settings.epochs, stopping=self.spec.early_stopping is not None)
        return RANKER_POINTS[self.spec.early_stopping is None :]

    def group_of(self, settings: TrialSettings) -> tuple[object, ...]:
        if self.spec.early_stopping is None:
            return (trial_key(settings),)
        if not isinstance(settings, Settings):
            return (len(self.plan(settings)),)
        # Only trials of one trainer and length, with rungs at the same scoring points, can be compared.
        rungs = tuple(point.is_rung for point in self.plan(settings))
        return (
            settings.trainer,
            settings.passes,
            rungs,
            *(getattr(settings, name) for name in self.spec.early_stopping.group_by),
        )

    def going_on(self, group: Sequence[Record], plan: Sequence[ScoringPoint], reached: int) -> set[str]:
        """The keys of the trials that pass a rung. All that ever reached it compete, so resuming changes nothing."""
        if self.spec.is_for_lists:
            return self._best_lists(group, sum(point.is_rung for point in plan[:reached]), reached)
        loss, standings = self.spec.objective.loss, {}
        for record in group:
            if len(curve := record.curve[:reached]) == reached:
                gain = loss(curve[-2]) - loss(curve[-1]) if reached > 1 else 0.0
                standings[record.key] = Standing(curve[-1]["judged"], gain)
        return survivors(standings, len(group), is_last_rung=not any(point.is_rung for point in plan[reached:]))

    def _best_lists(self, group: Sequence[Record], rungs: int, reached: int) -> set[str]:
        """The keys of the trials with the best nDCG so far. A sequence model that has converged still takes a place."""
        share = RANKER_SHARE if self.spec.sequence is None else SEQUENCE_SHARE**rungs
        ranked = sorted(
            (each.key != self._default_key, -max(point["val_ndcg"] for point in each.curve[:reached]), each.key)
            for each in group
            if len(each.curve) >= reached or each.state == TRAINED
        )
        return {key for *_, key in ranked[: max(FEWEST_RANKERS, ceil(share * len(group)))]}
