"""A backtest's work: a fit at each cut, and each model's lists and predictions in every period after it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.events import Events
from osdl.core.ids import Ids
from osdl.core.system.progress import progress_bar
from osdl.evaluation.backtest.current import CurrentLists
from osdl.evaluation.backtest.exam import Exam
from osdl.evaluation.backtest.features import UndatedFeatures, ids_in
from osdl.evaluation.backtest.periods import DatedRows
from osdl.evaluation.backtest.result import CURRENT, HISTORIES, UNCHANGED, UPDATED, Backtest, aged
from osdl.evaluation.backtest.scores import Scores
from osdl.evaluation.measures import BIAS, MODEL, MOST_LIKED, RECENT_FAVOURITES
from osdl.fitting.api import fit
from osdl.metrics.ranking import user_measures
from osdl.model.estimator import OSDL
from osdl.model.inputs.later import events_for
from osdl.model.state import State

_FEW_USERS = 30
_MANY_NEW_ITEMS = 0.4  # as a share of the relevant pairs


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What a backtest is to do. Period p has the rows from `edges[p - 1]` up to `edges[p]`. `options` go to `fit`."""

    data: DatedRows
    edges: list[int]
    features: list[UndatedFeatures]
    options: dict[str, Any]
    current: Callable[[pd.DataFrame, Ids], CurrentLists] | None
    are_lists_given: bool
    k: int
    max_age: int
    max_users: int | None
    seed: int

    def before(self, period: int) -> pd.DataFrame:
        return self.data.rows.iloc[: self.edges[period - 1]]

    def during(self, period: int) -> pd.DataFrame:
        return self.data.rows.iloc[self.edges[period - 1] : self.edges[period]]

    def fitted(self, period: int) -> OSDL:
        """A model that has seen nothing of this period, or of any later one."""
        before, options = self.before(period), self.data.fit_options | self.options
        for each in self.features:
            options |= {f"{each.role}s": each.of_those_in(before), f"{each.role}_kinds": each.kinds}
        return fit(before, seed=self.seed, progress=False, **options)

    def histories(self, users: Ids, period: int) -> pd.DataFrame:
        """These users' rows before a period, with those of their sessions from before they signed in."""
        rows = self.before(period)
        is_theirs = rows["user"].isin(users.texts)
        if "session" in rows:
            is_theirs |= rows["user"].isna() & rows["session"].isin(rows["session"][is_theirs].dropna())
        return rows[is_theirs]

    def update(self, model: OSDL, period: int) -> None:
        """Update a model with a period's rows, and the features of the items and users that first came in it."""
        for each in self.features:
            known, rows = ids_in(self.before(period), each.role), self.during(period)
            if len(new := each.of_those_in(rows[known.locate(rows[each.role]) < 0])):
                (model.add_items if each.role == "item" else model.add_users)(new, each.kinds)
        model.partial_fit(self.during(period))


def run_backtest(plan: Plan, progress: bool | None) -> Backtest:
    count = len(plan.edges) - 1
    run = _Run(plan, Scores(Ids.sorted(plan.data.rows["user"].iloc[plan.edges[0] :].dropna().unique()), plan.seed))
    ages = {period: range(1, min(plan.max_age, count - period) + 1) for period in range(1, count + 1)}
    with progress_bar(count + sum(map(len, ages.values())), progress) as steps:
        # The latest cut comes first, so that each model finds the later exams set, and only one is held at a time.
        for period in range(count, 0, -1):
            with steps.one(f"Fitting for period {period}"):
                model = plan.fitted(period)
                run.measure_fresh(state := model.state_, period)
            for age in ages[period]:
                with steps.one(f"Its lists in period {period + age}"):
                    run.measure_old(state, model, period + age, age)
    return Backtest(
        name=plan.data.name,
        feedback=plan.data.feedback,
        target=plan.data.target,
        k=plan.k,
        periods=run.periods[::-1],
        figures=run.scores.figures(),
        notes=run.notes(),
    )


@dataclass
class _Run:
    plan: Plan
    scores: Scores
    exams: dict[int, Exam] = field(default_factory=dict)
    periods: list[dict[str, Any]] = field(default_factory=list)
    unlisted: int = 0  # users to whom `current` gives no list
    is_undated: bool = False

    def measure_fresh(self, state: State, period: int) -> None:
        plan, rows = self.plan, self.plan.during(period)
        exam = self.exams[period] = Exam.of(state, rows, plan.k, plan.max_users, plan.seed)
        lists = exam.fresh_lists(state)
        if plan.current:
            current = plan.current(plan.before(period), exam.ranked)
            start = plan.data.microseconds[plan.edges[period - 1]] / 1e6
            own, has_list = current.lists(exam.ranked, exam.items, min(plan.k, len(state.items)), start)
            lists[CURRENT] = np.where(has_list[:, None], own, lists.get(RECENT_FAVOURITES, lists[MOST_LIKED]))
            self.unlisted += int(np.count_nonzero(~has_list))
            self.is_undated = plan.are_lists_given and not current.is_dated
        for system, each in lists.items():
            self._add_lists(system, period, each)
        if state.predictor:
            self._add_errors(MODEL, period, exam.errors(state, None))
            self._add_errors(BIAS, period, exam.errors(state, None, of_bias=True))
        self.periods.append(
            {
                "period": period,
                "start": plan.data.moment(plan.edges[period - 1]),
                "end": plan.data.moment(plan.edges[period] - 1),
                "train": plan.edges[period - 1],
                "test": len(rows),
                "users": len(exam.users),
                "new_users": int(np.count_nonzero(state.users.find(exam.users.texts) < 0)),
                "ranked_users": len(exam.ranked),
                "repeats": state.feedback.repeats,
            }
            | ({} if state.feedback.is_events else {"liked": float(state.feedback.liked)})
        )

    def measure_old(self, state: State, model: OSDL, period: int, age: int) -> None:
        """Measure an earlier model. `state` is as it was fitted, and `model` first takes in the period before."""
        exam = self.exams[period]
        history = events_for(state, self.plan.histories(exam.users, period), "history", allow_empty=True)
        self.plan.update(model, period - 1)
        ways: dict[str, tuple[State, Events | None]]
        ways = {UNCHANGED: (state, None), HISTORIES: (state, history), UPDATED: (model.state_, None)}
        for way, (own, given) in ways.items():
            self._add_lists(aged(way, age), period, exam.lists(own, given))
            if own.predictor:
                self._add_errors(aged(way, age), period, exam.errors(own, given))

    def _add_lists(self, system: str, period: int, lists: np.ndarray) -> None:
        exam = self.exams[period]
        for measure, values in user_measures(lists, exam.relevant, exam.k).items():
            if measure == "ndcg" or system == MODEL:
                self.scores.add(measure, system, period, exam.ranked, values, np.ones(len(values)))

    def _add_errors(self, system: str, period: int, errors: np.ndarray) -> None:
        users, test = self.exams[period].users, self.exams[period].test
        self.scores.add("rmse", system, period, users, test.reduce(errors**2), test.counts)
        if system == MODEL:
            self.scores.add("mae", system, period, users, test.reduce(errors), test.counts)

    def notes(self) -> list[str]:
        exams, data = self.exams.values(), self.plan.data
        ranked, liking = sum(len(each.ranked) for each in exams), sum(each.users_with_liked for each in exams)
        users, new = (sum(period[name] for period in self.periods) for name in ("users", "new_users"))
        empty = ", ".join(str(period) for period, exam in sorted(self.exams.items()) if not len(exam.ranked))
        distinct = len({user for each in exams for user in each.ranked.texts})
        changed = sum(each.changed for each in exams)
        guests = sum(each.guests for each in exams)
        unlistable = sum(each.unlistable for each in exams) / max(sum(each.relevant.size for each in exams), 1)
        chose = "had an event of the target" if data.target else "liked an item"
        notes = {
            f"These {data.feedback} are synthetic, so the figures say nothing about real data.": data.synthetic,
            f"{new / max(users, 1):.0%} of a period's users are new in it. They have no history, so every system "
            "can only show them favourites.": new > users / 4,
            f"{unlistable:.0%} of the users' choices are items that are new in their period, which no list made at its "
            "start can hold. To see what more frequent fits would do, shorten the periods with days= (--days).": (
                unlistable > _MANY_NEW_ITEMS
            ),
            f"The lists are measured on a random sample of {ranked / max(liking, 1):.0%} of the users.": ranked
            < liking,
            f"No user {chose} in period {empty}, so the lists cannot be measured there.": empty,
            f"The lists are measured on only {distinct} users, which is too few to trust the intervals.": (
                0 < distinct < _FEW_USERS
            ),
            f"{changed:,} ratings in the periods only change an earlier one, and are left out of the tests.": changed,
            f"{guests:,} events in the periods are by guests, who teach later models but are not measured.": guests,
            f"Your current lists have none for {self.unlisted / max(ranked, 1):.1%} of the users, who were given the "
            "favourites instead.": self.unlisted,
            "Your current lists have no times. If they were made after the first cut, they have seen what they are "
            "measured on, and the comparison is not fair.": self.is_undated,
            "Features have no times, so each model was given only those of the items and users that it had seen. What "
            "features do for new ones is not measured.": self.plan.features,
        }
        return [note for note, applies in notes.items() if applies]
