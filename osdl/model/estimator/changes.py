"""The estimator's methods that change a fitted model, apart from `partial_fit`."""

from typing import Any, Self

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.ids import examples
from osdl.model.estimator.base import Fitted
from osdl.model.inputs.later import distinct_ids
from osdl.model.state import State
from osdl.model.updates.features import parsed_features, with_encoders_renewed, with_features
from osdl.model.updates.forgetting import without_users
from osdl.model.updates.learning import refreshed


class Changes(Fitted):
    def refresh(self) -> Self:
        """Learn the backlog of small updates now, as `partial_fit` does by itself from time to time.

        It goes over all that the model holds, unless there is no backlog.

        Returns:
            The model itself.
        """
        with self._changing:
            self._state = with_encoders_renewed(refreshed(self.state_))
        return self

    def forget(self, users: Any) -> Self:
        """Remove users' ids, ratings or events, times and features from the model, which then treats them as unknown.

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
            if unknown := [
                user for user, is_held in zip(user_ids, state.store.holds(user_ids), strict=True) if not is_held
            ]:
                warn(
                    f"The model does not hold {len(unknown):,} of these {len(user_ids):,} users ({examples(unknown)})."
                )
            if len(unknown) < len(user_ids):
                self._state = without_users(state, user_ids)
        return self

    def add_items(self, items: Any, kinds: dict[str, str] | str | None = None) -> Self:
        """Add new items by their features, or change the features of known ones, at once and with no training.

        Args:
            items: a frame or a file with an item's id in each row, and any features. A known item keeps its values in
                the columns that are left out.
            kinds: how to read some columns, as in {"zip": "category"}. A known column keeps its kind by default.

        Returns:
            The model itself.
        """
        return self._add("item", items, kinds)

    def add_users(self, users: Any, kinds: dict[str, str] | str | None = None) -> Self:
        """Add new users by their features, or change the features of known ones, at once and with no training.

        Args:
            users: a frame or a file with a user's id in each row, and any features.
            kinds: as in `add_items`.

        Returns:
            The model itself.
        """
        return self._add("user", users, kinds)

    def _add(self, role: str, source: Any, kinds: Any) -> Self:
        with self._changing:
            state = self.state_
            self._state = _with_rules_checked(with_features(state, role, parsed_features(state, role, source, kinds)))
        return self


def _with_rules_checked(state: State) -> State:
    """Refuse new features that break a stored rule, as a column that has changed its kind can."""
    try:
        state.stored_rules  # noqa: B018
    except OsdlError as error:
        raise OsdlError(
            f"These features would break a stored rule, so change it first with set_rules. {error}"
        ) from None
    return state
