"""Writing shards one by one, while keeping the counts and the fingerprint for their manifest."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from osdl.core.errors import OsdlError
from osdl.core.system.files import write_atomically
from osdl.core.tables.event_weights import equal_ratings_note
from osdl.core.tables.feedback import EVENTS, RATINGS
from osdl.data.hashing import hash_column, hash_texts
from osdl.data.shards.manifest import MANIFEST_FILE, FeatureFile, Manifest, Shard
from osdl.data.shards.tally import ShardTally, Tally
from osdl.data.splitting.by_hash import assign_splits
from osdl.data.splitting.options import SPLITS, SplitOptions

# Until its shard is written, a session with no user is grouped and split as the user GUEST + session.
GUEST = "\0session\0"
_FEWEST_RATINGS = 10
_FINGERPRINTED_ROW = np.dtype([("user", "<u8"), ("item", "<u8"), ("rating", "<f8"), ("split", "i1")])


@dataclass(frozen=True, kw_only=True)
class EncodedShard:
    """A shard's file, with what it adds to the manifest's counts and fingerprint."""

    content: bytes
    fingerprinted: list[np.ndarray]
    extra_hashes: dict[str, np.ndarray]
    tally: ShardTally
    guests: int
    rating_range: tuple[float, float]
    timed: bool


def encoded_shard(table: pa.Table, feedback: str, seed: int) -> EncodedShard:
    """A table of whole users as a Parquet file.

    A column `split`, of indices in SPLITS, overrides the seeded split. A column `time` is stored, and so are a log's
    further columns of text. Every table then needs them.
    """
    users = table["user"].combine_chunks().dictionary_encode()
    items = table["item"].combine_chunks().dictionary_encode()
    user_hashes, item_hashes = hash_texts(users.dictionary), hash_texts(items.dictionary)
    user_codes, item_codes = users.indices.to_numpy(), items.indices.to_numpy()
    fingerprinted, extra_hashes = [], {}
    # One order for any input order, so that the same ratings train the same model.
    user_ranks = np.argsort(np.argsort(user_hashes))
    if feedback == RATINGS:
        item_ranks = np.argsort(shortest_first(items.dictionary))
        order = np.argsort(user_ranks[user_codes] * len(item_ranks) + item_ranks[item_codes])
    else:  # but the order of a user's events is part of the data
        timed = "time" in table.column_names
        times = table["time"].to_numpy().view(np.int64) if timed else np.zeros(len(table), np.int64)
        order = np.lexsort((times, user_ranks[user_codes]))
        fingerprinted.append(times[order])
    user_codes, item_codes = user_codes[order], item_codes[order]
    rows = np.empty(len(order), _FINGERPRINTED_ROW)
    rows["user"], rows["item"] = user_hashes[user_codes], item_hashes[item_codes]
    rows["rating"] = ratings = table["rating"].to_numpy()[order]
    if "split" in table.column_names:
        splits = table["split"].to_numpy()[order]
    else:
        splits = assign_splits(rows["user"], rows["item"], seed)
    rows["split"] = splits
    is_guest = pc.starts_with(users.dictionary, GUEST)
    columns = {
        "user": pc.if_else(is_guest, None, users.dictionary.cast(pa.string())).take(user_codes),
        "item": items.dictionary.cast(pa.string()).take(item_codes),
        "rating" if feedback == RATINGS else "weight": ratings,
        "split": pa.array(SPLITS).take(splits),
    }
    if "time" in table.column_names:
        columns["time"] = table["time"].take(order)
    for name in table.column_names if feedback == EVENTS else ():
        if name not in (*columns, "rating"):
            columns[name] = table[name].take(order).cast(pa.string())
            extra_hashes[name] = hash_column(columns[name].fill_null(""))
    pq.write_table(pa.table(columns), sink := pa.BufferOutputStream(), compression="zstd", write_statistics=False)
    return EncodedShard(
        content=sink.getvalue().to_pybytes(),
        fingerprinted=[*fingerprinted, rows.view(np.uint8)],
        extra_hashes=extra_hashes,
        tally=ShardTally.of(user_codes, item_codes, items.dictionary, splits),
        guests=is_guest.true_count,
        rating_range=(float(ratings.min()), float(ratings.max())),
        timed="time" in columns,
    )


class ShardWriter:
    """Writes shards and then their manifest.

    It takes tables of whole users in order of user hash, with no pair rated twice. A log's weights come as `rating`.
    """

    def __init__(self, folder: Path, seed: int, feedback: str = RATINGS) -> None:
        self._feedback = feedback
        self._folder = folder
        self._seed = seed
        self._shards: list[Shard] = []
        self._digest = hashlib.sha256()
        self._tally = Tally()
        self._timed = False
        self._range = (np.inf, -np.inf)
        self._guests = 0
        self._extra_digests: dict[str, Any] = {}

    def add(self, table: pa.Table) -> None:
        self.append(encoded_shard(table, self._feedback, self._seed))

    def append(self, shard: EncodedShard) -> None:
        for array in shard.fingerprinted:
            self._digest.update(array.data)
        for name, hashes in shard.extra_hashes.items():
            self._extra_digests.setdefault(name, hashlib.sha256(name.encode())).update(hashes.data)
        self._tally.add(shard.tally)
        self._range = (min(self._range[0], shard.rating_range[0]), max(self._range[1], shard.rating_range[1]))
        self._guests, self._timed = self._guests + shard.guests, shard.timed
        checksum = hashlib.sha256(shard.content).hexdigest()
        file = f"shard-{len(self._shards):05d}-{checksum[:8]}.parquet"
        write_atomically(self._folder / file, shard.content)
        self._shards.append(Shard(file, int(shard.tally.split_sizes.sum()), checksum))

    def finish(
        self,
        *,
        name: str,
        synthetic: bool,
        scale: tuple[float, float] | None,
        understood: dict[str, Any],
        splitting: dict[str, Any] | None = None,
        facts: dict[str, FeatureFile] | None = None,
    ) -> Manifest:
        splits = dict(zip(SPLITS, self._tally.split_sizes.tolist(), strict=True))
        ratings = sum(splits.values())
        if ratings < _FEWEST_RATINGS or 0 in splits.values():
            sizes = ", ".join(f"{size} for {split}" for split, size in splits.items())
            fix = "Add ratings: a hundred are almost always enough."
            if splitting and splitting["method"] == "user-time":
                fix = "Each user's first rating is for training, so add users with several, or use --split time."
            elif splitting and splitting != SplitOptions().to_dict():
                fix = "Add ratings, or give the empty part a larger share with --fractions."
            raise OsdlError(
                f"There are too few ratings to split: {ratings} in all, with {sizes}. It takes at least "
                f"{_FEWEST_RATINGS}, and one in each part. {fix}".replace("rating", self._feedback[:-1])
            )
        if self._feedback == RATINGS and (note := equal_ratings_note(*self._range, "--feedback events")):
            understood = {**understood, "notes": [*understood.get("notes", []), note]}
        # The times of ratings are left out: they matter only through the split.
        self._digest.update(json.dumps(scale).encode())
        for stored in (facts or {}).values():
            self._digest.update(json.dumps(vars(stored), sort_keys=True).encode())
        # Kinds alone leave the fingerprint as it was in format 3, so that sweeps begun on that format resume.
        if (target := (splitting or {}).get("target")) or self._extra_digests.keys() - {"event"}:
            self._digest.update(json.dumps([target, [x.hexdigest() for x in self._extra_digests.values()]]).encode())
        manifest = Manifest(
            # The oldest format that holds these shards, so that earlier releases can open them.
            format_version=4 if self._extra_digests else 3 if facts or self._feedback == EVENTS else 2,
            name=name,
            synthetic=synthetic,
            fingerprint=self._digest.hexdigest(),
            seed=self._seed,
            users=self._tally.users - self._guests,
            items=self._tally.items,
            ratings=ratings,
            scale=scale,
            rating_range=self._range,
            splits=splits,
            shards=tuple(self._shards),
            understood=understood,
            timed=self._timed,
            splitting=splitting or SplitOptions().to_dict(),
            unseen=self._tally.unseen(),
            feedback=self._feedback,
            facts=facts or {},
            extra_columns=tuple(self._extra_digests),
        )
        write_atomically(self._folder / MANIFEST_FILE, json.dumps(manifest.to_dict(), indent=2) + "\n")
        return manifest


def shortest_first(texts: pa.Array) -> np.ndarray:
    """The order of `Ids.sorted`."""
    keys = pa.table({"length": pc.utf8_length(texts), "text": texts})
    return pc.sort_indices(keys, [("length", "ascending"), ("text", "ascending")]).to_numpy()
