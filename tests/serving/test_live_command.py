"""`osdl serve --events` as a deployment meets it: several workers and servers, new versions, kills and a full disk."""

import copy
import itertools
import subprocess
import threading
from contextlib import contextmanager, suppress

import psutil
import pytest
import requests
from servers import Command, samples_of
from serving.live import follower_of, live_server
from stores import logged, new_database, shown
from sweeps import assert_refused, free_port, osdl_command, wait_until

from osdl.event_store.store import EventStore

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::osdl.FallbackWarning")]


@pytest.fixture
def file(shop_with_facts, tmp_path):
    shop_with_facts.save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def event(number):
    return {"id": number, "user": f"u{number % 5}", "item": 200 + number % 60, "event": "view"}


@contextmanager
def events_arriving(address):
    """Until the block ends, or the server does. Gives the ids that were acknowledged."""
    acknowledged, done = [], threading.Event()

    def send():
        for number in itertools.count():
            if done.wait(0.02):
                return
            with suppress(requests.RequestException):
                if requests.post(f"{address}/events", json={"events": [event(number)]}).ok:
                    acknowledged.append(str(number))

    (thread := threading.Thread(target=send, daemon=True)).start()
    try:
        wait_until(lambda: acknowledged, 60)
        yield acknowledged
    finally:
        done.set()
        thread.join()


def wait_for_more(acknowledged):
    count = len(acknowledged)
    wait_until(lambda: len(acknowledged) > count + 2, 60)


def assert_follows(server, store, model):
    """Every worker comes to give the lists of one that starts now."""
    expected = follower_of(model, store).view.served.lists(["u1"], 10)[0].item_ids

    def agrees():
        return [x["item"] for x in requests.get(f"{server.address}/recommend?user=u1").json()["items"]] == expected

    def lags():
        return [value for key, value in samples_of(server.address).items() if key[0] == "osdl_lag_entries"]

    wait_until(lambda: not any(lags()) and all(agrees() for _ in range(10)), 60)


def test_no_acknowledged_event_is_lost_to_a_new_version_or_a_kill(shop_with_facts, file, tmp_path):
    location, later = tmp_path / "events.db", copy.copy(shop_with_facts).set_rules(where={"colour": "red"})
    with Command(tmp_path, file, "--events", location, "--workers", 2, "--follow", 0.1) as server:
        with events_arriving(server.address) as acknowledged:
            later.save(file)
            server.wait_for("Now serving")
            server.workers()[0].kill()
            wait_until(lambda: samples_of(server.address)[("osdl_worker_restarts_total",)], 90)
            assert requests.delete(f"{server.address}/users/u9").ok
            wait_for_more(acknowledged)
        with EventStore(location) as store:
            assert_follows(server, store, later)
        assert samples_of(server.address)["osdl_events_total", "accepted"] >= len(acknowledged)
    with EventStore(location) as store:  # the whole server was killed
        assert set(acknowledged) <= {each.event_id for each in logged(store)}


def test_two_servers_share_a_database_and_outlive_its_crash(shop_with_facts, file, postgresql, tmp_path):
    url = new_database(postgresql) + "&password=secret"
    (tmp_path / "other").mkdir()
    flags = file, "--events", url, "--challenger", file, "--share", 0.5
    starting = Command(tmp_path, *flags), Command(tmp_path / "other", *flags)
    with starting[0] as first, starting[1] as second, EventStore(url) as store:
        with events_arriving(first.address) as acknowledged:
            postgresql.kill()
            try:
                refused = requests.post(f"{second.address}/events", json={"events": [event(10**6)]})
                replies = [requests.get(f"{each.address}/recommend?user=u3").json() for each in (first, second)]
                second.wait_for("answers without the latest events")
            finally:
                postgresql.start()
            wait_for_more(acknowledged)
        assert refused.status_code == 503 and replies[0]["version"] == replies[1]["version"]
        assert set(acknowledged) <= {each.event_id for each in logged(store)}
        for server in (first, second):
            assert_follows(server, store, shop_with_facts)
            assert "secret" not in refused.text + server.log() + str([each.cmdline() for each in server.workers()])
        replies.append(requests.get(f"{second.address}/recommend?user=u3").json())
        second.process.terminate()
        second.process.wait()
        assert {each["list_id"] for each in replies} <= {each.list_id for each in shown(store)}


def test_a_full_disk_refuses_writes_until_there_is_room(shop_with_facts, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    if subprocess.run(["sh", "-c", 'mount -t tmpfs -o size=1m tmpfs "$0"', disk], capture_output=True).returncode:
        pytest.skip("needs the right to mount a file system")
    try:
        with EventStore(disk / "events.db", create=True) as store, live_server(shop_with_facts, store) as live:
            batch = [event(number) for number in range(500)]
            (disk / "filler").write_bytes(bytes(psutil.disk_usage(str(disk)).free))
            refused = live.send("POST", "/events", json={"events": batch})
            assert refused.status_code == 503 and "disk is full" in refused.text
            assert live.items(user="u1") and logged(store) == []
            (disk / "filler").unlink()
            assert live.post("events", *batch)["accepted"] == 500
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_store_that_cannot_be_reached_stops_the_start(file):
    url = f"postgresql://ann:secret@127.0.0.1:{free_port()}/shop"
    assert_refused(done := osdl_command("serve", file, "--port", 0, "--events", url), "Connection refused")
    assert "secret" not in done.stderr
    assert_refused(osdl_command("serve", file, "--share", 0.5), "Name that model with --challenger")
