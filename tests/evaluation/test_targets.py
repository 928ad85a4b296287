"""`osdl.evaluate` and `osdl.compare_models` with a target, against lists that are measured with pandas."""

import numpy as np
import pandas as pd
import pytest

import osdl

pytestmark = pytest.mark.filterwarnings(
    "error::osdl.core.errors.LeakWarning", "ignore::osdl.FallbackWarning", "ignore::osdl.ReadWarning"
)
USERS, SHOWPIECES = 240, range(100, 112)


def funnel():
    """Earlier and later events. Everyone keeps viewing showpieces that nobody buys, and buys from one aisle."""
    random, rows = np.random.default_rng(0), []
    for user in range(USERS):
        for visit, bought in enumerate(10 * (user % 6) + random.permutation(10)[:5]):
            events = [(item, "view") for item in (*random.choice(SHOWPIECES, 4), bought)] + [(bought, "buy")]
            start = pd.Timestamp("2024-01-01") + pd.Timedelta(days=10 * visit + 9 * random.random())
            rows += [(user, *event, start + pd.Timedelta(minutes=step)) for step, event in enumerate(events)]
    log = pd.DataFrame(rows, columns=["user", "item", "event", "time"]).sort_values("time")
    return log[log["time"] < "2024-02-10"], log[log["time"] >= "2024-02-10"]


EARLIER, LATER = funnel()
BOUGHT, WANTED = (part[part["event"] == "buy"] for part in (EARLIER, LATER))


@pytest.fixture(scope="module")
def aimed():
    return osdl.fit(EARLIER, target="buy")


@pytest.fixture(scope="module")
def plain():
    return osdl.fit(EARLIER, event_weights={"view": 1, "buy": 5})


def hit_rate(lists, wanted=WANTED):
    return lists.merge(wanted, on=["user", "item"])["user"].nunique() / wanted["user"].nunique()


def test_in_a_funnel_with_items_that_nobody_buys_the_model_with_the_target_is_preferred(aimed, plain):
    own, other = osdl.evaluate(aimed, LATER), osdl.evaluate(plain, LATER, target="buy")
    assert own["target"] == other["target"] == ["buy"] and osdl.evaluate(plain, LATER)["target"] == []
    assert own["intervals"]["ndcg"][0] > other["intervals"]["ndcg"][1]
    assert other["hit_rate"] == pytest.approx(hit_rate(plain.recommend()))
    for first, second, sign in ((aimed, plain, 1), (plain, aimed, -1)):
        comparison = osdl.compare_models(first, second, LATER)
        gain, low, high = sign * np.array(comparison["differences"]["ndcg"])
        assert gain == pytest.approx(own["ndcg"] - other["ndcg"]) and min(low, high) > 0
        assert (comparison["target"], comparison["ratings"], comparison["left_out"]) == (["buy"], USERS, 0)
        assert [comparison["model"], comparison["other"]][::sign] == [own, other]


def test_only_the_target_is_relevant_and_rows_with_no_kinds_count_as_it(aimed, plain):
    result = osdl.evaluate(aimed, LATER, k=3)
    assert result["hit_rate"] == pytest.approx(hit_rate(aimed.recommend(n=3))) and result["ratings"] == USERS
    assert result == osdl.evaluate(aimed, WANTED, k=3) == osdl.evaluate(aimed, WANTED[["user", "item"]], k=3)
    bare = osdl.evaluate(plain, WANTED[["user", "item"]], target="buy")
    assert bare == osdl.evaluate(plain, LATER, target=["buy"])
    views = LATER[LATER["event"] == "view"]
    assert "No test event is of the target" in osdl.evaluate(aimed, views)["notes"][-1]
    assert osdl.evaluate(aimed, LATER, target="view")["ratings"] == len(views)


def test_the_baselines_count_only_the_target(aimed, plain):
    of_purchases = osdl.evaluate(osdl.fit(BOUGHT, feedback="events"), WANTED, k=60, repeats=False)["baselines"]
    for model in (aimed, plain):
        baselines = osdl.evaluate(model, LATER, k=60, target="buy", repeats=False)["baselines"]
        for name in ("most_liked", "recent_favourites", "buy_again"):
            assert baselines[name]["ndcg"] == pytest.approx(of_purchases[name]["ndcg"])


def test_a_view_of_a_test_item_is_no_leak_and_does_not_bar_it_but_a_purchase_is_a_leak():
    log = pd.concat([EARLIER, LATER[LATER["event"] == "view"]]).drop(columns="time").drop_duplicates()
    model, test = osdl.fit(log, target="buy"), WANTED.drop(columns="time")
    result = osdl.evaluate(model, test)
    assert result["already_known"] == 0 and result["hit_rate"] > 0.9 and not result["notes"]
    with pytest.warns(UserWarning, match="flatter"):
        assert osdl.evaluate(model, pd.concat([test, BOUGHT[:7]]))["already_known"] == 7
    assert osdl.compare_models(model, model, pd.concat([test, BOUGHT[:7]]))["left_out"] == 7
    with pytest.raises(osdl.OsdlError, match="cannot be compared fairly"):
        osdl.compare_models(model, model, log)


def test_each_user_is_listed_for_in_the_context_of_their_first_test_event():
    random, count = np.random.default_rng(0), 6000
    devices = random.integers(3, size=count)
    log = pd.DataFrame(
        {"user": random.integers(400, size=count), "item": 10 * devices + random.integers(10, size=count)}
    )
    log = log.assign(device=np.array(["phone", "tv", "desk"])[devices], time=1.7e9 + 600 * np.arange(count))
    earlier, later = log[:5500], log[5500:]
    model = osdl.fit(earlier, context_columns=["device"])
    lists = model.recommend(later["user"], context=later.drop_duplicates("user"))
    result = osdl.evaluate(model, later[::-1])
    assert result["hit_rate"] == pytest.approx(hit_rate(lists, later))
    assert result["ndcg"] > 1.5 * osdl.evaluate(model, later.drop(columns="device"))["ndcg"]
    comparison = osdl.compare_models(osdl.fit(earlier.drop(columns="device")), model, later)
    assert comparison["other"] == result
    assert comparison["differences"]["ndcg"][0] == pytest.approx(comparison["model"]["ndcg"] - result["ndcg"])


def test_a_target_that_cannot_be_measured_is_refused(aimed, model, parts):
    with pytest.raises(osdl.OsdlError, match=r"target kind 'bye'\. Choose from 'buy', 'view'"):
        osdl.evaluate(aimed, LATER, target="bye")
    with pytest.raises(osdl.OsdlError, match="target is for events"):
        osdl.evaluate(model, parts[2], target="buy")
