"""The nightly job and the live loop in `pipelines/`, run as their users run them."""

import subprocess
import sys

import pytest
from logs import shop_log
from sweeps import mlflow_client

import osdl
from osdl.tracking.workspace import Workspace

pytestmark = pytest.mark.slow


def run(root, name, *arguments):
    command = [sys.executable, root / "pipelines" / name, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_loop_ends_with_the_first_model_and_a_record_of_each_step(root, tmp_path):
    printed = run(root, "live_loop.py", "loop", "--users", 300)
    assert "3. Retrained, and version 2 is in production" in printed and "5. Rolled back to version 1." in printed
    client = mlflow_client(Workspace(tmp_path / "loop" / "workspace").tracking_uri)
    runs = client.search_runs([each.experiment_id for each in client.search_experiments()])
    assert sorted(each.data.tags["osdl.kind"] for each in runs) == ["experiment", "fit", "retrain"]
    assert "challenger" in (tmp_path / "loop" / "experiment.html").read_text()


def test_the_nightly_job_ships_the_winners_settings_with_every_row(root, tmp_path):
    (log := shop_log(120)).to_csv("log.csv", index=False)
    (tmp_path / "spec.yaml").write_text("{metric: ndcg, ranker: {shortlist: 70, networks: 1, steps: 100}}")
    osdl.promote(osdl.fit(log[log["time"] < log["time"].quantile(0.6)]), "shop")
    assert "Promoted models:/shop@best, which is version 2" in run(
        root, "retrain.py", "log.csv", "--model", "shop", "--spec", "spec.yaml"
    )
    state = osdl.load("models:/shop@best").state_
    assert state.store.learned.size == len(log) and state.ranker.generator.settings.shortlist == 70
