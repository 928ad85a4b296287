"""A ranker between two refreshes, whose catalogue has items that it has not yet learned about."""

import copy
from dataclasses import dataclass, fields, replace

import numpy as np

from osdl.model.spare import with_spare_items
from osdl.ranking.ranker import Ranker
from osdl.ranking.relevance import Relevance


@dataclass(frozen=True, kw_only=True)
class _RelevanceWithSpareItems(Relevance):
    """Its signals have rows beyond its `items`. No list reaches those: nothing links to them, and they come last."""

    items: int

    @property
    def catalogue(self) -> int:
        return self.items


def with_new_items(ranker: Ranker, catalogue: int) -> Ranker:
    """It lists the new items as ones that nobody has had."""
    learned = ranker.relevance
    if catalogue == learned.catalogue:
        return ranker

    def grow(size: int) -> Relevance:
        same = {field.name: getattr(learned, field.name) for field in fields(learned)}
        same["signals"] = {name: signal.grown(size) for name, signal in learned.signals.items()}
        grown = _RelevanceWithSpareItems(**same, items=size)
        # Made once, for all the copies below.
        vars(grown)["_pool"] = np.append(learned._pool, np.arange(learned.catalogue, size, dtype=np.int32))
        vars(grown)["prior"] = np.pad(learned.prior, (0, size - learned.catalogue))
        return grown

    relevance = copy.copy(with_spare_items(ranker, learned.catalogue, catalogue, grow))
    vars(relevance)["items"] = catalogue
    return replace(ranker, relevance=relevance)
