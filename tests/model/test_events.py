"""What a model makes of a log of events, judged by its lists on logs whose truth is known."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from logs import DAYS, ITEMS, START, fitted, items_of, sequel_of, shop_log, tables
from pandas.testing import assert_frame_equal

import osdl
from osdl.model.storage import read_state, state_to_bytes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SMALL = shop_log(users=40)
END = START + pd.Timedelta(days=DAYS)
WEIGHTED = {"feedback": "events", "weight_column": "quantity"}


def visit(*items, **columns):
    return pd.DataFrame({"user": "guest", "item": items, **columns})


def place_of(item, model, history):
    return items_of(model, "guest", ITEMS, history=history).index(item)


def assert_same_lists(model, other):
    assert_frame_equal(model.recommend(n=20), other.recommend(n=20))


@pytest.mark.parametrize("columns", [["user", "item"], ["user", "item", "time"]])
def test_a_repeated_pair_adds_up(columns):
    log = SMALL[columns].assign(quantity=np.arange(len(SMALL)) % 5 // 3 * 2 + 1)
    lines = log.loc[log.index.repeat(log["quantity"])]
    summed = osdl.fit(log, repeats=False, **WEIGHTED)
    # Rows that are the same in all, their time too, are one event unless their ids differ.
    lines, ids = lines[columns].assign(line=range(len(lines))), "line" if "time" in columns else None
    assert_same_lists(osdl.fit(lines, feedback="events", repeats=False, event_id_column=ids), summed)
    assert not osdl.fit(log[columns]).recommend(n=20).equals(summed.recommend(n=20))


def test_events_with_no_times_add_up_over_updates():
    log = SMALL[["user", "item"]]
    model = osdl.fit(log).partial_fit(log[:1]).partial_fit(log[:1])
    user = log["user"][0]
    thrice = pd.concat([log[log["user"] == user], log[:1], log[:1]])
    assert_frame_equal(model.recommend(user), model.recommend(history=thrice))
    assert not model.recommend(user).equals(model.recommend(history=thrice[:-2]))


@pytest.mark.parametrize(
    "against",
    [
        visit(0, 1, 1, quantity=[1, 2, -2], action="buy"),
        visit(0, 1, quantity=[1, -1], action="buy"),
        visit(0, 1, quantity=1, action=["buy", "hide"]),
    ],
    ids=["sent back", "a return alone", "hidden"],
)
def test_a_negative_weight_counts_against_an_item_and_its_like(against):
    model, bought = fitted("weighted events"), visit(0, 1, quantity=1, action="buy")
    assert 1 in items_of(model, "guest", ITEMS, history=bought)
    assert 1 not in items_of(model, "guest", ITEMS, history=against)
    assert place_of(sequel_of(1), model, against) > 20 > place_of(sequel_of(1), model, bought)
    assert model.explain("guest", sequel_of(1), against).set_index("item")["relevance"][1] < 0


def test_event_weights_may_be_a_series():
    log, weights = SMALL.assign(event=np.where(SMALL.index % 3, "view", "buy")), {"view": 1, "buy": 5}
    assert_same_lists(osdl.fit(log, event_weights=pd.Series(weights)), osdl.fit(log, event_weights=weights))


@pytest.mark.parametrize("blank", [None, np.nan, ""])
def test_rows_with_no_user_are_dropped_and_counted(blank):
    log = pd.concat([SMALL[:7].assign(user=blank, item=999), SMALL.astype({"user": object})])
    with pytest.warns(osdl.ReadWarning, match=f"Of the {len(log)} rows in the log, 7 have no user"):
        assert_same_lists(osdl.fit(log), osdl.fit(SMALL))


@pytest.mark.parametrize("column", ["rating", "stars", "score", "Book-Rating"])
def test_a_table_with_ratings_is_not_taken_for_events(column):
    assert osdl.fit(SMALL[:60].assign(**{column: SMALL["item"] % 5 + 1}), ranking=False).feedback_ == "ratings"


@pytest.mark.parametrize("column", ["verdict", "quantity", "3"])
def test_a_column_that_might_be_ratings_is_asked_about(column):
    with pytest.raises(osdl.OsdlError, match=r'rating_column=.*feedback="events"'):
        osdl.fit(SMALL.assign(**{column: SMALL["item"] % 5 + 1}))


def test_ratings_that_are_all_the_same_get_a_note_that_offers_events():
    with pytest.warns(osdl.ReadWarning, match='feedback="events"'):
        osdl.fit(SMALL[:60].assign(rating=1), ranking=False)


def test_the_order_of_rows_in_a_basket_changes_nothing():
    log = SMALL.assign(time=SMALL["time"].dt.to_period("M").dt.start_time)
    model = osdl.fit(log)
    assert_same_lists(osdl.fit(log[::-1]), model)
    basket = visit(0, 1, 2, time=END)
    assert_frame_equal(model.recommend(history=basket), model.recommend(history=basket[::-1]))


@pytest.mark.parametrize("kind", ["timed events", "ordered events", "timed ratings"])
def test_a_list_starts_with_what_follows_the_last_item(kind):
    train = tables(kind)[0]
    last = train.drop_duplicates("user", keep="last").assign(item=lambda frame: sequel_of(frame["item"]))
    open_sequels = last.merge(train[["user", "item"]], how="left", indicator=True).query("_merge == 'left_only'")
    listed = fitted(kind).recommend(open_sequels, 3)
    assert len(listed.merge(open_sequels, on=["user", "item"])) > 0.7 * len(open_sequels)


@pytest.mark.parametrize("kind", ["timed events", "ordered events"])
@pytest.mark.parametrize("times", [{}, {"time": [1, 2, 3]}, {"time": pd.date_range(END, periods=3, freq="min")}])
def test_an_anonymous_visit_follows_its_last_click(kind, times):
    for clicks in ([0, 13, 26], [26, 0, 13], [13, 26, 0]):
        assert items_of(fitted(kind), "guest", 1, history=visit(*clicks, **times)) == [sequel_of(clicks[-1])]


def test_a_click_with_no_time_beside_timed_ones_is_taken_as_the_oldest():
    history = visit(0, 13, 26, time=[END, END + pd.Timedelta(minutes=1), pd.NaT])
    assert items_of(fitted("timed events"), "guest", 1, history=history) == [sequel_of(13)]


@cache
def with_fashions(arrives):
    """Item 1000 was popular at the start, and 1001 is now."""
    log = shop_log(users=120)
    once = pd.DataFrame({"user": range(100), "item": 1000, "time": pd.date_range(START, periods=100, freq="h")})
    now = pd.DataFrame({"user": range(40), "item": 1001, "time": pd.date_range(end=END, periods=40, freq="2h")})
    if arrives == "in the fit":
        return osdl.fit(pd.concat([log, once, now]))
    return osdl.fit(pd.concat([log, once])).partial_fit(now)


@pytest.mark.parametrize("arrives", ["in the fit", "in an update"])
def test_a_stranger_gets_what_is_popular_now(arrives):
    with pytest.warns(osdl.FallbackWarning, match="most popular"):
        assert items_of(with_fashions(arrives), "guest", 1) == [1001]


def test_for_known_users_what_is_popular_now_beats_what_once_was():
    listed = with_fashions("in the fit").recommend(range(100, 120), ITEMS)
    regulars = listed.pivot(index="user", columns="item", values="rank")
    assert regulars[1001].median() < regulars[1000].median()


def test_what_a_user_buys_again_and_again_tops_their_list():
    train = tables("repeated events")[0]
    staples = train.value_counts(["user", "item"]).loc[lambda counts: counts > 2].reset_index()
    listed = fitted("repeated events").recommend(staples, 4)
    assert len(listed.merge(staples)) > 0.9 * len(staples)


def test_repeats_may_be_set_against_what_the_log_does():
    repeating = shop_log(users=40, repeats=0.3)
    assert osdl.fit(repeating, repeats=False).recommend().merge(repeating, on=["user", "item"]).empty
    assert len(osdl.fit(SMALL, repeats=True).recommend().merge(SMALL, on=["user", "item"]))


def test_later_validation_events_are_not_learned_from_and_stay_off_lists():
    train, validation = SMALL[:-60], SMALL[-60:]
    model = osdl.fit(train, validation)
    assert model.state_.store.whole.size == len(train)
    assert model.recommend(n=ITEMS).merge(validation, on=["user", "item"]).empty


ODD_LOGS = {
    "one row": SMALL[:1],
    "one row and no time": SMALL[:1][["user", "item"]],
    "one user": SMALL.assign(user=0),
    "one item": SMALL.assign(item=0),
    "one pair": SMALL.assign(user=0, item=0),
    "one time": SMALL.assign(time=START),
    "two times": SMALL.assign(time=np.where(SMALL.index < 500, START, END)),
    "one event each": SMALL.assign(user=SMALL.index),
    "no item twice": SMALL.assign(item=SMALL.index),
    "everyone has everything": pd.DataFrame({"user": np.arange(60) // 6, "item": np.arange(60) % 6}),
    "some times missing": SMALL.assign(time=SMALL["time"].where(SMALL.index % 3 > 0)),
    "all times missing": SMALL.assign(time=pd.NaT),
    "a time far ahead": SMALL.assign(time=SMALL["time"].where(SMALL.index > 0, pd.Timestamp("2099-01-01"))),
    "negative times": SMALL.assign(time=SMALL.index - 1000),
    "equal weights": SMALL.assign(quantity=7),
    "tiny and huge weights": SMALL.assign(quantity=10.0 ** (SMALL.index % 21 - 10)),
    "mostly zero weights": SMALL.assign(quantity=(SMALL.index % 50 == 0) * 1),
    "mostly returns": SMALL.assign(quantity=np.where(SMALL.index == len(SMALL) - 1, 1, -1)),
    "only early purchases": SMALL.assign(quantity=np.where(SMALL.index < 9, 1, -1)),
}


@pytest.mark.filterwarnings("ignore::osdl.FallbackWarning", "ignore::osdl.ReadWarning")
@pytest.mark.parametrize("name", ODD_LOGS)
def test_an_odd_log_gives_a_whole_model(name):
    log = ODD_LOGS[name]
    model = osdl.fit(log, **(WEIGHTED if "quantity" in log else {}))
    user, item = log["user"].iloc[0], log["item"].iloc[0]
    for _ in range(2):
        model = osdl.OSDL.from_state(read_state(state_to_bytes(model.state_)))
        assert sorted(items_of(model, "nobody", 10_000)) == sorted(model.items_)
        assert model.recommend()["score"].between(0, 1).all()
        assert np.isfinite(model.explain(user, item)["relevance"]).all()
        assert np.isfinite(model.similar_items(item)["similarity"]).all()
        model.partial_fit(SMALL.tail(5))


def test_a_model_that_began_with_one_moment_learns_from_later_times():
    model = osdl.fit(SMALL[:1]).partial_fit(SMALL[1:])
    assert items_of(model, "guest", history=visit(0, 1)) != items_of(model, "guest", history=visit(1, 0))


@pytest.mark.parametrize("history", [visit(0)[:0], visit("unheard of")], ids=["empty", "unknown"])
def test_a_history_that_says_nothing_gets_the_popular_items(history):
    with pytest.warns(osdl.FallbackWarning, match="no events that the model knows"):
        listed = items_of(fitted("untimed events"), "guest", 5, history=history)
    assert set(listed) < set(tables("untimed events")[0]["item"].value_counts().index[:15])


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (SMALL[:0].assign(quantity=1), "holds no events"),
        (SMALL.assign(quantity=0), "a weight other than 0"),
        (SMALL.assign(quantity=-1), "No event in the log has a weight above 0"),
        (SMALL.assign(quantity="many"), "'many'"),
        (SMALL.assign(quantity=np.inf), "inf"),
        (SMALL.assign(quantity=1, item=None), "has no item"),
        (SMALL.assign(quantity=1, time="soon"), "'soon'"),
        (SMALL.assign(quantity=1, event=[["buy"]] * len(SMALL)), "one kind"),
    ],
)
def test_a_log_that_cannot_be_learned_from_is_refused_with_the_cause(log, message):
    with pytest.raises(osdl.OsdlError, match=message):
        osdl.fit(log, **WEIGHTED)


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: model.predict(SMALL),
        lambda model: model.predict_interval(SMALL),
        lambda model: model.score(SMALL.assign(rating=1)),
        lambda model: model.recommend(0, rank_by="rating"),
        lambda model: model.scale_,
        lambda model: model.liked_,
    ],
)
def test_what_needs_ratings_says_that_there_are_none(ask):
    with pytest.raises(osdl.OsdlError, match="learned from events, so it has no ratings"):
        ask(fitted("untimed events"))


@pytest.mark.filterwarnings("error::osdl.LeakWarning")
@pytest.mark.parametrize("time_column", [None, "none"])
def test_in_a_log_that_repeats_only_a_copy_of_an_event_is_a_leak(time_column):
    log = shop_log(users=40, repeats=0.5).drop_duplicates(["user", "item", "time"])
    validation = log.sample(frac=0.2, random_state=0)
    assert osdl.fit(log.drop(validation.index), validation, time_column=time_column).repeats_
    with pytest.warns(osdl.LeakWarning, match=f"{len(validation)} of the {len(validation)} rows"):
        osdl.fit(log, validation, time_column=time_column)
