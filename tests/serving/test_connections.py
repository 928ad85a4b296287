"""Clients that offer another protocol, say nothing, or read nothing, as a real worker meets them."""

import json
import socket
import time
from contextlib import ExitStack, suppress
from http.client import HTTPConnection, HTTPResponse

import pytest
import requests
from servers import Command
from sweeps import wait_until

pytestmark = pytest.mark.slow
PING = b"GET /ping HTTP/1.1\r\nHost: a\r\n\r\n"
OFFER = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAEAAEAA\r\n"
HEADER_SECONDS, IDLE_SECONDS, FILES = 1, 2, 128


@pytest.fixture(scope="module")
def command(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("connections")
    model.save(folder / "model.npz")
    flags = "--header-timeout", HEADER_SECONDS, "--keep-alive", IDLE_SECONDS
    with Command(folder, folder / "model.npz", *flags, under=["sh", "-c", f'ulimit -n {FILES}; exec "$@"', "-"]) as it:
        yield it
        assert "Traceback" not in it.log()


def connect(command, sent=b""):
    link = socket.create_connection(("127.0.0.1", command.port), timeout=30)
    link.sendall(sent)
    return link


def reply_on(link):
    reply = HTTPResponse(link)
    reply.begin()
    return reply.status, reply.read()


def test_a_request_that_offers_another_protocol_gets_the_plain_answer(command):
    body, head = b'{"user": 1}', b"POST /recommend HTTP/1.1\r\nHost: a\r\n" + OFFER
    expected = requests.post(f"{command.address}/recommend", data=body).json()
    whole = head + b"Content-Length: 11\r\n\r\n" + body
    chunked = head + b"Transfer-Encoding: chunked\r\n\r\nb\r\n" + body + b"\r\n0\r\n\r\n"
    closing = whole.replace(b"Connection: ", b"Connection: close, ").replace(b"h2c", b"websocket")
    with connect(command) as link:
        for parts in ([whole], [whole[:-11], body], [whole[:60], whole[60:-5], whole[-5:]], [chunked], [closing]):
            for part in parts:
                link.sendall(part)
                time.sleep(0.02)
            status, content = reply_on(link)
            assert (status, json.loads(content)) == (200, expected)
    with connect(command, whole + closing) as link:
        assert link.makefile("rb").read().count(b"HTTP/1.1 200") == 2
    with connect(command, b"CONNECT /ping HTTP/1.1\r\n\r\n") as link:
        assert reply_on(link)[0] == 400


def test_a_connection_is_closed_unless_a_whole_request_comes_in_time(command):
    began = time.monotonic()
    with ExitStack() as stack:
        silent, halfway, dripping, idle, blank = (
            stack.enter_context(connect(command, sent)) for sent in (b"", PING[:20], PING[:-4], PING, PING)
        )
        assert reply_on(idle)[0] == reply_on(blank)[0] == 200
        for link, drop, seconds in ((dripping, b"a", HEADER_SECONDS), (blank, b"\r\n", IDLE_SECONDS)):
            with pytest.raises(ConnectionError):
                for _ in range(600):
                    link.sendall(drop)
                    time.sleep(0.05)
            assert time.monotonic() - began > seconds - 0.1
        assert silent.recv(1) == halfway.recv(1) == idle.recv(1) == b""


def test_the_timeout_for_headers_does_not_hold_for_a_body(command):
    link = HTTPConnection("127.0.0.1", command.port)
    link.request("POST", "/recommend", b'{"user"', {"Content-Length": 11})
    time.sleep(HEADER_SECONDS + 0.3)
    link.send(b": 1}")
    assert link.getresponse().status == 200


def test_a_client_that_reads_no_reply_is_let_go(command):
    (worker,) = command.workers()
    with connect(command, b"GET /docs HTTP/1.1\r\n\r\n" * 1500) as link:

        def is_held():
            return any(each.raddr and each.raddr.port == link.getsockname()[1] for each in worker.net_connections())

        wait_until(is_held)
        wait_until(lambda: not is_held())


def test_the_health_check_answers_beside_more_silent_connections_than_there_are_files(command):
    with ExitStack() as stack:
        for _ in range(2 * FILES):
            with suppress(ConnectionError):
                stack.enter_context(connect(command, PING[:20]))
        answer = requests.get(f"{command.address}/ping")
    assert (answer.text, answer.headers["Content-Type"]) == ("\n", "text/plain; charset=utf-8")
    assert command.log().count("Raise `ulimit -n`") == 1
