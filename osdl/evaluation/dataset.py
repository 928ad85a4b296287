"""Shards as the arrays that trials read."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.core.ids import Ids
from osdl.core.rows import Rows, pair_keys, spans, starts_from
from osdl.core.tables.feedback import RATINGS
from osdl.core.tables.given_features import NONE_GIVEN, GivenFeatures
from osdl.data.shards import read_manifest, read_shards
from osdl.data.shards.features import with_stored_features
from osdl.data.shards.writer import shortest_first
from osdl.data.splitting.options import SPLITS, TRAIN
from osdl.features.dense import SideFeatures
from osdl.features.reading import fitted_features
from osdl.features.table import FeatureTable
from osdl.metrics.rating import Errors
from osdl.model.inputs.frames import MAX_ITEMS, MAX_RATING
from osdl.ranking.data import FeatureTables
from osdl.ratings.baseline import Baseline

_BLOCK_ENTRIES = 1_000_000


def _blocks(*parts: Rows) -> Iterator[slice]:
    """Runs of users with few enough entries that temporary arrays stay small."""
    return spans(np.sum([rows.starts for rows in parts], axis=0), len(parts[0]), _BLOCK_ENTRIES)


def _unfilled(counts: np.ndarray) -> Rows:
    starts = starts_from(counts)
    return Rows(starts, np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32))


@dataclass(frozen=True)
class Splits:
    """What goes into the object store. Each split has a row for every user."""

    train: Rows
    validation: Rows
    test: Rows
    baseline: Baseline
    items: Ids
    scale: tuple[float, float] | None

    def baseline_errors(self) -> dict[str, dict[str, float]]:
        return {
            name: self._errors(name, self.validation).named("val") | self._errors(name, self.test).named("test")
            for name in ("item_mean", "bias")
        }

    def _errors(self, name: str, rows: Rows) -> Errors:
        baseline, squared, absolute = self.baseline, 0.0, 0.0
        for block in _blocks(self.train, rows):
            history, targets = self.train.span(block), rows.span(block)
            scores = baseline.predict(history, targets) if name == "bias" else baseline.predict_item_means(targets)
            errors = baseline.clip(scores) - targets.values
            squared, absolute = squared + np.sum(errors**2), absolute + np.sum(np.abs(errors))
        return Errors(float(np.sqrt(squared / rows.size)), float(absolute / rows.size))


@dataclass(frozen=True)
class Dataset:
    """Items are those with a training rating, and then those with features. The rest follow them in `all_items`."""

    splits: Splits
    users: Ids
    all_items: Ids
    cold_entries: Rows
    features: FeatureTables

    def all_ratings(self) -> Rows:
        splits = self.splits
        everything = _unfilled(splits.train.counts + splits.validation.counts + splits.test.counts)
        for block in _blocks(everything):
            rows, target = splits.train.span(block), everything.span(block)
            held_out = [each.span(block) for each in (splits.validation, splits.test)]
            validation, test = (each.where(each.items >= 0) for each in held_out)
            rows = rows.merged(validation.merged(test).merged(self.cold_entries.span(block)))
            target.items[:], target.values[:] = rows.items, rows.values
        return everything


@dataclass(frozen=True)
class _Shard:
    """`users` and `items` are indices in the shard's own ids, and `splits` in SPLITS."""

    users: np.ndarray
    user_ids: pa.Array
    items: np.ndarray
    item_ids: pa.Array
    splits: np.ndarray
    values: np.ndarray


def _shards(location: str | Path) -> Iterator[_Shard]:
    for table in read_shards(location, ["user", "item", "rating", "split"], encoded=True):
        users, items, splits = (table[name].combine_chunks() for name in ("user", "item", "split"))
        yield _Shard(
            users=users.indices.to_numpy(),
            user_ids=users.dictionary.cast(pa.large_string()),
            items=items.indices.to_numpy(),
            item_ids=items.dictionary.cast(pa.large_string()),
            splits=np.array([*map(SPLITS.index, splits.dictionary.to_pylist())], np.int8)[splits.indices.to_numpy()],
            values=table["rating"].to_numpy(),
        )


@dataclass(frozen=True)
class _Census:
    """The ids in order of appearance. `counts` has a row for each split and a column for each user."""

    user_ids: pa.Array
    counts: np.ndarray
    item_ids: pa.Array
    trained: np.ndarray

    @classmethod
    def of(cls, location: str | Path) -> "_Census":
        user_ids, counts, item_ids, trained = [], [], pa.array([], pa.large_string()), np.zeros(0, bool)
        for shard in _shards(location):
            if np.abs(shard.values).max() > MAX_RATING:
                raise OsdlError(
                    f"{location} holds a rating beyond {MAX_RATING:g}. Rescale the ratings, and ingest again."
                )
            user_ids.append(shard.user_ids)  # a user is in one shard only
            cells = shard.users * len(SPLITS) + shard.splits
            counts.append(np.bincount(cells, minlength=len(shard.user_ids) * len(SPLITS)).reshape(-1, len(SPLITS)))
            encoded = pa.concat_arrays([item_ids, shard.item_ids]).dictionary_encode()
            indices, item_ids = encoded.indices.to_numpy()[len(item_ids) :], encoded.dictionary
            trained = np.pad(trained, (0, len(item_ids) - len(trained)))
            trained[indices[shard.items[shard.splits == TRAIN]]] = True
        return cls(pa.concat_arrays(user_ids), np.concatenate(counts).T, item_ids, trained)


def _fill(rows: Rows, numbers: np.ndarray, users: np.ndarray, items: np.ndarray, values: np.ndarray) -> None:
    """Put in a shard's entries, whose `users` are indices in `numbers`."""
    order = np.argsort(pair_keys(users, items), kind="stable")
    counts = np.bincount(users, minlength=len(numbers))
    indices = np.repeat(rows.starts[numbers] - starts_from(counts)[:-1], counts) + np.arange(len(users))
    rows.items[indices], rows.values[indices] = items[order], values[order]


def load_dataset(location: str | Path) -> Dataset:
    """The shards are read twice, to count and then to fill, so that no more than one is held beside the result."""
    manifest, census = read_manifest(location), _Census.of(location)
    for name, counts in zip(SPLITS, census.counts, strict=True):
        if not counts.any():
            raise OsdlError(f"{location} has no {name} ratings. A sweep needs more ratings than this.")
    if (item_count := len(census.item_ids)) >= MAX_ITEMS:
        raise OsdlError(f"{location} has {item_count:,} items, and the limit is {MAX_ITEMS:,}. Drop the rarest.")

    # Numbered as `OSDL.fit` numbers them, so that a trial learns the same dictionary as a fit on its ratings.
    user_order = shortest_first(census.user_ids)
    given = with_stored_features(NONE_GIVEN, location)
    items, all_items, item_numbers, item_features = _numbered_items(census, given)
    users, user_features = fitted_features(given, "user", Ids(census.user_ids.take(user_order).to_pylist()), RATINGS)
    unrated = (0, len(users) - len(user_order))
    train, validation, test = parts = [_unfilled(np.pad(counts[user_order], unrated)) for counts in census.counts]
    user_numbers, first = np.argsort(user_order), 0
    for shard in _shards(location):
        numbers, first = user_numbers[first : first + len(shard.user_ids)], first + len(shard.user_ids)
        shard_items = item_numbers[pc.index_in(shard.item_ids, census.item_ids).to_numpy()][shard.items]
        for split, rows in enumerate(parts):
            chosen = shard.splits == split
            _fill(rows, numbers, shard.users[chosen], shard_items[chosen], shard.values[chosen])
    del census, shard, given
    pa.default_memory_pool().release_unused()

    cold = _cold_entries(validation, len(items)).merged(_cold_entries(test, len(items)))
    features = SideFeatures.of(item_features, user_features)
    baseline = Baseline.fit(train, len(items), manifest.scale, features)
    splits = Splits(features.profiled(train), validation, test, baseline, items, manifest.scale)
    return Dataset(splits, users, all_items, cold, FeatureTables(item_features, user_features))


def _numbered_items(census: _Census, given: GivenFeatures) -> tuple[Ids, Ids, np.ndarray, FeatureTable | None]:
    texts = census.item_ids.to_pylist()
    trained = Ids.sorted(np.array(texts, object)[census.trained])
    items, features = fitted_features(given, "item", Ids(texts), RATINGS, first=trained)
    all_items = items.extended(texts)
    # Copies, without the look-up tables that these two have built.
    return Ids(items.texts), Ids(all_items.texts), all_items.find(texts), features


def _cold_entries(rows: Rows, trained_items: int) -> Rows:
    """The entries whose items have neither a training rating nor features. In `rows`, those items become -1."""
    indices = np.flatnonzero(rows.items >= trained_items)
    cold = Rows(np.searchsorted(indices, rows.starts), rows.items[indices], rows.values[indices])
    rows.items[indices] = -1
    return cold
