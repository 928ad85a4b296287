"""What events mean, however they are batched, named and signed."""

import copy
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from logs import DAYS, START, aisle_of, fitted, items_of, sequel_of, tables

import osdl
from osdl.model.storage import read_state, state_to_bytes
from osdl.model.updates import policy

END = START + pd.Timedelta(days=DAYS)
pytestmark = pytest.mark.filterwarnings("ignore:The lists predict")


def rows(*events, user=900):
    """From item, action and quantity, a minute apart."""
    frame = pd.DataFrame(events, columns=["item", "action", "quantity"])
    return frame.assign(user=user, time=END + pd.to_timedelta(frame.index, "min"))


def held(model, user=900):
    history = model.state_.histories([str(user)])
    return sorted(zip(model.state_.items.texts[history.items], history.values.tolist(), strict=True))


@pytest.fixture
def waiting(monkeypatch):
    """Updates stay in the backlog, which is quick."""
    monkeypatch.setattr(policy, "SMALL_MODEL", 0)
    monkeypatch.setattr(policy, "REFRESHING_SHARE", 0.1)


def test_overlapping_exports_count_each_event_once():
    first = rows((1, "view", 2)).assign(time=END)
    second = rows((1, "view", 2), (1, "view", 3)).assign(time=END)
    assert held(fitted("weighted events").partial_fit(first).partial_fit(second)) == [("1", 2), ("1", 3)]


EVENTS = st.tuples(st.integers(1, 3), st.sampled_from(["view", "buy", "hide"]), st.sampled_from([1, 2, -1]))


@pytest.mark.parametrize("timed", [True, False])
def test_how_rows_are_batched_never_matters(waiting, timed):
    log = tables("weighted events")[0].head(900)
    options = {
        "weight_column": "quantity",
        "event_column": "action",
        "event_weights": {"view": 1, "buy": 4, "hide": -2},
    }
    model = osdl.fit(log if timed else log.drop(columns="time"), **options)

    @settings(max_examples=15, deadline=None, derandomize=True)
    @given(st.lists(st.tuples(EVENTS, st.integers(0, 1), st.integers(0, 2)), min_size=1, max_size=8))
    def check(drawn):
        events, days, batches = zip(*drawn, strict=True)
        frame = rows(*events).assign(time=END + pd.to_timedelta(days, "D"))
        whole, parts = copy.copy(model).partial_fit(frame), copy.copy(model)
        for _, batch in frame.groupby(np.array(batches)):
            parts.partial_fit(batch)
        assert held(parts) == held(whole) and items_of(parts, 900) == items_of(whole, 900)

    check()


@pytest.mark.parametrize(
    ("events", "is_listed"),
    [
        ([("view", 1)] * 5 + [("hide", 1)], False),
        ([("buy", 5), ("hide", 1)], False),
        ([("hide", 3), ("view", 1)], True),
        ([("buy", 5), ("buy", -2)], True),
        ([("buy", 5), ("buy", -5)], False),
        ([("buy", 5), ("buy", -5), ("buy", 1)], True),
    ],
)
def test_a_users_latest_word_decides_whether_an_item_is_hidden(events, is_listed):
    history = rows((7, "view", 1), *((1, *each) for each in events))
    assert (1 in items_of(fitted("weighted events"), 900, 1000, history=history)) == is_listed
    assert (1 in items_of(fitted("weighted events").partial_fit(history), 900, 1000)) == is_listed


def test_a_kind_of_return_takes_back_only_its_quantity():
    log = tables("weighted events")[0].head(600).replace({"action": {"hide": "Return"}})
    weights = {"view": 1, "buy": 4, "Return": -4}
    model = osdl.fit(log, weight_column="quantity", event_column="action", event_weights=weights, repeats=True)
    history = rows((1, "buy", 5), (1, "Return", 2), (7, "buy", 2), (7, "Return", 2))
    assert {1, 7} & set(items_of(model, 900, 1000, history=history)) == {1}


def test_a_kind_of_weight_0_changes_nothing():
    clicks = tables("timed events")[0].head(1200).assign(action="click")
    shown = clicks.assign(action="impression", item=(clicks["item"] * 7) % 300, user=clicks["user"] + 3)
    options = {"event_column": "action", "event_weights": {"click": 1, "impression": 0}}
    noisy, clean = osdl.fit(pd.concat([clicks, shown]), **options), osdl.fit(clicks, **options)
    pd.testing.assert_frame_equal(noisy.partial_fit(shown).recommend(), clean.recommend())


def test_a_visitor_with_only_negative_events_gets_popular_items_less_those_like_them():
    model = fitted("weighted events")
    with pytest.warns(osdl.FallbackWarning):
        popular = items_of(model, "nobody", 40)
    alike = np.zeros(2)  # of the hidden item's aisle: among the popular items, and on the visitor's list
    for hidden in popular[:4]:
        listed = items_of(model, 900, history=rows((hidden, "hide", 1)))
        assert set(listed) <= set(popular) - {hidden, sequel_of(hidden)}
        alike += [sum(aisle_of(x - hidden) == 0 for x in each if x != hidden) for each in (popular[:11], listed)]
    assert alike[1] < alike[0] / 2


@pytest.mark.parametrize(
    "names",
    [{"quantity": "Qty"}, {"action": "event_type"}, {"action": "what"}, {"time": "logged"}, {"action": "ACTION"}],
)
def test_a_renamed_column_is_found(waiting, names):
    update = rows((1, "buy", -2), (7, "hide", 1), (13, "view", 3))
    with pytest.warns(osdl.ReadWarning, match=f"so '{next(iter(names.values()))}' was read in its place"):
        model = fitted("weighted events").partial_fit(renamed := update.rename(columns=names)).partial_fit(renamed)
    assert held(model) == [("1", -8), ("13", 3), ("7", -2)]


def test_a_column_that_may_hold_returns_is_not_passed_over():
    with pytest.raises(osdl.OsdlError, match="no column 'quantity', and 'units' has numbers below 0"):
        fitted("weighted events").partial_fit(rows((1, "buy", -2)).rename(columns={"quantity": "units"}))
    with pytest.warns(osdl.ReadWarning, match=r"no column 'quantity' of weights.* has them \(units\)"):
        fitted("weighted events").partial_fit(rows((1, "buy", 2)).rename(columns={"quantity": "units"}))


def test_a_negative_event_never_counts_for_its_item_in_a_model_that_knew_none(waiting):
    update = pd.DataFrame({"user": 900, "item": [1, 7]})
    assert held(fitted("repeated events").partial_fit(update.assign(weight=[-1, 5]))) == [("1", -1), ("7", 1)]
    for kind in ("hide", "thumbs_down", "Refund"):
        with pytest.raises(osdl.OsdlError, match=f"kind '{kind}', which this model has no weight for"):
            fitted("repeated events").partial_fit(update.assign(event=["view", kind]))


@pytest.fixture(scope="module")
def validated():
    """Fitted with later validation events, in which everyone takes up item 250."""
    train, later = tables("timed events")
    rush = later.drop_duplicates("user", keep="last").assign(item=250)
    return osdl.fit(train, pd.concat([later, rush]))


def test_a_forgotten_users_validation_events_are_not_left_in_the_file(validated):
    own = tables("timed events")[1].query("user == 5")
    seconds = (own["time"] - pd.Timestamp(0)).dt.total_seconds()

    def has_their_times(model):
        with np.load(io.BytesIO(state_to_bytes(model.state_))) as archive:
            return any(np.isin(array, seconds).any() for array in archive.values())

    assert has_their_times(validated) and not has_their_times(copy.copy(validated).forget(5))


def test_the_trend_of_later_validation_rows_outlasts_updates(validated):
    model, train = copy.copy(validated), tables("timed events")[0]
    for more in (train.tail(1).assign(user=900), train.tail(300).assign(user=lambda frame: frame["user"] + 1000)):
        model = osdl.OSDL.from_state(read_state(state_to_bytes(model.partial_fit(more).state_)))
        assert model.items_[model.state_.ranker.generator.signals["trend"].prior().argmax()] == 250


def test_a_model_of_an_earlier_format_learns_every_update_at_once(root, waiting):
    model = osdl.load(root / "tests/fixtures/v1/paper.npz")
    model = osdl.OSDL.from_state(read_state(state_to_bytes(model.state_)))
    model.partial_fit(pd.read_csv(io.StringIO("user,item,rating\nnew,1,5\nnew,2,-3")))
    assert model.state_.store.backlog is None
    assert fitted("online").partial_fit(pd.DataFrame({"user": [900], "item": 1, "rating": 5})).state_.store.backlog


def test_a_model_of_events_shows_only_the_arguments_that_apply():
    model = fitted("timed events")
    assert set(model.get_params()) == {"seed", "id_type", "user_column", "item_column", "time_column"}
    assert model.set_params(**model.get_params() | {"id_type": "text"}).items_[0] == "0"
