"""Ids, ratings, marks and repeats mean what the user meant."""

import numpy as np
import pandas as pd
import pytest

from osdl.core.errors import OsdlError
from osdl.data.readers import ReadWarning, read_ids, read_items, read_pairs, read_ratings, read_titles
from osdl.data.readers.formats import decoding

pytestmark = pytest.mark.filterwarnings("ignore::osdl.data.readers.ReadWarning")

HEADER = "user,item,rating\n"
BODY = "".join(f"u{row},i{row % 3},{1 + row % 5}\n" for row in range(60))


def test_ids_survive_exactly(read):
    ids = ["007", "7", "7.0", "NA", "null", "nan", "1e5", "Zoë", "zoë", "9223372036854775809", "#1", "a b"]
    assert read(HEADER + "".join(f"{x},{x},1\n" for x in ids)) == [(x, x, 1) for x in ids]


def test_ids_that_all_end_in_point_zero_are_whole_numbers(read, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 64)
    content = HEADER + "".join(f"{row}.0,{row}.0,1\n" for row in range(30)) + "30.0,0.5,1\n"
    assert read(content)[0] == ("0", "0.0", 1)


def test_typed_ids_are_written_plainly(read):
    frame = pd.DataFrame({"user": [7, "007", 8.0, 2**70], "item": np.full(4, 2**63, np.uint64), "rating": 1})
    assert read(frame) == [(user, str(2**63), 1) for user in ("7", "007", "8", str(2**70))]
    with pytest.raises(OsdlError, match=r"row 1.*too large"):
        read(frame.assign(user=1.2e18))


def test_float32_ratings_equal_their_text(read):
    assert read(pd.DataFrame({"user": [1], "item": [2], "rating": np.float32([4.1])})) == [("1", "2", 4.1)]


def test_empty_ratings_are_skipped_and_counted(saved):
    content = HEADER + "a,x,\na,y,NaN\n\na,z,-1\nb,x,0\nb,y,n/a\n"
    frame = read_ratings(saved(content), missing=[-1])
    assert frame.to_numpy().tolist() == [["b", "x", 0]]
    dropped = {"empty ratings": 3, "empty rows": 1, "ratings marked as missing": 1}
    assert frame.attrs["understood"]["dropped"] == dropped


@pytest.mark.parametrize("chunk", [100, 4096])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,b,good", "'good' is not a number.*--missing"),
        ("a,b,-inf", "infinite"),
        ("a,b,1e999", "infinite"),
        ("a,b,1_0", "not a number"),
        ('a,b,"1,234"', "--decimal"),
        (",b,3", "no user id"),
        ("a,b", "only 2 of 3 cells"),
        ("a,b,4,5", "4 cells.*decimal comma"),
        ('"a,b,4', "quote"),
        ("1.23457E+18,b,4", "rounded"),
        ("a,b,99", "--missing=99"),
        ("a,b,-999", "--missing=-999"),
        ("a,b,45", "far outside"),
    ],
)
def test_a_bad_row_is_named_by_its_line(read, monkeypatch, chunk, row, message):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", chunk)
    with pytest.raises(OsdlError, match=f"ratings.csv, line 65: .*{message}"):
        read(f"Title\n\n{HEADER}{BODY}\n{row}\nz,z,1\n")


def test_lines_are_counted_through_quoted_line_breaks(read):
    with pytest.raises(OsdlError, match="line 4"):
        read('user,item,rating,review\na,b,1,"so\nso"\na,c,bad,\n')


def test_the_decimal_option_settles_thousands(read):
    assert read("a;b;1,234\n", decimal=",") == [("a", "b", 1.234)]
    assert read("a;b;1,234\n", decimal=".", layout="long") == [("a", "b", 1234)]
    assert read("a;b;1,234\na;c;0,219\n")[0] == ("a", "b", 1.234)


def test_the_scale_option_admits_and_refuses(read):
    assert read(HEADER + BODY + "a,b,99\n", scale=(0, 100))[-1] == ("a", "b", 99)
    with pytest.raises(OsdlError, match="line 6: the rating 5 is outside the scale 1 to 4"):
        read(HEADER + BODY, scale="1,4")


@pytest.mark.parametrize("values", [range(101), range(-10, 11), [0, 1], [0, 50, 100], [1, 2, 10], [60, 99]])
def test_real_scales_are_not_called_out(read, values):
    assert len(read(HEADER + "".join(f"{x},i,{x}\n" for x in values))) == len(values)


@pytest.mark.parametrize(
    ("late", "early"),
    [
        ("1000", "999"),
        ("1700000000000000001", "1700000000000000000"),
        ("2024-01-02", "2024-01-01 23:00"),
        ("2024-01-01T10:00:00Z", "2024-01-01T11:00:00+02:00"),
        ("01/02/2024", "31/01/2024"),
        ("2/1/2024 9:00 AM", "1/31/2024 9:00 PM"),
        ("01.02.2024", "02.01.2024"),
        ("1 Feb 2024", "2 Jan 2024"),
    ],
)
def test_the_latest_rating_wins(read, late, early):
    with pytest.warns(ReadWarning, match="Dropped 1 repeated"):
        assert read(f"user,item,rating,date\na,b,5,{late}\na,b,1,{early}\n") == [("a", "b", 5)]


def test_without_a_later_time_the_last_row_wins(read):
    assert read(HEADER + "a,b,5\nc,d,2\na,b,1\na,b,\n") == [("c", "d", 2), ("a", "b", 1)]
    assert read("a,b,5,7\na,b,1,7\n") == [("a", "b", 1)]
    assert read("a,b,5,9\na,b,1,7\n", time_column="none") == [("a", "b", 1)]


def test_typed_times_and_split_dates_count(read):
    times = pd.to_datetime(["2024-03-01", "2024-02-01"]).tz_localize("Europe/Paris")
    assert read(pd.DataFrame({"user": 1, "item": 2, "rating": [5, 1], "timestamp": times})) == [("1", "2", 5)]
    assert read("user,item,rating,date,time\na,b,5,2024-01-01,10:00\na,b,1,2024-01-01,09:00\n")[0][2] == 5


def test_times_that_decide_must_be_clear(read):
    content = "user,item,rating,date\na,b,5,01/02/2024\na,b,1,02/01/2024\n"
    with pytest.raises(OsdlError, match=r"line 2.*--date-order"):
        read(content)
    assert [read(content, date_order=order)[0][2] for order in ("dmy", "mdy")] == [5, 1]
    with pytest.raises(OsdlError, match=r"line 3.*'soon'.*--time-column none"):
        read("user,item,rating,date\na,b,5,2024-01-01\na,b,1,soon\n")
    assert len(read("user,item,rating,date\na,b,5,2024-01-01\na,c,1,soon\n")) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"user_colum": "a"}, "Did you mean 'user_column'"),
        ({"user_column": "usr"}, "Did you mean 'user'"),
        ({"user_column": "item", "item_column": "item"}, "same column"),
        ({"layout": "wdie"}, "Did you mean 'wide'"),
        ({"scale": (5, 1)}, "--scale"),
        ({"encoding": "klingon"}, "--encoding"),
    ],
)
def test_bad_options_are_explained(read, options, message):
    with pytest.raises(OsdlError, match=message):
        read(HEADER + BODY, **options)


@pytest.mark.parametrize(
    "content",
    [
        "item,user\nToy Story,Ann Lee\n007,7\nToy Story,Ann Lee\n",
        "Ann Lee,Toy Story\n7,007\n\nAnn Lee,Toy Story\n",
        "Ann Lee,Toy Story,\n7,007,\nAnn Lee,Toy Story,\n",
        "user,item,rating\nAnn Lee,Toy Story\n7,007,\nAnn Lee,Toy Story,\n",
    ],
)
def test_pairs_keep_every_row_in_order(saved, content):
    frame = read_pairs(saved(content))
    assert frame["user"].tolist() == ["Ann Lee", "7", "Ann Lee"]
    assert frame["item"].tolist() == ["Toy Story", "007", "Toy Story"]
    assert frame["rating"].isna().all()


def test_pairs_carry_any_history(saved):
    frame = read_pairs(saved(HEADER + "a,x,4\na,y,\na,x,2\n,z,\n"))
    np.testing.assert_array_equal(frame["rating"], [4, np.nan, 2, np.nan])


@pytest.mark.parametrize(
    "content",
    [
        'movieId,title,genres\n1,"Up, Up",Kids|Fun|Air\n007,Bond,Spy|Fun|Cars\n',
        "1::Up, Up::Kids|Fun\n007::Bond::Spy\n",
        "name;id\nUp, Up;1\nBond;007\n",
        '{"item": 1, "title": "Up, Up"}\n{"item": "007", "title": "Bond"}\n',
    ],
)
def test_titles(saved, content):
    assert read_titles(saved(content)) == {"1": "Up, Up", "007": "Bond"}


@pytest.mark.parametrize(
    "content",
    [
        "007\nAnn Lee\n\nNA\n",
        "User ID\r\n007\r\nAnn Lee\r\nNA\r\n007",
        "id\n007\nAnn Lee\nNA\n",
        "age,userId\n3,007\n4,Ann Lee\n5,NA\n",
        "007,x,1\nAnn Lee,x,2\nNA,x,3\n",
    ],
)
def test_lists_of_users(saved, content):
    assert read_ids(saved(content)) == ["007", "Ann Lee", "NA"]


def test_users_with_spaces_in_their_names(saved):
    assert read_ids(saved("Ann Lee\nBob Ray\n")) == ["Ann Lee", "Bob Ray"]
    assert read_ids(saved("1\n2\n")) == ["1", "2"]


@pytest.mark.parametrize(
    "content",
    [
        "007\nStar Wars\n007\n",
        "movieId\n007\nStar Wars\n",
        "title,id\nA,007\nB,Star Wars\n",
        "item,x\n007,1\nStar Wars,2",
    ],
)
def test_lists_of_items(saved, content):
    assert read_items(saved(content)) == ["007", "Star Wars"]


@pytest.mark.parametrize("content", ["item,user\n7,1\n8,2\n", "1,7\n2,8\n", "1 7\n2 8\n", "1\t7\t5\n2\t8\t4\n"])
def test_lists_of_items_for_each_user(saved, content):
    assert read_items(saved(content)).to_dict("list") == {"user": ["1", "2"], "item": ["7", "8"]}


@pytest.mark.parametrize("content", ["", "item\n", "user,item\n"])
def test_an_empty_list_of_items(saved, content):
    assert read_items(saved(content)) == []
