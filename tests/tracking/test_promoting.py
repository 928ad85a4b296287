"""Models that no sweep of osdl's registered: fitted ones, files, and copies that MLflow made."""

import json
import os

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from shop import shop_model

import osdl
from osdl.tracking.client import connected, quiet_mlflow
from osdl.tracking.experiment import all_sweeps
from osdl.tracking.registry import aliases_of
from osdl.tracking.updates import change_model


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")


def add_user(user):
    def change(model):
        model.partial_fit(pd.DataFrame({"user": [user], "item": [1], "rating": [1.0]}))
        return {"ratings": 1}

    return change


def test_a_fitted_model_and_a_file_become_versions_in_a_new_workspace(model, tmp_path):
    assert osdl.promote(model, "shop") == {"model_uri": "models:/shop@best", "version": "1"}
    shop_model().save(file := tmp_path / "log.npz")
    assert osdl.promote(file, "shop")["version"] == osdl.promote(str(file), "shop")["version"] == "2"
    file.write_bytes(b"the registry must not share this file")
    assert_frame_equal(osdl.load("models:/shop@best").recommend("u1"), shop_model().recommend("u1"))
    assert_frame_equal(osdl.load("models:/shop@previous").recommend(1), model.recommend(1))

    assert osdl.promote(model, "shop")["version"] == "1"
    with connected("sqlite:///osdl-workspace/mlflow.db") as client:
        assert aliases_of(client, "shop") == {"best": "1", "previous": "2"} and not all_sweeps(client)
        first, second = (client.get_run(client.get_model_version("shop", each).run_id) for each in "12")
    assert (first.info.status, first.data.tags["osdl.kind"]) == ("FINISHED", "fit")
    assert first.data.params.items() >= {"kappa": "0.03125", "centering": "item"}.items()
    assert first.data.metrics == {"rows": model.state_.store.whole.size, "users": 1500, "items": 40}
    assert json.loads(first.inputs.dataset_inputs[0].dataset.profile)["num_rows"] == model.state_.store.whole.size
    assert (
        second.data.params.items() >= {"feedback": "events", "item_column": "wine", "ranker.shortlist": "200"}.items()
    )
    assert os.listdir() == ["osdl-workspace"]


def test_a_promoted_model_follows_a_winner_is_updated_and_loads_through_mlflow(win, model, client, workspace):
    win("monday", model_name="shop")
    assert osdl.promote(model, "shop", workspace=workspace.root)["version"] == "2"
    assert aliases_of(client, "shop") == {"best": "2", "previous": "1"}
    changed = change_model("models:/shop@best", add_user("new"), kind="update", workspace=workspace.root)
    assert "new" in osdl.load(changed.uri, workspace=workspace.root).users_
    with quiet_mlflow() as mlflow:
        pyfunc = mlflow.pyfunc.load_model(client.get_model_version("shop", "2").source)
    pairs = pd.DataFrame({"user": [1], "item": [2]})
    assert pyfunc.predict(pairs) == pytest.approx(model.predict(pairs))


def test_a_model_whose_files_are_damaged_or_whose_run_was_deleted_is_registered_anew(model, parts, client, workspace):
    osdl.promote(model, "shop", workspace=workspace.root)
    next(workspace.artifacts.rglob("model.npz")).write_bytes(b"")
    assert osdl.promote(model, "shop", workspace=workspace.root)["version"] == "2"
    assert len(osdl.load("models:/shop@best", workspace=workspace.root).users_) == 1500

    client.delete_run(client.get_model_version("shop", "2").run_id)
    assert osdl.promote(model, "shop", workspace=workspace.root, test=parts[2][:100])["version"] == "3"
    assert "test_rmse" in client.get_run(client.get_model_version("shop", "3").run_id).data.metrics


@pytest.mark.parametrize(
    ("source", "name", "message"),
    [
        (osdl.OSDL(), "shop", "has not been fitted"),
        ("missing.npz", "shop", "There is no model at missing.npz"),
        (pd.DataFrame(), "shop", "Give a fitted model"),
        ("missing.npz", "a/b", "cannot name a model"),
        ("missing.npz", None, "cannot name a model"),
    ],
)
def test_what_cannot_be_promoted_is_refused_before_anything_is_created(source, name, message):
    with pytest.raises(osdl.OsdlError, match=message):
        osdl.promote(source, name)
    assert os.listdir() == []


def test_a_version_that_mlflow_copied_outlives_its_original_in_every_use(win, model, client, workspace):
    win("sweep")
    updated = change_model("models:/sweep@best", add_user("first"), kind="update", workspace=workspace.root)
    client.copy_model_version("models:/sweep/1", "copy")
    client.copy_model_version(updated.uri, "copy")
    client.delete_registered_model("sweep")
    place = {"workspace": workspace.root}
    assert_frame_equal(osdl.load("models:/copy/1", **place).recommend(1), model.recommend(1))

    assert osdl.promote("models:/copy/1", "copy", **place)["version"] == "1"
    assert [osdl.promote("models:/copy/1", "shop", **place)["version"] for _ in range(2)] == ["1", "1"]
    assert_frame_equal(osdl.load("models:/shop@best", **place).recommend(1), model.recommend(1))

    change_model("models:/copy@best", add_user("second"), kind="update", **place)
    osdl.promote("models:/copy/2", "copy", **place)  # whose tags say that it comes from a version 1
    change_model("models:/copy@best", add_user("third"), kind="update", **place)
    users = set(osdl.load("models:/copy@updated", **place).users_)
    assert users & {"first", "second", "third"} == {"first", "third"} and os.listdir() == []


def test_loading_from_a_workspace_at_another_path_writes_nothing_in_it(model, tmp_path):
    osdl.promote(model, "shop", workspace=tmp_path / "first")
    run_id = next((tmp_path / "first").rglob("MLmodel")).parents[2].name
    mount = (tmp_path / "first").rename(tmp_path / "mount")
    before = {file: file.read_bytes() for file in mount.rglob("*") if file.is_file()}
    for uri in ("models:/shop@best", f"runs:/{run_id}/model"):
        assert_frame_equal(osdl.load(uri, workspace=mount).recommend(1), model.recommend(1))
    assert {file: file.read_bytes() for file in mount.rglob("*") if file.is_file()} == before
