"""What the parts of the estimator share."""

import threading
from typing import Any

from osdl.compat.pickles import upgraded
from osdl.core.errors import OsdlError
from osdl.model.state import State
from osdl.model.storage import state_from_parts


class NotFittedError(OsdlError, AttributeError):
    """The model was used before `fit`."""


class BaselineWarning(UserWarning):
    """A model predicts held-out ratings worse than user and item averages do."""


class Fitted:
    """Holds the model's `State`. That never changes, so a method that only reads takes `state_` once, with no lock."""

    _state: State | None = None

    @property
    def state_(self) -> State:
        if (state := self._state) is None:
            raise NotFittedError("This model has not been fitted. Call fit, or load one with osdl.load.")
        return self._with_choices(state)

    def _with_choices(self, state: State) -> State:
        return state

    @property
    def _changing(self) -> "threading.RLock":
        """Held from reading the state to replacing it, so that no thread's change is lost."""
        return vars(self).setdefault("_lock", threading.RLock())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).copy().items() if name != "_lock"}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        vars(self).update(upgraded(pickled, state_from_parts))
