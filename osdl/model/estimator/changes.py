"""The estimator's changes apart from new entries: refreshing, choosing again, and forgetting."""

from dataclasses import replace
from typing import Any, Self

from osdl.core.checks import warn
from osdl.core.ids import examples
from osdl.model.estimator.base import Fitted
from osdl.model.estimator.inputs import validation_rows, without_leaks
from osdl.model.estimator.queries import distinct_ids
from osdl.model.frames import Entries
from osdl.model.refreshing import refreshed, without_users
from osdl.model.state import State
from osdl.ratings.fitting import fits as fitting


def validated(state: State, validation: Entries) -> State:
    """With the correction and the intervals chosen again, and these pairs kept off the lists."""
    state = refreshed(state)
    held_out = without_leaks(validation, state.ratings, state.users, state.items, repeats=state.feedback.repeats)
    if not held_out:
        return state
    targets = validation_rows(held_out, state.users, state.items)
    if state.predictor:
        rows = state.ratings.without_times()
        state = replace(state, predictor=fitting.correct(state.predictor, state.grid, rows, targets.without_times()))
    return state.with_held_out_entries(held_out) if state.ranker or state.held_out.size else state


class Changes(Fitted):
    def refresh(self) -> Self:
        """Learn the backlog of small updates now, as `partial_fit` does by itself from time to time.

        It goes over all that the model holds, unless there is no backlog.

        Returns:
            The model itself.
        """
        with self._changing:
            self._state = refreshed(self.state_)
        return self

    def forget(self, users: Any) -> Self:
        """Remove users' ids, ratings or events, times and profiles from the model, which then treats them as unknown.

        What it learned about items from them stays, mixed with everyone else's, until the next `fit`. Files
        that were saved before do not change. A user whom the model does not hold gets a warning.

        Args:
            users: one id, a list or column of ids, or a frame with a column of users.

        Returns:
            The model itself.
        """
        with self._changing:
            state = self.state_
            user_ids = distinct_ids(state, users, "users", "user")
            places = state.places_of(user_ids)
            if unknown := [user for user, place in zip(user_ids, places, strict=True) if place < 0]:
                warn(f"The model does not hold {len(unknown):,} of these {len(places):,} users ({examples(unknown)}).")
            if len(unknown) < len(places):
                self._state = without_users(state, user_ids)
        return self
