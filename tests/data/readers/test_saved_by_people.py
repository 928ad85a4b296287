"""Tables and lists as shops, sites and programs export them."""

import json

import pandas as pd
import polars as pl
import pytest

from osdl.core.errors import OsdlError
from osdl.data.readers import ReadWarning, limits, read_ids, read_items, read_ratings
from osdl.data.readers.formats import decoding

IDS = ["202", "201", "209"]


@pytest.mark.filterwarnings("ignore::osdl.core.tables.scale.ReadWarning")
@pytest.mark.parametrize(
    "content",
    [
        *(mark.join(IDS) for mark in (",", ", ", ";", " ", "\t")),
        "[202, 201, 209]",
        json.dumps(IDS, indent=2),
        repr(IDS),
        "Blocked in May\n\nitem\n202\n201\n209\n",
        "sep=;\nitem\n202\n201\n209\n",
        pd.Series(IDS).to_csv(),
        pd.Series(IDS, name="blocked").to_csv(),
        '"","x"\n"1",202\n"2",201\n"3",209\n',
        "202,Heat\n201,Up\n209,Winter Engine\n",
        "202;1999\n201;2004\n209;2004\n",
    ],
)
def test_a_list_of_items_in_any_shape(saved, content):
    assert read_items(saved(content), known=[*IDS, "7"]) == IDS


@pytest.mark.parametrize("content", ["202,201\n", "202,Hidden Letter\n201,Up\n", "0,202\n1,201\n"])
def test_pairs_that_could_be_one_list_are_noted(saved, content):
    with pytest.warns(ReadWarning, match="read as users and items"):
        assert list(read_items(saved(content))) == ["user", "item"]


def test_a_models_ids_may_be_titles(saved):
    assert read_items(saved("1,Hidden Letter\n2,Up\n"), known=["Up"])["user"].tolist() == ["1", "2"]


@pytest.mark.parametrize("content", ["[202, 201, 209, 202]", json.dumps(IDS), json.dumps(IDS, indent=2), repr(IDS)])
@pytest.mark.filterwarnings("ignore::osdl.core.tables.scale.ReadWarning")
def test_users_may_come_as_an_array(saved, content):
    assert read_ids(saved(content)) == IDS


def test_row_numbers_are_no_users(saved):
    assert read_ids(saved(pd.Series(IDS).to_csv())) == IDS


@pytest.mark.parametrize("name", ["product_handle", "Const", "imdb_id"])
def test_titles_that_do_not_tell_items_apart_yield_to_ids(outcome, name):
    rows, said = outcome(f"user,title,rating,{name}\nann,Great,5,a\nbo,Great,4,b\nbo,Fine,3,a\n")
    assert rows == [("ann", "a", 5), ("bo", "a", 3), ("bo", "b", 4)] and "--item-column title" in said


@pytest.mark.parametrize(("name", "last"), [("brand", "b"), ("imdb_id", "")])
def test_titles_stay_the_items_beside_a_column_that_may_not_identify_them(outcome, name, last):
    rows, said = outcome(f"user,title,rating,{name}\nann,Up,5,a\nbo,Up,4,{last}\n")
    assert rows == [("ann", "Up", 5), ("bo", "Up", 4)] and f"--item-column {name}" in said


def test_one_persons_export_is_asked_for_a_column_of_users(outcome):
    rows, said = outcome("movie_id,imdb_id,rating,average\n1,91,3,3.2\n2,92,4,3.5\n")
    assert rows is None and "add a column of users" in said and "wide" not in said


def test_guests_can_be_left_out(advised):
    assert advised("user,item,rating\nann,a,5\n,a,3\n", "--drop-row ''") == [("ann", "a", 5)]


def test_thumbs_are_ones_and_zeros(outcome):
    assert outcome("user,item,rating\nann,a,TRUE\nann,b,false\nann,c,\n") == ([("ann", "a", 1), ("ann", "b", 0)], "")
    assert outcome("user,item,rating\nann,a,TRUE\nann,b,4\n")[0] is None


@pytest.mark.parametrize(
    "content",
    [
        "user,item,rating\n76561197960265728.0,a,5\n",
        '[{"user": 76561197960265728.0, "item": "a", "rating": 5}]',
        '[{"user": 7.656119796e+16, "item": "a", "rating": 5}]',
    ],
)
def test_ids_that_went_through_a_float_are_refused(saved, content):
    with pytest.raises(OsdlError, match="rounded"):
        read_ratings(saved(content))


def test_a_json_array_may_be_one_long_line(ratings, saved, monkeypatch):
    monkeypatch.setattr(limits, "LINE_LENGTH", 1000)
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 500)
    assert len(read_ratings(saved(ratings.to_json(orient="records")))) == len(ratings)


def test_polars_ids_of_128_bits(read):
    frame = pl.DataFrame({"user": pl.Series([2**100 + 1], dtype=pl.Int128), "item": "a", "rating": 5})
    assert read(frame) == [(str(2**100 + 1), "a", 5)]
