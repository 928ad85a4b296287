"""The sequence model as a signal: each item's chance of coming next, given the code of a history."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.histories import lookup
from osdl.core.rows import Rows, starts_from
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.data import TrainingData
from osdl.ranking.feedback import Feedback
from osdl.ranking.sequence.epochs import TrainingLog
from osdl.ranking.sequence.inputs import Sequences
from osdl.ranking.sequence.network import Network
from osdl.ranking.sequence.settings import SequenceSettings
from osdl.ranking.settings import RankerSettings
from osdl.ranking.signals.base import Signal
from osdl.ranking.users import UserBatch

NAME = "sequence"
_RETRIEVED = 300
# A pretrained model goes on for so many epochs, at this share of its rate.
_FURTHER_EPOCHS, _FURTHER_RATE = 2, 1 / 3
_LEAST_LOG_SHARE = -12


def with_sequence(settings: RankerSettings, own: SequenceSettings) -> RankerSettings:
    """A ranker's settings with this signal added."""
    signals, of_signals = settings.signals | {NAME: Sequence.weight}, settings.of_signals | {NAME: vars(own).copy()}
    return replace(settings, signals=signals, of_signals=of_signals, features=())


@dataclass(frozen=True)
class _Predictions:
    """For each user: their code, which is 0 if the model knows none of their items, and what follows from it.

    Attributes:
        log_shares: users × the dictionary's rows: the logarithm of an item's chance over the best that may be listed.
        log_totals: the logarithm of the sum of those shares, for the items that may be listed.
        best: the retrieved items, with the square roots of their shares.
    """

    codes: np.ndarray
    log_shares: np.ndarray
    log_totals: np.ndarray
    best: Rows


@dataclass(frozen=True, eq=False)
class Sequence(Signal):
    """An item with no embedding is skipped in a history. As a candidate, it gets the mean features of the others."""

    network: Network
    weight = 1.0
    is_trained = True

    @classmethod
    def applies_to(cls, feedback: Feedback) -> bool:
        return feedback.is_events and feedback.has_order

    @classmethod
    def fit(cls, data: TrainingData) -> Self:
        from osdl.ranking.sequence.training import Training  # which needs PyTorch

        settings, start = SequenceSettings(**data.settings.of_signals[NAME]), data.pretrained.get(NAME)
        if start:
            epochs = min(_FURTHER_EPOCHS, ceil(settings.epochs / 4))
            settings = replace(settings, epochs=epochs, rate=_FURTHER_RATE * settings.rate)
        training = Training(TrainingLog(data.log, data.feedback), settings, start and start.network)
        while training.epochs < settings.epochs:
            training.run_epoch()
        return cls(training.network)

    def updated(self, data: TrainingData, touched: np.ndarray) -> Self:
        return self

    @cached_property
    def _rows(self) -> np.ndarray:
        """For each item up to the last that it knows, its row of the dictionary, or -1."""
        rows = np.full(self.network.items.max(initial=-1) + 1, -1)
        rows[self.network.items] = np.arange(len(self.network.items))
        return rows

    @cached_property
    def _lengths(self) -> np.ndarray:
        return np.linalg.norm(self.network.weights["dictionary"], axis=1) + np.float32(1e-9)

    def _predictions(self, users: UserBatch) -> _Predictions:
        if self not in users.worked_out:
            users.worked_out[self] = self._predict(users)
        return users.worked_out[self]

    def _predict(self, users: UserBatch) -> _Predictions:
        """One user at a time, so that rounding cannot depend on who else is in the batch."""
        network, histories = self.network, Sequences.of(users.log, self.network.items)
        pairs = users.feedback.had(users.log)
        had = Rows(pairs.starts, lookup(self._rows, pairs.items), pairs.values)
        had = had.where(had.items >= 0)
        codes = np.zeros((len(users), network.weights["gain"].size), np.float32)
        log_shares, log_totals = np.zeros((len(users), len(network.items)), np.float32), np.zeros(len(users))
        starts = starts_from(np.minimum(len(network.items) - had.counts, _RETRIEVED) * (histories.counts > 0))
        best = Rows(starts, np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32))
        for user in np.flatnonzero(best.counts).tolist():
            codes[user] = network.code(histories.latest(user))
            listable = (scores := network.scores(codes[user])).copy()
            listable[had.items[had.starts[user] : had.starts[user + 1]]] = -np.inf
            own, highest = slice(starts[user], starts[user + 1]), listable.max()
            rows = np.argpartition(listable, own.start - own.stop)[own.start - own.stop :]
            log_shares[user], log_totals[user] = scores - highest, np.log(np.exp(listable - highest).sum())
            best.items[own], best.values[own] = network.items[rows], np.exp(log_shares[user, rows] / 2)
        return _Predictions(codes, log_shares, log_totals, best)

    def retrieve(self, users: UserBatch) -> Rows:
        return self._predictions(users).best

    def features(self, users: UserBatch, candidates: Candidates) -> Features:
        found, rows = self._predictions(users), lookup(self._rows, candidates.rows.items)
        has_code = found.best.counts > 0
        is_known = (rows >= 0) & candidates.rows.spread(has_code)
        known, rows = candidates.rows.where(is_known), rows[is_known]
        owners = known.users()

        def for_all(values: np.ndarray) -> np.ndarray:
            filled = candidates.each(known.reduce(values) / np.maximum(known.counts, 1))
            filled[is_known] = values
            return filled

        log_shares = np.clip(found.log_shares[owners, rows], _LEAST_LOG_SHARE, 2)
        directions = found.codes / (np.linalg.norm(found.codes, axis=1, keepdims=True) + np.float32(1e-9))
        products = np.einsum("ij,ij->i", self.network.weights["dictionary"][rows], directions[owners])
        return {
            "log_chance": for_all(log_shares - found.log_totals[owners]),
            "log_share": for_all(log_shares),
            "root_share": for_all(np.exp(log_shares / 2)),
            "cosine": for_all(products / self._lengths[rows]),
            "has_code": candidates.each(has_code),
        }

    def to_arrays(self) -> Arrays:
        return self.network.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int, settings: RankerSettings) -> Self:
        network = Network.from_arrays(arrays)
        if np.any((network.items < 0) | (network.items >= catalogue)):
            raise ValueError("the sequence model does not fit its items")
        return cls(network)
