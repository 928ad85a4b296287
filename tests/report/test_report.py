"""The pages of one sweep and of several."""

import json
import re
from dataclasses import replace
from html import unescape

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import osdl
from osdl.cli.main import app
from osdl.report import collect, surfaces
from osdl.tracking.client import connected
from osdl.tracking.experiment import Experiment, stored_identity
from osdl.tracking.runs import RunContent


def text_of(path):
    return " ".join(unescape(re.sub(r"<style>.*</style>|<[^>]*>", " ", path.read_text(), flags=re.DOTALL)).split())


def copy_best_trial(client, home, name, tags=None, **spec):
    """Makes an unfinished sweep of that one trial."""
    source = collect.collect(client, "sweep")
    run = client.get_run(source.finished.index[0])
    ours = {key: source.tags[key] for key in ("osdl.dataset", "osdl.fingerprint")} | (tags or {})
    experiment = Experiment.open(client, name, stored_identity(source.tags) | spec, ours, home.artifacts)
    metrics = [(key, value, 0) for key, value in run.data.metrics.items()]
    experiment.log(RunContent("trial", "key", run.info.run_name, run.data.params, metrics, {"osdl.state": "finished"}))


def test_the_page_names_the_winner_and_what_was_deleted(reference, home, tmp_path):
    best = reference.result["best"]
    with connected(home.tracking_uri) as client:
        trials = collect.collect(client, "sweep").trials
        client.delete_run(trials.index[trials["state"] == "stopped"][0])
    text = text_of(osdl.build_report("sweep", tmp_path, workspace=home.root))
    assert f"is {best['trial']} with {best['params']['scheme']}: test RMSE {best['test_rmse']:.4f}" in text
    assert "deleted from MLflow are left out: 1 in all" in text

    with connected(home.tracking_uri) as client:
        for run_id in trials.index[trials["state"] == "finished"]:
            client.delete_run(run_id)
        with pytest.raises(osdl.OsdlError, match=r"trials of the sweep 'sweep' were deleted"):
            osdl.results_table("sweep", workspace=home.root)
        client.delete_experiment(reference.result["experiment_id"])
        with pytest.raises(osdl.OsdlError, match="experiment 'sweep' was deleted"):
            osdl.build_report("sweep", tmp_path, workspace=home.root)


def test_one_setting_gives_a_curve_two_a_surface_and_an_adaptive_search_dots(home):
    with connected(home.tracking_uri) as client:
        sweep = collect.collect(client, "sweep")
        curves = collect.curves(client, sweep)

    def drawn(trials, **tags):
        figure = surfaces.surfaces(replace(sweep, trials=trials, tags=sweep.tags | tags), curves)
        panels = [panel for panel in figure.axes if panel.get_title()] if figure else []
        return [
            ("surface" if panel.images else "dots" if panel.collections else "curve", panel.get_xlabel())
            for panel in panels
        ]

    trials = sweep.trials
    assert drawn(trials) == [("curve", "κ")] * 2
    assert drawn(trials.assign(rho=(trials["centering"] == "item") * 1.0)) == [("surface", "ρ")] * 4
    scattered = trials.assign(rho=np.random.default_rng(0).uniform(size=len(trials)))
    assert drawn(scattered, **{"osdl.spec.search": '{"adaptive": 16}'}) == [("dots", "ρ")] * 4
    assert drawn(trials.assign(kappa=1.0)) == []


def test_a_comparison_says_when_the_data_differ(reference, home, tmp_path):
    with connected(home.tracking_uri) as client:
        copy_best_trial(client, home, "again", passes=[9])
        copy_best_trial(client, home, "newer", {"osdl.fingerprint": "f" * 64, "osdl.dataset": "<b>new</b>"})
    same = osdl.compare_sweeps(["sweep", "again"], tmp_path / "same.html", workspace=home.root)
    assert same.attrs["same_data"] and "'again' has not finished" in same.attrs["notes"][1]
    assert same["test_rmse"].tolist() == [reference.result["best"]["test_rmse"]] * 2
    assert "passes [4] [9]" in text_of(tmp_path / "same.html") and pd.isna(same["bias_test_rmse"][1])

    places = ["--workspace", str(home.root), "--out", str(tmp_path), "--json"]
    done = CliRunner().invoke(app, ["report", "sweep", "again", "newer", *places], catch_exceptions=False)
    assert not json.loads(done.stdout)["same_data"]
    for text in (done.stderr, text_of(tmp_path / "comparison.html")):
        assert "data differ" in text and "'newer' on ffffffffffff" in text and "<b>new</b>" in text
    with pytest.raises(osdl.OsdlError, match="Did you mean 'newer'"):
        osdl.compare_sweeps(["sweep", "newr"], workspace=home.root)
