"""What Ray says of its nodes, and how long a sweep waits for one of their CPUs."""

import re
import subprocess
import sys
import time
from collections.abc import Callable

import ray
from ray.util import placement_group_table

from osdl.core.errors import OsdlError

# A placement group of one bundle has no use for a strategy, so this one tells those of sweeps from other work.
SWEEP_STRATEGY = "SPREAD"
_QUIET_SECONDS = 4.0
_ASKING_SECONDS = 15.0


def living_nodes() -> dict[str, dict[str, float]]:
    """The resources of each node that has a CPU."""
    return {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")}


def a_sweep_holds_cpus() -> bool:
    groups = ((each["state"], each["strategy"], len(each["bundles"])) for each in placement_group_table().values())
    return ("CREATED", SWEEP_STRATEGY, 1) in groups


def _status_report() -> str:
    """`ray status` is the one public report that both of Ray's autoscalers give."""
    command = [sys.executable, "-m", "ray.scripts.scripts", "status", "--address"]
    return subprocess.run([*command, ray.get_runtime_context().gcs_address], capture_output=True, text=True).stdout


def is_starting_a_node() -> bool:
    return bool(re.search(r"^Pending:\n (?!\(no pending nodes)", _status_report(), re.MULTILINE))


class Patience:
    """Ray would wait for ever on a cluster that cannot run anything."""

    def __init__(self, seconds: float, say: Callable[[str], None]) -> None:
        self.seconds, self.say = seconds, say
        self._since, self._next_question = time.monotonic(), 0.0
        self._said: set[str] = set()

    def check(self, cpus: int, *, is_waiting: bool) -> None:
        now = time.monotonic()
        # Ours are at work or starting, or another sweep's will make way.
        if not is_waiting or (cpus and a_sweep_holds_cpus()):
            self._since = now
        elif now - self._since >= self.seconds and now >= self._next_question:
            if not is_starting_a_node():
                cause = f"all {cpus} are taken by other work" if cpus else "it has none"
                raise OsdlError(
                    f"The Ray cluster had no usable CPU for {self.seconds:g} s: {cause}. Add a node or free a CPU, "
                    "and run the same command again. --wait sets how long to wait."
                )
            self._next_question = time.monotonic() + _ASKING_SECONDS
            self._say_once("The autoscaler is starting a node. Waiting for it.")
        elif _QUIET_SECONDS <= now - self._since < self.seconds:
            self._say_once(f"Waiting up to {self.seconds:g} s for a free CPU on the Ray cluster.")

    def _say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self.say(message)
