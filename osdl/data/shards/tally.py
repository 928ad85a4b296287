"""The counts in a manifest, gathered shard by shard."""

import numpy as np
import pyarrow as pa

from osdl.data.splitting.options import SPLITS, TEST, TRAIN


class Tally:
    def __init__(self) -> None:
        self.users = 0
        self.split_sizes = np.zeros(len(SPLITS), np.int64)
        self._items = pa.array([], pa.large_string())
        # For each item: its training ratings, its test ratings, and those of them by users with no training rating.
        self._by_item = np.zeros((3, 0), np.int64)

    @property
    def items(self) -> int:
        return len(self._items)

    def add(self, users: np.ndarray, items: np.ndarray, item_ids: pa.Array, splits: np.ndarray) -> None:
        """Count a shard of whole users, who are numbered from 0. `items` are places in `item_ids`."""
        user_count, earlier = int(users.max()) + 1, self.items
        self.users += user_count
        self.split_sizes += np.bincount(splits, minlength=len(SPLITS))
        encoded = pa.concat_arrays([self._items, item_ids.cast(pa.large_string())]).dictionary_encode()
        self._items, items = encoded.dictionary, encoded.indices.to_numpy()[earlier:][items]
        train, test = splits == TRAIN, splits == TEST
        unseen_user = (np.bincount(users[train], minlength=user_count) == 0)[users]
        counts = np.stack(
            [np.bincount(items[rows], minlength=self.items) for rows in (train, test, test & unseen_user)]
        )
        counts[:, :earlier] += self._by_item
        self._by_item = counts

    def unseen(self) -> dict[str, int]:
        """How many test ratings have a user, an item, or either, with no training rating."""
        trained, tested, by_unseen_users = self._by_item
        of_unseen_items = int(tested[trained == 0].sum())
        return {
            "user": int(by_unseen_users.sum()),
            "item": of_unseen_items,
            "either": of_unseen_items + int(by_unseen_users[trained > 0].sum()),
        }
