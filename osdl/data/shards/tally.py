"""The counts in a manifest, gathered shard by shard."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from osdl.data.splitting.options import SPLITS, TEST, TRAIN


@dataclass(frozen=True)
class ShardTally:
    """One shard's counts. `by_item` has each item's training rows, test rows, and test rows of unseen users."""

    users: int
    split_sizes: np.ndarray
    item_ids: pa.Array
    by_item: np.ndarray

    @classmethod
    def of(cls, users: np.ndarray, items: np.ndarray, item_ids: pa.Array, splits: np.ndarray) -> "ShardTally":
        """Counts a shard of whole users, who are numbered from 0. `items` are indices in `item_ids`."""
        user_count, train, test = int(users.max()) + 1, splits == TRAIN, splits == TEST
        unseen_user = (np.bincount(users[train], minlength=user_count) == 0)[users]
        counts = [np.bincount(items[rows], minlength=len(item_ids)) for rows in (train, test, test & unseen_user)]
        sizes = np.bincount(splits, minlength=len(SPLITS))
        return cls(user_count, sizes, item_ids.cast(pa.large_string()), np.array(counts, np.int32))


class Tally:
    def __init__(self) -> None:
        self.users = 0
        self.split_sizes = np.zeros(len(SPLITS), np.int64)
        self._items = pa.array([], pa.large_string())
        self._by_item = np.zeros((3, 0), np.int64)

    @property
    def items(self) -> int:
        return len(self._items)

    def add(self, shard: ShardTally) -> None:
        earlier = self.items
        self.users += shard.users
        self.split_sizes += shard.split_sizes
        encoded = pa.concat_arrays([self._items, shard.item_ids]).dictionary_encode()
        self._items = encoded.dictionary
        self._by_item = np.pad(self._by_item, [(0, 0), (0, self.items - earlier)])
        self._by_item[:, encoded.indices.to_numpy()[earlier:]] += shard.by_item

    def unseen(self) -> dict[str, int]:
        """How many test ratings have a user, an item, or either, with no training rating."""
        trained, tested, by_unseen_users = self._by_item
        of_unseen_items = int(tested[trained == 0].sum())
        return {
            "user": int(by_unseen_users.sum()),
            "item": of_unseen_items,
            "either": of_unseen_items + int(by_unseen_users[trained > 0].sum()),
        }
