"""What every signal does: learn, update, propose candidates to the first stage, and give features to the second."""

from abc import ABC, abstractmethod
from pkgutil import resolve_name
from typing import ClassVar, Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows
from osdl.model.feedback import Feedback
from osdl.ranking.histories import Histories
from osdl.ranking.listed import Features, Listed
from osdl.ranking.observed import Observed
from osdl.ranking.registry import SIGNALS


class Signal(ABC):
    """The defaults suit a signal that stores nothing."""

    weight: ClassVar[float] = 0.0  # in the first stage, by default
    facts_of: ClassVar[str | None] = None  # "item" or "user", if it needs their facts

    @classmethod
    def applies_to(cls, feedback: Feedback) -> bool:
        return True

    @classmethod
    def learn(cls, observed: Observed) -> Self:
        return cls()

    def updated(self, observed: Observed, touched: np.ndarray) -> Self:
        """After an update, which `observed` includes. `touched` has all the items of the users that it changed."""
        return self.learn(observed)

    def grown(self, catalogue: int) -> Self:
        """With rows for more items, which nobody has had and which have no facts."""
        return self

    def is_outgrown(self, observed: Observed) -> bool:
        """Whether an update is not enough, and the signals must be learned afresh."""
        return False

    def prior(self) -> np.ndarray | None:
        """Each item's score for any user, at most 1."""
        return None

    def propose(self, inputs: Rows) -> Rows | None:
        """Each user's candidates, with scores. They must be linear in the inputs' values, for `explain`."""
        return None

    def closeness(self, users: Histories, targets: Rows) -> np.ndarray | float:
        """At most 1. It orders the items beyond a shortlist, to most of which no proposal reaches."""
        return 0.0

    @abstractmethod
    def features(self, users: Histories, listed: Listed) -> Features: ...

    def to_arrays(self) -> Arrays:
        return {}

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int) -> Self:
        """Raises ValueError if the arrays do not fit together, because the kernels trust their indices."""
        return cls()


def signal_type(name: str) -> type[Signal]:
    return resolve_name(SIGNALS[name])
