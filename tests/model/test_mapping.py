"""Models that are mapped from disk, and ids that are looked up in place."""

import io
import mmap
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from logs import fitted, tables

import osdl
from osdl.core import stored_ids
from osdl.core.extended_ids import with_new_ids
from osdl.core.ids import Ids
from osdl.core.stored_ids import IndexedIds, ids_from_arrays, ids_to_arrays
from osdl.model import storage
from osdl.model.archives import mapped_arrays, write_archive
from osdl.serving.served import ServedModel
from osdl.serving.server.worker import mapped_state

TEXTS = st.sampled_from(["7", "007", "7.0", "0", "", "8.0", 'a", "b', "é\\", "\ud800", "plumless", "buckeroo", "x"])


@pytest.fixture(autouse=True)
def all_ids_indexed(monkeypatch):
    monkeypatch.setattr(stored_ids, "FEWEST_INDEXED", 1)


def is_mapped(array):
    return isinstance(array.base, mmap.mmap)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(TEXTS, min_size=1, unique=True), st.lists(TEXTS, min_size=1, unique=True))
def test_indexed_ids_answer_as_plain_ones_do(known, asked):
    """The words plumless and buckeroo have one CRC-32."""
    plain = Ids(known)
    indexed = ids_from_arrays("users", ids_to_arrays("users", plain), in_place=True)
    assert isinstance(indexed, IndexedIds) and indexed.texts_at(np.arange(len(known))) == known
    assert np.array_equal(indexed.find(asked), plain.find(asked)) and indexed.advice_on(asked) == plain.advice_on(asked)
    assert "texts" not in vars(indexed)
    longer, plain_longer = with_new_ids(indexed, asked), plain.extended(asked)
    assert np.array_equal(longer.find(asked), plain_longer.find(asked))
    assert longer.texts_at(np.arange(len(longer))) == plain_longer.texts.tolist()


def test_numpy_reads_the_archive_and_every_array_is_mapped(tmp_path):
    arrays = {
        "a": np.arange(5, dtype="i2"),
        "long name é": np.ones((3, 2)).T,
        "none": np.zeros((0, 4)),
        "one": np.array(2),
    }
    with (tmp_path / "arrays.npz").open("w+b") as stream:
        write_archive(stream, arrays)
        stream.seek(0)
        with np.load(stream) as archive:
            np.testing.assert_equal(dict(archive), arrays)
            np.testing.assert_equal(mapped := mapped_arrays(stream, archive), arrays)
    assert all(is_mapped(each) and each.flags.aligned for each in mapped.values())


@pytest.mark.parametrize("kind", ["ranking", "repeated events"])
def test_a_mapped_model_answers_and_learns_alike_and_leaves_its_file_alone(kind, tmp_path):
    fitted(kind).save(file := tmp_path / "model.npz")
    content, read, mapped = file.read_bytes(), osdl.load(file), osdl.load(file, mmap=True)
    assert is_mapped(mapped.state_.store.learned.items) and not is_mapped(read.state_.store.learned.items)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(mapped)).recommend([1, 5]), read.recommend([1, 5]))
    for model in (read, mapped):
        model.partial_fit(tables(kind)[1]).forget([2])
    pd.testing.assert_frame_equal(mapped.recommend(), read.recommend())
    assert file.read_bytes() == content


def test_a_file_of_an_earlier_release_is_read_instead():
    file = next((Path(__file__).parents[1] / "fixtures").rglob("model*.npz"))
    pd.testing.assert_frame_equal(osdl.load(file, mmap=True).recommend(), osdl.load(file).recommend())


@pytest.mark.filterwarnings("ignore::osdl.FallbackWarning")
def test_only_the_first_worker_goes_over_the_histories_and_none_reads_all_ids(tmp_path, monkeypatch):
    content, checked = storage.state_to_bytes(fitted("repeated events").state_), []
    monkeypatch.setattr(storage, "items_rise", lambda rows: checked.append(len(rows)) or True)
    (file := tmp_path / "copy.npz").write_bytes(content)
    for _ in range(2):
        served = ServedModel(osdl.OSDL.from_state(mapped_state(file)).set_params(id_type="text"), "1", "model").warmed()
        assert len(served.lists(["3", "nobody"], 5)[0].items) == 5 and sum(checked) == len(served.state.users)
        assert not [ids for ids in (served.state.users, served.state.items) if "texts" in vars(ids)]

    middle = content.index(np.load(io.BytesIO(content))["ratings.times"][:8].tobytes())
    (damaged := tmp_path / "damaged.npz").write_bytes(content[:middle] + b"x" + content[middle + 1 :])
    for _ in range(2):
        with pytest.raises(osdl.OsdlError, match="is damaged"):
            mapped_state(damaged)
