"""A model that keeps up with `partial_fit(retrain=False)`."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from logs import KINDS, fitted, items_of, tables

import osdl
from osdl.model.updates.live import with_live_events

START, PAUSE, EVENTS, CUT = 1.7e9, 120, 6000, 5700


@cache
def news():
    """An article comes out every two hours, and is read for a few hours, by readers who have no tastes."""
    random, times = np.random.default_rng(0), START + PAUSE * np.arange(EVENTS)
    items = np.maximum((times - START) // 7200 - random.geometric(0.4, EVENTS) + 1, 0).astype(int)
    return pd.DataFrame({"user": random.integers(400, size=EVENTS), "item": items, "time": times})


@cache
def _news_state():
    return osdl.fit(news()[:CUT], repeats=False).state_


@pytest.fixture
def model():
    return osdl.OSDL.from_state(_news_state())


def next_events(users, item):
    return pd.DataFrame({"user": users, "item": item, "time": START + PAUSE * CUT + np.arange(len(users))})


def replayed_hits(model, is_updated):
    """The share of the later events whose item was among the first three for its reader."""
    hits, is_first = [], ~news().duplicated(["user", "item"])
    for start in range(CUT, EVENTS, 10):
        batch = news()[start : start + 10]
        lists = model.recommend(batch["user"].unique(), 3)
        hits += batch[is_first[batch.index]].merge(lists, how="left")["rank"].notna().tolist()
        if is_updated:
            model.partial_fit(batch, retrain=False)
    return np.mean(hits)


def test_lists_follow_the_news_as_the_replay_has_taught(model):
    state = model.state_
    untaught = state.with_parameters(ranker=replace(state.parameters.ranker, live_reranker=None))
    stale, live = replayed_hits(model, False), replayed_hits(model, True)
    assert stale < 0.3 and live > 0.65  # the three latest articles get 78% of the readers
    assert live > replayed_hits(osdl.OSDL.from_state(untaught), True)


def test_a_model_that_is_not_updated_does_not_use_the_replay(model):
    state = model.state_
    untaught = state.with_parameters(ranker=replace(state.parameters.ranker, live_reranker=None))
    assert state.parameters.ranker.live_reranker is not None
    pd.testing.assert_frame_equal(model.recommend([1, 2]), osdl.OSDL.from_state(untaught).recommend([1, 2]))


def test_a_new_item_is_listed_after_its_first_event(model):
    model.partial_fit(next_events([1], 999), retrain=False)
    assert 999 in items_of(model, 2, 5) and 999 not in items_of(model, 1)


def test_a_surge_is_listed_though_the_log_had_none_and_one_user_cannot_make_one():
    end = tables("timed events")[0]["time"].max()
    times = end + pd.to_timedelta(np.arange(1, 41), unit="min")
    crowd = fitted("timed events").partial_fit(
        pd.DataFrame({"user": range(40), "item": 999, "time": times}), retrain=False
    )
    alone = fitted("timed events").partial_fit(pd.DataFrame({"user": 0, "item": 999, "time": times}), retrain=False)
    others = list(range(100, 140))
    assert (crowd.recommend(others, 3)["item"] == 999).sum() > 30
    assert (alone.recommend(others, 3)["item"] == 999).sum() == 0


@pytest.mark.parametrize("kind", KINDS)
def test_batching_saving_and_resending_change_nothing_and_nothing_is_refitted(kind, tmp_path):
    later, whole, parts = tables(kind)[1][:120], fitted(kind), fitted(kind)
    users, before = later["user"].unique()[:30], whole.state_.parameters
    whole.partial_fit(later, retrain=False)
    for start, stop in [(0, 1), (1, 2), (2, 50), (50, 120)]:
        parts.partial_fit(later[start:stop], retrain=False).save(tmp_path / "live.npz")
        parts = osdl.load(tmp_path / "live.npz")
    if "time" in later:
        parts.partial_fit(later[40:60], retrain=False)
    assert whole.state_.parameters is before
    assert not whole.recommend(users).equals(fitted(kind).recommend(users))
    pd.testing.assert_frame_equal(whole.recommend(users), parts.recommend(users), atol=1e-4)


def test_ratings_that_are_sent_again_beside_a_new_one_of_their_item_make_no_surge():
    train = tables("ratings")[0]
    held = train[train["item"] == train["item"].mode()[0]]
    new = held.head(1).assign(user=1000)
    once, again = (fitted("ratings").partial_fit(sent, retrain=False) for sent in (new, pd.concat([held, new])))
    np.testing.assert_equal(again.state_.activity.to_parts(), once.state_.activity.to_parts())


@pytest.mark.parametrize("kind", ["online", "ratings"])
def test_an_item_that_only_a_guest_of_a_server_has_rated_is_predicted_as_a_newcomer(kind):
    rating = pd.DataFrame({"user": [None], "session": "s", "item": "1000", "rating": 5.0, "time": START})
    model = osdl.OSDL.from_state(with_live_events(fitted(kind).state_, rating))
    with pytest.warns(osdl.FallbackWarning):
        expected = fitted(kind).predict([(1, 1000)])
    assert model.recommend(1, 1000).set_index("item")["score"][1000] == pytest.approx(expected[0])
    assert len(model.recommend(recent=[1000])) == 10


def test_the_model_says_when_a_refit_is_due_and_a_refresh_learns_what_it_recorded(model):
    assert not model.partial_fit(news()[CUT : CUT + 20], retrain=False).refit_due_
    assert model.partial_fit(news()[CUT + 20 :], retrain=False).refit_due_
    assert not model.refresh().refit_due_
    assert model.state_.store.learned.size == EVENTS and model.state_.activity is None


def test_an_event_of_the_far_future_does_not_make_the_others_old(model):
    model.partial_fit(next_events([5], 0).assign(time=4e9), retrain=False)
    assert 999 in items_of(model.partial_fit(next_events([1, 2, 3], 999), retrain=False), 4, 3)


def test_forgetting_takes_a_user_out_of_the_counts(model):
    model.partial_fit(next_events([1, 2], [998, 999]), retrain=False).forget([1])
    listed = items_of(model, 3, 5)
    assert 999 in listed and 998 not in listed


def test_what_needs_learning_is_refused(model):
    with pytest.raises(osdl.OsdlError, match="retrain=False forbids"):
        model.partial_fit(news()[CUT:], news()[-5:], retrain=False)
    with pytest.raises(osdl.OsdlError, match="True or False"):
        model.partial_fit(news()[CUT:], retrain="no")
