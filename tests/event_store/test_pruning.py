"""Pruning deletes what is old and learned, and nothing else."""

import json
from dataclasses import replace

import pytest
from stores import logged, shown
from typer.testing import CliRunner

import osdl
from osdl.cli.main import app
from osdl.event_store import pruning
from osdl.event_store.frames import latest_features
from osdl.event_store.records import Event, ShownList
from osdl.event_store.store import EventStore


def test_old_rows_go_and_positions_erasures_and_latest_features_stay(store, monkeypatch):
    monkeypatch.setattr(pruning, "_ROWS", 2)
    store.erase("bob")
    for values in ({"stock": 1}, {"stock": 2, "price": 5}, {"stock": 3}):
        store.change_features("item", {"a": values})
    store.append([Event("a", "ann", time=each) for each in (1, 50, 2, 3, 4)])
    store.add_lists([ShownList(str(each), each, "ann", None, "recommend", [], "1") for each in (1, 2, 3, 50)])
    assert pruning.prune(store, before=10, until=8) == (3, 3, 1, 1)
    assert [each.time for each in logged(store)] == [50, 4] and [each.time for each in shown(store)] == [50]
    assert latest_features(store, "item") == {"a": {"stock": 3, "price": 5}}
    assert store.erased_among(["bob"]) == ["bob"]
    pruning.prune(store, before=100, until=100)
    store.append([Event("b", "ann")])
    assert [each.position for each in logged(store)] == [10]


def test_the_command_keeps_what_a_model_has_not_learned(model, tmp_path):
    def run(*arguments):
        return CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False)

    with EventStore(file := tmp_path / "events.db", create=True) as store:
        store.append([Event("a", "ann", time=each) for each in (1, 2, 3, None)])
    state = replace(model.state_, schema=replace(model.state_.schema, store_id=store.id, store_position=2))
    osdl.OSDL.from_state(state).save(saved := tmp_path / "model.npz")
    with pytest.raises(osdl.OsdlError, match="Give either --model"):
        run("prune", file, "--days", 1)
    done = run("prune", file, "--days", 1, "--model", saved)
    assert json.loads(done.stdout)["events"] == 2 and f"Kept 1 old events that {saved} has not learned" in done.stderr
    run("prune", file, "--days", 1, "--force")
    found = json.loads(run("events", file).stdout)
    assert [found[each] for each in ("events", "position", "pruned_position")] == [1, 4, 3]
