"""A log that is worked on in blocks gives the model that the same log gives whole."""

import mmap
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from logs import shop_log

import osdl
from osdl.core.histories import Histories
from osdl.core.rows import Rows
from osdl.core.system import scratch
from osdl.core.tables.given_features import NONE_GIVEN, GivenFeatures
from osdl.data import blocks
from osdl.data.demo import demo_items, demo_shop
from osdl.data.readers import ReadOptions
from osdl.data.shards import partition
from osdl.fitting import frames
from osdl.fitting.logs import log_inputs
from osdl.fitting.parts import read_for_fitting
from osdl.model.fitting import WholeFit
from osdl.model.inputs.training import TrainingInputs
from osdl.ranking.generator import CandidateGenerator
from osdl.ranking.training.splits import splits_of

pytestmark = pytest.mark.filterwarnings("ignore::osdl.ReadWarning")
SHOP = {
    "event_column": "event",
    "session_column": "session",
    "event_id_column": "event_id",
    "context_columns": "device",
}
PLAIN = shop_log(120, repeats=0.3)
LOGS = {
    "shop": (
        pd.concat([shop := demo_shop(100), shop[:50]]),
        SHOP | {"event_weights": {"view": 1, "cart": 2, "buy": 3}},
    ),
    "untimed": (PLAIN.drop(columns="time"), {}),
    "one time": (PLAIN.assign(time=1), {}),
    "some undated": (PLAIN.assign(time=PLAIN["time"].mask(PLAIN["user"] < 20)), {}),
}


def in_small_blocks(monkeypatch):
    for name, module in list(sys.modules.items()):
        if name.startswith("osdl.") and "BLOCK_ENTRIES" in vars(module):
            monkeypatch.setattr(module, "BLOCK_ENTRIES", 60)
    monkeypatch.setattr(scratch, "MOST_BYTES_IN_MEMORY", 200)
    monkeypatch.setattr(partition, "SHARD_ROWS", 200)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 400)


def assert_same_rows(one, other):
    np.testing.assert_equal(one and one.to_arrays(), other and other.to_arrays())


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.integers(0, 90), min_size=2, max_size=40), st.integers(0, 99))
def test_rows_are_filtered_summed_and_transposed_alike_in_blocks(counts, seed):
    random, size = np.random.default_rng(seed), sum(counts)
    items = np.concatenate([np.sort(random.integers(30, size=count)) for count in counts]).astype(np.int32)
    log = Histories(np.cumsum([0, *counts]), items, random.random(size, np.float32), kinds=np.zeros(size, np.int16))

    def results():
        rows = log.where(log.values > 0.5), log.summed(), log.transposed(31), log.followed_by(log)
        return [each.to_arrays() for each in rows], log.reduce(log.values), log.item_sums(31)

    whole = results()
    with pytest.MonkeyPatch.context() as patch:
        in_small_blocks(patch)
        np.testing.assert_equal(results(), whole)


@pytest.mark.parametrize(("tables", "rows", "count"), [(1, 10, 1), (200, 10**8, 25), (256, 10**9, 256)])
def test_blocks_do_not_grow_with_the_tables_of_a_very_large_log(tables, rows, count):
    assert len(blocks.in_blocks([None] * tables, rows, [], {})) == count


def test_a_large_result_lies_in_a_file(monkeypatch):
    in_small_blocks(monkeypatch)
    small, large = (Rows.joined([Rows.single(3)] * count).items for count in (50, 51))
    assert small.flags.owndata and isinstance(large.base.base.obj, mmap.mmap) and large.tolist() == [3] * 51


@pytest.mark.parametrize("name", LOGS)
def test_the_blocks_of_a_log_give_the_inputs_that_its_frame_does(name, tmp_path, monkeypatch):
    log, options = LOGS[name]
    target, weights = "buy" if options else None, options.get("event_weights")
    frame = osdl.read_events(log, **options | {"event_weights": None})
    whole = TrainingInputs.of_log(frame, None, {}, weights, "integer", NONE_GIVEN, target)
    in_small_blocks(monkeypatch)
    parts = read_for_fitting([log], None, ReadOptions(feedback="events", **options), print, tmp_path)
    own, _ = log_inputs(parts.train, None, weights, "integer", NONE_GIVEN, target)
    assert len(parts.train) > 2 and (own.schema, own.feedback) == (whole.schema, whole.feedback)
    assert [each.texts.tolist() for each in (own.users, own.items)] == [
        x.texts.tolist() for x in (whole.users, whole.items)
    ]
    assert_same_rows(own.rows, whole.rows)
    assert_same_rows(own.guests, whole.guests)


@pytest.mark.parametrize("by_user", [False, True])
def test_every_signal_learns_the_same_from_blocks(by_user, monkeypatch):
    users = pd.DataFrame({"user": range(1, 101), "club": [1, 2, 3, 4] * 25})
    frame, features = osdl.read_events(demo_shop(100), **SHOP), GivenFeatures(demo_items(), users)
    given = TrainingInputs.of_log(frame, None, {}, None, "text", features, "buy")
    feedback = type(given.feedback)(**vars(given.feedback) | {"repeats": True, "contexts": [0]})

    def learned():
        data = WholeFit(given, feedback, 0).data
        return CandidateGenerator.fit(data).to_parts()[1], next(splits_of(data, None, by_user))

    arrays, split = learned()
    in_small_blocks(monkeypatch)
    own, own_split = learned()
    assert len({name.partition(".")[0] for name in arrays}) > 12
    for name, array in arrays.items():
        np.testing.assert_allclose(own[name], array, rtol=1e-5, atol=1e-4 * name.startswith("ease"), err_msg=name)
    assert_same_rows(own_split.known, split.known)


def test_a_note_says_where_a_bound_has_left_users_out(monkeypatch):
    log = shop_log(40)
    monkeypatch.setattr(frames, "MOST_COUNTED", 6)
    common = (log["item"].value_counts() >= 6).sum()
    with pytest.warns(osdl.ReadWarning, match=f"neighbours of {common} much-used items .* at most 6 of each"):
        osdl.fit(log)
