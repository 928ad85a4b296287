"""Kinds of event, and aiming at some of them."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import osdl

USERS, ITEMS, DECOYS = 700, 150, 12
pytestmark = pytest.mark.filterwarnings("ignore:The kinds of event", "ignore:The lists predict")


@cache
def funnel(timed):
    """Everyone views the first few items, and nobody buys them. Users buy some of what they view in their own aisle."""
    random, rows = np.random.default_rng(0), []
    for user in range(USERS):
        aisle = np.arange(DECOYS + user % 5, ITEMS, 5)
        for item in [*random.choice(DECOYS, 6, replace=False), *random.choice(aisle, 9, replace=False)]:
            time, steps = 1.7e9 + 86_400 * 60 * random.random(), 1 + (item >= DECOYS) * random.choice([0, 0, 1, 2, 2])
            rows += [(user, item, kind, time + 60 * step) for step, kind in enumerate(["view", "cart", "buy"][:steps])]
    log = pd.DataFrame(rows, columns=["user", "item", "action", "time"])
    return log if timed else log.drop(columns="time")


@cache
def state_of(timed):
    return osdl.fit(funnel(timed), event_column="action", target="buy").state_


@pytest.fixture(params=[False, True], ids=["untimed", "timed"])
def timed(request):
    return request.param


@pytest.fixture
def model(timed):
    return osdl.OSDL.from_state(state_of(timed))


def pairs(frame):
    return set(zip(frame["user"], frame["item"], strict=True))


def test_much_viewed_items_that_nobody_buys_stay_off_the_lists(model, timed):
    assert (model.recommend(range(100))["item"] < DECOYS).mean() < 0.01
    with pytest.warns(osdl.FallbackWarning):
        assert (model.recommend("nobody")["item"] >= DECOYS).all()
    weighted = osdl.fit(funnel(timed), event_column="action", event_weights={"view": 1, "cart": 3, "buy": 5})
    assert (weighted.recommend(range(100), repeats=False)["item"] < DECOYS).mean() > 0.1


def test_only_the_target_counts_as_had(model, timed):
    log, listed = funnel(timed).query("user < 20"), pairs(model.recommend(range(20), ITEMS))
    assert not model.repeats_ and pairs(log) - listed == pairs(log[log["action"] == "buy"])


def test_a_cart_counts_for_more_than_a_view_where_the_data_says_so():
    model = osdl.OSDL.from_state(state_of(False))
    history = pd.DataFrame({"user": 9000, "item": [20, 25, 25, 30], "action": ["view", "view", "cart", "view"]})
    assert model.recommend(history=history, n=1)["item"].tolist() == [25]


def test_kinds_survive_updates_and_the_file(model, tmp_path):
    more = pd.DataFrame({"user": 9000, "item": [20, 25, 30], "action": ["view", "buy", "share"]})
    with pytest.warns(osdl.ReadWarning, match="new to the model .'share'.. They count as evidence only"):
        model.partial_fit(more).save(tmp_path / "model.npz")
    loaded = osdl.load(tmp_path / "model.npz")
    assert (loaded.target_, loaded.kinds_) == (["buy"], ["buy", "view", "cart", "share"])
    assert set(loaded.items_) - set(loaded.recommend(9000, ITEMS)["item"]) == {25}
    pd.testing.assert_frame_equal(loaded.recommend([3, 9000]), model.recommend([3, 9000]))
    with pytest.raises(osdl.OsdlError, match=r"events with no kind.*'action'"):
        loaded.partial_fit(more.drop(columns="action"))


def test_several_kinds_can_be_the_target():
    log = funnel(False).query("user < 150")
    model = osdl.fit(log, event_column="action", target=["cart", "buy"], repeats=False)
    assert pairs(log.query("user < 9")) - pairs(model.recommend(range(9), ITEMS)) == pairs(
        log.query("user < 9 and action != 'view'")
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "Buy"}, "no event of the target kind 'Buy'.*'buy', 'cart', 'view'. Did you mean 'buy'"),
        ({"target": "buy", "event_weights": {"view": 1, "cart": 1, "buy": 0}}, "no event of the target kind 'buy'"),
        ({"target": "buy", "event_column": "none"}, "no column of kinds for the target"),
        ({"target": []}, "is empty"),
        ({"target": "buy", "feedback": "ratings"}, "target is for events"),
    ],
)
def test_a_target_that_the_log_lacks_is_refused(options, message):
    with pytest.raises(osdl.OsdlError, match=message):
        osdl.fit(funnel(False).head(300), **{"event_column": "action"} | options)


def test_with_no_target_kinds_are_only_weights_and_a_note_offers_one(timed):
    log, weights = funnel(timed).query("user < 80"), {"view": 1, "cart": 3, "buy": 5}
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        model = osdl.fit(log, event_column="action", event_weights=weights)
    assert ["target=" in str(each.message) for each in notes] == [True]
    summed = osdl.fit(log.assign(weight=log["action"].map(weights)).drop(columns="action"), feedback="events")
    pd.testing.assert_frame_equal(model.recommend(), summed.recommend())


def test_of_validation_rows_only_a_users_purchases_stay_off_their_list():
    log = funnel(False).query("user < 80").assign(visit=lambda frame: frame["user"])
    later = pd.DataFrame(
        {"user": [0, 0, None], "item": [13, 14, 15], "action": ["view", "buy", "buy"], "visit": [-1, -1, -2]}
    )
    with pytest.warns(osdl.ReadWarning, match="1 rows of validation have no user"):
        model = osdl.fit(log, later, event_column="action", target="buy", session_column="visit")
    assert {13, 14, 15} & set(model.recommend(0, ITEMS)["item"]) == {13, 15}
