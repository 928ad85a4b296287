"""Seeded synthetic data of any size: long-tailed ratings with planted tastes, and features that mean nothing.

Users and items each belong to a genre. A user picks items by popularity, and mostly within their own genre, so there
is something for a ranker to find. A rating, from 1 to 5, is biases plus a low-rank taste plus noise. Ids count from 1,
and say nothing of popularity. Every user has a rating, and so does every item if there are enough of them.
"""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from osdl.data.hashing import hash_texts
from osdl.data.shards.partition import SHARD_ROWS
from osdl.data.shards.publish import staged
from osdl.data.shards.writer import ShardWriter
from osdl.data.summary import describe

GENRES, RANK = 12, 6
OWN_GENRE_SHARE = 0.6
_DRAWN_ROUNDS = 12
_TABLE_SIZE = 2**22


class Catalogue:
    """Items are numbered from the most popular down, and take the genres in turn."""

    def __init__(self, items: int, random: np.random.Generator) -> None:
        self.size = items
        self.ids = pa.array(random.permutation(items) + 1).cast(pa.large_string())
        self.genre_tastes = random.normal(size=(GENRES, RANK)).astype(np.float32)
        self.tastes = self.tastes_in(np.arange(items) % GENRES, random)
        log_popularity = -np.log(np.arange(items) + 20.0)
        self.biases = (0.35 * random.normal(size=items) + 0.08 * (log_popularity + np.log(500))).astype(np.float32)
        # Drawing from a table of quantiles is far quicker than searching the distribution.
        shares = np.cumsum(np.exp(log_popularity))
        self._quantiles = np.searchsorted(shares / shares[-1], (np.arange(_TABLE_SIZE) + 0.5) / _TABLE_SIZE).astype(
            np.int32
        )

    def tastes_in(self, genres: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return 0.6 * self.genre_tastes[genres] + 0.8 * random.standard_normal((len(genres), RANK), np.float32)

    def draw(self, genres: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """An item for each of these users' genres."""
        items = self._quantiles[random.integers(_TABLE_SIZE, size=len(genres))]
        own = items - items % GENRES + genres
        return np.where((random.random(len(genres)) < OWN_GENRE_SHARE) & (own < self.size), own, items)


def _activity(ratings: int, users: int, items: int, random: np.random.Generator) -> np.ndarray:
    """Log-normal numbers of ratings, from 1 to half of the catalogue, that add up exactly."""
    most, weights, counts = max(items // 2, 1), random.lognormal(0, 1, users), np.ones(users, np.int64)
    if not users <= ratings <= users * most:
        raise ValueError(f"{users:,} users of {items:,} items can have from {users:,} to {users * most:,} ratings.")
    while left := ratings - counts.sum():
        open_weights = weights * (counts < most)
        counts = np.minimum(counts + random.multinomial(left, open_weights / open_weights.sum()), most)
    return counts


def _pairs(
    counts: np.ndarray, genres: np.ndarray, owed: np.ndarray, catalogue: Catalogue, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Exactly `counts` different items for each user. Those in `owed` are each rated at least once."""
    slots = np.repeat(np.arange(len(counts)), counts)
    items = catalogue.draw(genres[slots], random)
    items[random.choice(len(slots), len(owed), replace=False)] = owed
    keys, rounds = slots * catalogue.size + items, 0
    while True:
        keys.sort(kind="stable" if rounds else "quicksort")  # the stable sort is quick on what is nearly in order
        repeats = np.flatnonzero(keys[1:] == keys[:-1]) + 1
        if not len(repeats):
            return np.divmod(keys, catalogue.size)
        users, rounds = keys[repeats] // catalogue.size, rounds + 1
        # A heavy user runs out of popular items, and takes any.
        again = (
            catalogue.draw(genres[users], random)
            if rounds < _DRAWN_ROUNDS
            else random.integers(catalogue.size, size=len(users))
        )
        keys[repeats] = users * catalogue.size + again


def generated_tables(ratings: int, users: int, items: int, seed: int = 0) -> Iterator[pa.Table]:
    """A shard's worth of whole users at a time, in the order in which an ingest would write them."""
    random = np.random.default_rng(seed)
    catalogue, counts = Catalogue(items, random), _activity(ratings, users, items, random)
    user_ids = pa.array(np.arange(1, users + 1)).cast(pa.large_string())
    user_ids = user_ids.take(np.argsort(hash_texts(user_ids)))
    starts, owed = np.concatenate([[0], np.cumsum(counts)]), random.permutation(items)[: ratings // 2]
    edges = np.unique(np.searchsorted(starts, [*range(0, ratings, SHARD_ROWS), ratings]))
    for first, last in pairwise(edges):
        genres = random.integers(GENRES, size=last - first)
        low, high = starts[[first, last]] * len(owed) // ratings
        who, what = _pairs(counts[first:last], genres, owed[low:high], catalogue, random)
        taste = np.einsum("ij,ij->i", catalogue.tastes_in(genres, random)[who], catalogue.tastes[what])
        biases = random.normal(3.3, 0.4, last - first)[who] + catalogue.biases[what]
        values = np.rint(biases + 0.22 * taste + 0.65 * random.standard_normal(len(who), np.float32)).clip(1, 5)
        yield pa.table({"user": user_ids.take(who + first), "item": catalogue.ids.take(what), "rating": values})


def generated_frame(ratings: int, users: int, items: int, seed: int = 0) -> pd.DataFrame:
    """A frame with user, item and rating. The ids are text."""
    return pa.concat_tables(generated_tables(ratings, users, items, seed)).to_pandas()


def generate(out: Path, ratings: int = 1_000_000, users: int = 50_000, items: int = 300_000, seed: int = 0) -> None:
    """Writes shards of synthetic ratings from 1 to 5, in bounded memory."""
    with staged(out) as staging:
        writer = ShardWriter(staging, seed=0)
        for table in generated_tables(ratings, users, items, seed):
            writer.add(table)
        manifest = writer.finish(name="generated", synthetic=True, scale=None, understood={})
    print(describe(manifest))


def random_features(ids: pd.Series, random: np.random.Generator) -> pd.DataFrame:
    """A number, a category, tags and a text for each id, all of them noise."""

    def joined(separator: str, words: int, each: int) -> list[str]:
        return [separator.join(f"w{word}" for word in row) for row in random.integers(words, size=(len(ids), each))]

    columns = {"group": joined("", 50, 1), "tags": joined("|", 200, 4), "description": joined(" ", 3000, 12)}
    return pd.DataFrame({"id": ids.to_numpy(), "number": random.normal(size=len(ids)), **columns})
