"""`evaluate` measures each page by its protocol, beside a simple peer."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import osdl
from osdl.cli.main import app
from osdl.data.demo import demo_shop

PEERS = {
    "basket": "bought_together",
    "basket_signed_in": "together_and_own",
    "audience": "recent_buyers",
    "rerank": "own_and_popular",
}


def orders(days):
    """Each user always orders the five items of their own set, of which there are 20."""
    rows = [
        (user, 5 * (user % 20) + item, pd.Timestamp("2024-01-01") + pd.Timedelta(days=day, minutes=user))
        for day in days
        for user in range(200)
        for item in range(5)
    ]
    return pd.DataFrame(rows, columns=["user", "item", "time"])


@pytest.fixture(scope="module")
def regulars():
    return osdl.fit(orders(range(3)), repeats=True)


@pytest.fixture(scope="module")
def shop():
    log = demo_shop(users=400)[["user", "item", "time", "event", "session"]]
    is_test = log.groupby("session")["time"].transform("min") > log["time"].quantile(0.7)
    return osdl.fit(log[~is_test], event_column="event", target="buy", session_column="session"), log[is_test]


@pytest.mark.parametrize(
    ("page", "queries"), [("basket", 400), ("basket_signed_in", 400), ("audience", 100), ("rerank", 200)]
)
def test_a_shop_with_no_surprises_is_predicted_in_full(regulars, page, queries):
    result = osdl.evaluate(regulars, orders([3, 4]), page=page)
    assert (result["page"], result["queries"], result["notes"]) == (page, queries, [])
    assert list(result["baselines"]) == list(result["differences"]) == [PEERS[page]]
    assert result["ndcg"] == pytest.approx(1) == result["baselines"][PEERS[page]]["ndcg"]
    assert result["precision"] == pytest.approx({"audience": 1, "rerank": 0.1}.get(page, 0.2))


@pytest.mark.parametrize(("page", "expected"), [("Home", None), ("RERANK", "rerank")])
def test_a_page_may_be_named_in_any_letter_case(regulars, page, expected):
    assert osdl.evaluate(regulars, orders([3]), page=page).get("page") == expected


@pytest.mark.parametrize("page", ["audience", "rerank"])
def test_a_change_of_all_habits_is_predicted_by_nobody(regulars, page):
    result = osdl.evaluate(regulars, orders([3]).eval("item = (item + 50) % 100"), 1, page=page)
    assert max(result["ndcg"], result["baselines"][PEERS[page]]["ndcg"]) < 0.1


def test_audiences_are_those_of_recommend_users_and_only_the_target_is_wanted(shop):
    model, test = shop
    test = test.dropna()
    stored = model.recommend_users(test["item"][:1], 10_000)["user"]
    bought = test[(test["event"] == "buy") & test["user"].isin(stored)].groupby("item")["user"].agg(set)
    bought = bought[(bought.map(len) >= 10) & bought.index.isin(model.items_)]
    listed = model.recommend_users(bought.index, 20).groupby("item")["user"].agg(set)
    result = osdl.evaluate(model, test, 20, page="audience")
    assert result["queries"] == len(bought)
    assert result["recall"] == pytest.approx(np.mean([len(x & listed[item]) / len(x) for item, x in bought.items()]))


def test_baskets_are_sessions_and_only_the_anonymous_page_has_guests(shop):
    model, test = shop
    sizes = test[test["event"] == "buy"].groupby("session")["item"].nunique()
    anonymous, signed_in = (osdl.evaluate(model, test, page=page) for page in ("basket", "basket_signed_in"))
    assert anonymous["queries"] == (sizes >= 4).sum() > signed_in["queries"]
    assert osdl.evaluate(model, test.sample(frac=1, random_state=0), page="basket") == anonymous
    low, high = anonymous["intervals"]["ndcg"]
    assert low < anonymous["ndcg"] < high
    assert "random sample of 5 " in osdl.evaluate(model, test, page="basket", max_users=5)["notes"][-1]


def test_rows_that_cannot_give_a_page_are_refused_and_learned_ones_noted(regulars, model, parts):
    few = orders([3]).query("item % 5 < 3 and user < 100")
    for page, message in (("basket", "4 items or more"), ("audience", r"the most is 5"), ("search", "page cannot be")):
        with pytest.raises(osdl.OsdlError, match=message):
            osdl.evaluate(regulars, few, page=page)
    with pytest.raises(osdl.OsdlError, match="history"):
        osdl.evaluate(regulars, few, page="rerank", history=few)
    with pytest.raises(osdl.OsdlError, match="neither sessions nor times"):
        osdl.evaluate(model, parts[2], page="basket")
    assert osdl.evaluate(model, parts[2], page="rerank")["liked"] == model.liked_
    with pytest.warns(osdl.LeakWarning):
        assert osdl.evaluate(regulars, orders([2]), page="rerank")["already_known"] == 1000


def test_the_commands_list_and_measure_audiences(regulars, tmp_path):
    def run(*words):
        return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).stdout

    regulars.save(saved := tmp_path / "model.npz")
    orders([3]).to_csv(test := tmp_path / "test.csv", index=False)
    assert "recent buyers" in run("evaluate", saved, test, "--page", "audience")
    (tmp_path / "users.csv").write_text("user\n1\n20\n40\n")
    flags = ("--candidates", tmp_path / "users.csv", "--exclude", "40,60", "--json")
    rows = json.loads(run("audience", saved, 0, 5, *flags))["users"]
    assert [(row["item"], row["user"]) for row in rows] == [("0", "20"), ("0", "1"), ("5", "1"), ("5", "20")]
    with pytest.raises(osdl.OsdlError, match="neither a file nor a user"):
        run("audience", saved, 0, "--exclude", "user.csv")
