"""What a fitted model tells of itself."""

import numpy as np
import pandas as pd

from osdl.core.tables.columns import PAIR
from osdl.features.table import summary_of
from osdl.model.estimator.base import Fitted
from osdl.model.inputs.frames import RATED
from osdl.model.state import State
from osdl.model.updates.policy import is_refit_due


def _all_ids(state: State, role: str) -> np.ndarray:
    ids = state.ids_of(role)
    if state.schema.id_type == "text":
        return ids.texts.copy()
    return np.array(state.id_column(role, ids, np.arange(len(ids))))


class Attributes(Fitted):
    @property
    def dictionary_(self) -> np.ndarray:
        """The dictionary, as an array of items × atoms. Its rows are in the order of `items_`."""
        return self.state_.item_embeddings.copy()

    @property
    def items_(self) -> np.ndarray:
        """The ids of the items that the model knows."""
        return _all_ids(self.state_, "item")

    @property
    def users_(self) -> np.ndarray:
        """The ids of the users whose ratings, events or features the model holds."""
        return _all_ids(self.state_, "user")

    @property
    def columns_(self) -> dict[str, str]:
        """The names of the frames' columns that the model takes for `user`, `item`, and the other roles."""
        roles = PAIR if self.state_.feedback.is_events else RATED
        return {role: role for role in roles} | dict(self.state_.schema.names)

    @property
    def feedback_(self) -> str:
        """What the model learned from: "ratings" or "events"."""
        return self.state_.feedback.kind

    @property
    def target_(self) -> list[str]:
        """The kinds of event that the model predicts. It is empty if the model has no target."""
        return list(self.state_.schema.target)

    @property
    def kinds_(self) -> list[str]:
        """The kinds of event that the model has seen."""
        return list(self.state_.schema.kinds)

    @property
    def repeats_(self) -> bool:
        """Whether its lists may hold items that the user has had."""
        return self.state_.feedback.repeats

    @property
    def refit_due_(self) -> bool:
        """Whether updates with `retrain=False` have added over 3% to what it learned from. Then fit or `refresh` it."""
        return is_refit_due(self.state_)

    @property
    def liked_(self) -> float:
        """The lowest rating that counts as liked."""
        self.state_.check_has_ratings()
        return self.state_.feedback.liked

    @property
    def correction_(self) -> str:
        """The name of the correction that was chosen."""
        return self.state_.rating_predictor.scheme

    @property
    def beta_(self) -> float:
        """The similarity's exponent that was chosen."""
        return self.state_.rating_predictor.correction.beta

    @property
    def gamma_(self) -> tuple[float, float]:
        """The correction's weights (γ0, γ1) that were chosen."""
        correction = self.state_.rating_predictor.correction
        return correction.gamma0, correction.gamma1

    @property
    def scale_(self) -> tuple[float, float]:
        """The lowest and the highest rating that the model predicts."""
        baseline = self.state_.rating_predictor.baseline
        return baseline.low, baseline.high

    @property
    def facts_(self) -> pd.DataFrame:
        """How each column of item features and user features was read: its kind, its filled rows, and an example."""
        state = self.state_
        return summary_of({"item": state.item_features, "user": state.parameters.features.users})
