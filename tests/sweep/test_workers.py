"""How many workers a sweep asks for, and how many CPUs each job gets."""

import subprocess
import sys
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from sweep.test_server_faults import cluster  # noqa: F401
from sweeps import OSDL, TRIALS, assert_same_sweep, wait_until

from osdl import OsdlError
from osdl.sweep.journal import Journal

COUNT_DEMAND = """
import sys, time, ray
ray.init(sys.argv[1], logging_level=50)
while sum(group["state"] == "PENDING" for group in ray.util.placement_group_table().values()) < int(sys.argv[2]):
    time.sleep(0.2)
"""


def test_all_due_work_shows_as_demand_and_a_slow_late_node_gets_some(reference, runner, cluster):  # noqa: F811
    runner.hook("hold", 2)
    runner.hook("slow", 3)
    runner.hook("apart", 1)
    process = runner.spawn([*OSDL, *runner.arguments("--wait", "300")], "sweep")
    count = [sys.executable, "-c", COUNT_DEMAND, runner.flags[1], str(TRIALS)]
    subprocess.run(count, env=runner.environment, check=True, timeout=180)
    cluster.add_worker("first")
    wait_until(runner.legs)
    cluster.add_worker("slow")
    wait_until(lambda: {each.node for each in runner.legs()} == {"first", "slow"})
    runner.release()
    assert_same_sweep(runner.result_of(process), reference.result)
    assert len(runner.legs()) == reference.result["legs"]


@pytest.fixture
def dispatcher_for(tmp_path, monkeypatch):
    """On imagined nodes, each given as its CPUs and its memory."""
    from osdl.sweep.ray_tune import cluster_state, dispatcher

    def make(nodes, *, jobs, memory=1, is_local=False, wants_many_cpus=False):
        living = {name: {"CPU": cpus, "memory": size} for name, (cpus, size) in nodes.items()}
        monkeypatch.setattr(cluster_state, "living_nodes", lambda: living)
        monkeypatch.setattr(cluster_state, "free_cpus", lambda: 0)
        queue = SimpleNamespace(jobs_due=jobs, wants_many_cpus=wants_many_cpus)

        def next_job():
            queue.jobs_due -= 1
            return SimpleNamespace(key=str(queue.jobs_due), inputs=[])

        queue.next_job, queue.retry, journal = next_job, Mock(), Journal(tmp_path)
        journal.files.mkdir()
        stages = SimpleNamespace(current=queue)
        return dispatcher.Dispatcher(
            stages=stages, journal=journal, shared={}, memory=memory, is_local=is_local, patience=1, say=print
        )

    return make


def all_new_workers(dispatcher):
    return [config for number in range(1000) if (config := dispatcher.new_worker(str(number)))]


@pytest.mark.parametrize(
    ("cpus", "jobs", "is_local", "expected"),
    [(2, 500, True, 2), (2, 500, False, 34), (64, 500, False, 128), (64, 3, False, 3)],
)
def test_workers_follow_the_cpus_and_the_work(dispatcher_for, cpus, jobs, is_local, expected):
    configs = all_new_workers(dispatcher_for({"node": (cpus, 1000)}, jobs=jobs, is_local=is_local))
    assert len(configs) == expected and {config["memory"] for config in configs} == {0}


@pytest.mark.parametrize(("needed", "reserved"), [(300, 300), (5000, 1000)])
def test_large_trials_reserve_their_memory_but_no_more_than_a_node_has(dispatcher_for, needed, reserved):
    assert dispatcher_for({"node": (8, 1000)}, jobs=50, memory=needed).new_worker("first")["memory"] == reserved


@pytest.mark.parametrize(("jobs", "expected"), [(1, [("large", 8)]), (2, [("large", 5), ("large", 3)])])
def test_final_stages_share_the_cpus_of_the_roomiest_node(dispatcher_for, jobs, expected):
    from osdl.sweep.ray_tune.trainable import Arrival

    dispatcher = dispatcher_for({"small": (2, 1000), "large": (8, 1000)}, jobs=10)
    all_new_workers(dispatcher)
    queue = dispatcher.stages.current
    queue.jobs_due = 0
    for number, node in enumerate(["small"] * 2 + ["large"] * 8):
        dispatcher.on_result(str(number), Arrival(actor=Mock(), node=node, sees_journal=True))
    queue.jobs_due, queue.wants_many_cpus = jobs, True
    for number in range(10):
        dispatcher.on_result(str(number), None)
    assert [(worker.node, worker.threads) for worker in dispatcher.workers.values() if worker.job] == expected


@pytest.mark.parametrize(("error", "retries"), [("ObjectLostError: it is gone", 5), ("ActorDiedError", 3)])
def test_a_lost_object_does_not_count_against_the_job(dispatcher_for, error, retries):
    from osdl.sweep.ray_tune.trainable import Arrival

    dispatcher = dispatcher_for({"node": (1, 1000)}, jobs=1)
    dispatcher.losses.note_success()
    for _ in range(5):
        dispatcher.stages.current.jobs_due = 1
        dispatcher.new_worker("worker")
        dispatcher.on_result("worker", Arrival(actor=Mock(), node="node", sees_journal=True))
        dispatcher.on_loss("worker", error)
    assert dispatcher.stages.current.retry.call_count == retries


def test_a_fault_that_tune_does_not_handle_is_retried_and_then_ends_in_one_message(dispatcher_for, monkeypatch):
    from ray.exceptions import ObjectLostError

    from osdl.sweep.ray_tune import tuner

    def fit():
        raise RuntimeError("Caught unexpected exception") from ObjectLostError("ab" * 28, b"", "")

    monkeypatch.setattr(tuner.tune, "Tuner", Mock(return_value=SimpleNamespace(fit=fit)))
    with pytest.raises(OsdlError, match=r"keep dying \(ObjectLostError"):
        tuner.run_stages(dispatcher_for({"node": (1, 1000)}, jobs=1), lambda: None)
    assert tuner.tune.Tuner.call_count > 3
