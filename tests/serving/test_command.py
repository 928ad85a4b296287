"""`osdl serve` as a deployment meets it: new versions, damaged ones, lost workers, outages and signals."""

import copy
import hashlib
import os
import signal
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import requests
from servers import Command, rows_of, samples_of
from sweeps import assert_refused, has_ended, is_listening, kill_tree, osdl_command, wait_until

from osdl.tracking.client import connected, create_database
from osdl.tracking.registry import add_version
from osdl.tracking.workspace import Workspace

pytestmark = pytest.mark.filterwarnings("ignore::osdl.FallbackWarning")


@pytest.fixture(scope="module")
def models(model):
    """Two that give the user 1 different lists."""
    return model, copy.copy(model).forget(1)


@contextmanager
def clients(address, count=3, **options):
    """They ask for the list of the user 1 until the block ends. No request may fail."""
    answers, done = [], threading.Event()

    def ask():
        with requests.Session() as session:
            while not done.wait(0.01):
                answer = session.get(f"{address}/recommend?user=1", **options)
                assert answer.ok, answer.text
                answers.append(answer.json())

    with ThreadPoolExecutor() as pool:
        running = [pool.submit(ask) for _ in range(count)]
        try:
            wait_until(lambda: answers or running[0].done())
            yield answers
            seen = len(answers)
            wait_until(lambda: len(answers) > seen + 2 * count or any(each.done() for each in running))
        finally:
            done.set()
    for each in running:
        each.result()


def assert_each_is_its_versions(answers, by_version):
    expected = {version: rows_of(model.recommend(1), "user") for version, model in by_version.items()}
    assert {each["version"] for each in answers} == set(expected)
    assert all(each["items"] == expected[each["version"]] for each in answers)


def test_a_file_is_followed_through_damage_and_a_killed_worker_until_sigterm(models, tmp_path):
    file, sent = tmp_path / "model.npz", {"headers": {"Authorization": "Bearer secret"}}
    models[1].save(file)
    later = file.read_bytes()
    models[0].save(file)
    versions = [hashlib.sha256(content).hexdigest()[:12] for content in (file.read_bytes(), later)]
    for name in ("mlflow", "ray"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('a file is served without this')")
    variables = {"OSDL_SERVE_TOKEN": "secret\n", "PYTHONPATH": str(tmp_path)}
    with Command(tmp_path, file, "--workers", 2, "--follow", 0.05, **variables) as server:
        assert requests.get(f"{server.address}/recommend?user=1").status_code == 401
        with clients(server.address, **sent) as answers:
            file.write_bytes(later[: len(later) // 2])
            server.wait_for(f"{file} is not an osdl model, or is damaged")
            file.unlink()
            server.wait_for("There is no model at")
        assert_each_is_its_versions(answers, {versions[0]: models[0]})

        counts = sorted(server.temporary.glob("*/*.db"))
        assert len(counts) == 4 and all(512 * x.stat().st_blocks >= x.stat().st_size for x in counts)  # none is sparse
        for each in server.workers():  # their successors need no file
            each.kill()
        assert requests.get(f"{server.address}/model", **sent).json()["version"] == versions[0]
        wait_until(lambda: samples_of(server.address, **sent)[("osdl_worker_restarts_total",)] == 2)
        with clients(server.address, **sent) as more:
            file.write_bytes(later)
            server.wait_for(f"Now serving version {versions[1]}")
        assert_each_is_its_versions(more, dict(zip(versions, models, strict=True)))
        samples = samples_of(server.address, **sent)
        assert samples["osdl_requests_total", "/recommend", "200"] == len(answers) + len(more)
        assert (samples[("osdl_workers",)], samples["osdl_model_info", versions[1]]) == (2, 1)
        assert len(list(server.temporary.glob("*/*.npz"))) == 1
        assert sorted(server.temporary.glob("*/*.db")) == counts  # so the new workers needed no room on the disk

        port, workers, body = int(server.address.rpartition(":")[2]), server.workers(), b'{"user": 1}'
        with socket.create_connection(("127.0.0.1", port), timeout=60) as endless:
            endless.sendall(b"GET /ping HTTP/1.1\r\nX: ".ljust(2**16 + 1, b"x"))
            assert endless.recv(100).startswith(b"HTTP/1.1 400")
        link = HTTPConnection("127.0.0.1", port)
        link.request("POST", "/recommend", body[:4], sent["headers"] | {"Content-Length": len(body)})
        server.process.terminate()
        wait_until(lambda: not is_listening(port))
        link.send(body[4:])
        assert link.getresponse().status == 200 and server.process.wait(60) == 0
    assert not any(each.is_running() for each in workers) and not list(server.temporary.glob("osdl-serve-*"))
    assert "Traceback" not in server.log() and "secret" not in server.log()


def test_an_alias_is_followed_through_a_damaged_version_and_an_outage(models, tmp_path):
    workspace = Workspace(tmp_path / "workspace").create()
    create_database(workspace)
    with connected(workspace.tracking_uri) as client:
        for number, model in enumerate([*models, models[0]], 1):
            model.save(file := tmp_path / f"{number}.npz")
            add_version(client, "shop", file.as_uri(), None, {})
        file.write_bytes(file.read_bytes()[:-100])
        client.set_registered_model_alias("shop", "best", "1")
        with Command(tmp_path, "models:/shop@best", "--workspace", workspace.root, "--follow", 0.1) as server:
            with clients(server.address) as answers:
                client.set_registered_model_alias("shop", "best", "3")
                server.wait_for("Version 3 of models:/shop@best is not an osdl model, or is damaged")
                client.set_registered_model_alias("shop", "best", "2")
                server.wait_for("Now serving version 2")
                away = workspace.database.rename(tmp_path / "away")
                server.wait_for("Still serving version 2")
                away.rename(workspace.database)
                server.wait_for("can be followed again")
            assert_each_is_its_versions(answers, {"1": models[0], "2": models[1]})
            assert server.log().count("is damaged") == 1

            (worker,) = server.workers()
            assert {each.laddr.ip for each in worker.net_connections() if each.status == "LISTEN"} == {"127.0.0.1"}
            server.process.kill()  # which must leave no worker behind, and no copy of the model
            wait_until(lambda: has_ended(worker))
            assert not list(server.temporary.glob("osdl-serve-*"))


def test_a_workspace_at_another_path_is_followed_without_a_write_until_a_hang_up(models, tmp_path):
    workspace, mount = Workspace(tmp_path / "workspace").create(), tmp_path / "mount"
    create_database(workspace)
    with connected(workspace.tracking_uri) as client:
        run = client.create_run("0").info
        (folder := Path(run.artifact_uri.removeprefix("file://"))).mkdir(parents=True)
        for number, (model, root) in enumerate(zip(models, (run.artifact_uri, f"runs:/{run.run_id}"), strict=True)):
            model.save(folder / f"{number}.npz")
            add_version(client, "shop", f"{root}/{number}.npz", run.run_id, {})
        client.set_registered_model_alias("shop", "best", "1")
    workspace.root.rename(mount)
    (mount / ".lock").unlink(missing_ok=True)
    # If the tests run under nohup, the server would inherit that and rightly ignore the hang-up.
    reset = "import os, signal, sys; signal.signal(signal.SIGHUP, signal.SIG_DFL); os.execv(sys.argv[1], sys.argv[1:])"
    under = sys.executable, "-c", reset
    with connected(f"sqlite:///{mount}/mlflow.db") as client:
        with Command(tmp_path, "models:/shop@best", "--workspace", mount, "--follow", 0.1, under=under) as server:
            with clients(server.address) as answers:
                client.set_registered_model_alias("shop", "best", "2")
                server.wait_for("Now serving version 2")
            os.killpg(server.process.pid, signal.SIGHUP)
            assert server.process.wait(60) == 0 and not list(server.temporary.glob("osdl-serve-*"))
        assert client.get_model_version("shop", "1").source == f"{run.artifact_uri}/0.npz"
    assert_each_is_its_versions(answers, {"1": models[0], "2": models[1]})
    assert Workspace(mount).moved_from() == workspace.artifacts.as_uri() and not (mount / ".lock").exists()


def test_sigterm_does_not_wait_for_a_download_that_stalls(tmp_path):
    is_stalled, is_over = threading.Event(), threading.Event()

    class Store(BaseHTTPRequestHandler):
        def do_GET(self):
            if "?" not in self.path:  # the file itself, after its listing
                is_stalled.set()
                is_over.wait()
                return
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b"{}")

    workspace = Workspace(tmp_path / "workspace").create()
    create_database(workspace)
    with ThreadingHTTPServer(("127.0.0.1", 0), Store) as store, connected(workspace.tracking_uri) as client:
        threading.Thread(target=store.serve_forever, daemon=True).start()
        source = f"http://127.0.0.1:{store.server_port}/api/2.0/mlflow-artifacts/artifacts/model.npz"
        add_version(client, "shop", source, None, {})
        server = Command(tmp_path, "models:/shop/1", "--workspace", workspace.root)
        try:
            assert is_stalled.wait(90), server.log()
            server.process.terminate()
            assert server.process.wait(15) == 0 and not list(server.temporary.glob("osdl-serve-*"))
        finally:
            is_over.set()
            store.shutdown()
            kill_tree(server.process)


def test_ctrl_c_during_the_start_ends_everything_quietly(model, tmp_path):
    model.save(tmp_path / "model.npz")
    server = Command(tmp_path, tmp_path / "model.npz")
    wait_until(lambda: list(server.temporary.glob("*/*.npz")))
    workers = server.workers()
    os.kill(server.process.pid, signal.SIGINT)
    assert server.process.wait(60) == 0 and not any(each.is_running() for each in workers)
    assert "Traceback" not in server.log()


def test_what_cannot_be_served_is_refused_with_its_cause(monkeypatch):
    monkeypatch.delenv("OSDL_SERVE_TOKEN", raising=False)
    file = Path(__file__)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert_refused(osdl_command("serve", file, "--port", taken.getsockname()[1]), "Choose another with --port")
    assert_refused(osdl_command("serve", file, "--host", "0.0.0.0"), "OSDL_SERVE_TOKEN")
    assert_refused(osdl_command("serve", file, "--follow", 0), "--follow must be")
    assert_refused(osdl_command("serve", file, "--port", 0), f"{file} is not an osdl model")
