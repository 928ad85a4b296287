"""Shutting Ray down while other threads are at work."""

import subprocess
import sys

SLOW_FINALIZER = """
import gc, threading, time
from osdl.sweep.ray_tune.connection import RayConnection

connection, begun, seen = RayConnection(None), threading.Event(), []
connection.open(lambda: None)
import ray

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

shutdown = ray.shutdown
ray.shutdown = lambda: (seen.append("shutdown"), shutdown())
threading.Thread(target=collect, daemon=True).start()
begun.wait()
connection.close()
print(seen, gc.isenabled())
"""


def test_ray_stays_up_for_a_finalizer_that_another_thread_has_begun():
    done = subprocess.run([sys.executable, "-c", SLOW_FINALIZER], capture_output=True, text=True, timeout=120)
    assert done.stdout == "[True, 'shutdown'] True\n", done.stderr
