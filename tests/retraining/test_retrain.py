"""`osdl retrain`, with a real workspace and a real event store."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sweeps import mlflow_client
from typer.testing import CliRunner

import osdl
from osdl.cli.main import app
from osdl.retraining import api, outcome
from osdl.tracking.workspace import Workspace

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def command(*words):
    return CliRunner().invoke(app, list(words), catch_exceptions=False)


def best():
    return osdl.load("models:/shop@best")


def run_of(result):
    return mlflow_client(Workspace().tracking_uri).get_run(result["run_id"])


@pytest.fixture
def quick(parts):
    """A model that fits in no time is in production, and has learned from half of these ratings."""
    ratings = pd.concat(parts).sample(frac=1, random_state=0)[:12_000]
    osdl.promote(
        osdl.OSDL(osdl.Tree(2), correction="none", trainer="variational", passes=3).fit(ratings[:6000]), "shop"
    )
    return ratings


def test_the_new_model_is_a_plain_fit_of_the_export_and_the_store(shop, store):
    osdl.promote(shop.model, "shop")
    shop.log[:-200].to_csv("export.csv", index=False)
    store.append(shop.events(shop.later))
    store.change_features("item", {"2": {"in_stock": False}})
    done = command("retrain", "shop", "--data", "export.csv", "--events", store.name, "--json")
    result, new = json.loads(done.stdout), best()
    assert (done.exit_code, result["outcome"], result["version"]) == (0, "promoted", "2")
    assert new.state_.schema.position_in(store.id) == store.head().position and new.rules_ == shop.model.rules_
    plain = shop.fit(shop.log, shop.items.assign(in_stock=shop.items["SKU"] != "2")).set_rules(**new.rules_)
    assert_frame_equal(new.recommend(), plain.recommend())
    run = run_of(result)
    assert run.data.metrics["new_ndcg"] == result["comparison"]["model"]["ndcg"] and run.inputs.dataset_inputs
    assert run.data.params.items() >= {"target": "buy", "old_version": "1", "data": "export.csv"}.items()
    with pytest.raises(osdl.OsdlError, match="has learned from an event store"):
        osdl.retrain("shop", "export.csv")


def test_a_broken_export_leaves_the_old_model_and_says_why(shop):
    osdl.promote(shop.model, "shop")
    log, size = shop.log, len(shop.earlier)
    exports = {
        "is empty": None,
        "events, and the old model learned from": log[:1000],
        "The data ends at": log[: size - 50],
        "of the latest 'buy' events": pd.concat([log[: int(0.92 * size)], shop.later]),
        "only 0% of the 'buy' events": log.assign(SKU="x" + log["SKU"]),
        "has no column 'Visit'": log.drop(columns="Visit"),
        "may be cut short, or have other ids, kinds": log.replace({"Did": {"buy": "order"}}),
    }
    for reason, export in exports.items():
        with open("export.csv", "w") as file:
            file.write("" if export is None else export.to_csv(index=False))
        done = command("retrain", "shop", "--data", "export.csv")
        assert done.exit_code == 3 and reason in done.stderr and "Version 1 of 'shop' stays" in done.stderr, done.stderr


def test_features_that_empty_the_lists_leave_the_old_model(quick):
    items = pd.DataFrame({"item": quick["item"].unique(), "in_stock": True})
    osdl.promote(best().add_items(items).set_rules(where={"in_stock": True}), "shop")
    result = osdl.retrain("shop", quick[:6000], items=items.assign(in_stock=items.index < 2))
    assert (result["outcome"], result["version"]) == ("kept", "2") and "pass the stored rules" in result["reason"]


def test_a_worse_fit_is_refused_unless_it_is_tolerated(quick):
    bad = osdl.OSDL(osdl.Toroid(3, 1), kappa=100, correction="none").fit(quick[:500])
    result = osdl.retrain("shop", quick, like=bad)
    assert (result["outcome"], result["version"]) == ("kept", "1") and "has a worse RMSE" in result["reason"]
    run = run_of(result)
    assert run.data.tags["osdl.outcome"] == "kept" and run.data.metrics["new_rmse"] > run.data.metrics["old_rmse"]
    assert osdl.retrain("shop", quick, like=bad, tolerance=10)["promoted"] and best().kappa == 100


def test_a_repeat_changes_nothing_and_does_not_undo_a_rollback(quick):
    few = osdl.retrain("shop", quick[:6010])
    assert few["promoted"] and few["comparison"] is None and "not compared" in few["reason"]
    assert osdl.retrain("shop", quick[:6010])["outcome"] == "unchanged"
    osdl.rollback("shop")
    assert "has left production" in osdl.retrain("shop", quick[:6010])["reason"]
    assert osdl.retrain("shop", quick[:1000], force=True)["version"] == "3"


def test_rules_that_were_set_in_the_registry_carry_over(quick):
    command("rules", "models:/shop@best", "--exclude", "3")
    assert osdl.retrain("shop", quick)["promoted"] and best().rules_ == {"exclude": ["3"]}


def test_a_promotion_that_comes_meanwhile_is_not_undone(quick, monkeypatch):
    monkeypatch.setattr(api, "check_lists", lambda *_: osdl.promote(copy.copy(best()).set_rules(exclude=["1"]), "shop"))
    result = osdl.retrain("shop", quick)
    assert (result["outcome"], result["version"]) == ("kept", "2") and best().rules_ == {"exclude": ["1"]}


def test_a_run_that_stops_just_before_its_promotion_is_completed_by_the_next(quick, monkeypatch):
    def stop(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(outcome, "make_best", stop)
        osdl.retrain("shop", quick)
    assert best().state_.store.whole.size == 6000
    assert osdl.retrain("shop", quick)["version"] == "2" and best().state_.store.whole.size == len(quick)


def test_a_name_with_no_model_needs_one_to_fit_like(model, parts):
    with pytest.raises(LookupError, match="Promote a model first"):
        osdl.retrain("shop", parts[0])
    with pytest.raises(osdl.OsdlError, match="nothing to learn from"):
        osdl.retrain("shop")
    assert osdl.retrain("shop", parts[1], like=model)["version"] == "1"
    assert np.isclose(best().kappa, model.kappa)
