"""Joining an export with the event store, and choosing the rows on which to compare."""

import copy

import numpy as np
import pandas as pd
import pytest
from shop import shop_log, shop_model

import osdl
from osdl.core.tables.given_features import NONE_GIVEN, GivenFeatures
from osdl.data.readers import ReadOptions
from osdl.event_store.records import Event
from osdl.retraining import comparison
from osdl.retraining.inputs import Inputs
from osdl.retraining.stored import Stored

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def read(model, data, store=None, given=NONE_GIVEN):
    return Inputs.read(model, None, data, store and Stored.read(store.name), given, ReadOptions())


@pytest.mark.parametrize(
    ("changes", "step"), [({}, "D"), ({"event_id": None}, "s"), ({"event_id": None}, "min"), ({"event_id": None}, "D")]
)
def test_an_event_in_both_counts_once(shop, store, changes, step):
    store.append([each._replace(time=each.time + 0.25) for each in shop.events(shop.later, **changes)])
    export = shop.log[:-300].assign(At=shop.log["At"].dt.floor(step))
    inputs = read(shop.model, export, store)
    assert (len(inputs.rows), len(inputs.only_stored), len(inputs.followed)) == (len(shop.log), 300, len(shop.later))


def test_an_erased_user_leaves_the_export_with_their_sessions_and_features(shop, store):
    signed_in = shop.log[shop.log["Visit"].isin(shop.log["Visit"][shop.log["Customer"].isna()])].dropna()
    user, visit = signed_in[["Customer", "Visit"]].iloc[0]
    store.erase(user)
    people = pd.DataFrame({"Customer": [user, "other"], "age": [31, 47]})
    inputs = read(shop.model, shop.log, store, GivenFeatures(users=people))
    assert user not in {*inputs.rows["user"], *inputs.old.users.texts} and visit not in set(inputs.rows["session"])
    assert inputs.features["user"][0] == ["other"]
    store.append([Event("1", user, event="buy")])  # they start afresh
    assert (read(shop.model, shop.log, store).rows["user"] == user).sum() == 1


def test_features_are_the_models_then_the_tables_then_the_stores(shop, store):
    model = copy.copy(shop.model).add_items(pd.DataFrame({"SKU": ["added"], "price": [1.0], "look": [[0.5] * 16]}))
    unsuitable = {"price": 5.0, "look": [1]}
    store.change_features("item", {"1": {"price": 3.0}, "3": unsuitable, "posted": {"price": 4.0}})
    table = pd.DataFrame({"SKU": ["1", "2"], "price": [2.0, 2.0]})
    ids, features = read(model, shop.log, store, GivenFeatures(items=table)).features["item"]
    prices = dict(zip(ids, features.columns["price"].values, strict=True))
    assert [prices[x] for x in ("added", "2", "1", "posted", "3")] == [1, 2, 3, 4, shop.items["price"][2]]


def test_stored_events_that_the_model_cannot_take_stay_out(shop, store):
    store.append([Event("1", "7", event="buy"), Event("1", "7"), Event("2", "7", event="dislike")])
    with pytest.warns(osdl.ReadWarning, match="cannot take 2 of the store's events"):
        assert list(read(shop.model, shop.log, store).only_stored["event"]) == ["buy"]


def test_neither_model_has_seen_the_cut_and_the_old_one_has_followed_the_store(shop, store, monkeypatch):
    monkeypatch.setattr(comparison, "compare_models", lambda *arguments: arguments)
    store.append(shop.events(shop.later[::2]))
    inputs = read(shop.model, shop.log, store)
    new, old, test = comparison.compared(inputs.old, inputs)
    cut, served = test["time"].min(), inputs.followed.dropna(subset="user")
    assert shop.model.state_.now < max(each.state_.store.whole.times.max() for each in (new, old)) < cut
    assert len(test) + new.state_.store.training_log.size == len(shop.log)
    assert old.state_.store.whole.size == shop.model.state_.store.whole.size + np.sum(served["time"] < cut)


def test_with_no_times_only_pairs_that_had_no_part_in_the_old_model_are_held_out(parts):
    old = osdl.OSDL(osdl.Toroid(3, 1), ranking=True).fit(parts[0][:9000], parts[1]).state_
    rows = read(osdl.OSDL.from_state(old), pd.concat([parts[0][:9000], parts[1], parts[2]])).rows
    is_held = comparison.held_out_rows(old, old, rows)(rows)
    assert not is_held[: -len(parts[2])].any() and 0.2 < is_held[-len(parts[2]) :].mean() < 0.6
    assert comparison.held_out_rows(old, old, rows[: 20 - len(parts[2])]) is None


def test_a_guest_who_signs_in_after_the_cut_is_not_known_before_it(store):
    store.append(
        [
            Event("201", None, "s", "view", 2e9),
            Event("202", "ann", "s", "view", 2e9 + 9),
            Event("203", None, "t", "view"),
        ]
    )
    rows = read(shop_model(), shop_log()[0], store).only_stored
    assert list(rows["user"]) == ["ann", "ann"] and comparison._latest(rows[1:], 1)(rows).all()
