"""A model without ids: from users' rows of ratings to predictions."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from osdl.model.baseline import Baseline
from osdl.model.coding import BLOCK_USERS
from osdl.model.correction import Correction
from osdl.model.dictionary import Dictionary
from osdl.model.habits import Habits
from osdl.model.intervals import Intervals
from osdl.model.learned import LearnedCorrection
from osdl.model.rows import Rows, spans
from osdl.model.terms import CodedUsers, Terms, Weighting
from osdl.model.threads import map_blocks, single_threaded_blas

BLOCK_ENTRIES = 500_000
Result = TypeVar("Result")


@dataclass(frozen=True)
class Predictor:
    """In every method, `history` and `targets` have a row for each of the same users."""

    baseline: Baseline
    dictionary: Dictionary
    correction: Correction = field(default_factory=Correction)
    learned: LearnedCorrection | None = None
    intervals: Intervals | None = None

    @property
    def scheme(self) -> str:
        return "learned" if self.learned else self.correction.scheme

    def code(self, history: Rows) -> CodedUsers:
        return CodedUsers(self.dictionary, self.baseline, history)

    def scores(self, users: CodedUsers, targets: Rows) -> np.ndarray:
        """Predictions before clipping, which rank items even at the ends of the scale."""
        scores = self.correction.apply(users.terms(targets, self.correction.weightings))
        return scores + self.learned.amendments(users, targets, scores) if self.learned else scores

    def map_users(
        self, function: Callable[[CodedUsers, slice], Result], history: Rows, targets: Rows
    ) -> Iterator[Result]:
        """Call `function` with each block of users, coded, and with the slice that picks them."""
        blocks = spans(history.starts + targets.starts, BLOCK_USERS, BLOCK_ENTRIES)
        with single_threaded_blas(self.learned is not None and len(history) > BLOCK_USERS):
            yield from map_blocks(lambda block: function(self.code(history.span(block)), block), blocks)

    def predict(self, history: Rows, targets: Rows) -> np.ndarray:
        parts = self.map_users(lambda users, block: self.scores(users, targets.span(block)), history, targets)
        return self.baseline.clip(np.concatenate([np.zeros(0), *parts]))

    def survey(
        self, history: Rows, targets: Sequence[Rows], weightings: Sequence[Weighting]
    ) -> tuple[list[Terms], Habits]:
        """The terms for several sets of targets, for the cost of coding the users once."""
        terms = [Terms.allocate(rows.size, weightings) for rows in targets]

        def fill(users: CodedUsers, block: slice) -> Habits:
            for whole, rows in zip(terms, targets, strict=True):
                whole.fill(rows.starts[block.start], users.terms(rows.span(block), weightings))
            return users.habits

        return terms, Habits.joined(list(self.map_users(fill, history, targets[0])))
