import json
import zipfile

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
    assert model.state_.ratings.size == len(parts[0]) and np.count_nonzero(model.state_.ratings.values == 0.125) == 1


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

    def fail(stream, **arrays):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match=r"model\.npz"):
        model.save(tmp_path / "model.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["model.npz"]
    np.testing.assert_array_equal(osdl.load(tmp_path / "model.npz").dictionary_, model.dictionary_)
