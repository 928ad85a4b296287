"""The columns of a log in a frame, and the weights of its events."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from shop import shop_model

from osdl.core.errors import OsdlError
from osdl.core.tables.columns import PAIR, feedback_of, find_columns, standard_frame
from osdl.core.tables.event_weights import event_weights_of
from osdl.core.tables.feedback import parsed_event_weights
from osdl.core.tables.scale import ReadWarning
from osdl.core.tables.times import seconds_of


def with_columns(names):
    return pd.DataFrame([range(len(names.split()))], columns=names.split())


@pytest.mark.parametrize("time", ["created_at", "InvoiceDate", "ts", "event_time", "purchased_at"])
def test_frames_know_the_names_that_files_do(time):
    frame = with_columns(f"customer_name title release_date {time} quantity")
    found = find_columns(frame, "log", PAIR, {}, ["time", "weight", "event"])
    assert found == {"user": "customer_name", "item": "title", "time": time}


def test_a_date_and_a_time_of_day_are_joined_and_a_date_may_be_a_spreadsheets():
    for times in ({"date": "2024-01-31", "time": "12:00"}, {"date": "x", "time": 1706702400}, {"Date": 45322.5}):
        table = standard_frame(pd.DataFrame({"user": [1], "item": 2, **times}), "log", PAIR, optional=["time"])
        assert seconds_of(table["time"], "log") == 1706702400


@pytest.mark.parametrize(
    ("columns", "names", "feedback", "expected"),
    [
        ("user item", {}, "auto", "events"),
        ("user item timestamp", {}, "auto", "events"),
        ("user item timestamp", {"time": "none"}, "auto", "events"),
        ("user item stars timestamp", {}, "auto", "ratings"),
        ("user item value", {}, "auto", "ratings"),
        ("user item rating", {}, "events", "events"),
        ("user item rating plays", {"weight": "plays"}, "auto", "events"),
    ],
)
def test_the_kind_of_feedback(columns, names, feedback, expected):
    assert feedback_of(with_columns(columns), "log", names, feedback) == expected


def test_a_log_where_ratings_are_needed_is_sent_to_osdl_fit():
    with pytest.raises(OsdlError, match=r"no column 'rating'.* events, which have no ratings, use osdl\.fit"):
        find_columns(pd.DataFrame({"user": [1], "item": [1]}), "train", (*PAIR, "rating"), {})


def test_a_column_that_could_be_ratings_is_never_passed_over():
    with pytest.raises(OsdlError, match=r'liking.*feedback="events"'):
        feedback_of(with_columns("user item liking"), "log", {}, "auto")
    with pytest.raises(OsdlError, match="Leave one out"):
        feedback_of(with_columns("user item plays"), "log", {"weight": "plays"}, "ratings")


def test_a_weight_is_multiplied_by_that_of_its_kind():
    log = pd.DataFrame({"weight": [2, 1, 3], "event": ["view", "hide", "buy"]})
    for weights in ("view=1, buy=5,hide=-1", '{"view": 1, "buy": 5, "hide": -1}'):
        assert event_weights_of(log, parsed_event_weights(weights), "log").tolist() == [2, -1, 15]
    assert event_weights_of(log, {}, "log").tolist() == [2, 1, 3]
    with pytest.raises(OsdlError, match=r"Row 1 of log.*Add 'buy', 'hide'"):
        event_weights_of(log, {"view": 1}, "log")


@pytest.mark.parametrize("weight", [np.inf, "many"])
def test_a_weight_must_be_a_finite_number(weight):
    with pytest.raises(OsdlError, match="Row 1 of log"):
        event_weights_of(pd.DataFrame({"weight": [1, weight]}), {}, "log")
    with pytest.raises(OsdlError, match="one finite number"):
        parsed_event_weights(f"view={weight}")


def test_polars_integers_of_128_bits_keep_their_digits():
    frame = pl.DataFrame({"user": pl.Series([2**100 + 1, 7], dtype=pl.Int128), "item": [1, 2]})
    assert standard_frame(frame.lazy(), "log", PAIR)["user"].tolist() == [2**100 + 1, 7]


def test_a_lists_users_are_found_in_the_index_or_are_asked_for():
    pairs = pd.DataFrame({"user_id": ["ann", "bo"], "item": [7, 7]})
    assert standard_frame(pairs.set_index("user_id"), "exclude", ["item"], optional=["user"])["user"].size == 2
    for unclear in (pairs.set_axis(["who", "item"], axis=1), pairs.set_index("user_id").rename_axis(None)):
        with pytest.warns(ReadWarning, match="one list for all users"):
            standard_frame(unclear, "exclude", ["item"], optional=["user"])


def test_a_model_of_weighted_kinds_takes_rows_whose_kinds_are_already_weights():
    model, hidden = shop_model(), {"who": ["new"], "wine": ["205"]}
    by_kind, by_weight = (model.recommend(history=pd.DataFrame(hidden | x)) for x in ({"did": "hide"}, {"weight": -20}))
    pd.testing.assert_frame_equal(by_weight, by_kind)
    pd.testing.assert_frame_equal(model.recommend(history=pd.DataFrame(hidden | {"did": "hide", "weight": 0})), by_kind)
