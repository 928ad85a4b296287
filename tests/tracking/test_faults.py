"""Which faults of MLflow and its stores are retried, and how the others are told."""

import json
import threading
import time
from functools import partial
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace
from unittest.mock import Mock

import boto3
import pytest
import requests
from google.api_core import exceptions as google_errors
from google.auth import exceptions as google_auth_errors
from moto.server import ThreadedMotoServer
from sweeps import free_port

from osdl import OsdlError
from osdl.tracking import upload_queue
from osdl.tracking.client import connected, quiet_mlflow
from osdl.tracking.database import ServedStore
from osdl.tracking.experiment import Experiment
from osdl.tracking.faults import may_pass
from osdl.tracking.registry import fetch
from osdl.tracking.runs import RunContent, upload_files
from osdl.tracking.sql_runs import SqlRunWriter
from osdl.tracking.upload_queue import UploadQueue

CONTENT = RunContent("trial", "key", "a trial", files={"model.npz": b"dictionary"})


@pytest.fixture
def answering():
    """Starts a server that gives every request the same answer, and returns its address."""
    servers = []

    def start(status, body):
        class Handler(BaseHTTPRequestHandler):
            def answer(self):
                self.rfile.read(int(self.headers.get("Content-Length", 0)))
                self.send_response(status)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body.encode())

            do_GET = do_POST = do_PUT = answer

        servers.append(HTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=servers[-1].serve_forever, args=(0.01,), daemon=True).start()
        return f"http://127.0.0.1:{servers[-1].server_port}"

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.mark.parametrize(
    ("status", "code", "passes"),
    [
        (503, "TEMPORARILY_UNAVAILABLE", True),
        (502, None, True),
        (429, None, True),
        (None, None, True),
        (400, "INVALID_PARAMETER_VALUE", False),
        (404, "RESOURCE_DOES_NOT_EXIST", False),
        (401, None, False),
        (403, None, False),
        (413, None, False),
    ],
)
def test_only_a_busy_or_absent_server_is_waited_for(answering, status, code, passes):
    body = json.dumps({"error_code": code, "message": "no"}) if code else "<html>a proxy's page</html>"
    url = answering(status, body) if status else f"http://127.0.0.1:{free_port()}"
    with quiet_mlflow() as mlflow, pytest.raises(mlflow.MlflowException) as raised:
        mlflow.MlflowClient(url).create_run("1")
    assert may_pass(raised.value) == passes


@pytest.mark.parametrize(
    "body", [{"message": "no"}, {"error": {"text": "no"}}, {"error_code": "GATEWAY", "message": "no"}]
)
@pytest.mark.parametrize(("status", "passes"), [(401, False), (403, False), (404, False), (429, True), (503, True)])
def test_a_gateways_json_is_judged_by_its_status(answering, status, body, passes):
    url = answering(status, json.dumps(body))
    with quiet_mlflow() as mlflow, pytest.raises(mlflow.MlflowException) as raised:
        mlflow.MlflowClient(url).create_run("1")
    assert may_pass(raised.value) == passes
    fix = "Set MLFLOW_TRACKING_TOKEN" if status in (401, 403) else "Start it"
    with pytest.raises(OsdlError, match=f"status {status}.*{fix}"), connected(url):
        pass


@pytest.mark.parametrize("is_queued", [False, True])
def test_an_outage_is_waited_out_for_five_minutes_and_no_longer(is_queued, monkeypatch):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now, sleep=time.sleep)
    monkeypatch.setattr(upload_queue, "time", clock)
    monkeypatch.setattr(upload_queue, "RETRY_SECONDS", 0.005)

    def upload(outage_ends):
        clock.now += 10
        if clock.now < outage_ends:
            raise requests.ConnectionError

    def wait_through(outage_ends):
        clock.now = 0
        with UploadQueue("sqlite:///unused", print) as uploads:
            (uploads.send if is_queued else uploads.call)(partial(upload, outage_ends))
            uploads.drain()

    wait_through(290)
    assert clock.now == 290
    with pytest.raises(requests.ConnectionError):
        wait_through(float("inf"))
    assert clock.now > 300 and (is_queued or clock.now == 310)


class HttpResponseError(Exception):
    """As in Azure's library."""

    def __init__(self, status_code):
        self.status_code = status_code


class ServiceRequestError(Exception):
    """As in Azure's library."""


@pytest.mark.parametrize(
    ("error", "passes"),
    [
        (google_errors.ServiceUnavailable("try later"), True),
        (google_errors.TooManyRequests("slow down"), True),
        (google_errors.RetryError("gave up", None), True),
        (google_errors.Forbidden("not yours"), False),
        (google_auth_errors.DefaultCredentialsError("none found"), False),
        (HttpResponseError(503), True),
        (HttpResponseError(403), False),
        (ServiceRequestError("no route"), True),
        (ConnectionResetError(), True),
        (ModuleNotFoundError("No module named 'google.cloud'"), False),
    ],
    ids=repr,
)
def test_any_artifact_stores_fault_is_retried_or_named(workspace, error, passes, monkeypatch):
    from mlflow.store.artifact.gcs_artifact_repo import GCSArtifactRepository

    monkeypatch.setattr(GCSArtifactRepository, "__init__", lambda self, uri, **_: setattr(self, "artifact_uri", uri))
    monkeypatch.setattr(GCSArtifactRepository, "_get_bucket", Mock(side_effect=error))
    with pytest.raises(OsdlError, match=r"MLflow at .* failed"), connected(workspace.tracking_uri):
        upload_files(CONTENT.files, "gs://bucket/runs", workspace.tracking_uri)
    assert may_pass(error) == passes


def test_a_download_from_a_failing_server_is_not_retried_for_minutes(answering, tmp_path, monkeypatch):
    from mlflow.store.artifact.http_artifact_repo import HttpArtifactRepository

    url = answering(503, "busy")
    monkeypatch.setattr(HttpArtifactRepository, "list_artifacts", lambda *_: [])
    monkeypatch.setattr("urllib3.Retry.sleep", sleep := Mock())
    with quiet_mlflow() as mlflow, pytest.raises(mlflow.MlflowException, match="503"):
        fetch(mlflow.MlflowClient(url), "mlflow-artifacts:/1/run/artifacts/model", tmp_path)
    sleep.assert_not_called()


@pytest.fixture
def s3(monkeypatch):
    server = ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)
    server.start()
    settings = {"ACCESS_KEY_ID": "a", "SECRET_ACCESS_KEY": "b", "EC2_METADATA_DISABLED": "true", "MAX_ATTEMPTS": "1"}
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("MLFLOW_S3_ENDPOINT_URL", url := f"http://127.0.0.1:{port}")
    yield url
    server.stop()


def test_an_s3_upload_is_retried_unless_its_bucket_is_missing(workspace, client, s3, answering, monkeypatch):
    monkeypatch.setattr(upload_queue, "RETRY_SECONDS", 0.01)
    experiment, said = Experiment(client, client.create_experiment("sweep", "s3://bucket/runs"), {}), []
    with (
        pytest.raises(OsdlError, match=r"NoSuchBucket.*run the same command again"),
        connected(workspace.tracking_uri),
        UploadQueue(workspace.tracking_uri, said.append) as uploads,
    ):
        uploads.call(partial(experiment.log, CONTENT))
    assert not said and not client.search_runs([experiment.id])

    def recover(message):
        said.append(message)
        monkeypatch.setenv("MLFLOW_S3_ENDPOINT_URL", s3)

    store = boto3.client("s3", endpoint_url=s3, region_name="us-east-1")
    store.create_bucket(Bucket="bucket")
    monkeypatch.setenv("MLFLOW_S3_ENDPOINT_URL", answering(503, "<Error><Code>SlowDown</Code></Error>"))
    with UploadQueue(workspace.tracking_uri, recover) as uploads:
        run_id = uploads.call(partial(experiment.log, CONTENT))
    assert "SlowDown" in said[0] and said[1] == "MLflow is back."
    assert store.get_object(Bucket="bucket", Key=f"runs/{run_id}/artifacts/model.npz")["Body"].read() == b"dictionary"


@pytest.mark.parametrize(
    ("uri", "message"),
    [
        ("postgresql://ada:hunter2@127.0.0.1:{port}/mlflow", "cannot be reached: connection refused"),
        ("sqlite:///{folder}", "unable to open"),
        ("sqlite:///{folder}/notes.txt", "not a database"),
        ("mssql+pymssql://127.0.0.1:{port}/mlflow", "driver that is not installed"),
        ("databricks", "names Databricks"),
        ("databricks://profile", "names Databricks"),
        ("./mlruns", "is a folder"),
        ("file://{folder}", "is a folder"),
    ],
)
def test_a_store_that_cannot_be_opened_is_named_with_no_retry(uri, message, tmp_path, monkeypatch):
    (tmp_path / "notes.txt").write_text("Not a database, but long enough to have had a header." * 3)
    monkeypatch.setattr(time, "sleep", lambda seconds: pytest.fail("MLflow began to retry"))
    with pytest.raises(OsdlError, match=message) as raised, connected(uri.format(port=free_port(), folder=tmp_path)):
        pass
    assert "hunter2" not in str(raised.value)


def test_the_heads_database_is_used_only_if_it_is_the_servers(workspace, client, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    ServedStore.path().parent.mkdir()
    url, served = "http://127.0.0.1:9", tmp_path / "served"
    ServedStore(tracking_uri=url, database=workspace.tracking_uri, artifacts=str(served)).save()
    experiment = client.get_experiment(client.create_experiment("sweep", "mlflow-artifacts:/1"))
    SqlRunWriter.open(url, experiment).write("a" * 32, CONTENT, {})
    assert (served / "1" / ("a" * 32) / "artifacts/model.npz").read_bytes() == b"dictionary"
    assert ServedStore.path().stat().st_mode & 0o077 == 0

    assert SqlRunWriter.open("http://127.0.0.1:10", experiment) is None
    elsewhere = type(experiment)(experiment.experiment_id, "sweep", "mlflow-artifacts:/1", "active", creation_time=1)
    assert SqlRunWriter.open(url, elsewhere) is None
