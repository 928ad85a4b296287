"""How many workers a sweep asks for, and how many CPUs each job gets."""

import subprocess
import sys
from contextlib import nullcontext
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from schedulers import scheduler_for
from sweep.test_server_faults import cluster  # noqa: F401
from sweeps import OSDL, TRIALS, assert_same_sweep, wait_until

from osdl import OsdlError
from osdl.evaluation.dataset import Dataset, load_dataset
from osdl.sweep.journal import Journal
from osdl.sweep.spec import parse_spec

COUNT_DEMAND = """
import sys, time, ray
ray.init(sys.argv[1], logging_level=50)
while sum(group["state"] == "PENDING" for group in ray.util.placement_group_table().values()) < int(sys.argv[2]):
    time.sleep(0.2)
"""


def test_all_due_work_shows_as_demand_and_a_slow_late_node_gets_some(reference, runner, cluster):  # noqa: F811
    cluster.start_head("--include-dashboard=false")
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
def workers_on(tmp_path, monkeypatch):
    """On imagined nodes, each given as its CPUs and its memory."""
    from osdl.sweep.ray_tune import workers

    def make(nodes, *, memory=1, is_local=False, most=None):
        living = {name: {"CPU": cpus, "memory": size} for name, (cpus, size) in nodes.items()}
        monkeypatch.setattr(workers, "living_nodes", lambda: living)
        monkeypatch.setattr(workers.ray, "put", id)
        (journal := Journal(tmp_path)).files.mkdir()
        return workers.Workers(
            request=SimpleNamespace(workers=most, wait=1, callbacks=()),
            dataset=Dataset(None, None, None, None, None),
            journal=journal,
            memory=memory,
            is_local=is_local,
            say=print,
            on_turn=lambda: None,
        )

    return make


@pytest.fixture
def scheduler_of(reference, tmp_path):
    def make(trials):
        spec = parse_spec({"structures": [{"tree": {"levels": 2}}], "kappa": list(range(1, trials + 1))})
        return scheduler_for(spec, load_dataset(reference.data).splits, Journal(tmp_path))

    return make


@pytest.mark.parametrize(
    ("cpus", "jobs", "is_local", "most", "expected"),
    [
        (2, 200, True, None, 2),
        (2, 200, False, None, 34),
        (64, 200, False, None, 128),
        (64, 3, False, None, 3),
        (64, 200, False, 5, 5),
        (2, 200, False, 5, 5),
        (2, 200, True, 5, 2),
    ],
)
def test_workers_follow_the_cpus_the_work_and_the_cap(workers_on, scheduler_of, cpus, jobs, is_local, most, expected):
    from osdl.sweep.ray_tune.trials import Trials

    workers = workers_on({"node": (cpus, 1000)}, is_local=is_local, most=most)
    trials = Trials(scheduler_of(jobs), workers)
    assert sum(bool(trials.take_segment(is_new=True)) for _ in range(jobs)) == expected
    assert workers.resources() == {"CPU": 1}


@pytest.mark.parametrize(("needed", "reserved"), [(300, 300), (5000, 1000)])
def test_large_trials_reserve_their_memory_but_no_more_than_a_node_has(workers_on, needed, reserved):
    assert workers_on({"node": (8, 1000)}, memory=needed).resources()["memory"] == reserved


@pytest.mark.parametrize(
    ("jobs", "least", "most", "expected"),
    [(1, 1, 10, [8]), (2, 1, 10, [5, 3]), (2, 1, 3, [2, 1]), (5, 4, 10, [4, 4]), (3, 1, 1, [1])],
)
def test_final_stages_share_the_cpus_of_the_roomiest_node(jobs, least, most, expected):
    from osdl.sweep.ray_tune.tasks import cpu_shares

    assert cpu_shares([2, 8], jobs, least=least, most=most) == expected


@pytest.mark.parametrize(("error", "retries"), [("ObjectLostError: it is gone", 5), ("ActorDiedError", 3)])
def test_a_lost_object_does_not_count_against_the_job(workers_on, error, retries):
    workers = workers_on({"node": (1, 1000)})
    workers.losses.note_success()
    assert sum(workers.note_loss("job", "node", error, others=0) for _ in range(5)) == retries


def test_a_fault_that_tune_does_not_handle_is_retried_and_then_ends_in_one_message(
    workers_on, scheduler_of, monkeypatch
):
    from ray.exceptions import ObjectLostError

    from osdl.sweep.ray_tune import tuner

    def fit():
        raise RuntimeError("Caught unexpected exception") from ObjectLostError("ab" * 28, b"", "")

    monkeypatch.setattr(tuner.tune, "Tuner", Mock(return_value=SimpleNamespace(fit=fit)))
    with pytest.raises(OsdlError, match=r"keep dying \(ObjectLostError"):
        tuner.run_trials(scheduler_of(1), workers_on({"node": (1, 1000)}))
    assert tuner.tune.Tuner.call_count > 3


@pytest.mark.parametrize("is_starting", [False, True])
def test_the_wait_for_a_cpu_lasts_while_the_autoscaler_starts_a_node(monkeypatch, is_starting):
    from ray.autoscaler.v2.schema import ClusterStatus, LaunchRequest, Stats
    from ray.autoscaler.v2.utils import ClusterStatusFormatter

    from osdl.distributed import cluster_state

    launches = [LaunchRequest("m7i.large", "worker", 1, LaunchRequest.Status.PENDING, 0)] * is_starting
    report = ClusterStatusFormatter.format(ClusterStatus(pending_launches=launches, stats=Stats(0, request_ts_s=1)))
    monkeypatch.setattr(cluster_state, "_status_report", lambda: report)
    said = []
    with nullcontext() if is_starting else pytest.raises(OsdlError, match="no usable CPU"):
        cluster_state.Patience(0, said.append).check(0, is_waiting=True)
    assert said == ["The autoscaler is starting a node. Waiting for it."] * is_starting
