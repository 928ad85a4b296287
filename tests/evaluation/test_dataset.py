"""Shards as arrays, against the plain way of numbering a frame."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from ratings import long_tailed

from osdl.core.ids import Ids
from osdl.core.rows import Rows
from osdl.data.ingest import ingest
from osdl.data.shards import partition
from osdl.evaluation import dataset as datasets
from osdl.evaluation.dataset import load_dataset
from osdl.metrics.rating import Errors


def assert_same(rows, expected):
    for found, wanted in zip(rows.arrays, expected.arrays, strict=True):
        np.testing.assert_array_equal(found, wanted, strict=True)


@pytest.mark.parametrize("shard_rows", [700, 500_000])
def test_the_arrays_are_those_of_the_whole_frame(tmp_path, monkeypatch, shard_rows):
    monkeypatch.setattr(partition, "SHARD_ROWS", shard_rows)
    monkeypatch.setattr(datasets, "_BLOCK_ENTRIES", shard_rows)
    ratings = long_tailed(users=400, items=2000, per_user=8)
    ingest(ratings.assign(user=[f"{'é猫x'[user % 3]}{user}" for user in ratings["user"]]), tmp_path)
    frame, dataset = pd.read_parquet(tmp_path), load_dataset(tmp_path)
    users, items = Ids.sorted(set(frame["user"])), Ids.sorted(set(frame["item"][frame["split"] == "train"]))
    all_items = items.extended(list(set(frame["item"])))
    for found, wanted in [(dataset.users, users), (dataset.splits.items, items), (dataset.all_items, all_items)]:
        assert list(found.texts) == list(wanted.texts)

    def rows_of(part):
        places = users.locate(part["user"]), all_items.locate(part["item"])
        return Rows.from_entries(*places, part["rating"].to_numpy(), len(users))

    for split, part in frame.groupby("split"):
        expected = rows_of(part)
        expected.items[expected.items >= len(items)] = -1
        assert_same(getattr(dataset.splits, split), expected)
    assert dataset.cold_entries.size > 50
    assert_same(dataset.cold_entries, rows_of(frame[~frame["item"].isin(items.texts)]))
    assert_same(dataset.all_ratings(), rows_of(frame))
    splits = dataset.splits
    errors = Errors.of(splits.baseline.clip(splits.baseline.predict(splits.train, splits.test)), splits.test.values)
    assert splits.baseline_errors()["bias"]["test_rmse"] == pytest.approx(errors.rmse)


def test_loading_holds_little_more_than_it_keeps(tmp_path, monkeypatch):
    monkeypatch.setattr(partition, "SHARD_ROWS", 5000)
    monkeypatch.setattr(datasets.Baseline, "fit", lambda *_: None)  # its blocks are larger than these ratings
    manifest = ingest(long_tailed(users=1000, items=500, per_user=400), tmp_path)
    tracemalloc.start()
    load_dataset(tmp_path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 8 * manifest.ratings < peak < 2 * 8 * manifest.ratings
