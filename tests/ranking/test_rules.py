"""`where`, `at_most` and `novelty`, judged against the table of items itself."""

from collections import Counter
from datetime import date
from functools import cache

import numpy as np
import pandas as pd
import pytest
from logs import ITEMS, aisle_of, fitted, items_of, sequel_of, tables
from pandas.testing import assert_frame_equal

import osdl
from osdl.ranking import sparse

pytestmark = pytest.mark.filterwarnings("error::osdl.FallbackWarning", "error::RuntimeWarning")
USERS = list(range(0, 300, 7))
NUMBERS = np.arange(ITEMS)
CATALOGUE = pd.DataFrame(
    {
        "item": NUMBERS,
        "brand": [None if item % 50 == 0 else f"Brand {aisle_of(item)}" for item in NUMBERS],
        "tags": [
            "|".join(tag for tag, step in (("Red", 2), ("Big", 5), ("C++", 7)) if item % step == 0) for item in NUMBERS
        ],
        "price": np.where(NUMBERS % 9 == 0, np.nan, NUMBERS % 40 + 0.5),
        "added": pd.Timestamp("2023-01-01 12:00") + pd.to_timedelta(NUMBERS, unit="D"),
        "in_stock": NUMBERS % 11 > 0,
        "shelf_id": NUMBERS // 10,
        "title": [f"The thing (no. {item})" for item in NUMBERS],
    }
)
some_kinds = pytest.mark.parametrize("kind", ["online", "ratings", "timed events", "weighted events"])


@cache
def shop(kind="timed events"):
    return fitted(kind).add_items(CATALOGUE)


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"brand": "Brand 1"}, NUMBERS % 6 == 1),
        ({"brand": [" brand 1", "BRAND 3"]}, np.isin(NUMBERS % 6, [1, 3])),
        ({"brand": {"not": "Brand 0"}}, (NUMBERS % 6 > 0) | (NUMBERS % 50 == 0)),
        ({"tags": {"Big", "C++"}}, (NUMBERS % 5 == 0) | (NUMBERS % 7 == 0)),
        ({"tags": {"all": ["Red", "Big"], "not": "C++"}}, (NUMBERS % 10 == 0) & (NUMBERS % 7 > 0)),
        ({"price": {"min": 2.5, "max": "4.5"}}, CATALOGUE["price"].between(2.5, 4.5)),
        ({"price": np.array([1.5, 3.5]), "in_stock": True}, CATALOGUE["price"].isin([1.5, 3.5]) & (NUMBERS % 11 > 0)),
        ({"price": np.array(1.5)}, CATALOGUE["price"] == 1.5),
        ({"in_stock": "false"}, NUMBERS % 11 == 0),
        ({"shelf_id": 3.0}, NUMBERS // 10 == 3),
        ({"shelf_id": {"min": 25}}, NUMBERS >= 250),
        ({"added": "2023-02"}, CATALOGUE["added"].dt.month == 2),
        ({"added": {"min": date(2023, 1, 3), "max": "2023-01-05"}}, np.isin(NUMBERS, [2, 3, 4])),
        ({"added": {"max": pd.Timestamp("2023-01-02 13:00+02:00")}}, NUMBERS == 0),
        ({"title": {"contains": "(NO. 25"}}, (NUMBERS == 25) | (NUMBERS // 10 == 25)),
        ({}, NUMBERS >= 0),
    ],
)
def test_where_allows_just_the_items_that_meet_it(where, expected):
    assert sorted(items_of(shop(), 0, ITEMS, where=where, repeats=True)) == NUMBERS[expected].tolist()


@some_kinds
def test_rules_that_hold_nothing_back_change_nothing(kind):
    listed = shop(kind).recommend(USERS, where={"shelf_id": {"min": 0}}, at_most={"brand": 10}, novelty=0)
    assert_frame_equal(listed, shop(kind).recommend(USERS), check_exact=True)


@some_kinds
def test_lists_under_the_same_rules_are_parts_of_one_order(kind):
    model, rules = shop(kind), {"where": {"in_stock": True}, "novelty": 0.5}
    whole, first = model.recommend(USERS, ITEMS, **rules), model.recommend(USERS, 5, **rules)
    second = pd.concat(model.recommend_in_batches(USERS, 5, exclude=first, **rules))
    assert second["item"].tolist() == whole["item"][whole["rank"].between(6, 10)].tolist()
    assert items_of(model, USERS, ITEMS, candidates=range(30), **rules) == whole["item"][whole["item"] < 30].tolist()
    if model.feedback_ == "events":
        assert (whole.groupby("user")["score"].diff().dropna() <= 0).all()
    else:
        np.testing.assert_allclose(whole["score"], model.predict(whole), atol=1e-4)


def test_a_narrow_filter_gets_the_second_stages_order_for_items_beyond_the_usual_shortlist():
    model = shop()
    last = items_of(model, 0, ITEMS)[-30:]
    marked = osdl.OSDL.from_state(model.state_).add_items(CATALOGUE.assign(in_stock=np.isin(NUMBERS, last)))
    filtered = items_of(marked, 0, ITEMS, where={"in_stock": True})
    assert sorted(filtered) == sorted(last)
    assert filtered != items_of(marked, 0, ITEMS, candidates=last)


def test_a_filtered_list_still_follows_the_history():
    history = pd.DataFrame({"user": "guest", "item": [13, 26, 0]})
    assert items_of(shop(), "guest", 1, history=history, where={"brand": "Brand 2"}) == [sequel_of(26)]


def within_caps(items, at_most, count):
    kept, tallies = [], Counter()
    for item in items:
        cells = {name: CATALOGUE[name][item] for name in at_most}
        groups = [(name, x) for name, cell in cells.items() if pd.notna(cell) for x in str(cell).split("|") if x]
        if all(tallies[group] < at_most[group[0]] for group in groups):
            kept.append(item)
            tallies.update(groups)
    return kept[:count]


@some_kinds
@pytest.mark.parametrize("at_most", [{"brand": 2}, {"tags": 1}, {"price": 1, "brand": 5}, {"in_stock": 3}], ids=str)
def test_at_most_passes_over_only_what_would_break_a_cap_and_goes_on_to_the_end_of_the_catalogue(kind, at_most):
    model, users = shop(kind), USERS[:4]
    expected = [item for user in users for item in within_caps(items_of(model, user, ITEMS), at_most, 16)]
    assert items_of(model, users, 16, at_most=at_most) == expected


@some_kinds
def test_more_novelty_lists_rarer_items(kind):
    counts = tables(kind)[0]["item"].value_counts()
    lists = [fitted(kind).recommend(USERS, novelty=novelty) for novelty in (0, 0.3, 1)]
    popularity = [counts[each["item"]].mean() for each in lists]
    assert popularity[0] > popularity[1] > popularity[2]
    if kind != "online":
        assert np.mean(aisle_of(lists[1]["item"] - lists[1]["user"]) == 0) > 0.6


def test_rules_on_a_catalogue_of_under_ten_items_stay_within_their_arrays(monkeypatch):
    model = osdl.fit(pd.DataFrame({"user": [1, 1, 2, 2, 3], "item": [1, 2, 2, 3, 4]}))
    monkeypatch.setattr(sparse, "best_entries", sparse.best_entries.load().py_func)  # Python checks each index
    assert sorted(items_of(model, 1, novelty=0.5)) == [3, 4]


@pytest.mark.parametrize("text", ["Brand 9", ".*", "__import__('os').abort()", "x' or 1=1 --", "{0.__class__}"])
def test_a_value_that_no_item_has_is_only_text_and_gets_a_note(text):
    with pytest.warns(osdl.FallbackWarning, match="which no item has"):
        assert items_of(shop(), 0, where={"brand": [text, "Brand 1"]}) == items_of(
            shop(), 0, where={"brand": "Brand 1"}
        )
    with pytest.warns(osdl.FallbackWarning, match="No item meets"):
        assert shop().recommend(0, where={"title": {"contains": text}}, at_most={"brand": 1}).empty


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"where": "price > 3"}, "must map columns"),
        ({"where": {"brnad": "x"}}, "Did you mean 'brand'"),
        ({"where": {"item": 3}}, "candidates="),
        ({"where": {"price": {"above": 3}}}, "cannot be 'above'"),
        ({"where": {"price": "cheap"}}, "needs a number, not 'cheap'"),
        ({"where": {"price": {"min": [1]}}}, "needs a number"),
        ({"where": {"price": {"contains": 3}}}, "is for text"),
        ({"where": {"added": {"min": "01/02/2023"}}}, "needs a date such as"),
        ({"where": {"brand": {"min": 3}}}, "holds no numbers"),
        ({"where": {"brand": None}}, "a value or a list"),
        ({"where": {"brand": {"not": {"min": 1}}}}, "a value or a list"),
        ({"at_most": {"brand": 0}}, r"at_most\['brand'\] must be a whole number"),
        ({"at_most": 2}, "must map columns"),
        ({"novelty": 1.5}, "from 0 to 1"),
        ({"novelty": "high"}, "novelty must be"),
        ({"repeats": np.array([True, False])}, "repeats must be"),
    ],
)
def test_a_rule_that_cannot_be_followed_is_refused_at_once(rules, message):
    with pytest.raises(osdl.OsdlError, match=message):
        shop().recommend_in_batches(0, **rules)


def test_rules_about_facts_ask_for_facts():
    with pytest.raises(osdl.OsdlError, match="add_items"):
        fitted("timed events").recommend(0, where={"brand": "x"})
