import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import osdl
from osdl.core.ids import Ids
from osdl.features.encoders import sparse_matrix
from osdl.features.reading import ParsedTable
from osdl.features.table import FeatureTable
from osdl.model.updates.features import joined_table

IDS = Ids(["1", "2", "3"])
NAN = np.nan


def features_of(source, kinds=None, earlier=None, ids=IDS):
    table = ParsedTable.of(source, kinds, "item", ids, earlier=earlier)
    return joined_table(earlier, table, ids.extended(table.ids))


def cells(features, name):
    return [features.columns[name].cell(row) for row in range(len(features))]


def matrix(features):
    return sparse_matrix(features.vectors, features.feature_count).toarray()


COLUMNS = [
    ("colour", ["red", " red ", None], "category", ["red", "red", ""]),
    ("x", ["a|b", "b", ""], "tags", ["a|b", "b", ""]),
    ("x", ["red, wool", "wool", NAN], "tags", ["red|wool", "wool", ""]),
    ("x", [["a", "b"], [], None], "tags", ["a|b", "", ""]),
    ("x", [[3, 4], [4, 5], [3, 5]], "tags", ["3|4", "4|5", "3|5"]),
    ("x", ["['a, b', \"c's\"]", "[]", "['d']"], "tags", ["a, b|c's", "", "d"]),
    ("genres", ["Drama", "(no genres listed)", "War"], "tags", ["Drama", "", "War"]),
    ("x", ["A warm coat, made of wool", "A light coat for the summer", None], "text", None),
    ("price", [1.5, NAN, np.inf], "number", ["1.5", "", ""]),
    ("price", ["$1,299.50", "3,50 €", "N/A"], "number", ["1299.5", "3.5", ""]),
    ("weight", ["0,125", "1,250", "-0,5"], "number", ["0.125", "1.25", "-0.5"]),
    ("balance", ["-$3", "$-4.50", "-1,000 €"], "number", ["-3", "-4.5", "-1000"]),
    ("stock", pd.array([1, None, 3], "Int64"), "number", ["1", "", "3"]),
    ("brand_id", [7.0, 8.0, NAN], "category", ["7", "8", ""]),
    ("x", ["01234", "55555", "01234"], "category", ["01234", "55555", "01234"]),
    ("in_stock", [True, False, True], "category", ["True", "False", "True"]),
    ("x", pd.Categorical(["b", None, "a"]), "category", ["b", "", "a"]),
    ("x", ["2020-01-31", None, "2021-06-01T10:00:00"], "date", ["2020-01-31", "", "2021-06-01T10:00:00"]),
    ("x", pd.to_datetime(["2020-01-31", None, "1950-01-01"]), "date", ["2020-01-31", "", "1950-01-01"]),
    ("x", [np.array([0.5, 1]), None, np.array([2, 0.25])], "embedding", ["[0.5, 1.0]", "", "[2.0, 0.25]"]),
    ("x", ["[0.5, 1]", "", "[2 0.25]"], "embedding", ["[0.5, 1.0]", "", "[2.0, 0.25]"]),
]


@pytest.mark.parametrize(("name", "values", "kind", "expected"), COLUMNS)
def test_a_column_is_understood_stored_and_encoded_again_in_the_same_way(name, values, kind, expected):
    frame = pd.DataFrame({"item": [1, 2, 3], name: values})
    features = features_of(frame)
    assert features.kinds == {name: kind, "item": "id"}
    assert cells(features, name) == (expected or [*values[:2], ""])
    lengths = np.linalg.norm(matrix(features), axis=1)
    np.testing.assert_allclose(lengths, features.columns[name].filled, atol=1e-6)

    later = features_of(frame.head(1).assign(item=4), earlier=FeatureTable.from_parts(*features.to_parts(), 3))
    np.testing.assert_allclose(matrix(later), matrix(features)[[0, 1, 2, 0]], atol=1e-6)
    np.testing.assert_allclose(later.dense[3], later.dense[0], atol=1e-6)


def test_words_are_weighted_by_tf_idf_and_a_titles_year_is_a_column_of_its_own():
    features = features_of(pd.DataFrame({"item": [1, 2, 3], "title": ["Red, red WINE (1995)", "Wine (2001)", "2012"]}))
    assert cells(features, "year") == ["1995", "2001", ""]
    assert features.encoders["title"].features.terms.tolist() == ["red", "wine", "2012"]
    expected = np.array([(1 + np.log(2)) * np.log(4), np.log(2), 0])
    np.testing.assert_allclose(
        matrix(features)[0, features.feature_columns == 0], expected / np.linalg.norm(expected), 1e-6
    )


TITLED = pd.DataFrame({"item": [1, 2, 3], "title": ["Heat (1995)", "Alien (1979)", "Up"]})


@pytest.mark.parametrize("name", ["year", "Year"])
def test_titles_that_are_sent_again_leave_a_given_year_as_it_was(name):
    features = features_of(TITLED, earlier=features_of(TITLED.assign(**{name: [1996, None, 2009]})))
    assert list(features.columns) == ["title", name]
    assert cells(features, name) == ["1996", "", "2009"]


@pytest.mark.parametrize("kind", ["number", "category"])
def test_a_year_follows_a_title_whose_year_changes_and_keeps_its_kind(kind):
    later = pd.DataFrame({"item": [1, 2, 4], "title": ["Heat (1986)", "Alien", "Jaws (1975)"]})
    features = features_of(later, earlier=features_of(TITLED, {"year": kind}))
    assert (features.kinds["year"], cells(features, "year")) == (kind, ["1986", "1979", "", "1975"])


def test_near_numbers_are_more_alike_than_far_ones_whatever_the_outliers():
    vectors = matrix(features_of(pd.DataFrame({"item": range(1, 201), "price": [*range(199), 1e12]})))
    assert vectors[50] @ vectors[52] > 0.9 > vectors[50] @ vectors[75] > vectors[50] @ vectors[150] == 0


def test_numbered_columns_of_fractions_are_one_embedding():
    values = np.random.default_rng(0).normal(size=(3, 12)).astype(np.float32)
    frame = pd.DataFrame(values, [1, 2, 3]).add_prefix("emb_").assign(size1=1, size2=2, size3=3, size4=4)
    features = features_of(frame)
    np.testing.assert_array_equal(features.columns["emb"].values, values)
    assert features.kinds["size1"] == "number"


@pytest.mark.parametrize("stem", ["emb", "self"])
def test_later_rows_join_numbered_columns_as_the_first_did_whatever_their_values(stem):
    def table(value):
        return pd.DataFrame(value, [1], range(4)).add_prefix(stem).assign(item=1)

    assert cells(features_of(table(1), earlier=features_of(table(0.5))), stem)[0] == "[1.0, 1.0, 1.0, 1.0]"
    assert cells(features_of(table(0.5), earlier=features_of(table(1))), f"{stem}0")[0] == "0.5"


MOVIES = pd.DataFrame({"title": ["B, The (1990)", "A\nfilm (1980)"], "movieId": [2, 1], "genres": ["x|y", "y"]})


def written(write, name):
    def source(folder):
        write(folder / name)
        return folder / name

    return source


@pytest.mark.parametrize(
    "source",
    [
        lambda _: MOVIES.set_index("movieId"),
        lambda _: MOVIES.set_index("movieId").rename_axis(None),
        lambda _: MOVIES.rename(columns={"movieId": "id"}),
        lambda _: MOVIES.rename(columns={"movieId": "ref"})[["ref", "title", "genres"]],
        lambda _: MOVIES.rename(columns={"movieId": "ref"})[["ref", "title", "genres"]].set_axis([3, 9]),
        lambda _: pl.from_pandas(MOVIES).lazy(),
        lambda _: pa.table(MOVIES.assign(genres=[["x", "y"], ["y"]])),
        written(MOVIES.to_csv, "with-row-numbers.csv"),
        written(MOVIES.set_index("movieId").rename_axis(None).to_csv, "ids-with-no-name.csv"),
        written(MOVIES.assign(genres=[["x", "y"], ["y"]]).to_parquet, "movies.parquet"),
        written(lambda path: MOVIES.assign(genres=[["x", "y"], ["y"]]).to_json(path, orient="records"), "movies.json"),
        written(lambda path: MOVIES.to_excel(path, index=False), "movies.xlsx"),
    ],
)
def test_every_form_of_table_gives_the_same_features(source, tmp_path):
    features = features_of(source(tmp_path))
    assert {name: cells(features, name) for name in features.columns} == {
        "title": ["A\nfilm (1980)", "B, The (1990)", ""],
        "genres": ["y", "x|y", ""],
        "year": ["1980", "1990", ""],
    }


def test_a_file_with_no_header_keeps_its_first_row_and_its_leading_zeros(tmp_path):
    (tmp_path / "movies.dat").write_text("007::Dr. No (1962)::Action|Spy\n008::Heat (1995)::Action\n")
    with pytest.warns(osdl.ReadWarning, match="no header"):
        features = features_of(tmp_path / "movies.dat", ids=Ids(["007", "008"]))
    assert (cells(features, "column 3"), cells(features, "year")) == (["Action|Spy", "Action"], ["1962", "1995"])


def test_kinds_can_be_chosen_and_are_remembered():
    frame = pd.DataFrame({"size": [38, 40, 42], "ref": [1, 2, 3], "note": ["a", "b", "c"]})
    features = features_of(frame, "size=category, ref=id, note=ignore")
    assert features_of(frame, earlier=features).kinds == {"size": "category", "ref": "id", "note": "ignore"}
    changed = features_of(frame.head(1), {"size": "number"}, earlier=features)
    assert changed.columns["size"].values.tolist() == [38, 40, 42]


def test_the_last_column_of_features_cannot_be_ignored():
    frame = pd.DataFrame({"item": [1], "brand": "a"})
    with pytest.raises(osdl.OsdlError, match="has no features"):
        features_of(frame, {"brand": "ignore"}, features_of(frame))


def test_later_rows_change_only_the_columns_that_they_have_and_may_bring_new_ones():
    features = features_of(pd.DataFrame({"item": [1, 2, 3], "brand": ["a", "b", "a"], "price": [1, 2, 3]}))
    features = features_of(
        pd.DataFrame({"item": [2, 3, 4], "price": [9, None, 4], "colour": ["red", "red", None]}), None, features
    )
    assert cells(features, "brand") == ["a", "b", "a", ""]
    assert cells(features, "price") == ["1", "9", "", "4"]
    assert cells(features, "colour") == ["", "red", "red", ""]


def test_encoders_that_began_with_one_row_learn_the_labels_that_come_later():
    features = features_of(pd.DataFrame({"item": [1], "x": ["a"]}))
    features = features_of(pd.DataFrame({"item": [2, 3], "x": ["b|c", "b"]}), earlier=features)
    assert matrix(features)[1] @ matrix(features)[2] > 0 == matrix(features)[0] @ matrix(features)[2]


def test_a_label_that_comes_later_makes_its_rows_alike_at_once_and_changes_no_other_row():
    before = features_of(pd.DataFrame({"item": range(1, 21), "brand": ["a", "b"] * 10, "price": range(20)}))
    after = features_of(pd.DataFrame({"item": [21, 22], "brand": "c"}), earlier=before, ids=Ids(map(str, range(1, 21))))
    products = matrix(after) @ matrix(after).T
    np.testing.assert_allclose(products[20], np.arange(22) >= 20)
    np.testing.assert_array_equal(np.delete(matrix(after)[:20], 2, axis=1), matrix(before))
    np.testing.assert_array_equal(after.dense[:20], before.dense)


def test_repeated_and_missing_ids_and_unreadable_cells_get_notes():
    frame = pd.DataFrame({"item": [1, 2, 1, None], "price": ["1", "ask us", "3", "4"]})
    with pytest.warns(osdl.ReadWarning) as notes:
        features = features_of(frame, {"price": "number"})
    assert cells(features, "price") == ["3", "", ""]
    for note, words in zip(notes, ["have no id", "such as '1', are repeated", "'ask us'"], strict=True):
        assert words in str(note.message)


@pytest.mark.parametrize(
    ("source", "kinds", "message"),
    [
        ([1, 2], None, "must be a DataFrame or the path"),
        ("no-such-file.csv", None, "no-such-file.csv"),
        (MOVIES.head(0), None, "has no rows"),
        (MOVIES[["movieId"]], None, "has no features"),
        (MOVIES[["genres"]], None, "Cannot tell which column"),
        (MOVIES[["title", "genres"]].assign(colour="red"), None, "Cannot tell which column"),
        (MOVIES[["movieId", "genres", "genres"]], None, "more than one column 'genres'"),
        (MOVIES, {"genre": "tags"}, "Did you mean 'genres'"),
        (MOVIES, {"genres": "tag"}, "Did you mean 'tags'"),
        (MOVIES, {"year": "id"}, "has no column .year."),
        (MOVIES, "genres", "must be like"),
        (MOVIES, {"genres": "embedding"}, "lists of numbers"),
        (MOVIES.assign(x=[[0.5], [0.5, 1]]), {"x": "embedding"}, "of 1 and 2 numbers"),
    ],
)
def test_a_table_that_cannot_be_used_is_refused_with_the_reason(source, kinds, message):
    with pytest.raises(osdl.OsdlError, match=message):
        features_of(source, kinds)
