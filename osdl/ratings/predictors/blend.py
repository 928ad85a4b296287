"""A blend: a weighted ensemble of predictors with different dictionaries."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.rows import Rows
from osdl.core.system.threads import map_blocks, single_threaded_blas
from osdl.features.dense import SideFeatures
from osdl.ratings.baseline import Baseline
from osdl.ratings.corrections.neighbours import Correction
from osdl.ratings.corrections.terms import CodedUsers
from osdl.ratings.dictionary import Addition, Dictionary, Replacement, TrainingSet
from osdl.ratings.intervals import Intervals
from osdl.ratings.predictors.base import Predictor, Recent
from osdl.ratings.predictors.rating import RatingPredictor
from osdl.ratings.user_statistics import UserStatistics


@dataclass(frozen=True)
class AutomaticChoice:
    """Marks a blend whose settings `osdl.fit` chose, with the number of ratings at that time, and the seed."""

    ratings: int
    seed: int


@dataclass(frozen=True)
class BlendedUsers:
    by_member: list[CodedUsers]

    @property
    def statistics(self) -> UserStatistics:
        return self.by_member[0].statistics


@dataclass(frozen=True)
class BlendPredictor(Predictor):
    """The bias baseline, plus each member's departure from it times that member's weight. The heaviest is first."""

    members: tuple[RatingPredictor, ...]
    weights: tuple[float, ...]
    intervals: Intervals | None = None
    choice: AutomaticChoice | None = None
    recent: Recent | None = None
    kind: ClassVar[str] = "blend"

    @property
    def baseline(self) -> Baseline:  # type: ignore[override]
        return self.members[0].baseline

    @property
    def dictionary(self) -> Dictionary:  # type: ignore[override]
        return self.members[0].dictionary

    @property
    def correction(self) -> Correction:  # type: ignore[override]
        return self.members[0].correction

    @property
    def scheme(self) -> str:
        return self.members[0].scheme

    @property
    def uses_blas(self) -> bool:
        return any(member.uses_blas for member in self.members)

    def code(self, history: Rows) -> BlendedUsers:
        return BlendedUsers([member.code(history) for member in self.members])

    def scores(self, users: BlendedUsers, targets: Rows) -> np.ndarray:
        scores = ((1 - sum(self.weights)) * self.baseline.predict(users.by_member[0].history, targets)).astype("f4")
        for member, weight, coded in zip(self.members, self.weights, users.by_member, strict=True):
            scores += np.float32(weight) * member.scores(coded, targets)
        return scores

    def contributions(self, history: Rows, item: int) -> tuple[np.ndarray, dict[str, float]]:
        shares = np.zeros(history.size)
        named = {"(baseline)": float((1 - sum(self.weights)) * self.baseline.predict(history, Rows.single(item))[0])}
        for member, weight in zip(self.members, self.weights, strict=True):
            own_shares, own_named = member.contributions(history, item)
            shares += weight * own_shares
            named |= {name: named.get(name, 0.0) + weight * part for name, part in own_named.items()}
        return shares, named

    def _with_each(self, changed: Callable[[RatingPredictor], RatingPredictor]) -> Self:
        with single_threaded_blas():
            return replace(self, members=tuple(map_blocks(changed, self.members)), recent=None)

    def updated(self, change: Addition) -> Self:
        return self._with_each(lambda member: member.updated(change))

    def retrains(self, change: Addition) -> bool:
        return any(member.retrains(change) for member in self.members)

    def with_replaced(self, replacement: Replacement) -> Self:
        return self._with_each(lambda member: member.with_replaced(replacement))

    def is_quick_to_repeat(self, ratings: Rows) -> bool:
        return all(member.is_quick_to_repeat(ratings) for member in self.members)

    def with_recent(self, recent: Recent | None) -> Self:
        return replace(self, recent=recent)

    def with_features(self, features: SideFeatures) -> Self:
        blended = tuple(member.with_features(features) for member in self.members)
        return replace(self, members=blended, recent=self.recent and self.recent.with_features(features))

    def described(self, baseline: Baseline, ratings: Rows) -> Self:
        return self._with_each(lambda member: member.described(baseline, ratings))

    def refit(self, data: TrainingSet, metric: str) -> Self:
        return self._with_each(lambda member: member.refit(data, metric))

    def without_statistics(self) -> Self:
        return self._with_each(RatingPredictor.without_statistics)

    def to_parts(self) -> tuple[dict[str, Any], Arrays]:
        headers, arrays = [], grouped("intervals", vars(self.intervals) if self.intervals else {})
        for index, member in enumerate(self.members):
            header, own = member.to_parts()
            headers.append(header)
            arrays |= grouped(f"member{index}", own)
        header, own = self.recent.to_parts() if self.recent else ({}, {})
        header |= {"members": headers, "weights": list(self.weights), "choice": self.choice and asdict(self.choice)}
        return header, arrays | own

    @classmethod
    def from_parts(cls, header: dict[str, Any], arrays: Arrays) -> Self:
        parts = [(each, members(f"member{index}", arrays)) for index, each in enumerate(header["members"])]
        blended, intervals = tuple(RatingPredictor.from_parts(*part) for part in parts), members("intervals", arrays)
        if len(blended) != len(header["weights"]) or len({len(each.dictionary.matrix) for each in blended}) != 1:
            raise ValueError("the members do not fit together")
        return cls(
            members=blended,
            weights=tuple(map(float, header["weights"])),
            intervals=Intervals(**intervals) if intervals else None,
            choice=header["choice"] and AutomaticChoice(**header["choice"]),
            recent=Recent.from_parts(cls, header, arrays),
        )
