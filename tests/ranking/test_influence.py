"""No single user decides other users' lists, and new users get sensible ones."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from logs import ITEMS, fitted, items_of, tables

import osdl
from osdl.core.events import Events
from osdl.ranking.influence import burst_weights, learnable

pytestmark = pytest.mark.filterwarnings("ignore::osdl.FallbackWarning")
LOG = tables("timed events")[0]
END, RARE = LOG["time"].max(), LOG["item"].value_counts().index[-1]


def burst(items):
    seconds = np.linspace(3600, 0, len(items))
    return pd.DataFrame({"user": 9000, "item": items, "time": END - pd.to_timedelta(seconds, "s")})


@pytest.mark.filterwarnings("ignore:The user '9000'")
@pytest.mark.parametrize("clicks", [30, 300, 3000])
@pytest.mark.parametrize("way", ["fit", "update"])
def test_one_user_clicking_one_item_puts_it_on_no_more_lists(clicks, way):
    clean, clicked = fitted("timed events"), burst([RARE] * clicks)
    model = osdl.fit(pd.concat([LOG, clicked])) if way == "fit" else fitted("timed events").partial_fit(clicked)
    shares = [(each.recommend(range(320))["item"] == RARE).sum() / 320 for each in (clean, model)]
    assert shares[1] <= shares[0] + 0.02 and RARE not in items_of(model, "nobody", 3) and not model.repeats_


@pytest.mark.parametrize("items", [np.arange(len(LOG)) % ITEMS, 1000 + np.arange(3000)], ids=["known", "its own"])
def test_a_crawler_is_named_and_changes_no_list(items):
    with pytest.warns(osdl.ReadWarning, match="The user '9000' had .* as a crawler would"):
        model = osdl.fit(pd.concat([LOG, burst(items)]))
    users = [*range(320), "nobody"]
    lists, clean = (each.recommend(users).astype(str) for each in (model, fitted("timed events")))
    assert len(lists.merge(clean, on=["user", "item"])) >= 0.9 * len(clean)
    assert items_of(model, "nobody", 5) == items_of(fitted("timed events"), "nobody", 5)


def test_the_bounds_hold_whatever_one_user_does():
    state = fitted("timed events").state_
    log, feedback = state.store.learned, state.feedback

    @settings(max_examples=40, deadline=None, derandomize=True)
    @given(st.integers(1, 5000), st.integers(1, ITEMS), st.sampled_from([1, 3600, 1e7]))
    def check(count, distinct, seconds):
        times, items = state.now - np.linspace(seconds, 0, count), np.arange(count) % distinct
        own = Events(np.zeros(count, int), ["x"], items, [], np.ones(count), times, are_ratings=False).grouped(1)
        learned = learnable(log.followed_by(own), feedback)
        is_theirs, weights = learned.users() == len(log), burst_weights(learned)
        assert learned.size - is_theirs.sum() == log.size
        assert np.bincount(learned.items[is_theirs]).max(initial=0) <= 4 and is_theirs.sum() <= 20 * log.counts.max()
        latest = np.argsort(-learned.times, kind="stable")[: learned.size // 100 - 1]
        assert weights[latest][is_theirs[latest]].sum() <= 10.001

    check()


def countries(users, timed):
    """Each of four countries has 25 items of its own, of which the first are the most popular."""
    random, shares = np.random.default_rng(0), 1 / np.arange(2, 27)
    rows = [(x, x % 4 * 25 + y) for x in range(users) for y in random.choice(25, 6, False, shares / shares.sum())]
    log = pd.DataFrame(rows, columns=["user", "item"])
    profiles = pd.DataFrame({"user": range(users + 4), "country": [f"land {x % 4}" for x in range(users + 4)]})
    return log.assign(time=1.7e9 + 1e7 * random.random(len(log))) if timed else log, profiles


@pytest.mark.filterwarnings("ignore:.*have no events yet")
@pytest.mark.parametrize(("users", "timed"), [(1200, False), (1200, True), (300, False), (300, True)])
def test_a_new_user_gets_their_countrys_items_and_a_stranger_the_most_popular(users, timed):
    log, profiles = countries(users, timed)
    model = osdl.fit(log, users=profiles).add_users(pd.DataFrame({"user": [7000], "country": ["elsewhere"]}))
    lists = model.recommend(range(users, users + 4))
    assert (lists["item"] // 25 == lists["user"] % 4).all()
    for stranger in ("nobody", 7000):
        assert np.median(np.array(items_of(model, stranger)) % 25) <= 3
