"""Sessions, guests, `recent=`, context and event ids."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from logs import fitted, items_of, sequel_of

import osdl
from osdl.core.ids import hashed_ids
from osdl.model.updates import policy

THEMES, ITEMS, START = 8, 240, 1.7e9
COLUMNS = {"session_column": "visit", "event_id_column": "id", "context_columns": ["device", "region"]}


@cache
def shop():
    """Each visit keeps to one theme, which is even on phones and odd elsewhere. The last theme has only guests."""
    random, rows = np.random.default_rng(0), []
    for visit in range(1200):
        theme, user = random.integers(THEMES), random.integers(200)
        user, device = None if theme == THEMES - 1 else user, ["phone", "desk"][theme % 2]
        for step, item in enumerate(random.choice(np.arange(theme, ITEMS, THEMES), 4, replace=False)):
            rows.append((user, item, START + 7200 * visit + 60 * step, f"v{visit}", device, random.choice(["N", "S"])))
    log = pd.DataFrame(rows, columns=["user", "item", "time", "visit", "device", "region"]).astype({"user": "Int64"})
    return log.assign(id=[f"e{row}" for row in range(len(log))])


@cache
def _state():
    return osdl.fit(shop(), **COLUMNS, repeats=False).state_


@pytest.fixture(params=["learned at once", "in the backlog"])
def updatable(request, monkeypatch):
    if request.param == "in the backlog":
        monkeypatch.setattr(policy, "SMALL_MODEL", 0)
        monkeypatch.setattr(policy, "REFRESHING_SHARE", 0.1)
    return osdl.OSDL.from_state(_state())


@pytest.fixture
def model():
    return osdl.OSDL.from_state(_state())


def events(user, items, visit, first_id):
    steps = np.arange(len(items))
    ids = [f"n{first_id + step}" for step in steps]
    return pd.DataFrame(
        {"user": user, "item": items, "time": START + 1e7 + first_id + steps, "visit": visit, "id": ids}
    )


def had_by(model, user):
    return set(model.items_) - set(items_of(model, user, 1000))


def size_of(model):
    store = model.refresh().state_.store
    return store.learned.size + store.guests.size


def themes_of(lists):
    return lists["item"].astype(int) % THEMES


def test_guests_teach_which_items_go_together_and_are_no_users(model):
    assert set(model.users_) == set(shop()["user"].dropna())
    assert (themes_of(model.recommend(recent=[7, 15])) == 7).all()
    assert (themes_of(model.recommend(history=pd.DataFrame({"user": "new", "item": [7, 15]}))) == 7).all()


def test_recent_adds_to_a_history_and_the_current_session_counts_most(model):
    had = had_by(model, 3)
    basket = [item for item in range(2, ITEMS, THEMES) if item not in had][:2]
    assert set(model.items_) - set(items_of(model, 3, 1000, recent=basket)) == had | set(basket)
    assert (themes_of(model.recommend(range(40), recent=basket)) == 2).mean() > 0.9
    assert had_by(model, 3) == had


def test_recent_may_differ_by_user_and_a_list_does_not_depend_on_who_else_is_asked_for(model):
    recent = pd.DataFrame({"user": [3, 3, 5], "item": [2, 10, 4]})
    together = model.recommend([3, 4, 5], recent=recent)
    alone = [model.recommend(3, recent=[2, 10]), model.recommend(4), model.recommend(5, recent=recent[2:][["item"]])]
    pd.testing.assert_frame_equal(together, pd.concat(alone, ignore_index=True), atol=1e-6)


@pytest.mark.parametrize("kind", ["online", "ratings", "timed ratings", "untimed events", "ordered events"])
def test_recent_works_for_every_kind_of_model(kind):
    model = fitted(kind)
    new, had = items_of(model, 1, 1)[0], had_by(model, 1)
    assert set(model.items_) - set(items_of(model, 1, 1000, recent=[new])) == had | {new}
    if kind == "ordered events":
        assert items_of(model, 1, 1, recent=[50, 2]) == [sequel_of(2)]


@pytest.mark.parametrize("kind", ["ratings", "untimed events", "ordered events", "repeated events"])
def test_an_item_that_comes_again_in_recent_counts_again(kind):
    model, clicks = fitted(kind), [2, 50, 2]
    rows = pd.DataFrame({"item": clicks, "rating": 5} if kind == "ratings" else {"item": clicks})
    pd.testing.assert_frame_equal(model.recommend(recent=clicks), model.recommend(recent=rows))
    if kind == "ordered events":
        assert items_of(model, None, 1, recent=clicks) == [sequel_of(2)]


def test_an_id_in_recent_has_the_weight_of_its_kind():
    log = shop().head(400).dropna()[["user", "item"]].assign(event="view")
    model, clicks = osdl.fit(log, event_weights={"view": 100}), log["item"].head(2).tolist()
    rows = pd.DataFrame({"item": clicks, "event": "view"})
    pd.testing.assert_frame_equal(model.recommend(3, recent=clicks), model.recommend(3, recent=rows))


@pytest.mark.parametrize("order", ["together", "guest first", "user first"])
def test_a_session_that_signs_in_belongs_to_its_user(updatable, order, tmp_path):
    guest, user = events(None, [1, 9, 5000], "s", 0), events(900, [17], "s", 10)
    for batch in {"together": [pd.concat([guest, user])], "guest first": [guest, user], "user first": [user, guest]}[
        order
    ]:
        updatable.partial_fit(batch).save(tmp_path / "model.npz")
        updatable = osdl.load(tmp_path / "model.npz")
    assert had_by(updatable, 900) == {1, 9, 17, 5000}
    assert size_of(osdl.load(tmp_path / "model.npz")) == len(shop()) + 4
    assert size_of(updatable.forget(900)) == len(shop())


def test_a_guests_learned_session_goes_to_whoever_signs_in_later(updatable):
    visit = shop()[shop()["user"].isna()].head(4)
    updatable.partial_fit(events(900, [0], visit["visit"].iloc[0], 0))
    assert had_by(updatable, 900) == {0, *visit["item"]} and size_of(updatable) == len(shop()) + 1


def test_an_event_id_counts_once_whatever_its_time_or_batch(updatable):
    new = pd.concat([events(900, [1, 1], "s", 0), events(None, [2], "t", 5)]).assign(time=START + 1e7)
    again = shop().sample(30, random_state=0).assign(time=START + 2e7)
    for batch in (pd.concat([new, new.assign(time=START)]), new.assign(time=START + 3e7, item=7000), again):
        updatable.partial_fit(batch)
    assert size_of(updatable) == len(shop()) + 3 and 7000 not in updatable.items_


def test_hashes_stay_as_stored_models_have_them():
    assert hashed_ids(["a", 7, 7.0, None, ""]).tolist() == [-4496393130729816112, *[639464881952108352] * 2, 0, 0]


def test_a_context_shapes_lists_and_a_missing_or_unseen_one_changes_nothing(model):
    for users in (range(40), "nobody"):
        with pytest.warns(osdl.FallbackWarning) if users == "nobody" else np.errstate():
            shares = [(themes_of(model.recommend(users, context={"device": x})) % 2).mean() for x in ("Phone", "desk")]
        assert shares[0] < 0.1 and shares[1] > 0.9
    usual = model.recommend(range(9))
    pd.testing.assert_frame_equal(model.recommend(range(9), context={"device": None, "region": "N"}), usual)
    with pytest.warns(osdl.FallbackWarning, match="seen no device 'watch'"):
        pd.testing.assert_frame_equal(model.recommend(range(9), context={"device": "watch"}), usual)
    each = model.recommend([1, 2], context=pd.DataFrame({"user": [2, 1], "device": ["desk", "phone"]}))
    assert (themes_of(each) % 2).groupby(each["user"]).mean().round().tolist() == [0, 1]


def test_a_context_of_noise_changes_no_list():
    log = shop().head(1500).dropna()[["user", "item", "time", "region"]]
    noisy, plain = osdl.fit(log, context_columns="region"), osdl.fit(log.drop(columns="region"))
    pd.testing.assert_frame_equal(noisy.recommend(context={"region": "N"}), plain.recommend())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"context": {"devise": "phone"}}, "no context column. Did you mean 'device'"),
        ({"context": {"device": ["phone", "desk"]}}, "must be one value"),
        ({"context": "phone"}, "must map columns to values"),
        ({"recent": {1: 2}}, "cannot be a mapping"),
    ],
)
def test_a_wrong_context_or_visit_is_refused(model, options, message):
    with pytest.raises(osdl.OsdlError, match=message):
        model.recommend(1, **options)
    with pytest.raises(osdl.OsdlError, match=r"no context\. Name its columns with context_columns"):
        fitted("timed events").recommend(1, context={"device": "phone"})


@pytest.mark.parametrize("lacking", ["user", "time"])
def test_a_log_of_sessions_needs_neither_users_nor_times(lacking, tmp_path):
    osdl.fit(shop()[["user", "item", "time", "visit"]].drop(columns=lacking), session_column="visit").save(
        tmp_path / "m"
    )
    model = osdl.load(tmp_path / "m").partial_fit(events(None, [1, 9], "s", 0)[["user", "item", "visit"]])
    assert (themes_of(model.recommend(recent=[2, 10])) == 2).all() and len(model.users_) == 200 * (lacking == "time")
