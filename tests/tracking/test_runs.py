"""Each run is written once and whole, by either writer, and through faults."""

import math
import sqlite3
import threading
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path

import pytest
from sweeps import wait_until

from osdl import OsdlError
from osdl.tracking import upload_queue
from osdl.tracking.client import all_runs, connected, create_database
from osdl.tracking.experiment import Experiment
from osdl.tracking.runs import DataLink, RunContent
from osdl.tracking.sql_runs import SqlRunWriter
from osdl.tracking.upload_queue import UploadQueue
from osdl.tracking.workspace import Workspace

DATA = DataLink(name="films", fingerprint="ab" * 32, location="/data/films", ratings=1000)
CONTENT = RunContent(
    "trial",
    "key",
    "tree l=3 κ=2^-5 'quoted' 100%",
    {"kappa": 0.5, "scheme": "S1"},
    [("error", 3.0, 8), ("error", 2.0, 64), ("error", 2.5, 16), ("lost", math.nan, 0), ("huge", math.inf, 0)],
    {"osdl.state": "finished"},
    {"model.npz": b"dictionary", "source.py": Path(__file__)},
    started=1_700_000_000.0,
    seconds=1.5,
)


def open_experiment(client, folder, name="sweep", **options):
    return Experiment.open(client, name, {"metric": "rmse"}, {"osdl.dataset": "films"}, folder, **options)


def as_read(client, run_id, folder):
    run = client.get_run(run_id)
    info = {key: value for key, value in dict(run.info).items() if key not in ("run_id", "experiment_id", "user_id")}
    histories = {
        name: sorted((each.step, each.timestamp, str(each.value)) for each in client.get_metric_history(run_id, name))
        for name in run.data.metrics
    }
    files = {
        each.path: Path(client.download_artifacts(run_id, each.path, str(folder))).read_bytes()
        for each in client.list_artifacts(run_id)
    }
    info["artifact_uri"] = info["artifact_uri"].replace(run_id, "ID").split("/")[-2:]
    latest = {name: str(value) for name, value in run.data.metrics.items()}
    inputs = [each.dataset.to_dictionary() for each in run.inputs.dataset_inputs]
    return info, run.data.params, run.data.tags, latest, histories, files, inputs


@pytest.mark.parametrize("database", ["workspace", "postgresql"])
def test_a_run_written_in_one_transaction_reads_as_the_clients_does(database, request, tmp_path, monkeypatch):
    store = request.getfixturevalue(database)
    with connected(getattr(store, "uri", None) or store.tracking_uri) as client:
        with monkeypatch.context() as patch:
            patch.delattr(type(client), "create_run")
            direct = open_experiment(client, tmp_path, "direct", data=DATA).log(CONTENT)
        monkeypatch.setattr(SqlRunWriter, "open", lambda *_: None)
        usual = open_experiment(client, tmp_path, "usual").log(CONTENT)
        DATA.attach(client, usual)
        assert as_read(client, direct, tmp_path) == as_read(client, usual, tmp_path)
        assert client.get_run(direct).data.metrics["error"] == 2.0


@pytest.mark.parametrize(
    ("change", "note"),
    [
        ("ALTER TABLE runs ADD COLUMN novelty TEXT", "other columns than usual in its table runs"),
        ("UPDATE alembic_version SET version_num = 'abc123'", "revision abc123, with which this osdl was not tested"),
    ],
)
def test_tables_of_a_later_mlflow_are_left_to_its_client(workspace, client, change, note):
    with sqlite3.connect(workspace.database) as connection:
        connection.execute(change)
    with pytest.warns(UserWarning, match=f"{note}, so runs go through MLflow's client"):
        experiment = open_experiment(client, workspace.artifacts)
        assert SqlRunWriter.open(workspace.tracking_uri, client.get_experiment(experiment.id)) is None
    assert client.get_run(experiment.log(CONTENT)).data.params["scheme"] == "S1"


def test_a_commit_whose_answer_was_lost_is_not_repeated(workspace, client, monkeypatch):
    experiment, write = open_experiment(client, workspace.artifacts, data=DATA), SqlRunWriter.write

    def unanswered(*arguments):
        write(*arguments)
        raise ConnectionError

    with monkeypatch.context() as patch, pytest.raises(ConnectionError):
        patch.setattr(SqlRunWriter, "write", unanswered)
        experiment.log(CONTENT)
    run_id = experiment.log(CONTENT)
    assert open_experiment(client, workspace.artifacts).log(CONTENT) == run_id
    assert [run.info.run_id for run in all_runs(client, experiment.id)] == [run_id]
    assert len(client.get_metric_history(run_id, "error")) == 3


def test_a_deleted_run_stays_deleted_and_a_withdrawn_one_is_logged_anew(workspace, client):
    experiment = open_experiment(client, workspace.artifacts)
    client.delete_run(experiment.log(CONTENT))
    first = experiment.log(replace(CONTENT, key="other"))
    experiment.withdraw("other")

    resumed = open_experiment(client, workspace.artifacts)
    resumed.log(CONTENT)
    second = resumed.log(replace(CONTENT, key="other"))
    assert resumed.deleted == {"key"} and first != second
    assert [run.info.run_id for run in all_runs(client, experiment.id)] == [second]


@pytest.mark.parametrize("direct", [True, False])
def test_an_experiment_deleted_in_mid_sweep_is_named_at_once(workspace, client, direct, monkeypatch):
    if not direct:
        monkeypatch.setattr(SqlRunWriter, "open", lambda *_: None)
    experiment, said = open_experiment(client, workspace.artifacts), []
    client.delete_experiment(experiment.id)
    with UploadQueue(workspace.tracking_uri, said.append) as uploads, pytest.raises(OsdlError, match="was deleted"):
        uploads.send(partial(experiment.log, CONTENT))
        uploads.drain()
    assert not said
    with pytest.raises(OsdlError, match=r"'sweep' was deleted. Restore it"):
        open_experiment(client, workspace.artifacts)


def test_an_extended_sweep_takes_its_new_identity(workspace, client):
    Experiment.open(client, "sweep", {"kappa": [1]}, {}, workspace.artifacts)
    Experiment.open(client, "sweep", {"kappa": [1, 2]}, {}, workspace.artifacts, extend=True)
    with pytest.raises(OsdlError, match=r"kappa was \[1, 2\], and is now \[1\]"):
        Experiment.open(client, "sweep", {"kappa": [1]}, {}, workspace.artifacts)


def test_an_urgent_task_passes_the_backlog():
    done, started, release = [], threading.Event(), threading.Event()
    with UploadQueue("sqlite:///unused", print) as uploads:
        uploads.send(lambda: started.set() or release.wait())
        for number in range(3):
            uploads.send(partial(done.append, number))
        started.wait()
        assert uploads.call(lambda: release.set() or done.append("winner") or 7, urgent=True) == 7
        uploads.call(lambda: done.append("summary"))
    assert done == ["winner", 0, 1, 2, "summary"]


def test_uploaders_share_the_work_on_postgresql_and_outlast_its_restart(postgresql, tmp_path, monkeypatch):
    monkeypatch.setattr(upload_queue, "RETRY_SECONDS", 0.05)
    threads, said = set(), []

    def upload(number):
        threads.add(threading.get_ident())
        experiment.log(replace(CONTENT, key=str(number)))

    with connected(postgresql.uri) as client, UploadQueue(postgresql.uri, said.append) as uploads:
        experiment = open_experiment(client, tmp_path, "shared", data=DATA)
        for number in range(100):
            uploads.send(partial(upload, number // 2))
        wait_until(lambda: experiment.complete)
        postgresql.stop()
        for number in range(50, 100):
            uploads.send(partial(upload, number))
        wait_until(lambda: said)
        postgresql.start()
        uploads.drain()
        runs = list(all_runs(client, experiment.id))
    assert sorted(int(run.data.tags["osdl.key"]) for run in runs) == list(range(100))
    assert all(len(run.data.params) == 2 and run.inputs.dataset_inputs for run in runs)
    assert len(threads) == upload_queue.POSTGRESQL_UPLOADERS
    assert "not answering" in said[0] and said[-1] == "MLflow is back."


def test_a_long_path_fits_postgresql_or_is_refused(postgresql, tmp_path):
    with connected(postgresql.uri) as client:
        run_id = open_experiment(client, tmp_path, "é" * 100).log(CONTENT)
        assert len(client.list_artifacts(run_id)) == 2
        with pytest.raises(OsdlError, match=r"too long .* shorter path"):
            open_experiment(client, tmp_path / ("deep" * 40), "deep")


@pytest.mark.parametrize("content", [b"", b"not a database" * 100])
def test_a_damaged_template_of_the_database_is_passed_over(content, workspace, tmp_path, monkeypatch):
    good, cache = tmp_path / "good", tmp_path / "cache"
    name = f"empty-mlflow-{version('mlflow')}.db"
    for folder, data in ((cache, content), (good, workspace.database.read_bytes())):
        folder.mkdir()
        (folder / name).write_bytes(data)
    monkeypatch.setattr("osdl.kernels.cache.cache_folders", lambda: [cache, good])
    create_database(other := Workspace(tmp_path / "other").create())
    with connected(other.tracking_uri) as client:
        assert client.get_experiment("0").artifact_location.startswith(other.artifacts.as_uri())
