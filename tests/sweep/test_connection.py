"""Shutting Ray down while other threads are at work, and leaving it fit for the caller's use."""

import os
import subprocess
import sys

import pytest

from osdl import OsdlError
from osdl.distributed.connection import RayConnection

OWN_RAY_BETWEEN = """
import gc, threading, time
import ray
from osdl.distributed.connection import RayConnection

begun, seen = threading.Event(), []

class Garbage:
    def __del__(self):
        begun.set()
        time.sleep(2)
        seen.append(ray.is_initialized() and ray.cluster_resources()["CPU"] > 0)

def collect():
    garbage = Garbage()
    garbage.cycle = garbage
    del garbage
    gc.collect()

for number in (1, 2, 3):
    connection = RayConnection(None)
    ray.init(include_dashboard=False) if number == 2 else connection.open(lambda: None)
    print(ray.get(ray.remote(lambda value: value).remote(number)))
    if number < 3:
        ray.shutdown() if number == 2 else connection.close()

shutdown = ray.shutdown
ray.shutdown = lambda: (seen.append("shutdown"), shutdown())
threading.Thread(target=collect, daemon=True).start()
begun.wait()
connection.close()
print(seen, gc.isenabled())
"""


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """A program that starts Ray as a sweep does, then by itself, and then again as a sweep, with a slow finalizer."""
    (home := tmp_path_factory.mktemp("home")).joinpath("ray_bootstrap_config.yaml").write_text("{}")
    private = {"HOME": str(home), "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}
    command = [sys.executable, "-c", OWN_RAY_BETWEEN]
    return subprocess.run(command, env=os.environ | private, capture_output=True, text=True, timeout=300)


def test_the_caller_can_start_a_ray_of_their_own_between_two_sweeps(done):
    assert done.stdout.splitlines()[:3] == ["1", "2", "3"], done.stderr


def test_ray_stays_up_for_a_finalizer_that_another_thread_has_begun(done):
    assert done.stdout.splitlines()[3:] == ["[True, 'shutdown'] True"], done.stderr


@pytest.mark.parametrize(
    "name", ["ray._raylet.AuthenticationTokenLoader", "ray._private.ray_constants.ENABLE_RAY_CLUSTER"]
)
def test_a_ray_that_has_moved_a_private_name_is_not_started_and_the_error_says_why(name, monkeypatch):
    """If the name cannot be deleted here, the installed Ray has moved it, and `_settings_read_anew` must follow."""
    monkeypatch.delattr(name)
    connection = RayConnection(None)
    with pytest.raises(OsdlError, match=rf"cannot start Ray .*{name.rpartition('.')[2]}.*--address"):
        connection.open(lambda: None)
    connection.close()
    assert not sys.modules["ray"].is_initialized()
