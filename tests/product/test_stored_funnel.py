"""A model of format 4, with a target, sessions, guests, context and stored rules, answers every page as it did."""

import gzip
import json
from pathlib import Path

from released import answers_of_funnel, assert_same_answers

import osdl

FOLDER = Path(__file__).parents[1] / "fixtures" / "funnel-v4"


def test_it_answers_as_it_did_also_once_it_is_saved_again(tmp_path):
    expected = json.loads(gzip.decompress((FOLDER / "expected.json.gz").read_bytes()))
    model = osdl.load(FOLDER / "model.npz")
    model.save(tmp_path / "again.npz")
    for each in (model, osdl.load(tmp_path / "again.npz")):
        assert_same_answers(each, expected, answers_of_funnel)
