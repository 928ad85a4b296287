"""The commands on a log with kinds, sessions, event ids and context."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import osdl
from osdl.cli.main import app
from osdl.data.demo import demo_shop

pytestmark = pytest.mark.filterwarnings("error::osdl.ReadWarning")
NAMES = {"event": "did", "session": "visit", "event_id": "uuid", "time": "at"}
FLAGS = [*(f"--{role.replace('_', '-')}-column={name}" for role, name in NAMES.items()), "--context-columns=device"]
LOG = demo_shop(users=60, items=48, days=90).rename(columns=NAMES)
EARLIER, LATER = LOG[:-300], LOG[-300:]
WEIGHTS = ["--event-weights=view=1,cart=2,buy=4"]


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def assert_same_events(first, second):
    for one, other in zip(*([x.state_.store.whole, x.state_.store.guests] for x in (first, second)), strict=True):
        np.testing.assert_equal(one and one.to_arrays(), other and other.to_arrays())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    EARLIER.to_csv("earlier.csv", index=False)
    LATER.to_csv("later.csv", index=False)


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    EARLIER.assign(n=1).to_csv(folder / "log.csv", index=False)
    run("fit", folder / "log.csv", "--out", folder / "m.npz", "--target=buy", "--weight-column=n", *FLAGS)
    return folder / "m.npz"


def test_later_files_are_read_with_the_columns_of_the_fit(shop):
    model, later = osdl.load(shop), LATER.assign(n=2)
    later.to_csv("later.csv", index=False)
    assert model.target_ == ["buy"] and model.columns_.items() >= (NAMES | {"context.device": "device"}).items()
    result = json.loads(run("evaluate", shop, "later.csv", "--json"))
    assert result == osdl.evaluate(model, later) and "by guests" in result["notes"][-1]
    assert "The target is 'buy' and 'cart'" in run("evaluate", shop, "later.csv", "--target=cart", "--target=buy")
    printed = json.loads(run("recommend", shop, "--history=later.csv", "--json"))["recommendations"]
    assert [row["item"] for row in printed] == model.recommend(history=later)["item"].astype(str).tolist()
    run("update", shop, "later.csv", "later.csv", "--out=new.npz")
    assert_same_events(osdl.load("new.npz"), model.partial_fit(later))


@pytest.mark.parametrize("weights", [[], WEIGHTS])
def test_a_fit_from_shards_is_the_fit_from_the_files_training_part(weights):
    run("ingest", "earlier.csv", "--out=shards", "--target=buy", *FLAGS, *weights)
    shards = pd.read_parquet("shards")
    learned = shards[shards["split"] != "test"]
    known = EARLIER[EARLIER["uuid"].isin(learned["event_id"])]
    known.assign(user=known["uuid"].map(learned.set_index("event_id")["user"])).to_csv("known.csv", index=False)
    assert json.loads(run("fit", "shards", "--out=a.npz", "--json"))["target"] == ["buy"]
    run("fit", "known.csv", "--out=b.npz", "--target=buy", *FLAGS, *weights)
    of_shards, of_file = osdl.load("a.npz"), osdl.load("b.npz")
    assert_same_events(of_shards, of_file)
    assert set(of_shards.state_.store.whole.values) == ({1, 2, 4} if weights else {1})
    assert of_shards.state_.schema == of_file.state_.schema and of_shards.recommend().equals(of_file.recommend())
    run("ingest", "later.csv", "--out=more", "--target=buy", *FLAGS, *weights)
    run("update", "a.npz", "more", "--out=c.npz")
    assert set(osdl.load("c.npz").state_.store.whole.values) == set(of_file.state_.store.whole.values)


def test_options_override_those_of_shards_and_a_view_in_validation_bars_no_item():
    run("ingest", "earlier.csv", "--out=shards", "--target=buy", "--split=user-time", *FLAGS, *WEIGHTS)
    others = ["--event-weights=view=1,cart=3,buy=9", "--target=cart", "--event-id-column=none", "--no-repeats"]
    with pytest.warns(osdl.ReadWarning, match="3 rows of validation have no user"):
        run("fit", "shards", "--out=m.npz", *others)
    model, shards = osdl.load("m.npz"), pd.read_parquet("shards").query("split != 'test'").dropna(subset="user")
    assert set(model.state_.store.whole.values) == {1, 3, 9} and "event_id" not in model.columns_
    carted = shards[shards["event"] == "cart"].drop_duplicates(["user", "item"])
    assert len(model.recommend(n=99)) == len(model.users_) * len(model.items_) - len(carted)
    with pytest.raises(osdl.OsdlError, match=r"no column 'context\.country'"):
        run("fit", "shards", "--out=m.npz", "--context-columns=country")


@pytest.mark.parametrize(
    ("old", "new"), [("did", "what"), ("n", "Qty"), ("at", "moment"), ("visit", "Session ID"), ("device", "Device")]
)
def test_a_renamed_column_of_a_later_file_is_found(shop, old, new):
    later = LATER.assign(n=np.resize([1, 2, -1], len(LATER)))
    later.rename(columns={old: new}).to_csv("later.csv", index=False)
    with pytest.warns(osdl.ReadWarning, match=f"no column '{old}', so '{new}' was read"):
        run("update", shop, "later.csv", "--out=new.npz")
    assert_same_events(osdl.load("new.npz"), osdl.load(shop).partial_fit(later))


def test_weights_under_an_unknown_name_or_kinds_renamed_in_a_second_file_are_refused(shop):
    LATER.assign(delta=[1] * 299 + [-1]).to_csv("later.csv", index=False)
    with pytest.raises(osdl.OsdlError, match="'delta' has numbers below 0"):
        run("update", shop, "later.csv", "--out=new.npz")
    plain = pd.DataFrame({"user": [1, 1, 2], "item": [1, 2, 1], "event": "view"})
    osdl.fit(plain, feedback="events").save("plain.npz")
    plain.to_csv("a.csv", index=False)
    plain.rename(columns={"event": "action"}).to_csv("b.csv", index=False)
    with warnings.catch_warnings(action="ignore"), pytest.raises(osdl.OsdlError, match="'action' seems to be"):
        run("update", "plain.npz", "a.csv", "b.csv", "--out=new.npz")


def test_a_model_with_neither_weights_nor_kinds_never_counts_a_negative_event_for_its_item(tmp_path):
    pairs = EARLIER.dropna()[["user", "item"]]
    osdl.fit(pairs, repeats=True).save("m.npz")
    user, item = (
        osdl.load("m.npz")
        .recommend(n=48)
        .merge(pairs, how="left", indicator=True)
        .query("_merge == 'left_only'")
        .iloc[0][["user", "item"]]
    )
    (tmp_path / "weight.csv").write_text(f"user,item,weight\n{user},{item},-1\n")
    (tmp_path / "kind.csv").write_text(f"user,item,event\n{user},{item},hide\n")
    with pytest.raises(osdl.OsdlError, match="kind 'hide', which this model has no weight for"):
        run("update", "m.npz", "kind.csv", "--out=new.npz")
    for arguments in (["weight.csv"], ["kind.csv", "--event-weights=hide=-1"]):
        run("update", "m.npz", *arguments, "--out=new.npz")
        assert item not in set(osdl.load("new.npz").recommend(user, 48)["item"])
