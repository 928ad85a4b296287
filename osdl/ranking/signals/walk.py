"""The items that the users of a history's items chose too, by a random walk: RP3β (Paudel et al., 2016)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows
from osdl.ranking.histories import Histories
from osdl.ranking.links import WalkNeighbours
from osdl.ranking.listed import Features, Listed
from osdl.ranking.observed import Observed
from osdl.ranking.signals.base import Signal


@dataclass(frozen=True)
class Walk(Signal):
    links: WalkNeighbours
    weight = 0.5

    @classmethod
    def learn(cls, observed: Observed) -> Self:
        return cls(WalkNeighbours.fit(observed.chosen, observed.catalogue, most=observed.settings.neighbours))

    def updated(self, observed: Observed, touched: np.ndarray) -> Self:
        return type(self)(
            self.links.updated(observed.chosen, observed.catalogue, touched, observed.settings.neighbours)
        )

    def grown(self, catalogue: int) -> Self:
        return type(self)(WalkNeighbours(self.links.walk.grown(catalogue), self.links.cosines))

    def propose(self, inputs: Rows) -> Rows:
        return self.links.neighbours.reached(inputs)

    def features(self, users: Histories, listed: Listed) -> Features:
        if users.settings.fadings:
            return self.links.neighbours.features(("walk", "cosine"), users, listed)
        walk, liked, cosine, cubed_cosine = self.links.sums(users.pairs, users.liked, listed.rows)
        best = listed.best(walk)
        return {
            "all": listed.squashed(walk, best),
            "liked": listed.squashed(liked, best),
            "cosine": listed.squashed(cosine),
            "cubed_cosine": listed.squashed(np.cbrt(cubed_cosine)),
        }

    def to_arrays(self) -> Arrays:
        return self.links.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int) -> Self:
        return cls(WalkNeighbours.from_arrays(arrays, catalogue))
