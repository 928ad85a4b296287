"""Appending a few ids to many, without copying or reading the many."""

from collections import ChainMap
from collections.abc import Iterable
from functools import cached_property
from itertools import chain
from operator import or_
from typing import Any

import numpy as np

from osdl.core.id_types import TEXT, are_whole_numbers
from osdl.core.ids import Ids
from osdl.core.layers import with_layer


class ExtendedIds(Ids):
    """`ids` followed by `new`, sharing the look-up tables of `ids`. Only `texts` goes over them all."""

    _first: Ids
    _added: tuple[dict[str, int], ...]
    _added_by_unpadded: tuple[dict[str, str], ...]
    _added_are_whole: bool

    def __init__(self, ids: Ids, new: list[str]) -> None:
        earlier = ids if isinstance(ids, ExtendedIds) else None
        self._first = earlier._first if earlier else ids
        indices = {text: len(ids) + index for index, text in enumerate(new)}
        self._added = with_layer(earlier._added if earlier else (), indices, len, or_)
        self._added_by_unpadded = with_layer(
            earlier._added_by_unpadded if earlier else (), Ids(new)._by_unpadded, len, or_
        )
        self._added_are_whole = (not earlier or earlier._added_are_whole) and are_whole_numbers(new)

    def __len__(self) -> int:
        return len(self._first) + sum(map(len, self._added))

    @cached_property
    def texts(self) -> np.ndarray:  # type: ignore[override]
        return np.concatenate([self._first.texts, self._rest.texts])

    def texts_at(self, indices: np.ndarray) -> list[str]:
        texts, is_added = np.empty(len(indices), object), indices >= len(self._first)
        texts[~is_added] = self._first.texts_at(indices[~is_added])
        if is_added.any():
            texts[is_added] = self._rest.texts_at(indices[is_added] - len(self._first))
        return texts.tolist()

    @cached_property
    def _rest(self) -> Ids:
        return Ids(chain(*self._added))

    @cached_property
    def _indices(self) -> Any:
        return ChainMap(*self._added, self._first._indices)

    @cached_property
    def _by_unpadded(self) -> Any:
        return ChainMap(*reversed(self._added_by_unpadded), self._first._by_unpadded)

    @cached_property
    def are_whole_numbers(self) -> bool:
        return self._added_are_whole and self._first.are_whole_numbers

    def find(self, texts: Iterable[str]) -> np.ndarray:
        """The index of each id, or -1. Only those that the first ids lack go through the slow chain of tables."""
        indices = self._first.find(texts := list(texts))
        lacking = np.flatnonzero(indices < 0)
        indices[lacking] = super().find([texts[each] for each in lacking])
        return indices

    def column(self, indices: np.ndarray, id_type: str = TEXT) -> Any:
        if not len(self._first):  # as when every user has been forgotten
            return self._rest.column(indices, id_type)
        is_added = indices >= len(self._first)
        column = self._first.column(np.where(is_added, 0, indices), id_type)
        added = self._rest.column(indices[is_added] - len(self._first), id_type)
        if column.dtype != added.dtype:
            if {column.dtype.kind, added.dtype.kind} <= {"i", "u"}:  # only all of them tell which width holds them
                return super().column(indices, id_type)
            column, added = np.array(column, object), np.array(added, object)
        if len(added):
            column[is_added] = added
        return column


def with_new_ids(ids: Ids, texts: list[str], *, keep_order: bool = False) -> Ids:
    """As `ids.extended(texts)`. With `keep_order`, an id's index does not depend on how the ids were batched."""
    return ExtendedIds(ids, new) if (new := ids.lacking(texts, keep_order=keep_order)) else ids
