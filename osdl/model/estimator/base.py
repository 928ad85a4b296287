"""What the parts of the estimator share."""

from osdl.core.errors import OsdlError
from osdl.model.state import State


class NotFittedError(OsdlError, AttributeError):
    pass


class Fitted:
    _state: State | None = None

    @property
    def state_(self) -> State:
        if self._state is None:
            raise NotFittedError("This model has not been fitted. Call fit, or load one with osdl.load.")
        return self._state
