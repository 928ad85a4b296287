"""A fitted model that an earlier release pickled, as `joblib` does, loads and answers as it did."""

import json
import lzma
import pickle
from pathlib import Path

import pandas as pd
import pytest
from released import answers_of_pickle, assert_same_answers

import osdl

FOLDER = Path(__file__).parents[1] / "fixtures" / "pickles"
NAMES = ["6cf302e-ratings", "c2e0241-ranker", "e416acb-log", "e416acb-ratings"]


def unpickled(name):
    return pickle.loads(lzma.decompress((FOLDER / f"{name}.pickle.xz").read_bytes()))


@pytest.mark.parametrize("name", NAMES)
def test_a_pickled_model_answers_as_it_did_also_once_it_is_saved_or_pickled_again(name, tmp_path):
    expected = json.loads(lzma.decompress((FOLDER / f"{name}.json.xz").read_bytes()))
    if name.startswith("6cf302e"):  # the next release discounted the similarities of rarely rated items
        del expected["similar items"]
    model = unpickled(name)
    model.save(tmp_path / "model.npz")
    for each in (model, osdl.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert_same_answers(each, expected, lambda x: {key: answers_of_pickle(x)[key] for key in expected})


@pytest.mark.filterwarnings("error::osdl.FallbackWarning")
@pytest.mark.parametrize("name", NAMES)
def test_a_pickled_model_goes_on_learning(name):
    model = unpickled(name)
    more = pd.DataFrame({"user": 5000, "item": [1, 7, 13], "time": pd.Timestamp("2024-08-01")})
    more = more.assign(action="buy", quantity=1) if model.feedback_ == "events" else more.assign(rating=5)
    assert len(model.partial_fit(more).refresh().recommend(5000, 5)) == 5
