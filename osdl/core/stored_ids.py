"""Ids in a model file. Many of them get an index, by which they are looked up in place, with none read beforehand."""

import json
import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.ids import Ids
from osdl.core.json_arrays import json_array, json_value

# Reading fewer ids than this takes a few hundredths of a second.
FEWEST_INDEXED = 50_000


def _hash(text: str) -> int:
    """An id's hash, which ignores leading zeros, so that "007" can be found by "7"."""
    return zlib.crc32(text.lstrip("0").encode(errors="surrogatepass"))


def ids_to_arrays(name: str, ids: Ids) -> Arrays:
    """A JSON list, and for many ids also where each starts in it, and their hashes in rising order."""
    if len(ids) < FEWEST_INDEXED:
        return {name: json_array(list(ids.texts))}
    listed, lengths = json_array(list(ids.texts)), np.fromiter((len(json.dumps(x)) for x in ids.texts), np.int64)
    hashes = np.fromiter(map(_hash, ids.texts), np.uint32)
    order = np.argsort(hashes, kind="stable").astype(np.int32)
    index = {"starts": np.append(0, np.cumsum(lengths + len(", "))) + 1, "hashes": hashes[order], "order": order}
    return {name: listed} | grouped(f"{name}_index", index)


def ids_from_arrays(name: str, arrays: Arrays, *, in_place: bool) -> Ids:
    index = members(f"{name}_index", arrays) if in_place else {}
    return IndexedIds(arrays[name], **index) if index else Ids(json_value(arrays[name]))


class _Lookup(Mapping[str, Any]):
    """Stands for a dictionary with an entry for each id. `entry` makes one, from an id and its index."""

    def __init__(self, ids: "IndexedIds", entry: Callable[[str, int], tuple[str, Any]]) -> None:
        self._ids, self._entry = ids, entry

    def __getitem__(self, key: str) -> Any:
        return dict(self._entry(self._ids.text(index), index) for index in self._ids.hashed_like(key))[key]

    def __iter__(self) -> Iterator[str]:
        return (self._entry(text, index)[0] for index, text in enumerate(self._ids.texts))

    def __len__(self) -> int:
        return len(self._ids)


class IndexedIds(Ids):
    """Ids that stay in a model file's JSON list, and are found there by their hashes."""

    def __init__(self, listed: np.ndarray, starts: np.ndarray, hashes: np.ndarray, order: np.ndarray) -> None:
        if not (starts.shape == (len(order) + 1,) and hashes.shape == order.shape and starts[-1] == len(listed) + 1):
            raise ValueError("the ids do not fit their index")
        self._listed, self._starts, self._hashes, self._order = listed, starts, hashes, order

    def __len__(self) -> int:
        return len(self._order)

    def __reduce__(self) -> tuple[Any, ...]:
        return Ids, (self.texts,)

    @cached_property
    def texts(self) -> np.ndarray:  # type: ignore[override]
        return np.array(json_value(self._listed), object)

    def text(self, index: int) -> str:
        return json_value(self._listed[self._starts[index] : self._starts[index + 1] - len(", ")])

    def texts_at(self, indices: np.ndarray) -> list[str]:
        return list(map(self.text, indices.tolist()))

    def hashed_like(self, text: str) -> list[int]:
        own = np.uint32(_hash(text))
        return self._order[self._hashes.searchsorted(own) : self._hashes.searchsorted(own, "right")].tolist()

    @cached_property
    def _indices(self) -> Any:
        return _Lookup(self, lambda text, index: (text, index))

    @cached_property
    def _by_unpadded(self) -> Any:
        return _Lookup(self, lambda text, index: (text.lstrip("0"), text))
