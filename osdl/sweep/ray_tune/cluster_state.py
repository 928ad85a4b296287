"""What Ray says of its nodes, and of the CPUs that sweeps have reserved on them."""

from contextlib import suppress

import ray
from ray.util import get_placement_group, placement_group_table, remove_placement_group

# Each worker's placement group is named with this, so that any sweep can tell sweeps from other work.
GROUP_PREFIX = "osdl-worker-"


def living_nodes() -> dict[str, dict[str, float]]:
    """The resources of each node that has a CPU."""
    return {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")}


def free_cpus() -> int:
    return int(ray.available_resources().get("CPU", 0))


def a_sweep_holds_cpus() -> bool:
    groups = placement_group_table().values()
    return any(group["name"].startswith(GROUP_PREFIX) and group["state"] == "CREATED" for group in groups)


def release(name: str) -> None:
    """Ends the worker at once, even in the middle of a job."""
    with suppress(ValueError):  # it never had a placement group, or has none any more
        remove_placement_group(get_placement_group(name))
