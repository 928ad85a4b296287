"""An event store as the source of a fit, an ingest and a backtest."""

import json

import pandas as pd
import pytest
from serving.live import follower_of
from shop import shop_log
from stores import new_database
from typer.testing import CliRunner

import osdl
from osdl.cli.main import app
from osdl.data.shards import read_manifest
from osdl.event_store.records import Event
from osdl.event_store.store import EventStore
from osdl.event_store.training import TrainingTable

pytestmark = pytest.mark.filterwarnings("ignore::osdl.ReadWarning")


def fill(location):
    """The first 300 events of the shop, two of a guest who signs in, new features, and an erasure."""
    rows = shop_log()[0].query("did != 'hide'")[:300].itertuples(index=False)
    events = [Event(int(x.wine), int(x.who[1:]), event=x.did, time=x.at.timestamp() + 0.123456789) for x in rows]
    last = events[-1]._replace(session="s", context={"device": "phone"})
    with EventStore(location, create=True) as store:
        store.append([*events, last._replace(item=200, user=None), last._replace(item=201, user=1000)])
        store.append([Event(200, 2000, event="view")])
        store.change_features("item", {"205": {"in_stock": True}, "206": {"in_stock": False}})
        store.erase("2000")
    return location


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    return fill(tmp_path_factory.mktemp("store") / "events.db")


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_a_fit_keeps_the_ids_types_and_takes_features_erasures_and_the_position(filled):
    users = pd.DataFrame({"user": [1, 2000], "town": ["York", "Hull"]})
    model = osdl.fit(filled, users=users, target="buy", context_columns=["device"])
    listed, state = model.recommend(1000, where={"in_stock": True}), model.state_
    assert (listed["item"].tolist(), listed["item"].dtype, listed["user"].dtype) == ([205], "int64", "int64")
    assert state.schema.context_roles == ["context.device"] and not state.store.holds(["2000"])[0]
    with EventStore(filled) as store:
        assert state.schema.position_in(store.id) == store.head().position
        assert follower_of(model, store).view.served.history_length(["1000"]) == 2


def test_the_command_joins_a_store_to_a_file_without_erased_users(filled, tmp_path):
    (export := tmp_path / "export.csv").write_text("who,wine,at\n2000,200,2023-12-01\n3000,200,2023-12-02\n")
    columns = "--user-column", "who", "--item-column", "wine", "--time-column", "at"
    done = run("fit", export, filled, *columns, "--out", tmp_path / "model.npz", "--json")
    state = osdl.load(tmp_path / "model.npz").state_
    assert json.loads(done.stdout)["ratings"] == 303
    assert state.store.holds(["2000", "3000", "1000"]).tolist() == [False, True, True]
    assert (state.schema.store_position, state.schema.names["user"]) == (305, "who")


def test_a_model_of_its_shards_is_served_with_each_event_once(filled, tmp_path):
    run("ingest", filled, "--out", tmp_path / "shards")
    run("fit", tmp_path / "shards", "--out", tmp_path / "model.npz")
    with EventStore(filled) as store:
        served = follower_of(osdl.load(tmp_path / "model.npz"), store).view.served
    assert served.history_length(served.state.users.texts) == 302


@pytest.mark.slow
def test_a_database_is_backtested_and_ingested_and_its_password_stays_out(postgresql, tmp_path):
    url = fill(new_database(postgresql) + "&password=secret")
    done = run("backtest", url, "--periods", 1, "--out", tmp_path / "page.html")
    assert "secret" not in done.output + (tmp_path / "page.html").read_text()
    done = run("ingest", url, "--out", tmp_path / "shards")
    assert "secret" not in done.output + json.dumps(read_manifest(tmp_path / "shards").to_dict())


def test_ratings_are_read_as_such_and_a_sessions_ratings_go_to_its_user(tmp_path):
    with EventStore(file := tmp_path / "events.db", create=True) as store:
        with pytest.raises(osdl.OsdlError, match="has no events to learn from"):
            osdl.fit(file)
        owners = (None, "s"), ("ann", "s"), ("bob", "s"), (None, "s"), (None, "other"), ("cy", None)
        store.append([Event(str(item), *owner, rating=item) for item, owner in enumerate(owners)])
    assert TrainingTable.read(file, None, {}).feedback == "ratings"
    with pytest.warns(osdl.ReadWarning, match="1 events in .* have no user or no rating"):
        ratings = osdl.read_ratings(file)
    assert dict(zip(ratings["rating"], ratings["user"], strict=True)) == {
        0: "ann",
        1: "ann",
        2: "bob",
        3: "bob",
        5: "cy",
    }
