"""`osdl.evaluate` on logs, against lists and baselines that are worked out with pandas."""

import warnings

import numpy as np
import pandas as pd
import pytest
from shop import KINDS, NAMES, shop_log, shop_model

import osdl
from osdl.core.histories import Histories
from osdl.evaluation.lists import recent_counts

pytestmark = pytest.mark.filterwarnings("error::osdl.core.errors.LeakWarning", "ignore::osdl.FallbackWarning")


def are_liked(log):
    """For each pair. The user's latest word on an item decides whether it is hidden."""
    return log.sort_values("at").groupby(["who", "wine"])["did"].last() != "hide"


def judged(lists, test, k=5):
    """`lists` maps each user to their items, best first."""
    wanted = are_liked(test).loc[lambda each: each].reset_index().groupby("who")["wine"].agg(set)
    hits = np.array([np.isin(lists[user][:k], list(items)) for user, items in wanted.items()])
    return {"hit_rate": hits.any(axis=1).mean(), "recall": (hits.sum(axis=1) / wanted.map(len)).mean()}


def assert_holds(result, expected):
    assert {name: result[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("repeats", [None, False])
def test_the_figures_are_those_of_the_lists_and_a_negative_event_is_no_hit(repeats):
    model, later = shop_model(), shop_log()[1]
    test = pd.concat([later, later[:2].assign(who="u1", wine=["new", "newer"], did="buy"), later[:1].assign(who="x")])
    result = osdl.evaluate(model, test, k=5, repeats=repeats)
    lists = model.recommend(test["who"], 5, repeats=repeats).groupby("user")["item"].agg(list)
    assert_holds(result, judged(lists, test))
    assert (result["ratings"], result["unseen"], result["already_known"]) == (len(test), 3, 0)
    assert not {"rmse", "mae", "bias"} & {*result, *result["baselines"]} and result["liked"] is None
    assert ("count as misses" in " ".join(result["notes"])) == (repeats is False) != result["repeats"]
    assert "cannot be measured" in osdl.evaluate(model, later.assign(did="hide"))["notes"][-1]


def test_buy_again_lists_a_users_own_items_by_count_and_then_the_favourites():
    earlier, later = shop_log()
    is_liked, liked = are_liked(earlier), earlier[earlier["did"] != "hide"]
    own = liked.groupby(["who", "wine"])["at"].agg(["size", "max"]).sort_values(["size", "max"], ascending=False)
    own = own[is_liked.reindex(own.index)].reset_index().groupby("who")["wine"].agg(list)
    assert_holds(osdl.evaluate(shop_model(), later, k=3)["baselines"]["buy_again"], judged(own, later, 3))
    whole = osdl.evaluate(shop_model(), later, k=60)["baselines"]
    assert whole["buy_again"]["recall"] == whole["recent_favourites"]["recall"] > 0.8  # all but what was hidden


@pytest.mark.parametrize(("lifetime", "expected"), [(30, 20), (10_000, 100)])
def test_recent_favourites_look_back_less_far_where_favourites_change_quickly(lifetime, expected):
    times = np.arange(1000.0)
    log = Histories(
        np.array([0, 1000]), ((times + 10) // (2 * lifetime)).astype(np.int32), np.ones(1000, np.float32), times
    )
    assert recent_counts(log, 1, 20, 1).sum() == expected


def test_an_event_that_was_learned_is_a_leak_even_if_history_leaves_it_out():
    earlier, _ = shop_log()
    for history in (None, earlier[:-100]):
        with pytest.warns(UserWarning, match="100 of the 100 test events"):
            assert osdl.evaluate(shop_model(), earlier[-100:], history=history)["already_known"] == 100


def test_with_no_times_only_a_copy_of_the_training_log_is_a_leak():
    earlier, later = (part[["who", "wine"]].set_axis(["user", "item"], axis=1) for part in shop_log())
    model = osdl.fit(earlier)
    assert set(osdl.evaluate(model, later)["baselines"]) == {"most_liked", "buy_again"}
    with pytest.warns(UserWarning, match="flatter"):
        osdl.evaluate(model, earlier)


def test_with_no_times_and_repeats_refused_an_item_that_comes_again_stays_off_the_list():
    earlier, later = (part[["who", "wine"]].set_axis(["user", "item"], axis=1) for part in shop_log())
    model = osdl.fit(earlier, repeats=False)
    lists = model.recommend(later["user"], 5).groupby("user")["item"].agg(list)
    assert_holds(osdl.evaluate(model, later, k=5), judged(lists, shop_log()[1].assign(did="buy")))


def test_a_model_that_has_forgotten_everyone_is_still_measured():
    model, (earlier, later) = osdl.OSDL.from_state(shop_model().state_), shop_log()
    model.forget(earlier["who"].unique())
    with pytest.warns(osdl.FallbackWarning, match="no test row"):
        assert osdl.evaluate(model, later)["unseen"] == len(later)


def test_files_are_read_with_the_models_names_weights_and_order_of_dates(tmp_path):
    earlier, later = (part.assign(at=part["at"].dt.strftime("%d/%m/%Y %H:%M")) for part in shop_log())
    model, later = osdl.fit(earlier, event_weights=KINDS, **NAMES), later[later["at"].str[:2] <= "12"]
    later.to_csv(tmp_path / "test.csv", index=False)
    earlier[-900:].to_parquet(tmp_path / "history.parquet")
    with warnings.catch_warnings(action="error"):
        from_files = osdl.evaluate(model, tmp_path / "test.csv", history=tmp_path / "history.parquet")
    assert from_files == osdl.evaluate(model, later, history=earlier[-900:]) != osdl.evaluate(model, later)


def test_ratings_with_times_get_recent_favourites_and_their_own_liked():
    log = pd.concat(shop_log()).drop_duplicates(["who", "wine"]).set_axis(["user", "item", "time", "rating"], axis=1)
    ratings = log.assign(rating=log["rating"].map({"view": 3, "buy": 5, "hide": 1}))
    result = osdl.evaluate(osdl.fit(ratings[:-200], liked=3), ratings[-200:])
    assert result["liked"] == 3 and set(result["baselines"]) == {"bias", "most_liked", "recent_favourites"}


@pytest.mark.parametrize("form", ["%Y%m%d%H%M", "%d%m%Y", "%d/%m/%Y %H:%M"])
def test_models_are_compared_on_later_events_however_their_times_are_written(form):
    log = pd.concat(shop_log())[-1200:]
    earlier, later = (
        x.assign(at=x["at"].dt.strftime(form)) for _, x in log.groupby(log["at"] >= log["at"].iloc[-300].floor("D"))
    )
    model = osdl.fit(earlier, event_weights=KINDS, **NAMES)
    comparison = osdl.compare_models(model, model, pd.concat([later, earlier[-50:]]))
    assert comparison["left_out"] == 50 and comparison["model"]["ndcg"] == osdl.evaluate(model, later)["ndcg"]
