"""Models go to S3 and come from it, against a fake one on loopback. No writer takes a URL for a local path."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest
from data.conftest import client, uri  # noqa: F401
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import osdl
from osdl.cli.main import app
from osdl.data.demo import demo_log
from osdl.report.html import write_page
from osdl.serving.server.sources import source_of
from osdl.tracking.experiment import artifact_uri

# The fixtures above are arguments below.
# ruff: noqa: F811


@pytest.fixture(autouse=True)
def nothing_lands_in_the_current_folder(tmp_path, monkeypatch):
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    monkeypatch.setenv("OSDL_WORKSPACE", str(tmp_path / "workspace"))
    yield
    assert os.listdir(here) == []


@pytest.fixture
def files(model, parts, tmp_path):
    model.save(tmp_path / "model.npz")
    parts[1].to_csv(tmp_path / "ratings.csv", index=False)
    demo_log(users=60, items=20).drop(columns="weight").to_csv(tmp_path / "log.csv", index=False)
    return {name: str(next(tmp_path.glob(f"{name.lower()}.*"))) for name in ("MODEL", "RATINGS", "LOG")}


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout.strip()


@pytest.mark.parametrize("form", [str, Path])
def test_a_model_is_saved_to_s3_and_loaded_from_it(model, uri, form, tmp_path):
    model.save(form(f"{uri}/model.npz"))
    for source in (f"{uri}/model.npz", uri, f"{uri}/"):
        assert_frame_equal(osdl.load(form(source)).recommend(1), model.recommend(1))
    served = source_of(f"{uri}/model.npz")
    assert_frame_equal(osdl.load(served.copy(served.stamp(), tmp_path / "copy").file).recommend(1), model.recommend(1))


def test_the_commands_write_models_to_s3_and_read_them(files, uri):
    first, second = f"{uri}/first.npz", f"{uri}/second.npz"
    assert json.loads(command("fit", files["LOG"], "--out", first, "--json"))["path"] == first
    assert command("update", first, files["LOG"], "--out", second) == second
    with pytest.raises(osdl.OsdlError, match="would overwrite"):
        command("update", first, files["LOG"], "--out", first)
    user = str(osdl.load(second).users_[0])
    assert command("forget", second, user, "--out", second) == second
    assert set(map(str, osdl.load(first).users_)) - set(map(str, osdl.load(second).users_)) == {user}
    assert json.loads(command("rules", second, "--exclude", 1, "--out", second, "--json"))["model_uri"] == second
    assert len(command("recommend", first, "--user", user, "-n", 3).splitlines()) == 4


def test_a_model_in_s3_is_promoted(model, uri):
    model.save(f"{uri}/model.npz")
    registered = osdl.load(osdl.promote(f"{uri}/model.npz", "shop")["model_uri"])
    assert_frame_equal(registered.recommend(1), model.recommend(1))


def test_what_s3_lacks_is_named(model, client, uri):
    bucket = uri.split("/")[2]
    client.put_object(Bucket=bucket, Key="damaged.npz", Body=b"PK")
    for call, message in [
        (lambda: model.save("s3://no-such-bucket/model.npz"), "there is no bucket 'no-such-bucket'"),
        (lambda: command("fit", "never read.csv", "--out", "s3://no-such-bucket/model.npz"), "there is no bucket"),
        (lambda: model.save(f"{uri}/"), "is a folder"),
        (lambda: model.save(f"s3://key:secret@{bucket}/model.npz"), "no keys or settings"),
        (lambda: osdl.load("s3://no-such-bucket/model.npz"), "there is no bucket"),
        (lambda: osdl.load(f"{uri}/missing.npz"), f"There is no model at {uri}/missing.npz"),
        (lambda: osdl.load(f"s3://{bucket}/damaged.npz"), f"^s3://{bucket}/damaged.npz is not an osdl model"),
        (lambda: osdl.load("gs://bucket/model.npz"), "cannot be loaded from a URL that starts with gs:"),
    ]:
        with pytest.raises(osdl.OsdlError, match=message):
            call()


@pytest.mark.parametrize(
    "line",
    [
        "fit LOG --out gs://bucket/model.npz",
        "update MODEL RATINGS --out gs://bucket/model.npz",
        "forget MODEL 1 --out models:/shop@best",
        "rules MODEL --exclude 1 --out gs://bucket/model.npz",
        "predict MODEL RATINGS --out s3://bucket/predictions.csv",
        "recommend MODEL --user 1 --out gs://bucket/lists.csv",
        "recommend MODEL --workers 1 --out gs://bucket/lists",
        "similar MODEL 1 --out s3://bucket/similar.csv",
        "explain MODEL 1 2 --out file:///explanation.csv",
        "ingest RATINGS --out dbfs:/shards",
        "backtest LOG --out s3://bucket/backtest.html",
        "sweep quick --data RATINGS --workspace s3://bucket/workspace",
    ],
)
def test_a_command_refuses_a_url_that_it_cannot_write_to(line, files):
    with pytest.raises(osdl.OsdlError, match="local path"):
        command(*(files.get(word, word) for word in line.split()))


def test_python_refuses_a_url_that_it_cannot_write_to(model):
    for call in [
        lambda: model.save("https://example.invalid/model.npz"),
        lambda: write_page("<p>", "s3://bucket/report.html", "report.html"),
        lambda: osdl.backtest(pd.DataFrame(), out=Path("gs://bucket/backtest.html")),
        lambda: osdl.write_recommendations(model, Path("gs://bucket/lists")),
        lambda: osdl.promote(model, "shop", workspace="s3://bucket/workspace"),
        lambda: osdl.promote(model, "shop", tracking_uri="sqlite:///s3://bucket/mlflow.db"),
    ]:
        with pytest.raises(osdl.OsdlError, match="local path"):
            call()
    assert artifact_uri(Path("s3://bucket/artifacts")) == "s3://bucket/artifacts"
