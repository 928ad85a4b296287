"""The models that answer: one, or the two arms of an A/B test."""

import hashlib
from dataclasses import dataclass

from osdl.core.ids import without_point
from osdl.event_store.records import CHALLENGER, CONTROL
from osdl.serving.live.follower import Follower
from osdl.serving.served import ServedModel

Model = ServedModel | Follower


@dataclass
class Arms:
    """`models` has the `CONTROL`, and perhaps a `CHALLENGER`, which gets `share` of the users."""

    models: dict[str, Model]
    share: float | None = None

    def served(self, arm: str = CONTROL) -> ServedModel:
        model = self.models[arm]
        return model.view.served if isinstance(model, Follower) else model

    @property
    def followers(self) -> dict[str, Follower]:
        return {arm: model for arm, model in self.models.items() if isinstance(model, Follower)}

    def arm_of(self, user: str | None, session: str | None) -> str | None:
        """The visitor's arm, by a hash, or None with no test or no id. A higher share moves nobody to the control."""
        if self.share is None or not (user or session):
            return None
        unit = f"user {without_point(user)}" if user else f"session {session}"
        fraction = int.from_bytes(hashlib.sha256(unit.encode()).digest()[:8]) / 2**64
        return CHALLENGER if fraction < self.share else CONTROL

    def version_of(self, served: ServedModel, arm: str | None) -> str:
        """The version that a reply names. It tells the arm, even where both models have the same number."""
        is_ambiguous = arm == CHALLENGER and served.version == self.served().version
        return f"{served.version}-{CHALLENGER}" if is_ambiguous else served.version
