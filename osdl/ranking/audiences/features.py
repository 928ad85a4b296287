"""The ranking features of audiences: a user's own past with the item, their activity, and their affinity to it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from osdl.core.histories import Histories
from osdl.ranking.audiences.affinity import item_similarities
from osdl.ranking.audiences.population import RECENCY, Population
from osdl.ranking.candidates import Features
from osdl.ranking.generator import CandidateGenerator
from osdl.ranking.signals.repeats import Repeats
from osdl.ranking.sparse import dense_product

# A user's affinity is shrunk towards the average, as if they had this many more items of average affinity.
_SHRINKAGE = 2
# Added to an item's counts, so that a few events say little about it.
_ITEM_SHRINKAGE = 4
# The ranking features that mean something else for a user who has had the item, by the starts of their names.
_IF_HAD = (
    "relevance",
    "affinity.",
    "item.",
    "user.visits_medium",
    "user.since_last",
    "user.new_slow",
    "user.repeats_slow",
)
# In the retrieval score, an event that is not of the target counts for this much.
_OTHER_KINDS = 0.5
_MOST_CELLS = 2_000_000


def block_size(population: Population, generator: CandidateGenerator) -> int:
    """For how many items at once the tables of an `ItemBatch` stay small."""
    return max(_MOST_CELLS // max(len(population), generator.catalogue), 1)


@dataclass(frozen=True)
class ItemBatch:
    """Distinct items whose audiences are being made, with -1 for an unknown one. Tables are items × users."""

    items: np.ndarray
    population: Population
    generator: CandidateGenerator

    @cached_property
    def _columns(self) -> np.ndarray:
        """For each item of the catalogue, its index in `items`, or -1."""
        columns = np.full(self.generator.catalogue + 1, -1, np.int32)
        columns[self.items] = np.arange(len(self.items))
        return columns[:-1]

    def entries_in(self, log: Histories) -> Histories:
        """Those that are of these items."""
        positions = np.flatnonzero((self._columns >= 0)[log.items])
        return log.regrouped(positions.searchsorted(log.starts), positions)

    def cells(self, log: Histories) -> tuple[np.ndarray, np.ndarray]:
        """Where in a table each of these entries belongs."""
        return self._columns[log.items], log.users()

    @cached_property
    def _own(self) -> Histories:
        return self.population.feedback.summed(self.entries_in(self.population.log))

    @cached_property
    def _pairs(self) -> Histories:
        return self.population.feedback.pairs(self._own)

    @cached_property
    def is_barred(self) -> np.ndarray:
        """Whether the item stays off the user's own lists: they hid it or, unless lists repeat, have had it."""
        table = np.zeros((len(self.items), len(self.population)), bool)
        table[self.cells(self.population.feedback.had(self._own))] = True
        return table

    @cached_property
    def is_open(self) -> np.ndarray:
        return self.population.is_present & ~self.is_barred

    @cached_property
    def _pair_counts(self) -> Features:
        """For each pair, its events in favour: those of the target by each recency weighting, and the other kinds."""
        own, feedback = self._own, self.population.feedback
        pairs, periods = np.cumsum(own.pair_starts()) - 1, self.population.calendar.ages(own).astype(int)
        # With no times, a pair's events have been added up.
        weights = np.maximum(feedback.strengths(own.values), 0) if own.times is None else own.values > 0
        weights = weights * (self._pairs.values > 0)[pairs]
        is_target = feedback.is_target(own)
        each = {name: is_target * recency[periods] for name, recency in RECENCY.items()}
        for kind in range(feedback.target, feedback.kinds if feedback.target else 0):
            each |= {f"kind_{kind}_{x}": (own.kinds == kind) * RECENCY[x][periods] for x in ("slow", "fast")}
        each["any"] = np.where(is_target, 1, _OTHER_KINDS) * RECENCY["slow"][periods]
        return {name: np.bincount(pairs, weights * x, self._pairs.size) for name, x in each.items()}

    @cached_property
    def _pair_features(self) -> Features:
        counts, pairs, population = self._pair_counts, self._pairs, self.population
        since, since_first = population.calendar.ages(pairs), population.calendar.ages(self._own)
        usual = (since_first[self._own.pair_starts()] - since) / np.maximum(counts["ever"] - 1, 1)
        return {name: np.log1p(each) for name, each in counts.items()} | {
            "had": counts["ever"] > 0,
            "strength": pairs.values,
            "share": np.sqrt(counts["slow"] / pairs.spread(population.visits["slow"] + 1)),
            "since": np.log1p(since),
            "overdue": (counts["ever"] > 1) * (np.log1p(since) - np.log1p(usual)),
            "visits": pairs.spread(population.activity["visits_slow"]),
            "loyalty": pairs.spread(population.activity["entries"] - population.activity["items"]),
        }

    @cached_property
    def _item_features(self) -> Features:
        """For each item: its count of users, trend and age, how often it is had again, and its users' activity."""
        own, population = self._own, self.population
        rows, ages, is_first = self.cells(own)[0], population.calendar.ages(own), own.pair_starts()
        slow, medium, fast = (RECENCY[name][ages.astype(int)] for name in ("slow", "medium", "fast"))

        def total(weights: np.ndarray | None = None) -> np.ndarray:
            return np.bincount(rows, weights, len(self.items))

        activity = population.activity["items"]
        usual = np.average(activity, weights=np.exp(activity) * population.is_present + 1e-9)
        return {
            "users": np.log1p(np.where(self.items >= 0, self.generator.item_counts[self.items], 0)),
            "trend": np.log((total(fast) + 1) / (total(slow) + _ITEM_SHRINKAGE)),
            "repeats": np.log((total(medium * ~is_first) + 1) / (total(medium * is_first) + _ITEM_SHRINKAGE)),
            "age": np.log1p(total(ages) / (total() + 1)),
            "activity": total(own.spread(activity - usual) * is_first) / (total(is_first) + _ITEM_SHRINKAGE),
        }

    @cached_property
    def _lifts(self) -> Features:
        """By each signal: how like the item a user's other items are, on average, over the same for all users."""
        tastes, is_present = self.population.tastes, self.population.is_present.astype(np.float32)
        totals, lifts = np.exp(self.population.activity["tastes"]), {}
        for name, similarities in item_similarities(self.generator, self.items).items():
            sums = np.ascontiguousarray(dense_product(tastes, np.ascontiguousarray(similarities)).T)
            usual = (sums @ is_present / max(totals @ is_present, 1e-9))[:, None]
            lifts[name] = (sums / (usual + np.float32(1e-20)) + _SHRINKAGE) / (totals + _SHRINKAGE)
            lifts[name][usual[:, 0] <= 0] = 1
        return lifts

    @cached_property
    def retrieval_scores(self) -> np.ndarray:
        """Each open user's share of an item's next choices, by fixed weights.

        One part is shared out among those who have had the item lately, and as much by activity times affinity.
        """
        population, lifts = self.population, self._lifts
        activity = np.sqrt(population.visits["slow"] * np.exp(population.activity["tastes"]))
        likely = activity * np.sqrt(lifts["graph"] * lifts["embedding"]) * self.is_open
        own = np.zeros_like(likely)
        own[self.cells(self._pairs)] = self._pair_counts["any"]
        own *= self.is_open
        likely /= likely.sum(axis=1, keepdims=True) + np.float32(1e-20)
        return likely + own / (own.sum(axis=1, keepdims=True) + 1)

    @cached_property
    def _pair_indices(self) -> np.ndarray:
        table = np.full((len(self.items), len(self.population)), -1, np.int32)
        table[self.cells(self._pairs)] = np.arange(self._pairs.size)
        return table

    def features(self, rows: np.ndarray, users: np.ndarray) -> Features:
        """The ranking features of some cells of the table."""
        population, cells = self.population, rows * len(self.population) + users
        pairs = self._pair_indices.take(cells)
        features = {"relevance": np.log(len(population) * self.retrieval_scores.take(cells) + np.float32(1e-9))}
        features |= {f"user.{name}": each[users] for name, each in population.activity.items()}
        features |= {f"affinity.{name}": np.log(each.take(cells)) for name, each in self._lifts.items()}
        features |= {f"own.{name}": np.append(x, 0).astype("f4")[pairs] for name, x in self._pair_features.items()}
        features |= {f"item.{name}": each.astype("f4")[rows] for name, each in self._item_features.items()}
        if isinstance(repeats := self.generator.signals.get("repeats"), Repeats):
            features["item.rate"] = np.where(self.items >= 0, repeats.rates[self.items], 0)[rows]
        # These products spare the small network from having to learn them.
        products = {f"{x}_by_activity": features[x] * features["user.items"] for x in ("item.activity", "item.age")}
        products |= {f"{x}_if_had": features[x] * features["own.had"] for x in features if x.startswith(_IF_HAD)}
        return features | products


def feature_table(features: Features, names: tuple[str, ...]) -> np.ndarray:
    """With a last axis for the named features. One that a model's signals no longer give is 0."""
    table = np.zeros((len(names), *features["relevance"].shape), np.float32)
    for row, name in zip(table, names, strict=True):
        row[:] = features.get(name, 0)
    return np.moveaxis(table, 0, -1)
