"""An A/B test's figures: the arms' sizes, their rates, and how those went over time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.errors import OsdlError
from osdl.evaluation.experiment.credit import Credits, credited
from osdl.evaluation.experiment.periods import AbTest, Period
from osdl.evaluation.experiment.rates import Comparison, compared, share_p_value, user_weights
from osdl.event_store.records import CHALLENGER, CONTROL
from osdl.event_store.store import EventStore

ARMS = (CONTROL, CHALLENGER)
LIST, USER = "list", "user"
# The arms' sizes fit a sound test this badly once in a thousand.
_MISMATCH_LEVEL = 0.001
_STEPS, _MOST_KINDS = 14, 20


@dataclass(frozen=True)
class Measure:
    """A rate of `name` `per` list or user. `counts` has each arm's total, in which heavy users count in full."""

    name: str
    per: str
    counts: tuple[int, int]
    rates: Comparison


@dataclass(frozen=True)
class Step:
    """The primary measure for the lists up to `end`: those since the step before, and all so far."""

    end: float
    own: Comparison
    so_far: Comparison


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """The result of a test. Pairs have the control first. A user here is a user, or the session of a guest.

    Attributes:
        tests: all that the store holds, of which `period` has those that were judged.
        first, last: the times of the first and the last list.
        within: how many seconds after a list an event may be credited to it by its item.
        measures: the first is the primary one, which alone decides whether the arms differ.
        by_id, by_item: how many events were credited in each way.
        heavy_users: how many users count less than in full in the primary measure.
        users_in_both: how many were left out for having lists of both arms.
        lacking_kinds: the kinds in the target of which there is no event.
    """

    tests: list[AbTest]
    period: Period
    first: float
    last: float
    within: float
    page: str | None
    versions: tuple[list[str], list[str]]
    users: tuple[int, int]
    lists: tuple[int, int]
    measures: list[Measure]
    steps: list[Step]
    by_id: int
    by_item: int
    heavy_users: int
    users_in_both: int
    lacking_kinds: list[str]

    @property
    def primary(self) -> Measure:
        return self.measures[0]

    @property
    def winner(self) -> str | None:
        """The arm with the higher primary rate, if that is more than chance."""
        rates = self.primary.rates
        return ARMS[rates.challenger.value > rates.control.value] if rates.p_value < 0.05 else None

    @property
    def fits_share(self) -> bool:
        return share_p_value(sum(self.users), self.users[1], self.period.share) >= _MISMATCH_LEVEL

    def to_frame(self) -> pd.DataFrame:
        rows = []
        for measure in self.measures:
            row: dict[str, Any] = {"measure": measure.name, "per": measure.per}
            for name in (*ARMS, "lift"):
                estimate = getattr(measure.rates, name)
                row |= {name: estimate.value, f"{name}_low": estimate.low, f"{name}_high": estimate.high}
            counts = {f"{arm}_count": count for arm, count in zip(ARMS, measure.counts, strict=True)}
            rows.append(row | {"p_value": measure.rates.p_value} | counts)
        return pd.DataFrame(rows)


class _Users:
    """The users of a test's lists. One who has lists of both arms is in neither, and has none that count."""

    def __init__(self, lists: pd.DataFrame) -> None:
        self.of_lists, self.visitors = pd.factorize(lists["visitor"])
        challenged, shown = np.bincount(self.of_lists, lists["is_challenger"]), np.bincount(self.of_lists)
        self.is_challenger, self.is_kept = challenged > 0, (challenged == 0) | (challenged == shown)
        self.lists = shown * self.is_kept

    def totals(self, users: np.ndarray) -> np.ndarray:
        """How often each user is among these."""
        return np.bincount(users, minlength=len(self.lists)) * self.is_kept

    def by_arm(self, counts: np.ndarray) -> tuple[int, int]:
        return int(counts[~self.is_challenger].sum()), int(counts[self.is_challenger].sum())

    def measure(self, name: str, per: str, counts: np.ndarray) -> Measure:
        trials = self.lists if per == LIST else self.is_kept.astype(int)
        return Measure(name, per, self.by_arm(counts), compared(counts, trials, self.is_challenger))


def run_experiment(
    store: EventStore, tests: list[AbTest], period: Period, target: list[str], within: float, page: str | None
) -> Experiment:
    """Judge a period. The primary measure is the credited events per list, of the `target` kinds or else of all."""
    credits = credited(store, period, within, page)
    lists, events = credits.lists, credits.events
    if not len(lists):
        mend = f"Check page (--page), which is {page!r}, and the period." if page else "Choose another period."
        raise OsdlError(f"The test has no such list that was shown to a user or a session. {mend}")
    users = _Users(lists)
    if not users.is_kept.any():
        raise OsdlError("Every user had lists of both arms. Give all servers of a store the same challenger and share.")
    # Kinds are matched in any letter case, as in a log.
    spelt = {kind: kind.casefold() for kind in events["kind"].unique()}
    wanted = [kind for kind, folded in spelt.items() if not target or folded in map(str.casefold, target)]
    is_target, is_credited = events["kind"].isin(wanted).to_numpy(), events["list"].to_numpy() >= 0
    kinds = events["kind"][is_credited].value_counts().loc[lambda counts: counts > 0].index[:_MOST_KINDS].tolist()
    name = " or ".join(target) or (kinds[0] if len(spelt) == len(kinds) == 1 else "any event")

    def credited_users(is_wanted: Any) -> np.ndarray:
        return users.totals(users.of_lists[events["list"][is_credited & is_wanted]])

    counts = credited_users(is_target)
    measures = [users.measure(name, LIST, counts)]
    measures += [
        users.measure(x, LIST, credited_users(events["kind"] == x)) for x in kinds if [x] != wanted or x != name
    ]
    measures.append(users.measure("lists", USER, users.lists))
    measures.append(users.measure(f"{name}, credited or not", USER, _all_events(credits, users, is_target, within)))
    by_id = int(np.count_nonzero(events["by_id"] & is_credited))
    return Experiment(
        tests=tests,
        period=period,
        first=float(lists["time"].min()),
        last=float(lists["time"].max()),
        within=within,
        page=page,
        versions=(credits.versions.get(CONTROL, []), credits.versions.get(CHALLENGER, [])),
        users=users.by_arm(users.is_kept),
        lists=users.by_arm(users.lists),
        measures=measures,
        steps=_steps(lists["time"].to_numpy(), users, events["list"][is_credited & is_target].to_numpy()),
        by_id=by_id,
        by_item=int(is_credited.sum()) - by_id,
        heavy_users=int(np.count_nonzero(user_weights(counts, users.lists) < 1)),
        users_in_both=int(np.count_nonzero(~users.is_kept)),
        lacking_kinds=[kind for kind in target if kind.casefold() not in spelt.values()],
    )


def _all_events(credits: Credits, users: _Users, is_wanted: np.ndarray, within: float) -> np.ndarray:
    """Each user's events from their first list on. A list may take credit for what they would have done anyway."""
    events, times = credits.events[is_wanted], credits.lists["time"]
    owners = users.visitors.get_indexer(events["user"])
    owners = np.where(owners >= 0, owners, users.visitors.get_indexer(events["session"]))
    firsts = times.groupby(users.of_lists).min().to_numpy()
    return users.totals(owners[(owners >= 0) & events["time"].between(firsts[owners], times.max() + within)])


def _steps(times: np.ndarray, users: _Users, credited_lists: np.ndarray) -> list[Step]:
    ends = np.unique(np.linspace(times.min(), times.max(), _STEPS + 1)[1:])
    of_lists, steps = ends.searchsorted(times), []
    totals = np.zeros((2, len(users.lists)), int)
    for index, end in enumerate(ends.tolist()):
        own = credited_lists[of_lists[credited_lists] == index]
        counts, trials = users.totals(users.of_lists[own]), users.totals(users.of_lists[of_lists == index])
        totals += [counts, trials]
        so_far = compared(totals[0], totals[1], users.is_challenger)
        steps.append(Step(end, compared(counts, trials, users.is_challenger), so_far))
    return steps
