"""What is chosen more often, or less, in a context such as a device or a country."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.histories import Histories
from osdl.core.rows import Rows, among
from osdl.core.stored_rows import stored_rows
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.data import TrainingData
from osdl.ranking.feedback import Feedback
from osdl.ranking.settings import RankerSettings
from osdl.ranking.signals.base import Signal
from osdl.ranking.sparse import highest, product
from osdl.ranking.users import UserBatch

_MOST_RETRIEVED = 100
# Added to a count and to what chance would make it, so that a few users prove little.
_SHRINKAGE = 3
# By how many standard errors an item must beat chance to be retrieved, and a column to be used at all.
_ITEM_DOUBT, _COLUMN_DOUBT = 2, 5


def _counts(log: Histories, column: int, catalogue: int) -> tuple[np.ndarray, Rows]:
    """A column's distinct values, and for each a row of items with their numbers of users."""
    if log.is_large:
        blocks = [_counts(block, column, catalogue) for block in log.blocks()]
        values, which = np.unique(np.concatenate([own for own, _ in blocks]), return_inverse=True)
        parts = Rows.stacked([counts for _, counts in blocks])
        cells, positions = np.unique(parts.spread(which) * catalogue + parts.items, return_inverse=True)
        counts = np.bincount(positions, parts.values)
        return values, Rows.from_entries(cells // catalogue, cells % catalogue, counts, len(values))
    assert log.contexts is not None
    is_counted = (log.values > 0) & (log.contexts[:, column] != 0)
    values, which = np.unique(log.contexts[is_counted, column], return_inverse=True)
    # A pair counts once, in the context of its last event, so that counts are of independent users.
    is_last = np.append(log.where(is_counted).pair_starts()[1:], True)[: len(which)]
    cells, counts = np.unique(which[is_last] * catalogue + log.items[is_counted][is_last], return_counts=True)
    return values, Rows.from_entries(cells // catalogue, cells % catalogue, counts, len(values))


def telling_columns(log: Histories, feedback: Feedback) -> list[int]:
    """The context columns on which the choice of items depends, by Pearson's chi-squared test."""
    columns, catalogue = [], int(log.items.max(initial=0)) + 1
    for column in range(0 if log.contexts is None else log.contexts.shape[1]):
        counts = _counts(log, column, catalogue)[1]
        by_value, by_item = counts.reduce(counts.values), np.bincount(counts.items, counts.values)
        values, items = int(np.count_nonzero(by_value)), int(np.count_nonzero(by_item))
        if not (freedom := max(values - 1, 0) * max(items - 1, 0)):
            continue
        ratios = counts.values.astype(float) ** 2 / (counts.spread(by_value) * by_item[counts.items])
        total = by_value.sum()
        if total * (ratios.sum() - 1) - freedom * total / (total - 1) > _COLUMN_DOUBT * np.sqrt(2 * freedom):
            columns.append(column)
    return columns


@dataclass(frozen=True)
class Context(Signal):
    """Each item's number of users in each context. A context is one value of one column.

    `keys` rise, and name the rows of `counts`. `shares` has each item's share of all those counts.
    """

    keys: np.ndarray
    counts: Rows
    shares: np.ndarray

    weight = 0.3

    @classmethod
    def applies_to(cls, feedback: Feedback) -> bool:
        return bool(feedback.contexts)

    @classmethod
    def fit(cls, data: TrainingData) -> Self:
        values, counts = zip(*(_counts(data.log, x, data.catalogue) for x in data.feedback.contexts), strict=True)
        keys = np.concatenate([each + column for each, column in zip(values, data.feedback.contexts, strict=True)])
        rows = Rows.stacked(counts).take(order := np.argsort(keys))
        shares = np.bincount(rows.items, rows.values, data.catalogue) / max(rows.values.sum(), 1)
        return cls(keys[order], rows, shares.astype(np.float32))

    def grown(self, catalogue: int) -> Self:
        return type(self)(self.keys, self.counts, np.pad(self.shares, (0, catalogue - len(self.shares))))

    @cached_property
    def _totals(self) -> np.ndarray:
        """Of each context, and last 0 for an unknown one."""
        return np.append(self.counts.reduce(self.counts.values), 0)

    @cached_property
    def _cells(self) -> np.ndarray:
        return self.counts.keys()

    @cached_property
    def _favoured(self) -> Rows:
        """For each context, the items that are chosen there more than by chance, with their excess share."""
        totals = self.counts.spread(self._totals[:-1])
        expected = totals * self.shares[self.counts.items]
        excess = self.counts.values - expected - _ITEM_DOUBT * np.sqrt(expected) - 1
        rows = self.counts.with_values(excess / totals).where(excess > 0)
        return highest(rows, rows.values, _MOST_RETRIEVED)

    def knows(self, column: int, value: int) -> bool:
        return bool(among(np.array([value]) + column, self.keys)[0])

    def _rows_of(self, contexts: np.ndarray | None, users: UserBatch) -> np.ndarray:
        """Users × the columns in use: the row of `counts` for each one's context, or -1."""
        columns = list(users.feedback.contexts)
        keys = np.zeros((len(users), len(columns)), np.int64) if contexts is None else contexts[:, columns] + columns
        return np.where(among(keys, self.keys), self.keys.searchsorted(keys), -1)

    def retrieve(self, users: UserBatch) -> Rows:
        rows = self._rows_of(users.log.query_contexts, users)
        asked = Rows(np.arange(len(users) + 1) * rows.shape[1], rows.ravel().astype("i4"), np.ones(rows.size, "f4"))
        return product(asked.where(asked.items >= 0), self._favoured, len(self.shares))

    def _lifts(self, rows: np.ndarray, targets: Rows) -> np.ndarray:
        """For each target, the logarithm of its count in its user's context over what chance would make it."""
        rows = targets.spread(rows)
        cells = (rows << 32) + targets.items
        counts = np.append(self.counts.values, 0)[
            np.where(among(cells, self._cells), self._cells.searchsorted(cells), -1)
        ]
        return np.log((counts + _SHRINKAGE) / (self._totals[rows] * self.shares[targets.items] + _SHRINKAGE))

    def features(self, users: UserBatch, candidates: Candidates) -> Features:
        """Where the query gives no context, that of the user's latest event has features of its own."""
        given, log, features = self._rows_of(users.log.query_contexts, users), users.log, {}
        latest = np.zeros((len(users), max(users.feedback.contexts) + 1), np.int64)
        if log.contexts is not None:
            is_last = log.steps_back() == 0
            latest[log.users()[is_last]] = log.contexts[is_last, : latest.shape[1]]
        usual = np.where(given < 0, self._rows_of(latest, users), -1)
        for position, column in enumerate(users.feedback.contexts):
            features[f"lift_{column}"] = lifts = self._lifts(given[:, position], candidates.rows)
            features[f"lift_{column}_if_new"] = candidates.each(users.newness) * lifts
            features[f"usual_lift_{column}"] = self._lifts(usual[:, position], candidates.rows)
        return features

    def to_arrays(self) -> Arrays:
        return {"keys": self.keys, "shares": self.shares} | grouped("counts", self.counts.to_arrays())

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int, settings: RankerSettings) -> Self:
        if arrays["shares"].shape != (catalogue,):
            raise ValueError("the shares do not fit their items")
        counts = stored_rows(members("counts", arrays), catalogue, len(arrays["keys"]))
        return cls(arrays["keys"], counts, arrays["shares"])
