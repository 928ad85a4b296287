"""The cluster commands as a user runs them, against one real head."""

import json
import signal
import socket
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cluster.local_head import local_head
from logs import shop_log
from moto.server import ThreadedMotoServer
from sweeps import free_port, trial_runs

import osdl

SMALL = "structures: [toroid: {side: 3, radius: 1}]\nkappa: [2^-4, 2^-8]\ncorrection: {scheme: S1, beta: 1}\n"
ENDLESS = SMALL + "passes: 100\nbatch_size: [1, 2, 3, 4]\nrho: [0, 1/64, 1/32, 1/16, 1/8, 1/4, 1/2, 1]\n"
NAME = "it-s-my-ratings-small"
SECRET = "never-to-be-written-down"


@pytest.fixture(scope="module")
def s3():
    port = free_port()
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{port}"
    fetch(urllib.request.Request(f"{endpoint}/bucket", method="PUT"))
    yield {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "tester",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    server.stop()


@pytest.fixture(scope="module")
def head(s3):
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:  # noqa: SIM117
        with local_head(Path(folder), s3) as started:
            yield started


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("laptop $(files)")
    random = np.random.default_rng(0)
    matrix = random.normal(size=(200, 2)) @ random.normal(size=(2, 20))
    ratings = pd.DataFrame(matrix).stack().rename_axis(["user", "item"]).reset_index(name="rating")
    ratings.to_csv(folder / "it's my ratings.csv", index=False)
    (folder / "small.yaml").write_text(SMALL)
    (folder / "endless; exit.yaml").write_text(ENDLESS + "early_stopping: false\n")
    (folder / ".gitignore").write_text("*\n")
    return folder


@pytest.fixture(scope="module")
def finished(head, files):
    # Neither another Ray nor a proxy in the user's environment may draw the job away from the head.
    nowhere = {"RAY_ADDRESS": "http://127.0.0.1:9", "http_proxy": "http://127.0.0.1:9", "no_proxy": ""}
    return submit_small(head, files, **nowhere)


def submit_small(head, files, *flags, **variables):
    data = ("--data", files / "it's my ratings.csv", "--fractions=60,20,20")
    done = head.run("submit", files / "small.yaml", *data, "--model=shop", "--json", *flags, **variables)
    assert done.returncode == 0, done.stderr
    return done


def fetch(request):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
        return response.read()


def test_submit_streams_progress_and_gives_the_sweeps_result(head, finished):
    result = json.loads(finished.stdout)
    assert (result["name"], result["trials"], result["failed"]) == (NAME, 2, 0)
    assert result["tracking_uri"] == f"http://127.0.0.1:{head.mlflow_port}"
    assert result["workspace"] == str((head.home / ".osdl/workspace").resolve())
    assert "2/2 trials" in finished.stderr


def test_trials_go_straight_to_the_heads_database(head, finished):
    # Only that way links the data set to every trial.
    runs = trial_runs(json.loads(finished.stdout))
    assert all(run.inputs.dataset_inputs for run in runs.values())


def test_finished_sweep_can_be_followed_by_name(head, finished):
    done = head.run("follow", NAME)
    assert done.returncode == 0
    assert done.stdout.startswith("models:/shop@best: test RMSE")
    assert "2/2 trials" in done.stderr
    assert f"Did you mean '{NAME}'" in head.run("follow", NAME[:-1]).stderr


def test_winner_loads_through_the_tunnel(head, finished):
    with head.start("tunnel", "--port=0", "--ray-port=0", "--json") as tunnel:
        try:
            urls = json.loads(tunnel.stdout.readline())
            assert b"MLflow" in fetch(urls["tracking_uri"])
            with pytest.raises(OSError, match="401"):
                fetch(f"{urls['ray_dashboard']}/api/jobs/")
            program = f"import osdl; print(len(osdl.load('models:/{NAME}@best').items_))"
            env = head.laptop | {"MLFLOW_TRACKING_URI": urls["tracking_uri"]}
            assert subprocess.check_output([sys.executable, "-c", program], env=env, text=True) == "20\n"
        finally:
            tunnel.send_signal(signal.SIGINT)
    assert tunnel.returncode == 0


def test_tunnel_names_the_flag_for_a_busy_port(head):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        done = head.run("tunnel", "--port=0", "--ray-port", busy.getsockname()[1])
    assert done.returncode == 1
    assert "in use" in done.stderr and "--ray-port N" in done.stderr


def test_sweep_on_s3_shards_is_detached_followed_listed_and_stopped(head, files):
    ingest = [sys.executable, "-m", "osdl", "ingest", files / "it's my ratings.csv", "--out=s3://bucket/shards"]
    subprocess.run(ingest, env=head.laptop, check=True)
    submit = ("submit", files / "endless; exit.yaml", "--data=s3://bucket/shards", "--name=long one", "--detach")
    job = head.run(*submit).stdout.strip()

    with head.start("follow") as follower:
        assert any("Sweep 'long one'" in line for line in follower.stderr)
        follower.send_signal(signal.SIGINT)
        advice = follower.stderr.read()
    assert follower.returncode == 130
    assert f"osdl follow {job} --cluster" in advice and f"osdl stop {job} --cluster" in advice

    again = head.run(*submit)
    assert again.returncode == 1 and "already running" in again.stderr
    assert json.loads(head.run("stop", "long one", "--json").stdout)["status"] == "stopped"
    listing = head.run("jobs").stdout
    assert listing.splitlines()[1].split()[:3] == ["long", "one", "stopped"]
    assert "mlflow" not in listing

    kept = [*(head.home / ".osdl").rglob("*"), *head.home.parent.glob("ray/session_latest/logs/**/*")]
    contents = [path.read_bytes() for path in kept if path.is_file()]
    assert any(b"s3://bucket/shards" in content for content in contents)
    assert not any(secret.encode() in content for content in contents for secret in (SECRET, head.token))


def test_failure_on_the_head_reaches_the_user(head, files, finished):
    done = head.run("submit", "quick", "--data", files / "it's my ratings.csv", "--name", NAME)
    assert (done.returncode, done.stdout) == (1, "")
    assert "kappa" in done.stderr and "failed with exit code 1" in done.stderr


def test_wrong_token_is_explained(head):
    done = head.run("jobs", RAY_AUTH_TOKEN="not the cluster's")
    assert done.returncode == 1
    assert "does not have the cluster's Ray token" in done.stderr


def test_submit_passes_on_the_split_the_model_and_extend(head, files, finished):
    assert json.loads(finished.stdout)["evaluation"]["ratings"] == pytest.approx(800, rel=0.1)
    (files / "small.yaml").write_text(SMALL.replace("2^-8", "2^-6, 2^-8"))
    assert json.loads(submit_small(head, files, "--extend").stdout)["trials"] == 3
    shop = fetch(f"http://127.0.0.1:{head.mlflow_port}/api/2.0/mlflow/registered-models/get?name=shop")
    aliases = {each["alias"]: each["version"] for each in json.loads(shop)["registered_model"]["aliases"]}
    assert aliases == {"best": "2", "previous": "1"}


def test_a_fit_is_sent_to_the_cluster_with_its_files_and_its_model_comes_back(head, files):
    log = shop_log(40).rename(columns={"item": "it's the sku"})
    for part in range(2):
        log[part::2].to_csv(files / f"log {part}.csv", index=False, sep=";")
    flags = ["--item-column", "it's the sku", "--no-repeats", "--missing-id", "7", "--header", "--seed", "3"]
    done = head.run("fit", files / "log ?.csv", "--out", files / "model.npz", "--json", *flags)
    assert done.returncode == 0 and "Shuffling" in done.stderr, done.stderr
    assert json.loads(done.stdout)["users"] == 39 and not list(head.home.rglob("fit-*.npz"))
    here = osdl.fit(log[(log["user"] != 7) & (log["it's the sku"] != 7)], item_column="it's the sku", seed=3)
    pd.testing.assert_frame_equal(osdl.load(files / "model.npz").recommend([1, 2]), here.recommend([1, 2]))
    refused = head.run("fit", f"postgresql://ann:{SECRET}@127.0.0.1:9/shop", "--table", "t", "--out", files / "x.npz")
    assert refused.returncode == 1 and "cannot be sent" in refused.stderr and SECRET not in refused.stderr
