"""Long, wide and Jester tables are told apart, and what cannot be told is asked."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

from osdl.core.errors import OsdlError
from osdl.data.readers import ReadWarning

pytestmark = pytest.mark.filterwarnings("ignore::osdl.data.readers.ReadWarning")


def matrix(users=12, items=6, seed=0):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((users, items)) < 0.7, rng.integers(1, 6, (users, items)), np.nan)
    values[:, 1] = rng.integers(1, 6, users)
    return values


def triples(values, users=None, items=None, first=1):
    users = range(first, first + len(values)) if users is None else users
    items = range(first, first + values.shape[1]) if items is None else items
    return [(str(users[x]), str(items[y]), values[x, y]) for x, y in np.argwhere(~np.isnan(values))]


def jester(items=100, users=20):
    rng = np.random.default_rng(1)
    values = np.where(rng.random((users, items)) < 0.5, rng.uniform(-10, 10, (users, items)).round(2), np.nan)
    counts = (~np.isnan(values)).sum(axis=1)
    return pd.DataFrame(np.column_stack([counts, np.nan_to_num(values, nan=99)])), values


@pytest.mark.parametrize(
    "content",
    [
        "userId,movieId,rating,timestamp\n1,2,3,99999\n",
        "SCORE, movie_id ,User ID\n3,2,1\n",
        '"User-ID";"ISBN";"Book-Rating"\n"1";"2";"3"\n',
        "id,title,customer,product_id,Rating (1-5),note\n9,Heat,1,2,3,fine\n",
        "user_id:token\titem_id:token\trating:float\n1\t2\t3\n",
        "user,wine_id,stars\n1,2,3\n",
        "u,i,r\n1,2,3\n",
        "1,2,3",
        "1\t2\t3\t881250949\n",
        '{"reviewerID": 1, "asin": 2.0, "overall": 3, "helpful": [0, 1]}\n',
    ],
)
def test_usual_names_and_orders(read, content):
    assert read(content) == [("1", "2", 3)]


@pytest.mark.parametrize(
    ("content", "option", "settled"),
    [
        (
            "who,what,much\n1,2,3\n1,5,4\n",
            "--user-column",
            {"user_column": "Who", "item_column": "what", "rating_column": "much"},
        ),
        ("who,what,much\n1,2,3\n1,5,4\n", "--user-column", {"layout": "long"}),
        ("user,thing,much\n1,2,3\n1,5,4\n", "--item-column", {"item_column": 2, "rating_column": 3}),
        ("user,item,price\n1,2,3\n1,5,4\n", "--rating-column", {"rating_column": "price"}),
        ("user,item,score,stars\n1,2,9,3\n1,5,9,4\n", "--rating-column", {"rating_column": "stars"}),
        ("1,2,881250949,3\n1,5,881250950,4\n", "--rating-column", {"rating_column": 4}),
        ("1,2,3,881250949,web\n1,5,4,881250950,app\n", "--user-column", {"layout": "long"}),
        (
            "1,2,3,881250949,1\n1,5,4,881250950,2\n",
            "--user-column",
            {"user_column": 1, "item_column": 2, "rating_column": 3},
        ),
        ("0,1,2\n1,2,3\n1,5,4\n", "--skip-rows", {"skip_rows": 1}),
    ],
)
def test_doubtful_long_tables_name_the_option_that_settles_them(read, content, option, settled):
    with pytest.raises(OsdlError, match=f"line 1.*{option}"):
        read(content)
    assert read(content, **settled)[:2] == [("1", "2", 3), ("1", "5", 4)]


@pytest.mark.parametrize("width", [3, 6, 30])
@pytest.mark.parametrize("corner", ["user", "User ID", None])
@pytest.mark.parametrize("naming", ["words", "spaced numbers", "counted"])
def test_wide_with_a_header_and_ids(read, width, corner, naming):
    name = {"words": "x{}y".format, "spaced numbers": lambda x: 100 - 3 * x, "counted": lambda x: x + 1}[naming]
    values = matrix(items=width)
    users, items = [name(x) for x in range(12)], [name(x) for x in range(width)]
    frame = pd.DataFrame(values, pd.Index(users, name=corner), items)
    for source in (
        frame,
        frame.to_csv(),
        frame.to_csv(sep=";", decimal=","),
        frame.rename(columns=str).to_parquet(),
    ):
        assert read(source) == triples(values, users, items)


@pytest.mark.parametrize("seed", range(5))
def test_wide_without_a_header_or_without_ids(read, seed):
    values, users, items = matrix(seed=seed), range(101, 113), list("ABCDEF")
    frame = pd.DataFrame(values, users, items)
    assert read(frame.to_csv(header=False)) == triples(values, users)
    assert read(frame.to_csv(index=False)) == triples(values, None, items)
    assert read(frame.to_csv(index=False, header=False)) == triples(values)
    assert read(frame.to_csv(index=False, header=False, sep=" ", na_rep="NaN")) == triples(values)
    assert read("Survey\n\n" + frame.to_csv(sep="\t")) == triples(values, users, items)
    marked = frame.to_csv(index=False, header=False, na_rep="?")
    assert read(marked, missing="?") == triples(values)


def test_a_first_row_or_column_that_could_be_either_is_asked_about(read):
    with pytest.raises(OsdlError, match="--id-column or --no-id-column"):
        read(column := "1,5,4,4,1\n2,3,3,,2\n3,1,1,5,5\n")
    assert (len(read(column, id_column=True)), len(read(column, id_column=False))) == (11, 14)
    with pytest.raises(OsdlError, match="--header or --no-header"):
        read(row := "1,2,3,4,5\n5,3,3,,2\n5,1,1,5,5\n")
    assert (len(read(row, header=True)), len(read(row, header=False))) == (9, 14)


def test_a_survey_export_keeps_only_its_ratings(read):
    content = (
        "Timestamp,User ID,A,B,C,Remarks\n"
        + "".join(f"2024-01-0{day} 10:00,u{day},1,,3,fine\n" for day in range(1, 6))
        + "2023-12-31 10:00,u1,5,,,early\n"
    )
    with pytest.warns(ReadWarning, match="Remarks.*left out"):
        assert read(content) == [(f"u{x}", item, y) for x in range(1, 6) for item, y in (("A", 1), ("C", 3))]


def test_a_table_with_a_row_for_each_item_is_not_misread(read):
    content = "movie,ann,bob,cy,di\nHeat,1,,,\nUp,,2,,\n"
    with pytest.raises(OsdlError, match="--layout wide"):
        read(content)
    assert read(content, layout="wide", item_column="movie") == [("ann", "Heat", 1), ("bob", "Up", 2)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("user,A,B,C,D\nann,1,2,3,4\nbob,1,2,3,4\nAverage,1,2,3,4\n", "line 4.*sum up"),
        ("user,A,B,C,Total\nann,1,2,3,6\nbob,1,2,1,4\n", "'Total' seems to sum up"),
        ("user,age,A,B,C\nann,34,2,3,1\nbob,51,2,1,4\n", "age holds numbers up to 51"),
        ("user A B C D\nann 1 2 3 4\nbob 1 2 3\ncy 1 2 3 4\n", "line 3: the row has only 4 of 5"),
        ("4,5,good,3,4\n4,4,4,3,3\n2,2,,1,1\n", "line 1: in column 3, the rating 'good'"),
        ("1 NA 3\nNA 2 4\n5 NA NA\n", "second has gaps"),
        (
            "".join(f"{1 + row % 5},{1 + row % 4},{5 - row % 5}\n" for row in range(40)),
            "all of them look like",
        ),
        ("4.5,3.5,2\n1.5,2.5,4\n", "--layout wide"),
        (
            "".join(f"{row},{row // 3},{row % 3 + 10},{row % 5}\n" for row in range(9)),
            "fourth looks like ratings",
        ),
    ],
)
def test_what_is_not_a_rating_is_not_taken_for_one(read, content, message):
    with pytest.raises(OsdlError, match=message):
        read(content)


@pytest.mark.parametrize("items", [8, 100, 150])
def test_jester_is_recognised_in_every_form(read, items):
    frame, values = jester(items)
    sources = [
        frame.to_csv(index=False, header=False),
        frame.to_csv(index=False, header=False, sep=";", decimal=","),
        frame.to_csv(index=False, header=False, sep=" "),
        frame.to_csv(index=False),
        frame.to_csv(),
        frame.rename(columns=str).to_parquet(),
        frame.to_json(orient="records", lines=True),
        frame,
        frame.to_numpy(),
    ]
    for source in sources:
        assert read(source) == triples(values)
    names = [f"joke {x}" for x in range(items)]
    assert read(frame.to_csv(index=False, header=["count", *names])) == triples(values, None, names)


def test_jester_users_count_on_across_files(read, saved):
    frame, values = jester()
    parts = [frame[:7], frame[7:]]
    paths = [saved(part.to_csv(index=False, header=False), f"{x}.csv") for x, part in enumerate(parts)]
    assert read(paths) == triples(values)


def test_jester_with_wrong_counts_is_read_and_told(read):
    frame, values = jester(150)
    frame[0] += 1
    with pytest.warns(ReadWarning, match="In 20 rows"):
        assert read(frame.to_csv(index=False, header=False)) == triples(values)


def test_99_without_a_count_column_is_called_out(read):
    frame, values = jester()
    content = frame.drop(columns=0).to_csv(index=False, header=False)
    with pytest.raises(OsdlError, match="--missing=99"):
        read(content)
    assert read(content, missing=99) == triples(values)


def test_objects_in_memory(read):
    values = matrix()
    expected = triples(values, first=0)
    frame = pd.DataFrame(expected, columns=["user", "item", "rating"]).astype({"user": int, "item": float})
    sources = [
        values,
        values.astype(np.float32),
        np.ma.masked_invalid(values),
        pd.DataFrame(values),
        sparse.csr_array(np.nan_to_num(values)),
        frame,
        frame.astype({"user": "category", "item": "Int64", "rating": "Float32"}),
        frame.set_axis(np.arange(len(frame))[::-1]),
        frame.set_axis(range(3), axis=1).set_axis(np.arange(len(frame)) * 2),
        frame.set_index(["user", "item"])["rating"],
        frame.pivot(index="user", columns="item", values="rating"),
        pa.Table.from_pandas(frame),
        [frame[:5], frame[5:]],
        expected,
    ]
    for source in sources:
        assert read(source) == expected


def test_a_stored_zero_of_a_sparse_matrix_is_a_rating(read):
    assert read(sparse.coo_matrix(([0.0, 2.0], ([0, 5], [1, 99])))) == [("0", "1", 0), ("5", "99", 2)]


def test_an_array_that_may_be_triples_is_asked_about(read):
    array = np.array([[user, 7, 4.5] for user in range(6)])
    with pytest.raises(OsdlError, match="layout='long'"):
        read(array)
    assert read(array, layout="long") == [(str(user), "7", 4.5) for user in range(6)]
