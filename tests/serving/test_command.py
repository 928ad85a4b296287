"""`osdl serve` as a deployment meets it: new versions, damaged ones, lost workers, outages and signals."""

import copy
import hashlib
import os
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path

import pytest
import requests
from servers import Command, rows_of, samples_of
from sweeps import assert_refused, has_ended, is_listening, osdl_command, wait_until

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
