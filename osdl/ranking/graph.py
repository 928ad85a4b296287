"""An item graph: each item's nearest neighbours, and the ranking features that follow from them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows, RowsJoiner, starts_from
from osdl.core.stored_rows import stored_rows
from osdl.core.system.scratch import GrowingArray, concatenated
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.kernels.graphs import gather_links, sum_links
from osdl.ranking.settings import Setting
from osdl.ranking.sparse import product
from osdl.ranking.users import UserBatch

# How many neighbours an item keeps. The whole catalogue gets about 12 million at most.
NEIGHBOURS = Setting("neighbours", lambda items: int(np.clip(12_000_000 // items, 30, 200)), (1, 5000))
# A thinly used item gets fewer, which keeps the links in proportion to the data.
_NEIGHBOURS_PER_USE = 8
# An item's neighbours are counted on about this many of its users or events at most, spread evenly over them all.
MOST_COUNTED = 4000


def neighbour_limits(counts: np.ndarray, most: int) -> np.ndarray:
    """How many neighbours items with these counts may keep."""
    return np.minimum(_NEIGHBOURS_PER_USE * (np.maximum(counts, 1) + 1), most)


@dataclass(frozen=True)
class ItemGraph:
    """Weighted links from items to items.

    `rows` has a row for each item, with its links' main weights. `others` is further kinds of weight × links.
    """

    rows: Rows
    others: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable["ItemGraph"]) -> "ItemGraph":
        """The rows of these parts in turn, in bounded memory."""
        rows, others = RowsJoiner[Rows](), defaultdict[int, GrowingArray](GrowingArray)
        for part in parts:
            rows.add(part.rows)
            for kind, weights in enumerate(part.others):
                others[kind].append(weights)
        return cls(rows.whole(), concatenated(others.pop(kind).whole()[None] for kind in list(others)))

    def with_rows(self, sources: np.ndarray, fresh: "ItemGraph", catalogue: int) -> "ItemGraph":
        """With `fresh` in place of the rows of `sources`. New items must be among them."""
        starts = np.concatenate([self.rows.starts, fresh.rows.starts[1:] + self.rows.size])
        chosen = np.arange(catalogue)
        chosen[sources] = len(self.rows) + np.arange(len(sources))
        counts = np.diff(starts)[chosen]
        new_starts = starts_from(counts)
        entries = np.repeat(starts[chosen] - new_starts[:-1], counts) + np.arange(new_starts[-1])
        pairs = zip(*((each.rows.items, each.rows.values, each.others) for each in (self, fresh)), strict=True)
        items, values, others = (np.concatenate(pair, axis=-1).take(entries, axis=-1) for pair in pairs)
        return ItemGraph(Rows(new_starts, items, values), others)

    def grown(self, catalogue: int) -> "ItemGraph":
        return ItemGraph(self.rows.grown(catalogue), self.others)

    def reached(self, weighted: Rows) -> Rows:
        """The neighbours of each user's items, with the sums of the main weights times the history's values."""
        return product(weighted, self.rows, len(self.rows))

    def features(self, kinds: Sequence[str], users: UserBatch, candidates: Candidates) -> Features:
        """For each kind of weight: its sum under each weighting of the history, and its strongest single link.

        A candidate's own links say how much of its neighbourhood is in the history, and how much among the candidates.
        """
        targets, names, weighted = candidates.rows, users.weighting_names, users.weighted
        slots = np.zeros(len(self.rows), np.int32)
        sums = np.zeros((targets.size, len(kinds) * len(names)), np.float32)
        strongest = np.zeros((targets.size, len(kinds)), np.float32)
        links = self.rows.arrays, self.others
        sum_links(weighted.arrays, users.weightings, *links, targets.arrays, sums, strongest, slots)
        totals = candidates.each(weighted.reduce(np.abs(weighted.values)) + 1e-6)
        features = candidates.relative([f"{kind}_{name}" for kind in kinds for name in names], sums)
        features |= {f"{kind}_strongest": each for kind, each in zip(kinds, np.sqrt(strongest.T), strict=True)}
        features["level"] = np.sqrt(np.maximum(sums[:, -len(names)], 0) / totals)

        def gathered(name: str, weights: np.ndarray, own: np.ndarray, scores: np.ndarray, cubed: int = 0) -> Features:
            table, marks = np.empty((targets.size, 4), np.float32), np.zeros((len(self.rows), 2), np.float32)
            links, mine, others = self.rows.with_values(weights), weighted.with_values(own), targets.with_values(scores)
            gather_links(mine.arrays, links.arrays, cubed, others.arrays, table, marks)
            found = candidates.relative([name, f"{name}_share", f"{name}_listed", f"{name}_listed_share"], table)
            return found | {f"{name}_level": np.sqrt(np.maximum(table[:, 1], 0))}

        features |= gathered("back", self.others[-1], weighted.values, targets.values)
        # Spreading the first round's scores once more reaches three steps from the history.
        features |= gathered("again", self.rows.values, weighted.values, features["back"] * features["back_share"])
        faded = users.weightings[:, 1]
        return features | gathered("close", self.others[-1], faded, features[f"{kinds[0]}_alike"] ** 2, cubed=1)

    def to_arrays(self) -> Arrays:
        return {**self.rows.to_arrays(), "others": self.others}

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int, kinds: int) -> Self:
        rows, others = stored_rows(arrays, catalogue, catalogue), arrays["others"]
        if (others.dtype, others.shape) != (np.float32, (kinds - 1, rows.size)):
            raise ValueError("the links do not fit their items")
        return cls(rows, np.ascontiguousarray(others))
