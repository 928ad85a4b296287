"""Promoting from the command line, and going back."""

import copy
import json
import shutil

import pytest
from typer.testing import CliRunner

import osdl
from osdl.cli.main import app
from osdl.tracking.registry import aliases_of
from osdl.tracking.updates import change_model
from osdl.tracking.workspace import Workspace


@pytest.fixture(scope="module")
def three_versions(model, tmp_path_factory):
    """A workspace in which each version excludes the item that has its number."""
    folder = tmp_path_factory.mktemp("three-versions")
    for number in "123":
        osdl.promote(copy.copy(model).set_rules(exclude=[number]), "shop", workspace=folder)
    return folder


@pytest.fixture(autouse=True)
def workspace(three_versions, tmp_path, monkeypatch):
    monkeypatch.setenv("OSDL_WORKSPACE", str(shutil.copytree(three_versions, tmp_path / "workspace")))
    return Workspace().open()


def gone_back():
    return osdl.rollback("shop")["version"]


def test_each_rollback_undoes_one_promotion_until_none_is_left(client):
    assert osdl.rollback("shop") == {"model_uri": "models:/shop@best", "version": "2", "undone": "3"}
    assert aliases_of(client, "shop") == {"best": "2", "previous": "1"}
    assert osdl.load("models:/shop@best").rules_ == {"exclude": ["2"]}
    for number in "1332":  # the second 3 is no promotion
        osdl.promote(f"models:/shop/{number}", "shop")
    assert [gone_back() for _ in range(4)] == ["3", "1", "2", "1"]
    with pytest.raises(osdl.OsdlError, match=r"No earlier promotion of 'shop' is left.*version 1 stays"):
        osdl.rollback("shop")
    assert aliases_of(client, "shop") == {"best": "1"}
    with pytest.raises(LookupError, match="no model 'shpo'"):
        osdl.rollback("shpo")


def test_aliases_that_an_earlier_release_a_person_or_a_killed_command_moved_are_followed(client):
    client.delete_registered_model_tag("shop", "osdl.promotions")
    assert gone_back() == "2"
    client.set_registered_model_alias("shop", "best", "1")
    assert gone_back() == "2"
    client.set_registered_model_tag("shop", "osdl.promotions", "1 2 3")  # a promotion that did not reach the alias
    assert gone_back() == "1"


def test_a_deleted_version_is_passed_over(client):
    client.delete_model_version("shop", "2")
    with pytest.warns(UserWarning, match="Version 2 of 'shop' was deleted"):
        assert gone_back() == "1"


def test_a_forgotten_user_does_not_come_back_unannounced():
    change_model("models:/shop@best", lambda model: model.forget(1) and {"users": 1}, kind="forget")
    gone_back()
    restored = osdl.load("models:/shop@best")
    assert restored.rules_ == {"exclude": ["2"]} and "1" not in restored.users_
    with pytest.warns(UserWarning, match="Version 1 is older than a run of `osdl forget`"):
        gone_back()


def test_the_commands_promote_a_file_with_its_measures_and_go_back(model, parts, client, tmp_path):
    def printed(*words):
        return json.loads(CliRunner().invoke(app, [*map(str, words), "--json"], catch_exceptions=False).stdout)

    model.save(file := tmp_path / "model.npz")
    parts[2].to_csv(test := tmp_path / "test.csv", index=False)
    assert printed("promote", file, "shop", "--test", test) == {"model_uri": "models:/shop@best", "version": "4"}
    metrics = client.get_run(client.get_model_version("shop", "4").run_id).data.metrics
    expected = osdl.evaluate(model, test)
    assert (metrics["test_rmse"], metrics["test_ndcg"]) == pytest.approx((expected["rmse"], expected["ndcg"]))
    assert printed("rollback", "shop") == {"model_uri": "models:/shop@best", "version": "3", "undone": "4"}
    with pytest.raises(osdl.OsdlError, match="has its run already"):
        printed("promote", "models:/shop/4", "shop", "--test", test)
