"""What a fitted model tells of itself."""

import numpy as np

from osdl.core.ids import Ids
from osdl.model.estimator.base import Fitted
from osdl.model.estimator.hints import column_names, id_column
from osdl.model.state import State


def _all_ids(state: State, role: str, ids: Ids) -> np.ndarray:
    if "id_type" not in state.hints:
        return ids.texts.copy()
    return np.array(id_column(state, role, ids, np.arange(len(ids))))


class Attributes(Fitted):
    @property
    def dictionary_(self) -> np.ndarray:
        """The dictionary, as an array of items × atoms. Its rows are in the order of `items_`."""
        return self.state_.predictor.dictionary.matrix.copy()

    @property
    def items_(self) -> np.ndarray:
        """The ids of the items that the model knows."""
        state = self.state_
        return _all_ids(state, "item", state.items)

    @property
    def users_(self) -> np.ndarray:
        """The ids of the users whose ratings the model holds."""
        state = self.state_
        return _all_ids(state, "user", state.users)

    @property
    def columns_(self) -> dict[str, str]:
        """The names of the frames' columns that the model takes for `user`, `item`, `rating` and `time`."""
        return {"user": "user", "item": "item", "rating": "rating", **column_names(self.state_)}

    @property
    def correction_(self) -> str:
        """The name of the correction that was chosen."""
        return self.state_.predictor.scheme

    @property
    def beta_(self) -> float:
        """The similarity's exponent that was chosen."""
        return self.state_.predictor.correction.beta

    @property
    def gamma_(self) -> tuple[float, float]:
        """The correction's weights (γ0, γ1) that were chosen."""
        correction = self.state_.predictor.correction
        return correction.gamma0, correction.gamma1

    @property
    def scale_(self) -> tuple[float, float]:
        """The lowest and the highest rating that the model predicts."""
        baseline = self.state_.predictor.baseline
        return baseline.low, baseline.high
