"""Shards as the arrays that trials read."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.core.ids import Ids
from osdl.core.rows import Rows
from osdl.data.shards import read_manifest, read_shards
from osdl.metrics.rating import Errors
from osdl.model.baseline import Baseline
from osdl.model.frames import MAX_ITEMS, MAX_RATING

SPLITS = ("train", "validation", "test")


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
        baseline, report = self.baseline, {}
        for name in ("item_mean", "bias"):
            figures: dict[str, float] = {}
            for prefix, rows in (("val", self.validation), ("test", self.test)):
                scores = baseline.predict(self.train, rows) if name == "bias" else baseline.predict_item_means(rows)
                figures |= Errors.of(baseline.clip(scores), rows.values).named(prefix)
            report[name] = figures
        return report


@dataclass(frozen=True)
class Dataset:
    """Items are those with a training rating. The rest are numbered after them in `all_items`."""

    splits: Splits
    users: Ids
    all_items: Ids
    cold_entries: Rows

    def all_ratings(self) -> Rows:
        held_out = [rows.where(rows.items >= 0) for rows in (self.splits.validation, self.splits.test)]
        return self.splits.train.merged(held_out[0].merged(held_out[1]).merged(self.cold_entries))


def _number(column: pa.ChunkedArray, places: dict[str, int]) -> np.ndarray:
    encoded = pc.dictionary_encode(column.combine_chunks())
    numbers = [places.setdefault(text, len(places)) for text in encoded.dictionary.to_pylist()]
    return np.array(numbers, np.int32)[encoded.indices.to_numpy()]


def load_dataset(location: str | Path) -> Dataset:
    manifest = read_manifest(location)
    user_places: dict[str, int] = {}
    item_places: dict[str, int] = {}
    parts: dict[str, list[tuple[np.ndarray, ...]]] = {split: [] for split in SPLITS}
    for table in read_shards(location):
        values = table["rating"].to_numpy()
        if len(values) and np.abs(values).max() > MAX_RATING:
            raise OsdlError(f"{location} holds a rating beyond {MAX_RATING:g}. Rescale the ratings, and ingest again.")
        columns = (
            _number(table["user"], user_places),
            _number(table["item"], item_places),
            values.astype(np.float32),
        )
        for split in SPLITS:
            chosen = pc.equal(table["split"], split).to_numpy()
            parts[split].append(tuple(column[chosen] for column in columns))
    entries = {split: [np.concatenate(column) for column in zip(*parts.pop(split), strict=True)] for split in SPLITS}
    for split, (_, _, values) in entries.items():
        if not len(values):
            raise OsdlError(f"{location} has no {split} ratings. A sweep needs more ratings than this.")
    if len(item_places) >= MAX_ITEMS:
        raise OsdlError(f"{location} has {len(item_places):,} items, and the limit is {MAX_ITEMS:,}. Drop the rarest.")

    # Numbered as `OSDL.fit` numbers them, so that a trial learns the same dictionary as a fit on its ratings.
    item_texts = list(item_places)
    trained = np.bincount(entries["train"][1], minlength=len(item_texts)) > 0
    users, items = Ids.sorted(user_places), Ids.sorted(np.array(item_texts, object)[trained])
    all_items = items.extended(item_texts)
    user_numbers, item_numbers = users.find(user_places), all_items.find(item_texts)
    train, validation, test = (
        Rows.from_entries(user_numbers[who], item_numbers[what], values, len(users))
        for who, what, values in entries.values()
    )
    cold = validation.where(validation.items >= len(items)).merged(test.where(test.items >= len(items)))
    for rows in (validation, test):
        rows.items[rows.items >= len(items)] = -1
    baseline = Baseline.fit(train, len(items), manifest.scale)
    return Dataset(Splits(train, validation, test, baseline, items, manifest.scale), users, all_items, cold)
