import copy
import json
import pickle
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from ratings import rmse, split

import osdl
from osdl.data.demo import demo_ratings
from osdl.model.storage import FORMAT_VERSION

OPTIONS = {"structure": osdl.Toroid(4, 1), "kappa": 2**-5, "centering": "item"}


def is_late(frame):
    return (frame["user"].astype(int) > 700) | (frame["item"].astype(int) > 37)


@pytest.mark.parametrize("extra", [{}, {"ridge": 1.0, "centering": "bias"}, {"correction": "learned"}], ids=str)
def test_save_load_and_continue_equals_never_stopping(parts, tmp_path, extra):
    train, validation, test = parts
    model = osdl.OSDL(**OPTIONS | extra).fit(train[~is_late(train)], validation)
    model.save(tmp_path / "model.osdl")
    loaded = osdl.load(tmp_path / "model.osdl")
    assert repr(loaded) == repr(model)
    for each in (model, loaded):
        each.partial_fit(train[is_late(train)])
    np.testing.assert_array_equal(loaded.dictionary_, model.dictionary_)
    pd.testing.assert_frame_equal(loaded.predict_interval(test), model.predict_interval(test), check_exact=True)


@pytest.mark.parametrize("ridge", [0, 1])
def test_an_update_learns_new_users_and_items_and_keeps_the_old(parts, ridge):
    train, validation, test = parts
    model = osdl.OSDL(**OPTIONS, ridge=ridge, passes=3).fit(train[~is_late(train)], validation)
    old, new_items = test[~is_late(test)], test[test["item"].astype(int) > 37]
    before = rmse(model.predict(old), old)
    model.partial_fit(train[is_late(train)])
    whole = osdl.OSDL(**OPTIONS, ridge=ridge, passes=3).fit(train, validation)
    assert not model.fallbacks(test).any()
    assert rmse(model.predict(old), old) < 1.01 * before
    assert rmse(model.predict(new_items), new_items) < 1.03 * rmse(whole.predict(new_items), new_items)


def test_a_new_rating_replaces_the_old_one(parts):
    model = osdl.OSDL(**OPTIONS).fit(*parts[:2])
    model.partial_fit(parts[0].head(1).assign(rating=0.125))
    assert (
        model.state_.store.whole.size == len(parts[0])
        and np.count_nonzero(model.state_.store.whole.values == 0.125) == 1
    )


def test_forgetting_adapts_faster_to_drift():
    before = demo_ratings(users=6000, items=40, seed=4)
    after = demo_ratings(users=1500, items=40, seed=5)
    train, _, test = split(after.assign(user="later " + after["user"].astype(str)))
    errors = {}
    for rho in (0, 4):
        model = osdl.OSDL(osdl.Tree(3), kappa=0.25, rho=rho, correction="none").fit(before).partial_fit(train)
        errors[rho] = rmse(model.predict(test), test)
    assert errors[4] < errors[0] - 0.02


def rewrite(path, **changes):
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    with path.open("wb") as stream:
        np.savez(stream, **arrays | {name: change(arrays[name]) for name, change in changes.items()})


def test_files_that_cannot_be_opened_are_refused_clearly(model, tmp_path):
    path = tmp_path / "model.npz"
    with pytest.raises(osdl.OsdlError, match="no model at"):
        osdl.load(path)

    def newer(header):
        return np.frombuffer(
            json.dumps(json.loads(header.tobytes()) | {"format_version": FORMAT_VERSION + 1}).encode(), np.uint8
        )

    damages = [
        (lambda: rewrite(path, header=newer), f"format version {FORMAT_VERSION + 1}, which is newer"),
        (lambda: rewrite(path, **{"ratings.items": lambda items: items + 1000}), "damaged"),
        (lambda: rewrite(path, dictionary=lambda matrix: matrix.astype(object)), "damaged"),
        (lambda: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (lambda: path.write_text("user,item\n"), "not an osdl model"),
        (lambda: zipfile.ZipFile(path, "w").close(), "not an osdl model"),
    ]
    for damage, message in damages:
        model.save(path)
        damage()
        with pytest.raises(osdl.OsdlError, match=message):
            osdl.load(path)


def test_a_failed_save_keeps_the_old_file(model, tmp_path, monkeypatch):
    model.save(tmp_path / "model.npz")

    def fail(stream, array, **options):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match=r"model\.npz"):
        model.save(tmp_path / "model.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["model.npz"]
    np.testing.assert_array_equal(osdl.load(tmp_path / "model.npz").dictionary_, model.dictionary_)


def test_threads_lose_no_update_and_readers_see_whole_states(parts):
    train = parts[0][parts[0]["user"].astype(int) <= 100]
    model, pairs = osdl.OSDL(**OPTIONS).fit(train), train.head(40)

    def update(number):
        model.partial_fit(pairs.assign(user=f"user {number}", item=[f"{number}-{row}" for row in range(len(pairs))]))

    def read(number):
        assert np.isfinite(model.predict(pairs)).all() and len(model.recommend(["1", "2"], n=3)) == 6

    with ThreadPoolExecutor(8) as pool:
        for job in [pool.submit(act, number) for number in range(24) for act in (update, read)]:
            job.result()
    assert len(model.users_) == 124 and model.state_.store.whole.size == len(train) + 24 * len(pairs)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_goes_its_own_way(model, parts, duplicate):
    other = duplicate(model)
    np.testing.assert_array_equal(other.predict(parts[2]), model.predict(parts[2]))
    assert len(other.partial_fit(parts[0].head(3).assign(user="new")).users_) == len(model.users_) + 1


def test_a_forgotten_user_leaves_no_id_or_rating_in_the_file(parts, tmp_path):
    train, validation, test = (frame.assign(user="u" + frame["user"].astype(str) + ".") for frame in parts)
    model = osdl.OSDL(**OPTIONS, ranking=True).fit(train, validation)
    others = test[test["user"] != "u7."]
    before, lists = model.predict(others), model.recommend(["u8.", "u1500."])
    with pytest.warns(UserWarning, match=r"does not hold 1 of these 2 users \('nobody'\)"):
        model.forget(["u7.", "nobody"]).save(tmp_path / "model.npz")
    loaded = osdl.load(tmp_path / "model.npz")
    with np.load(tmp_path / "model.npz") as archive:
        content = b"".join(array.tobytes() for array in archive.values())
    assert b'"u7."' not in content and b'"u8."' in content
    assert loaded.state_.store.whole.size == np.count_nonzero(train["user"] != "u7.")
    assert loaded.fallbacks(train[train["user"] == "u7."]).all()
    np.testing.assert_array_equal(loaded.predict(others), before)
    pd.testing.assert_frame_equal(loaded.recommend(["u8.", "u1500."]), lists)
