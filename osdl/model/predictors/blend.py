"""Several unlike predictors as one."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.rows import Rows
from osdl.core.threads import map_blocks, single_threaded_blas
from osdl.model.baseline import Baseline
from osdl.model.corrections.neighbours import Correction
from osdl.model.dictionary import Change, Dictionary
from osdl.model.intervals import Intervals
from osdl.model.predictors.base import Predictor
from osdl.model.predictors.rating import RatingPredictor
from osdl.model.terms import CodedUsers
from osdl.model.user_statistics import UserStatistics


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

    def updated(self, change: Change) -> Self:
        with single_threaded_blas():
            return replace(self, members=tuple(map_blocks(lambda each: each.updated(change), self.members)))

    def refit(self, rows: Rows, baseline: Baseline, metric: str) -> Self:
        with single_threaded_blas():
            return replace(
                self, members=tuple(map_blocks(lambda each: each.refit(rows, baseline, metric), self.members))
            )

    def without_statistics(self) -> Self:
        return replace(self, members=tuple(member.without_statistics() for member in self.members))

    def to_parts(self) -> tuple[dict[str, Any], Arrays]:
        headers, arrays = [], grouped("intervals", vars(self.intervals) if self.intervals else {})
        for place, member in enumerate(self.members):
            header, own = member.to_parts()
            headers.append(header)
            arrays |= grouped(f"member{place}", own)
        return {"members": headers, "weights": list(self.weights)}, arrays

    @classmethod
    def from_parts(cls, header: dict[str, Any], arrays: Arrays) -> Self:
        parts = [(each, members(f"member{place}", arrays)) for place, each in enumerate(header["members"])]
        blended, intervals = tuple(RatingPredictor.from_parts(*part) for part in parts), members("intervals", arrays)
        if len(blended) != len(header["weights"]) or len({len(each.dictionary.matrix) for each in blended}) != 1:
            raise ValueError("the members do not fit together")
        return cls(blended, tuple(map(float, header["weights"])), Intervals(**intervals) if intervals else None)
