"""Winners, the production name, and changes to a registered model."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from shop import shop_log, shop_model

import osdl
from osdl import OsdlError
from osdl.tracking import updates
from osdl.tracking.client import connected, create_database
from osdl.tracking.registry import aliases_of, fetch, register
from osdl.tracking.winners import check_finished, promote
from osdl.tracking.workspace import Workspace


def test_one_name_follows_the_sweeps_and_an_old_command_undoes_nothing(win, client, workspace):
    assert win("monday", model_name="shop")["best"]["model_uri"] == "models:/shop@best"
    assert aliases_of(client, "shop") == {"best": "1"}
    for _ in range(2):
        assert win("tuesday", model_name="shop")["best"]["version"] == "2"
        assert aliases_of(client, "shop") == {"best": "2", "previous": "1"}
    assert win("monday", model_name="shop")["best"]["model_uri"] == "models:/shop/1"
    assert aliases_of(client, "shop") == {"best": "2", "previous": "1"}
    assert aliases_of(client, "monday") == aliases_of(client, "tuesday") == {"best": "1"}

    assert promote("models:/shop@previous", "shop", workspace=workspace.root)["version"] == "1"
    win("tuesday", model_name="shop")
    assert aliases_of(client, "shop") == {"best": "1", "previous": "2"}
    with pytest.raises(OsdlError, match="cannot name a model"):
        promote("models:/shop@best", "a/b", workspace=workspace.root)


def test_the_winner_is_a_few_files_and_the_only_marked_run(win, client, workspace, model, parts):
    first = win("sweep", metrics={"test_ndcg": 0.25})
    assert len([path for path in workspace.artifacts.rglob("*") if path.is_file()]) < 12
    assert next(workspace.artifacts.rglob("model.npz")).stat().st_nlink == 2
    assert client.get_run(first["best"]["run_id"]).data.metrics == {"test_ndcg": 0.25}
    loaded = osdl.load("models:/sweep@best", workspace=workspace.root)
    np.testing.assert_array_equal(loaded.predict(parts[2]), model.predict(parts[2]))

    second = win("sweep", key="wider", edition=1)
    marked = client.search_runs([first["experiment_id"]], "tags.`osdl.winner` = 'true'")
    assert [run.info.run_id for run in marked] == [second["best"]["run_id"]]
    assert aliases_of(client, "sweep") == {"best": "2", "previous": "1"}
    assert "models:/sweep@best" in client.get_registered_model("sweep").description


def test_what_was_deleted_is_named_and_the_advice_works(win, client, workspace):
    result = win("sweep")
    run_id = result["best"]["run_id"]
    check_finished(client, "sweep", result)

    client.delete_model_version("sweep", "1")
    with pytest.raises(OsdlError, match=r"winning version .* was deleted"):
        check_finished(client, "sweep", result)
    with pytest.raises(OsdlError, match="Every version of the model 'sweep' was deleted"):
        osdl.load("models:/sweep/1", workspace=workspace.root)
    client.delete_registered_model("sweep")
    advice = rf"The model 'sweep' was deleted.*promote\(\"runs:/{run_id}/model\", \"sweep\"\)"
    with pytest.raises(OsdlError, match=advice):
        check_finished(client, "sweep", result)
    with pytest.raises(OsdlError, match=advice):
        osdl.load("models:/sweep@best", workspace=workspace.root)
    promote(f"runs:/{run_id}/model", "sweep", workspace=workspace.root)
    check_finished(client, "sweep", result)
    assert len(osdl.load("models:/sweep@best", workspace=workspace.root).users_)

    client.delete_run(run_id)
    with pytest.raises(OsdlError, match=r"winning run .* was deleted"):
        check_finished(client, "sweep", result)
    client.delete_experiment(result["experiment_id"])
    with pytest.raises(OsdlError, match="experiment 'sweep' was deleted"):
        check_finished(client, "sweep", result)


def add_user(workspace, user, uri="models:/sweep@best", meanwhile=lambda: None):
    def change(model):
        meanwhile()
        model.partial_fit(pd.DataFrame({"user": user, "item": model.items_[:3], "rating": [1.0, 2.0, 3.0]}))
        return {"ratings": 3}

    return updates.change_model(uri, change, kind="update", workspace=workspace.root)


def holds(workspace, alias, users):
    held = set(osdl.load(f"models:/sweep@{alias}", workspace=workspace.root).users_)
    return [user for user in users if user in held]


def test_updates_in_turn_and_at_once_lose_nothing(win, workspace, client):
    win("sweep")
    assert add_user(workspace, "a").uri == "models:/sweep/2"
    assert "builds on version 2" in add_user(workspace, "b").notes[0]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda user: add_user(workspace, user), "cd"))
    assert "@updated stays at version 5" in add_user(workspace, "e", "models:/sweep/1").notes[0]
    assert holds(workspace, "updated", "abcde") == list("abcd")
    assert aliases_of(client, "sweep") == {"best": "1", "updated": "5"}


def test_a_race_with_another_machine_is_refused(win, workspace, monkeypatch):
    win("sweep")
    monkeypatch.setattr(updates, "model_lock", lambda *_: nullcontext())
    with pytest.raises(OsdlError, match="Someone else changed"):
        add_user(workspace, "a", meanwhile=lambda: add_user(workspace, "b"))
    add_user(workspace, "a")
    assert holds(workspace, "updated", "ab") == ["a", "b"]


def test_forgetting_reaches_every_alias_and_later_updates(win, workspace, model):
    win("sweep")
    add_user(workspace, "a")
    user = model.users_[0]

    def forget(stored):
        if user not in stored.users_:
            return None
        stored.forget([user])
        return {"forgotten": 1}

    changed = updates.change_model("models:/sweep@best", forget, kind="forget", workspace=workspace.root)
    assert changed.uri == "models:/sweep/3" and "Earlier versions still hold" in changed.notes[-1]
    assert updates.change_model("models:/sweep@best", forget, kind="forget", workspace=workspace.root).uri is None
    win("sweep")
    add_user(workspace, "b")
    assert holds(workspace, "best", [user, "a", "b"]) == []
    assert holds(workspace, "updated", [user, "a", "b"]) == ["a", "b"]


def test_a_separate_registry_is_used_and_earlier_models_are_still_found(win, workspace, client, tmp_path, monkeypatch):
    run_id = win("sweep")["best"]["run_id"]
    create_database(registry := Workspace(tmp_path / "registry").create())
    monkeypatch.setenv("MLFLOW_REGISTRY_URI", registry.tracking_uri)
    promote(f"runs:/{run_id}/model", "shop", workspace=workspace.root)
    add_user(workspace, "a", "models:/shop@best")
    assert "a" in osdl.load("models:/shop@updated", workspace=workspace.root).users_
    assert len(osdl.load("models:/sweep@best", workspace=workspace.root).users_)
    with pytest.raises(OsdlError, match=f"no model 'shoe' at {registry.tracking_uri}.*shop"):
        osdl.load("models:/shoe@best", workspace=workspace.root)
    assert [each.name for each in client.search_registered_models()] == ["sweep"]
    with connected(registry.tracking_uri) as apart:
        assert aliases_of(apart, "shop") == {"best": "1", "updated": "2"}

    monkeypatch.setenv("MLFLOW_REGISTRY_URI", "databricks-uc")
    with pytest.warns(UserWarning, match="cannot use the Databricks registry"):
        osdl.load("models:/sweep@best", workspace=workspace.root)


def test_a_model_of_events_is_registered_updated_and_loaded_as_a_pyfunc(win, client, workspace):
    import mlflow.pyfunc

    register(client, shop_model(), "shop", win("sweep")["best"]["run_id"], "best", {})
    more, where = shop_log()[1][:20].assign(who="new"), {"workspace": workspace.root}
    updates.change_model(
        "models:/shop@best", lambda each: {"ratings": each.partial_fit(more) and 20}, kind="update", **where
    )
    updated = osdl.load("models:/shop@updated", **where)
    assert set(updated.users_) - set(shop_model().users_) == {"new"}
    folder = client.get_model_version_by_alias("shop", "updated").source
    pyfunc = mlflow.pyfunc.load_model(str(fetch(client, folder, workspace.root / "copy")))
    pd.testing.assert_frame_equal(pyfunc.predict(more, params={"top_n": 3}), updated.recommend(n=3, history=more))
