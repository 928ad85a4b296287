"""An item's audience follows the users' histories and the caller's choice of users, and outlasts a model's changes."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import osdl
from osdl.data.demo import demo_items, demo_log, demo_shop
from osdl.model.updates import policy
from osdl.ranking.training import audiences as training


@pytest.fixture(scope="module")
def log():
    return demo_log(users=500).drop(columns="weight")


@pytest.fixture(scope="module")
def shop(log):
    return osdl.fit(log, items=demo_items(), repeats=True)


def users_of(model, item, **options):
    return model.recommend_users(item, 10_000, **options)["user"].tolist()


def test_audiences_are_ranked_shares_whatever_else_is_asked(shop, log):
    assert shop.state_.ranker.audience_page
    both = shop.recommend_users(["7", "2", "7"], 30)
    assert list(both) == ["item", "user", "score", "rank"]
    assert both["item"].tolist() == ["7"] * 30 + ["2"] * 30 and both["rank"].tolist() == [*range(1, 31)] * 2
    whole = shop.recommend_users(2, 10_000)
    assert set(whole["user"]) == set(log["user"]) and whole["score"].is_monotonic_decreasing
    assert whole["score"].sum() == pytest.approx(1, abs=1e-4)
    pd.testing.assert_frame_equal(both[30:].reset_index(drop=True), whole[:30], rtol=1e-4)
    pd.testing.assert_frame_equal(shop.recommend_users(2, 5, offset=20), whole[20:25].reset_index(drop=True))
    assert shop.recommend_users(2, offset=10**18).empty and shop.recommend_users([]).empty

    some = whole["user"][[400, 3, 90]]
    narrowed = shop.recommend_users(2, candidates=some.to_frame(), exclude=some[90])
    assert narrowed[["user", "score"]].values.tolist() == whole.loc[[3, 400], ["user", "score"]].values.tolist()
    assert shop.recommend_users(2, candidates=[]).empty


def test_unknown_ids_get_warnings_and_bad_arguments_errors(shop, log):
    with pytest.warns(osdl.FallbackWarning, match="most active users"):
        active = shop.recommend_users(["what", "else"], 20)
    assert active["user"][:20].tolist() == active["user"][20:].tolist()
    assert log["user"].value_counts()[active["user"]].mean() > 2 * log["user"].value_counts().mean()
    with pytest.warns(osdl.FallbackWarning, match="1 of 2 candidates"):
        assert users_of(shop, 2, candidates=["nobody", log["user"][0]]) == [log["user"][0]]
    for wrong in ({"n": 0}, {"offset": -1}, {"items": None}, {"exclude": {"a": 1}}):
        with pytest.raises(osdl.OsdlError, match=next(iter(wrong))):
            shop.recommend_users(**{"items": 2} | wrong)


def test_a_new_item_reaches_the_buyers_of_items_like_it(shop, log):
    items = demo_items().set_index("item")
    kinds = items["category"].unique()[:2]
    new = items.groupby("category").head(1).set_index("category").loc[kinds].reset_index().assign(item=["a", "b"])
    model = copy.copy(shop).add_items(new)
    shares = pd.crosstab(log["user"], items["category"][log["item"]].to_numpy(), normalize="index")[kinds]
    first, second = (shares.loc[model.recommend_users(item, 20)["user"]].mean() for item in "ab")
    assert first[kinds[0]] > 2 * second[kinds[0]] and second[kinds[1]] > 2 * first[kinds[1]]


def test_audiences_follow_the_backlog_forgetting_and_files(shop, log, monkeypatch, tmp_path):
    monkeypatch.setattr(policy, "is_refresh_due", lambda state, backlog: False)
    model, before = copy.copy(shop), users_of(shop, 2)
    times = log["time"].max() - pd.to_timedelta([0, 3, 6, 9], "D")
    model.partial_fit(pd.DataFrame({"user": before[-1], "item": "2", "time": times}))
    model.partial_fit(pd.DataFrame({"user": "newcomer", "item": ["2", "novelty"], "time": times[0]}))
    assert model.state_.store.backlog
    after = users_of(model, 2)
    assert after.index(before[-1]) < 50 and sorted(after) == sorted([*before, "newcomer"])
    assert "newcomer" in users_of(model, "novelty")

    model.forget([before[0], "newcomer"]).save(tmp_path / "shop.npz")
    assert set(users_of(model, 2)) == set(before[1:])
    pd.testing.assert_frame_equal(osdl.load(tmp_path / "shop.npz").recommend_users(2), model.recommend_users(2))


def test_buyers_guests_crawlers_and_those_who_hid_the_item_are_left_out():
    events = demo_shop()[["user", "item", "time", "event", "session"]]
    item, end = events.loc[events["event"] == "buy", "item"].mode()[0], events["time"].max()
    crawl = {"user": "bot", "item": np.arange(6000) % 120 + 1, "time": end - pd.to_timedelta(np.arange(6000), "min")}
    crawl = pd.DataFrame(crawl).astype({"item": str}).assign(event="view", session="crawl")
    hiding = pd.DataFrame([{"user": "hider", "item": each, "time": end, "event": "hide"} for each in [item]])
    hiding = pd.concat([hiding, hiding.assign(item="1" if item != "1" else "2", event="buy")])
    options = {"event_weights": {"view": 1, "cart": 1, "buy": 1, "hide": -1}, "session_column": "session"}
    with pytest.warns(UserWarning, match="bot"):
        model = osdl.fit(
            pd.concat([events, crawl, hiding]), event_column="event", target="buy", repeats=False, **options
        )
    events["user"] = events["user"].fillna(events.groupby("session")["user"].transform("first"))
    own = events[events["item"] == item].dropna()
    buyers, listed = set(own.loc[own["event"] == "buy", "user"]), users_of(model, item)
    assert set(own["user"]) - buyers
    assert set(listed) == set(events["user"].dropna()) - buyers


def test_a_model_of_ratings_lists_those_who_have_not_rated_the_item(parts, model):
    train = parts[0]
    ranked = osdl.OSDL(ranking=True).fit(train)
    item = train["item"].value_counts().index[-1]
    assert set(users_of(ranked, item)) == set(train["user"]) - set(train.loc[train["item"] == item, "user"])

    unranked = model.recommend_users(item, 10_000)
    assert len(unranked) and not set(unranked["user"]) & set(train.loc[train["item"] == item, "user"])
    assert unranked["score"].is_monotonic_decreasing
    np.testing.assert_allclose(unranked["score"], model.predict(unranked[["user", "item"]]), atol=1e-4)


def test_fixed_weights_put_an_items_regular_buyers_first(shop, log):
    state = shop.state_
    fixed = osdl.OSDL.from_state(state.with_parameters(ranker=replace(state.ranker, audience_page=None)))
    item = log["item"].mode()[0]
    counts = log.loc[log["item"] == item, "user"].value_counts()
    assert counts.reindex(users_of(fixed, item)[:10], fill_value=0).min() >= 2


def test_learning_audiences_changes_no_list(log, shop, monkeypatch):
    monkeypatch.setattr(training.AudienceExamples, "add", lambda *arguments: None)
    without = osdl.fit(log, items=demo_items(), repeats=True)
    assert without.state_.ranker.audience_page is None
    pd.testing.assert_frame_equal(without.recommend(), shop.recommend(), check_exact=True)


def test_sampled_candidates_stand_for_all_users():
    random = np.random.default_rng(0)
    scores = np.tile(random.lognormal(size=1000).astype(np.float32), (400, 1))
    scores[:, 900:], is_chosen = 0, np.tile(np.arange(1000) < 5, (400, 1))
    users, offsets, labels = training._sampled_candidates(scores, is_chosen, random)
    assert np.exp(offsets).sum(axis=1).mean() == pytest.approx(900, rel=0.03)
    assert (labels.sum(axis=1) == 5).all() and users[labels].max() == 4 and users.max() < 900
