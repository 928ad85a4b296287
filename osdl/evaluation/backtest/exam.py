"""The test set of one period, on which models of every age are measured alike."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from osdl.core.events import Events
from osdl.core.histories import Histories
from osdl.core.ids import Ids
from osdl.core.rows import Rows
from osdl.evaluation.api import rows_under_test, training_rows
from osdl.evaluation.lists import model_lists
from osdl.evaluation.measures import compared_lists, sampled_users
from osdl.evaluation.targets import first_contexts, relevant_pairs
from osdl.model.inputs.later import events_for
from osdl.model.state import State


@dataclass(frozen=True, kw_only=True)
class Exam:
    """A period's test set.

    `test` has a row for each of `users`, and `relevant` and `contexts` for each of `ranked`, whose lists are measured.
    Their items are indices in `items`.
    """

    users: Ids
    ranked: Ids
    items: Ids
    test: Histories
    relevant: Rows
    contexts: np.ndarray | None
    users_with_liked: int
    changed: int  # ratings that were left out of `test`
    guests: int  # events with no user, which are not tested either
    unlistable: int  # pairs of `relevant` whose items are new in the period
    k: int

    @classmethod
    def of(cls, fresh: State, period: pd.DataFrame, k: int, max_users: int | None, seed: int) -> "Exam":
        """`fresh` has learned from all that came before the period. It settles what is liked."""
        events, feedback = events_for(fresh, period, "the period", allow_empty=True), fresh.feedback
        users, items = Ids.sorted(events.user_ids), fresh.items.extended(events.item_ids)
        test = whole = rows_under_test(fresh, events, users)
        if not (feedback.is_events or feedback.repeats):  # a changed rating is no new choice
            test = test.where(~test.among(fresh.histories(list(users.texts), None)))
        relevant = relevant_pairs(test, feedback)
        liking = np.flatnonzero(relevant.counts)
        sample = sampled_users(liking, len(fresh.items), max_users, seed)
        ranked, relevant = Ids(users.texts[sample]), relevant.take(sample)
        return cls(
            users=users,
            ranked=ranked,
            items=items,
            test=test,
            relevant=relevant,
            contexts=first_contexts(events, ranked),
            users_with_liked=len(liking),
            changed=whole.size - test.size,
            guests=int(np.sum(events.users < 0)),
            unlistable=int(np.sum(relevant.items >= len(fresh.items))),
            k=k,
        )

    def fresh_lists(self, fresh: State) -> dict[str, np.ndarray]:
        """The lists of the period's own model and of the baselines, as `evaluate` makes them."""
        (history, had), count = self._histories(fresh, None), len(fresh.items)
        return compared_lists(
            fresh.predictor, fresh.ranker, history, had, training_rows(fresh), fresh.feedback, count, min(self.k, count)
        )

    def lists(self, state: State, given: Events | None) -> np.ndarray:
        """The lists of an earlier model, as indices in `items`."""
        lists = model_lists(
            state.predictor, state.ranker, *self._histories(state, given), min(self.k, len(state.items))
        )
        return np.append(self.items.find(state.items.texts), -1)[lists]

    def errors(self, state: State, given: Events | None, *, of_bias: bool = False) -> np.ndarray:
        """The size of the error on each entry of `test`."""
        predictor, history = state.rating_predictor, state.histories(list(self.users.texts), given).without_times()
        targets = Rows(self.test.starts, state.items.find(self.items.texts)[self.test.items], self.test.values)
        baseline = predictor.baseline
        predicted = (
            baseline.clip(baseline.predict(history, targets)) if of_bias else predictor.predict(history, targets)
        )
        return np.abs(predicted.astype(np.float64) - targets.values)

    def _histories(self, state: State, given: Events | None) -> tuple[Histories, Rows]:
        """The histories of the `ranked` users, and the items that stay off their lists."""
        history = replace(state.histories(list(self.ranked.texts), given), query_contexts=self.contexts)
        return history, state.feedback.had(history)
