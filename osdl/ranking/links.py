"""Each item's neighbours: the items that its users chose too. Unlike EASE, they reach the whole catalogue.

The walk is RP3β (Paudel, Christoffel, Newell and Bernstein, 2016), with its counts shrunk.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows, spans, starts_from
from osdl.core.stored_rows import stored_rows
from osdl.core.system.threads import map_blocks
from osdl.ranking.kernels.candidates import follow_links, link_items
from osdl.ranking.neighbours import Neighbours, rooms_for
from osdl.ranking.settings import RankerSettings

_MOST_RATERS = 4000
# How strongly the walk is kept away from popular items.
_DAMPING = 0.4
# Added to counts, so that a step that rests on a rating or two weighs little.
_START_SHRINKAGE, _USER_SHRINKAGE, _END_SHRINKAGE = 10, 10, 3
_BLOCK_ITEMS, _BLOCK_LINKS = 50_000, 100_000


@dataclass(frozen=True)
class WalkNeighbours:
    """`walk` has a row for each item: its neighbours, and the chance of a random walk through a rater to each."""

    walk: Rows
    cosines: np.ndarray

    @classmethod
    def fit(cls, rows: Rows, catalogue: int, sources: np.ndarray | None = None, most: int = 200) -> Self:
        """A row for each of `sources`, which are by default all items."""
        by_item = rows.transposed(catalogue)
        counts = np.maximum(by_item.counts, 1)
        ends = counts**-_DAMPING * counts / (counts + _END_SHRINKAGE)
        item_weights = np.stack([counts**0.5, ends, 1 / (counts + _START_SHRINKAGE)], axis=1).astype(np.float32)
        user_weights = (1 / (rows.counts + _USER_SHRINKAGE)).astype(np.float32)
        items = np.arange(catalogue, dtype=np.int32) if sources is None else sources.astype(np.int32)
        rooms = rooms_for(counts[items], most)

        def link(block: slice) -> tuple[np.ndarray, ...]:
            room = rooms[block]
            starts = np.zeros(len(room) + 1, np.int64)
            neighbours, weights = np.empty(room.sum(), np.int32), np.empty((3, room.sum()), np.float32)
            scratch = np.zeros((catalogue, 2), np.float32), np.empty(catalogue + 1, np.int32)
            inputs = rows.arrays, by_item.arrays, items[block], user_weights, item_weights
            link_items(*inputs, _MOST_RATERS, room, starts, neighbours, weights, *scratch)
            return np.diff(starts), neighbours[: starts[-1]], *weights[:2, : starts[-1]].copy()

        blocks = map_blocks(link, spans(starts_from(rooms), _BLOCK_ITEMS, _BLOCK_LINKS))
        sizes, neighbours, chances, cosines = map(np.concatenate, zip(*blocks, strict=True))
        return cls(Rows(starts_from(sizes), neighbours, chances), cosines)

    @property
    def neighbours(self) -> Neighbours:
        return Neighbours(self.walk, self.cosines[None])

    def updated(self, rows: Rows, catalogue: int, sources: np.ndarray, most: int = 200) -> "WalkNeighbours":
        """With the rows of `sources` made afresh. New items must be among them."""
        renewed = self.neighbours.with_rows(
            sources, WalkNeighbours.fit(rows, catalogue, sources, most).neighbours, catalogue
        )
        return WalkNeighbours(renewed.rows, renewed.others[0])

    def sums(self, inputs: Rows, weights: np.ndarray, targets: Rows) -> np.ndarray:
        """Four values for each target, summed over its user's items: walk, weighted walk, cosine, and cubed cosine."""
        sums, slots = np.zeros((targets.size + 1, 4), np.float32), np.zeros(len(self.walk), np.int32)
        follow_links(inputs.arrays, self.walk.arrays, self.cosines, weights, targets.starts, targets.items, sums, slots)
        return sums[1:].T

    def to_arrays(self) -> Arrays:
        return {**self.walk.to_arrays(), "cosines": self.cosines}

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int) -> Self:
        links = cls(stored_rows(arrays, catalogue, catalogue), arrays["cosines"])
        cosines_fit = (links.cosines.dtype, links.cosines.shape) == (np.float32, (links.walk.size,))
        if not (cosines_fit and np.all(links.walk.values >= 0)):
            raise ValueError("the links do not fit their items")
        return links


Links, MOST_NEIGHBOURS = WalkNeighbours, RankerSettings.neighbours  # as release 0.2 named them
