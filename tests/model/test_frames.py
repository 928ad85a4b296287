import datetime
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest

import osdl
from osdl.core.tables.scale import ReadWarning
from osdl.data.demo import demo_ratings

pytestmark = pytest.mark.filterwarnings("error::osdl.FallbackWarning", "error::osdl.core.tables.scale.ReadWarning")
MOVIELENS = {"user": "userId", "item": "movieId"}
KINDS = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
    "stream": lambda frame: pa.Table.from_pandas(frame).to_reader(),
    "dataset": lambda frame: pyarrow.dataset.dataset(pa.Table.from_pandas(frame)),
}


def small(**changes):
    return osdl.OSDL(osdl.Tree(2), kappa=0.1, centering="bias", correction="none", **changes)


@pytest.fixture(scope="module")
def stars():
    frame = demo_ratings(users=60, items=30, seed=3)[["user", "item", "rating"]].astype({"user": int, "item": int})
    return frame.assign(rating=np.ceil(frame["rating"].rank(pct=True) * 5))


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_frame_goes_in_everywhere_under_its_own_names(stars, kind):
    def theirs(frame):
        return KINDS[kind](frame.rename(columns=MOVIELENS).assign(timestamp=0, title="x").iloc[:, ::-1])

    train, validation, more = stars.iloc[::3], stars.iloc[1::3], stars.iloc[2::3]
    history, pairs = more.head(5), stars[["user", "item"]].head(20)
    expected = small().fit(train, validation).partial_fit(more)
    model = small().fit(theirs(train), theirs(validation)).partial_fit(theirs(more))
    assert model.columns_ == {**MOVIELENS, "rating": "rating", "time": "timestamp"}
    np.testing.assert_array_equal(model.predict(theirs(pairs), theirs(history)), expected.predict(pairs, history))
    np.testing.assert_array_equal(model.predict_interval(theirs(pairs)), expected.predict_interval(pairs))
    pd.testing.assert_frame_equal(model.recommend(theirs(pairs)), expected.recommend(pairs))
    for limit in ("candidates", "exclude"):
        found = model.recommend(theirs(pairs), **{limit: theirs(pairs.assign(item=range(1, 21)))})
        pd.testing.assert_frame_equal(found, expected.recommend(pairs, **{limit: pairs.assign(item=range(1, 21))}))
    with pytest.warns(UserWarning, match="learned from|own ratings|already"):
        assert osdl.evaluate(model, theirs(more))["rmse"] == osdl.evaluate(expected, more)["rmse"]
    assert model.score(theirs(more)) == expected.score(more)
    assert len(model.forget(theirs(pairs.head(1))).users_) == len(expected.users_) - 1


@pytest.mark.parametrize("column", [pl.Series, pa.array, lambda ids: pa.chunked_array([ids]), np.array, set])
def test_users_may_be_any_kind_of_column(stars, column):
    model = small().fit(stars)
    pd.testing.assert_frame_equal(model.recommend(column([3, 4])), model.recommend([3, 4]))


def test_long_ids_beside_a_gap_keep_their_digits():
    users = [2**60 + 1, 2**60 + 2, None]
    frame = pl.DataFrame({"user": users, "item": ["a", "a", "a"], "rating": [1, 2, None]})
    assert small(id_type="original").fit(frame).users_.tolist() == users[:2]


def test_named_columns_are_remembered_and_win_over_usual_names(stars, tmp_path):
    theirs = stars.set_axis(["who", "what", "how"], axis=1).assign(item="decoy")
    small(user_column="who", item_column="what", rating_column="how").fit(theirs).save(tmp_path / "model.npz")
    model = osdl.load(tmp_path / "model.npz")
    for frame in (theirs, stars):
        np.testing.assert_array_equal(model.predict(frame), small().fit(stars).predict(stars))
    assert model.get_params()["item_column"] == "what"
    assert model.score(theirs) == model.score(stars) > 0


@pytest.mark.parametrize(
    ("columns", "arguments", "message"),
    [
        (["userId", "movieId", "rating", "product_id"], {}, "could be the item: movieId, product_id"),
        (["userId", "movieId", "stars", "score"], {}, "could be the rating: stars, score"),
        (["a", "b", "c", "d"], {}, "no column 'user'.*user_column="),
        (["user", "item", "rating", "item"], {}, "more than one column 'item'"),
        (["user", "item", "rating", "x"], {"item_column": "film"}, "no column 'film'"),
        (["user", "item", "rating", "x"], {"item_column": "x", "user_column": "x"}, "two roles"),
    ],
)
def test_no_column_is_guessed(stars, columns, arguments, message):
    with pytest.raises(osdl.OsdlError, match=message):
        small(**arguments).fit(stars.assign(other=1).set_axis(columns, axis=1))


@pytest.mark.parametrize(
    "retype",
    [
        *(lambda ids, name=name: ids.astype(name) for name in ("int32", "uint64", "Int64", "int64[pyarrow]", float)),
        lambda ids: ids.astype("category"),
        lambda ids: ids.astype(object),
        lambda ids: ids.astype(str),
        lambda ids: ids.map("{:03}".format),
        lambda ids: ids / 2,
        lambda ids: ids.map(lambda each: uuid.UUID(int=each)),
        lambda ids: ids.map(lambda each: b"%d" % each),
        lambda ids: ids.map(lambda each: datetime.date(2020, 1, each)),
        lambda ids: pd.to_datetime(ids, unit="D"),
    ],
)
def test_ids_come_back_as_they_came_so_that_a_merge_works(stars, retype, tmp_path):
    frame = stars.assign(item=retype(stars["item"]))
    small(id_type="original").fit(frame).save(tmp_path / "model.npz")
    model, titles = osdl.load(tmp_path / "model.npz"), frame[["item"]].drop_duplicates()
    for found in (model.recommend([1, 2], n=3), model.similar_items(titles["item"].iloc[0], n=3)):
        assert len(found.merge(titles)) == len(found) > 0
        assert set(found["item"]) <= set(titles["item"])
    assert model.recommend(["1"])["user"].dtype == model.users_.dtype == np.int64


def test_ids_are_text_unless_asked_for_otherwise(stars):
    model = small().fit(stars.astype({"item": str}))
    found = {}
    for id_type in ("text", "original", "integer"):
        row = model.set_params(id_type=id_type).recommend(1, n=1).to_dict("records")[0]
        found[id_type] = type(row["user"]), type(row["item"])
    assert found == {"text": (str, str), "original": (int, str), "integer": (int, int)}


def test_a_later_id_that_does_not_fit_the_type_is_not_bent_to_it(stars):
    model = small(id_type="original").fit(stars.astype({"user": "int8"}))
    assert model.partial_fit(stars.head(1).assign(user=300)).users_[-1] == 300
    assert model.partial_fit(stars.head(1).assign(user="007")).users_[-2:].tolist() == [300, "007"]


@pytest.mark.parametrize("times", [[9, 10], ["9", "10"], ["2020-01-02", "2020-01-03T05:00"]])
def test_the_latest_of_a_repeated_pair_counts(times):
    frame = pd.DataFrame({"user": 1, "item": 1, "rating": [4, 2], "timestamp": times[::-1]})
    with pytest.warns(ReadWarning, match="latest rating"):
        assert small().fit(frame).state_.store.whole.values.tolist() == [4]
    with pytest.warns(ReadWarning, match="last row"):
        assert small(time_column="none").fit(frame).state_.store.whole.values.tolist() == [2]


@pytest.mark.parametrize(("odd", "message"), [("ann\u00a0", "only in spaces"), (" ", "is blank"), ("", "is blank")])
def test_an_id_that_a_table_would_hide_gets_a_note(odd, message):
    frame = pd.DataFrame({"user": ["ann", "bo ", odd], "item": 1, "rating": [1, 2, 3]})
    small().fit(frame.head(2))
    with pytest.warns(ReadWarning, match=message):
        assert len(small().fit(frame).users_) == 3


def test_a_frame_gets_the_checks_of_a_file(stars):
    def marked(mark):
        return stars.assign(rating=stars["rating"].mask(stars.index % 50 == 7, mark))

    for arguments in ((marked(99),), (stars, marked(99))):
        with pytest.raises(osdl.OsdlError, match=r"the rating 99.*far outside"):
            small().fit(*arguments)
    with pytest.raises(osdl.OsdlError, match="far outside"):
        small(scale=(1, 5)).fit(marked(99))
    assert small(scale=(1, 99)).fit(marked(99)).scale_ == (1, 99)
    with pytest.warns(ReadWarning, match="-1") as caught:
        small().fit(marked(-1))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("scale", [None, (1, 5)])
@pytest.mark.parametrize("rating", [55, 10, -1])
def test_a_rating_far_outside_the_scale_is_refused_until_the_scale_is_widened(stars, scale, rating, tmp_path):
    model, row = small(scale=scale).fit(stars), stars.head(1).assign(rating=rating)
    before = model.state_
    for use in (model.partial_fit, lambda frame: model.predict(stars, frame), lambda h: model.recommend(history=h)):
        with pytest.raises(osdl.OsdlError, match=rf"rating {rating}, which is far outside the model's scale of 1 to 5"):
            use(row)
    assert model.state_ is before
    wider = min(rating, 1), max(rating, 5)
    model.set_params(scale=wider).save(tmp_path / "model.npz")
    assert osdl.load(tmp_path / "model.npz").partial_fit(row).scale_ == wider


def test_a_scale_still_grows_by_a_little_or_from_few_ratings(stars):
    assert small().fit(stars).partial_fit(stars.head(2).assign(rating=[0.5, 6])).scale_ == (0.5, 6)
    assert small().fit(stars.head(2).assign(rating=[1, 2])).partial_fit(stars).scale_ == (1, 5)
    with pytest.warns(ReadWarning, match="outside the given scale"):
        clipped = small(scale=(1, 2)).fit(stars)
    assert clipped.partial_fit(stars).scale_ == (1, 2)


def test_a_notebook_shows_the_model_and_users_text_stays_text(stars):
    assert "not fitted" in small()._repr_html_()
    page = small(user_column="<i>who").fit(stars.rename(columns={"user": "<i>who"}))._repr_html_()
    assert f"{len(stars):,} ratings by 60 users" in page and "&lt;i&gt;who" in page and "<i>" not in page
