"""The token, the limits, and what a client sees of a fault."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from servers import in_thread, samples_of

from osdl import OsdlError
from osdl.serving import app
from osdl.serving.addresses import addresses_of, bound_sockets, url_of
from osdl.serving.limits import Limits
from osdl.serving.served import ServedModel

pytestmark = pytest.mark.filterwarnings("ignore::osdl.FallbackWarning")
TOKEN = {"Authorization": "Bearer sécret".encode()}


@pytest.fixture
def service(model):
    return app.Service(ServedModel(model, "1", "model.npz"), Limits(0.01, 20, 2), "sécret")


@pytest.fixture
def address(service):
    with in_thread(service) as address:
        yield address


def test_only_the_health_check_answers_without_the_token(service, address):
    for method, path in [*((route.method, route.path) for route in service.routes), ("GET", "/x"), ("POST", "/ping")]:
        is_open = (method, path) in (("GET", "/ping"), ("GET", "/health"))
        for sent in (None, "Bearer", "Bearer sécre", "Bearer sécrets", "Basic sécret", "sécret"):
            answer = requests.request(method, address + path, headers={"Authorization": sent and sent.encode()})
            assert answer.status_code == (200 if is_open else 401)
            assert answer.text == "\n" if is_open else answer.headers["WWW-Authenticate"] == "Bearer"
        assert requests.request(method, address + path, headers=TOKEN).status_code != 401


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "[::]", "0", "192.0.2.1", "::ffff:192.0.2.1"])
def test_an_address_beyond_loopback_needs_a_token(host, monkeypatch):
    monkeypatch.setenv("OSDL_SERVE_TOKEN", " \n")
    with pytest.raises(OsdlError, match="Set OSDL_SERVE_TOKEN"):
        addresses_of(host)
    monkeypatch.setenv("OSDL_SERVE_TOKEN", "secret")
    assert addresses_of(host)


def test_loopback_needs_no_token_however_it_is_written(monkeypatch):
    monkeypatch.delenv("OSDL_SERVE_TOKEN", raising=False)
    for host in ("localhost", "127.1.2.3", "::1", "[::1]", "::ffff:127.0.0.1"):
        assert addresses_of(host)
    with bound_sockets("localhost", 0) as sockets:
        assert len({each.getsockname()[1] for each in sockets}) == 1
        assert {url_of(each).rpartition(":")[0] for each in sockets} <= {"http://127.0.0.1", "http://[::1]"}


def test_a_body_over_the_limit_gets_413_whether_or_not_it_declares_its_size(address):
    body = b'{"user": 1}'.ljust(10_000)
    with requests.Session() as session:
        for content, status in ((body + b" ", 413), (body * 300, 413), (body, 200)):
            for data in (content, iter([content[:5000], content[5000:]])):
                assert session.post(f"{address}/recommend", data=data, headers=TOKEN).status_code == status


def test_a_body_that_stalls_gets_408(address, monkeypatch):
    monkeypatch.setattr(app, "UPLOAD_SECONDS", 0.05)
    with socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2]))) as link:
        link.sendall(
            "POST /predict HTTP/1.1\nHost: a\nAuthorization: Bearer sécret\nContent-Length: 9\n\n{".replace(
                "\n", "\r\n"
            ).encode()
        )
        assert link.recv(100).startswith(b"HTTP/1.1 408")


def test_requests_beyond_those_that_may_wait_get_503_and_the_health_check_still_answers(service, address):
    entered, release = threading.Semaphore(0), threading.Event()
    service.served.similar = lambda **_: entered.release() or (release.wait(60) and [])
    with ThreadPoolExecutor() as pool:
        held = [pool.submit(requests.get, f"{address}/similar?item=1", headers=TOKEN) for _ in range(2)]
        assert entered.acquire(timeout=60) and entered.acquire(timeout=60)
        refused, ping = requests.get(f"{address}/recommend?user=1", headers=TOKEN), requests.get(f"{address}/ping")
        release.set()
    assert (refused.status_code, refused.headers["Retry-After"], ping.status_code) == (503, "1", 200)
    assert all(each.result().ok for each in held) and requests.get(f"{address}/recommend?user=1", headers=TOKEN).ok


def test_a_fault_of_ours_is_a_500_whose_cause_is_only_in_the_log(service, address, caplog):
    def fail(*_, **__):
        raise ValueError("an inner detail")

    service.served.lists = service.served.pyfunc.answer = fail
    for answer in (
        requests.get(f"{address}/recommend?user=1", headers=TOKEN),
        requests.post(f"{address}/invocations", json={"inputs": {"user": 1, "item": 1}}, headers=TOKEN),
    ):
        assert answer.status_code == 500 and answer.json()["error_code"] == "INTERNAL_ERROR"
        assert "inner detail" not in answer.text and "Traceback" not in answer.text
    assert caplog.text.count("ValueError: an inner detail") == 2


def test_metrics_have_no_label_that_a_client_chose(address):
    for number in range(3):
        requests.get(f"{address}/recommend?user={number}&n={19 + number}", headers=TOKEN)
        requests.get(f"{address}/path{number}", headers=TOKEN)
    counts = {
        key[1:]: value for key, value in samples_of(address, headers=TOKEN).items() if key[0] == "osdl_requests_total"
    }
    assert counts == {("/recommend", "200"): 2, ("/recommend", "400"): 1, ("other", "404"): 3}
