"""Related items, re-ranking, merchandising, stored rules and embeddings, through the public interface."""

import copy
import pickle
import warnings
from datetime import date
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import osdl
from osdl.core.errors import FallbackWarning, OsdlError
from osdl.data.demo import demo_items, demo_log, demo_ratings

# More items than a ranker has candidates.
ITEMS = demo_items(900).assign(in_stock=np.arange(900) % 5 > 0, added=pd.Timestamp("2024-01-01"))
BRANDS = ITEMS.set_index("item")["brand"]
BRAND, OTHER_BRAND = BRANDS.unique()[:2]
USER, ALL = "3", 2000
FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = sorted(FIXTURES.glob("*/*.npz"))


@cache
def fitted(kind):
    if kind in ("events", "unordered"):
        log = demo_log(150, 900, 90)
        return osdl.fit(log if kind == "events" else log[["user", "item"]], items=ITEMS).set_params(id_type="text")
    ratings = demo_ratings(users=150, items=500, seed=1)
    return osdl.OSDL(osdl.Toroid(3, 1), correction="none", ranking=kind == "ranker").fit(ratings, items=ITEMS)


@pytest.fixture(params=["events", "ranker", "predictor"])
def any_model(request):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return copy.copy(fitted(request.param))


@pytest.fixture
def events():
    return copy.copy(fitted("events"))


def listed(frame):
    return frame["item"].tolist()


def boost(by, brand=BRAND):
    return [{"where": {"brand": brand}, "by": by}]


def pages_of(model):
    some = ITEMS["item"][10:200].tolist()
    return {
        "recommend": lambda **rules: model.recommend(USER, **rules),
        "related": lambda **rules: model.related_items(["1", "2"], **rules),
        "similar": lambda **rules: model.similar_items("1", **rules),
        "rerank": lambda **rules: model.rerank(USER, some, **rules),
    }


@pytest.mark.parametrize("page", ["recommend", "related", "similar", "rerank"])
def test_pages_tile_the_long_list_under_all_rules(any_model, page):
    ask = pages_of(any_model)[page]
    plain = listed(ask(n=ALL))
    pin = {plain[-1]: 2, plain[0]: 9, plain[40]: 30}
    for rules in ({}, {"pin": pin}, {"boost": boost(1e4)}, {"boost": boost(1e-4), "pin": pin, "at_most": {"brand": 4}}):
        whole = ask(n=ALL, **rules)
        pages = pd.concat([ask(n=7, offset=first, **rules) for first in range(0, 35, 7)], ignore_index=True)
        assert_frame_equal(pages, whole[:35], rtol=1e-4)
        assert whole["item"].is_unique
    assert ask(offset=ALL).empty


@pytest.mark.parametrize("page", ["recommend", "related", "similar", "rerank"])
def test_a_pin_gives_its_rank_and_leaves_the_others_in_order(any_model, page):
    ask = pages_of(any_model)[page]
    plain = listed(ask(n=ALL))
    expected = [plain[-1], *plain[1:3], plain[0], *plain[3:6]]
    assert listed(ask(n=7, pin={int(plain[-1]): 1, plain[0]: 4})) == expected
    assert listed(ask(n=7, pin={plain[0]: 50}, candidates=plain[:3])) == [*plain[1:3], plain[0]]


def test_a_pin_never_brings_back_what_is_barred(events):
    pin = {"1": 1}  # which is out of stock
    assert listed(events.recommend(USER, pin=pin, repeats=True))[0] == "1"
    for rule in ({"where": {"in_stock": True}}, {"exclude": ["1"]}, {"candidates": ["2", "3"]}):
        assert_frame_equal(events.recommend(USER, pin=pin, **rule), events.recommend(USER, **rule))
    hidden = pd.DataFrame({"user": USER, "item": ["1", "2"], "weight": [-1, 1]})
    assert "1" not in listed(events.recommend(USER, history=hidden, pin=pin, repeats=True))
    assert "1" not in listed(events.related_items("1", pin=pin))
    assert "1" not in listed(events.set_rules(exclude=[1]).recommend(USER, pin=pin))


def test_pins_count_towards_caps(any_model):
    plain = listed(any_model.recommend(USER, ALL))
    last = [item for item in plain if BRANDS[item] == BRANDS[plain[0]]][-2:]
    items = listed(any_model.recommend(USER, 5, pin={last[0]: 3, last[1]: 4}, at_most={"brand": 1}))
    assert items[2] == last[0]
    assert BRANDS[items].is_unique


@pytest.mark.parametrize("by", [0.001, 3, 1e6])
def test_a_boost_multiplies_scores_even_beyond_the_candidates(events, by):
    users = events.users_[:20]
    plain = events.recommend(users, ALL)
    plain["score"] *= np.where(BRANDS[plain["item"]] == BRAND, by, 1)
    expected = plain.sort_values("score", ascending=False, kind="stable").groupby("user").head(60)
    boosted = events.recommend(users, 60, boost=boost(by))
    for user, own in boosted.groupby("user"):
        assert listed(own) == listed(expected[expected["user"] == user])
        np.testing.assert_allclose(own["score"], expected.loc[expected["user"] == user, "score"], rtol=1e-5)


@pytest.mark.parametrize("any_model", ["ranker", "predictor"], indirect=True)
def test_a_boost_leaves_predicted_ratings_as_they_are(any_model):
    boosted = any_model.recommend(USER, boost=boost(1e9))
    assert set(BRANDS[boosted["item"]]) == {BRAND}
    np.testing.assert_allclose(boosted["score"], any_model.predict(boosted[["user", "item"]]), atol=1e-4)


def test_related_items_are_the_list_of_a_visit_without_its_items(events):
    for user in (None, USER):
        expected = events.recommend(user, recent=["4", "7"], exclude=["4", "7"]).drop(columns="user")
        assert_frame_equal(events.related_items([4, 7], user=user), expected)
    assert_frame_equal(events.related_items(pd.DataFrame({"user": "another", "item": [4, 7]}), user=USER), expected)
    with pytest.warns(FallbackWarning, match="'new'"):
        assert_frame_equal(events.related_items([4, "new", 7]), events.related_items([4, 7]))


def test_without_an_order_the_basket_alone_ranks_and_what_was_had_stays_off():
    model, log = fitted("unordered"), demo_log(150, 900, 90)
    user = log["user"].mode()[0]
    had = set(log.loc[log["user"] == user, "item"])
    own = listed(model.related_items("4", 10, user, repeats=False))
    anonymous = [item for item in listed(model.related_items("4", 100, repeats=False)) if item not in had]
    assert not had.intersection(own)
    assert len(set(own) & set(anonymous[:10])) >= 7


def test_reranking_gives_every_item_back_once_with_unknown_ones_last(any_model):
    with pytest.warns(FallbackWarning, match="unknown to the model"):
        ordered = any_model.rerank(USER, ["z", *ITEMS["item"], "a", 5, "z"])
    assert sorted(listed(ordered)[:-2]) == sorted(ITEMS["item"])
    assert listed(ordered)[-2:] == ["z", "a"]
    assert ordered["rank"].tolist() == list(range(1, len(ITEMS) + 3))
    assert ordered["score"].is_monotonic_decreasing
    assert any_model.rerank(None, []).empty


def test_reranking_agrees_with_the_list(any_model):
    best = listed(any_model.recommend(USER, 8))
    assert listed(any_model.rerank(USER, best[::-1])) == best


@pytest.mark.filterwarnings("ignore::osdl.core.errors.FallbackWarning")
def test_the_callers_scores_count_by_their_weight_in_any_units(any_model):
    items, scores = ["new", *ITEMS["item"][:30]], np.random.default_rng(0).random(31)
    mixed, own = any_model.rerank(USER, items, scores), listed(any_model.rerank(USER, items))
    by_caller = [items[each] for each in np.argsort(-scores)]
    assert_frame_equal(any_model.rerank(USER, items, 1e9 * scores - 7), mixed)
    assert listed(any_model.rerank(USER, items, scores, score_weight=1)) == by_caller
    assert listed(any_model.rerank(USER, items, scores, score_weight=0)) == own
    assert listed(mixed) not in (own, by_caller)


@pytest.mark.filterwarnings("ignore::osdl.core.errors.FallbackWarning")
def test_rules_hold_for_unknown_items_in_a_reranking(events):
    items = ["1", "2", "new", "newer"]
    assert listed(events.rerank(None, items, pin={"newer": 1}))[0] == "newer"
    assert listed(events.rerank(None, items, where={"in_stock": True})) == ["2"]
    assert listed(events.rerank(None, items, where={"in_stock": {"not": False}}, exclude=["new"])) == ["2", "newer"]
    assert listed(events.set_rules(exclude=["newer", "2"]).rerank(None, items)) == ["1", "new"]


def test_stored_rules_act_as_a_calls_own_on_every_page(any_model):
    rules = {
        "where": {"in_stock": True},
        "exclude": ["12"],
        "at_most": {"brand": 2},
        "boost": boost(3),
        "pin": {"13": 2},
    }
    stored = copy.copy(any_model).set_rules(**rules)
    assert stored.rules_ == rules
    for page, ask in pages_of(stored).items():
        assert_frame_equal(ask(n=10), pages_of(any_model)[page](n=10, **rules))
    assert stored.set_rules().rules_ == {}
    assert_frame_equal(stored.recommend(USER), any_model.recommend(USER))


def test_a_calls_rules_narrow_the_stored_ones(events):
    stored = copy.copy(events).set_rules(
        where={"in_stock": True}, at_most={"brand": 3}, boost=boost(2), pin={"2": 1, "3": 2}
    )
    own = {"where": {"brand": {"not": OTHER_BRAND}}, "at_most": {"brand": 5, "category": 2}, "pin": {"4": 2}}
    both = {"where": own["where"] | {"in_stock": True}, "at_most": {"brand": 3, "category": 2}, "pin": {"2": 1, "4": 2}}
    assert_frame_equal(stored.recommend(USER, boost=boost(4), **own), events.recommend(USER, boost=boost(8), **both))


def test_stored_rules_survive_every_change(events, tmp_path):
    where = {"in_stock": np.True_, "added": {"max": date(2024, 6, 1)}, "brand": {"not": {OTHER_BRAND}}}
    rules = events.set_rules(where=where, exclude=["later"]).rules_
    best = listed(events.recommend(USER, 1))
    events.partial_fit(pd.DataFrame({"user": [USER], "item": ["later"]})).refresh().forget(events.users_[-1])
    events.add_items(pd.DataFrame({"item": [*best, "later"], "in_stock": [False, True], "added": "2024-02-01"}))
    events.partial_fit(demo_log(300, 900, 120, seed=1)).save(tmp_path / "model.npz")
    for model in (events, osdl.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(events))):
        items = set(listed(model.recommend(USER, ALL, repeats=True)))
        assert model.rules_ == rules
        assert items
        assert not items & {"later", *best, *ITEMS["item"][~ITEMS["in_stock"] | (ITEMS["brand"] == OTHER_BRAND)]}


def test_features_that_would_break_a_stored_rule_are_refused(events):
    events.set_rules(where={"price": {"max": 20}})
    with pytest.raises(OsdlError, match="stored rule"):
        events.add_items(ITEMS[["item", "price"]], kinds={"price": "ignore"})
    assert len(events.recommend(USER)) == 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": -1}, "offset must be"),
        ({"pin": ["1"]}, "pin must map"),
        ({"pin": {"1": 0}}, "whole number"),
        ({"pin": {"1": 2, "2": 2}}, "rank 2 to both"),
        ({"boost": [{"by": 2}]}, "needs just where and by"),
        ({"boost": boost(0)}, "by"),
        ({"boost": [{"where": {"colour": "red"}, "by": 2}]}, "no column"),
        ({"scores": [1]}, "one number for each"),
        ({"scores": [1, np.nan]}, "Entry 1 of scores"),
        ({"score_weight": 2}, "from 0 to 1"),
    ],
)
def test_bad_options_are_refused(events, options, message):
    with pytest.raises(OsdlError, match=message):
        events.rerank(USER, ["1", "2"], **options)


def test_dot_products_of_events_are_the_scores_of_the_svd(events):
    state, products = events.state_, events.item_embeddings() @ events.user_embeddings().loc[USER]
    generator, history = state.ranker.generator, state.histories([USER])
    users = generator.users(history, None)
    targets = generator.candidates(users, state.feedback.had(history))
    scores = generator.signals["dictionary"].scores(users, targets, [users.weighted.values])[:, 0, 1]
    np.testing.assert_allclose(products.iloc[targets.items], scores, atol=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("settings", [{"centering": "item"}, {"centering": "bias"}, {"trainer": "variational"}])
def test_dot_products_of_ratings_are_the_uncorrected_predictions(parts, settings):
    model, pairs = osdl.OSDL(osdl.Toroid(3, 1), correction="none", **settings).fit(parts[0]), parts[0][:500]
    users, items = (pairs[role].astype(str) for role in ("user", "item"))
    products = (model.user_embeddings().loc[users].to_numpy() * model.item_embeddings().loc[items].to_numpy()).sum(1)
    np.testing.assert_allclose(products.clip(*model.scale_), model.predict(pairs), atol=1e-3)


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_models_of_earlier_releases_answer_every_page(path):
    model = osdl.load(path)
    user, items = model.users_[0], model.items_[:3].tolist()
    related = listed(model.related_items(items, 3))
    assert len(related) == 3
    assert not set(related + listed(model.related_items(items, user=user))) & set(items)
    assert sorted(listed(model.rerank(user, items))) == sorted(items)
    products = model.user_embeddings() @ model.item_embeddings().T
    assert products.shape == (len(model.users_), len(model.items_))
    assert np.isfinite(products.to_numpy()).all()
