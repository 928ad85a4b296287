"""Buying again: how often and how lately a user has had an item, and how often its other users came back to it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.data import TrainingData
from osdl.ranking.feedback import Feedback
from osdl.ranking.settings import RankerSettings
from osdl.ranking.signals.base import LinearSignal
from osdl.ranking.users import UserBatch


@dataclass(frozen=True)
class Repeats(LinearSignal):
    """`rates` has each item's events for each of its users, on a log scale, shrunk towards that of all items."""

    rates: np.ndarray
    weight = 1.5

    @classmethod
    def applies_to(cls, feedback: Feedback) -> bool:
        return feedback.is_events and feedback.repeats

    @classmethod
    def fit(cls, data: TrainingData) -> Self:
        if data.feedback.has_order:
            events = data.log.item_sums(data.catalogue, lambda part: (part.values > 0) & data.feedback.is_target(part))
        else:
            events = data.pairs.item_sums(data.catalogue, lambda part: part.values.clip(0))
        usual = (events.sum() + 1) / (data.pairs.size + 1)
        return cls(np.log((events + 10 * usual) / (data.item_counts + 10)).astype(np.float32))

    def grown(self, catalogue: int) -> Self:
        return type(self)(np.pad(self.rates, (0, catalogue - len(self.rates))))

    def scores_from(self, weighted: Rows) -> Rows:
        return weighted

    def features(self, users: UserBatch, candidates: Candidates) -> Features:
        log, pairs, targets = users.log, users.pairs, candidates.rows
        own = {"had": users.liked, "strength": pairs.values, "weight": np.sqrt(np.maximum(users.weighted.values, 0))}
        each = {"loyalty": np.log((log.counts + 1) / (pairs.counts + 1))}
        if users.feedback.has_order and log.times is not None:
            firsts, chosen, steps = np.flatnonzero(log.pair_starts()), log.values > 0, log.steps_back()
            chosen &= users.feedback.is_target(log)
            counts = np.add.reduceat(chosen, firsts, dtype=np.float32)
            baskets = log.reduce(steps + 1, np.maximum)
            own |= {
                "count": np.log1p(counts),
                "share": counts / pairs.spread(baskets + 1),
                "steps": np.log1p(users.steps),
            }
            for name, base in (("slow", 0.9), ("fast", 0.6)):
                own[name] = np.sqrt(np.add.reduceat(chosen * base ** np.minimum(steps, 100), firsts))
            each["baskets"] = np.log1p(baskets)
            if users.feedback.has_timeline:
                now = pairs.spread(np.maximum(users.last_times, users.now))
                since = np.log1p((now - users.times) / users.feedback.hour)
                usual = np.log1p((users.times - log.times[firsts]) / np.maximum(counts - 1, 1) / users.feedback.hour)
                ages = (log.spread(np.maximum(users.last_times, users.now)) - log.times) / users.feedback.hour
                spans = log.spread(log.reduce(ages, np.maximum)) + 1
                lately = np.add.reduceat(chosen * np.exp2(-4 * ages / spans), firsts)
                own |= {"since": since, "overdue": (counts > 1) * (since - usual), "lately": np.sqrt(lately)}
        indices = candidates.positions_in(pairs)
        features = {name: np.append(values, 0).astype(np.float32)[indices] for name, values in own.items()}
        features |= {name: candidates.each(values) for name, values in each.items()}
        features |= candidates.relative(["weight_share"], features["weight"] ** 2)
        features["item_rate"] = self.rates[targets.items]
        return features | {f"{name}_if_had": features[name] * features["had"] for name in ("item_rate", "loyalty")}

    def to_arrays(self) -> Arrays:
        return vars(self)

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int, settings: RankerSettings) -> Self:
        if arrays["rates"].shape != (catalogue,):
            raise ValueError("the rates do not fit their items")
        return cls(**arrays)
