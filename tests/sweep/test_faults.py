"""Faults of one machine, with real processes."""

import json
import os
import shutil
import signal
import subprocess
import sys
from collections import Counter

import psutil
import pytest
from sweeps import ONE_WORKER, OSDL, SPEC, TRIALS, assert_refused, assert_same_sweep, has_ended, trial_runs, wait_until

from osdl.core.system.threads import usable_cores

WITH_A_THREAD = """
import sys, threading, time, osdl
threading.Thread(target=time.sleep, args=[600], daemon=True).start()
osdl.run_sweep(*sys.argv[1:], name="sweep", workspace="workspace", workers=1)
"""
GIVING_UP_SOONER = """
from osdl.cli.main import main
from osdl.sweep.ray_tune import losses
losses.MAX_LOSSES_IN_A_ROW, losses.MAX_MEMORY_KILLS = 1, 2
main()
"""


def repeated_legs(runner):
    return sum(count - 1 for count in Counter(leg[:2] for leg in runner.legs()).values())


def run_giving_up_sooner(runner):
    command = [sys.executable, "-c", GIVING_UP_SOONER, *runner.arguments()]
    return subprocess.run(command, env=runner.environment, capture_output=True, text=True, timeout=300)


def test_an_actor_is_killed_while_another_sweep_shares_the_workspace(reference, runner):
    process = runner.start(hold_after=5)
    assert_refused(runner.run(), "already running")
    command = [*OSDL, *runner.arguments("--name", "other", ONE_WORKER)]
    other = runner.spawn(command, "other", OSDL_TEST_HOOKS=str(runner.workspace))
    os.kill(int(runner.legs()[-1].pid), signal.SIGKILL)
    wait_until((runner.workspace / "legs").exists)
    runner.release()
    assert_same_sweep(runner.result_of(process), reference.result)
    assert repeated_legs(runner) == 1
    assert len(list(runner.workspace.glob("sweeps/sweep/tune/*/*/result.json"))) == TRIALS
    assert other.wait(300) == 0
    assert_same_sweep(json.loads((runner.folder / "other.out").read_text()), reference.result)


def test_it_resumes_after_ctrl_c_sigterm_and_kill(reference, runner):
    for number, hold_after in ((signal.SIGINT, 3), (signal.SIGTERM, 12), (signal.SIGKILL, 20)):
        process = runner.start(max(hold_after, len(runner.legs())))
        (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
        # The workers stand still, so a sweep that waited for them would never end.
        assert process.wait(60) == (-number if number == signal.SIGKILL else 128 + number)
        if number != signal.SIGKILL:
            assert "run the same command again" in runner.stderr() and "Traceback" not in runner.stderr()
    runner.release()
    assert_same_sweep(runner.finish(ONE_WORKER), reference.result)
    assert "Resuming" in (runner.folder / "stderr").read_text()
    assert repeated_legs(runner) <= 3 * usable_cores()


def test_a_sweep_without_stopping_ends_with_its_killed_caller_and_resumes_to_the_same_winner(reference, runner):
    """The caller has threads, so its sweep runs in another process."""
    runner.spec.write_text(SPEC + "early_stopping: false")
    runner.hook("hold", 8)
    caller = runner.spawn([sys.executable, "-c", WITH_A_THREAD, runner.spec, runner.data], "sweep")
    wait_until(lambda: len(runner.legs()) > 8 or caller.poll() is not None)
    (sweep,) = psutil.Process(caller.pid).children()
    assert "osdl.distributed.isolation" in sweep.cmdline()
    caller.kill()
    wait_until(lambda: has_ended(sweep))

    runner.release()
    result = runner.finish(ONE_WORKER)
    assert result["stopped_early"] == 0 and len(trial_runs(result)) == TRIALS
    assert result["best"]["params"] == reference.result["best"]["params"]
    assert result["best"]["val_rmse"] == reference.result["best"]["val_rmse"]
    assert repeated_legs(runner) == 1


def test_trials_that_raise_diverge_or_kill_their_workers_fail_with_their_errors_and_the_rest_go_on(reference, runner):
    deadly = min(key for key, run in trial_runs(reference.result).items() if run.data.params["kappa"] == "8.0")
    runner.hook("raise", 8)
    runner.hook("diverge", 2**-8)
    runner.hook(f"die-{deadly}", 1)
    result = runner.finish()
    failed = {key: run.data for key, run in trial_runs(result).items() if run.info.status == "FAILED"}
    assert Counter(run.tags["osdl.state"] for run in failed.values()) == {"failed": 4, "diverged": 4}
    death = failed.pop(deadly).tags["osdl.error"]
    assert death.startswith("Its worker died 4 times (Worker unexpectedly exits") and death in result["errors"]
    for run in failed.values():
        assert ("planted fault" in run.tags["osdl.error"]) == (run.params["kappa"] == "8.0")
    assert result["failed"] == 8 and "8 trials FAILED" in (runner.folder / "stderr").read_text()
    assert result["best"]["params"] == reference.result["best"]["params"]


def test_workers_that_cannot_start_end_the_sweep_with_their_real_error(runner):
    runner.hook("broken", 1)
    done = run_giving_up_sooner(runner)
    assert done.returncode == 1
    assert "keep dying (ModuleNotFoundError: No module named 'a_planted_package')" in done.stderr


def test_a_damaged_or_missing_shard_is_named(reference, runner):
    runner.data = shutil.copytree(reference.data, runner.folder / "shards")
    shard = next(runner.data.glob("*.parquet"))
    shard.write_bytes(shard.read_bytes()[:-10])
    assert_refused(runner.run(), shard.name, "damaged")
    shard.unlink()
    assert_refused(runner.run(), shard.name, "missing")


def test_a_full_disk_stops_the_sweep_until_there_is_room(reference, runner):
    runner.workspace.mkdir()
    if subprocess.run(
        ["sh", "-c", 'mount -t tmpfs -o size=30m tmpfs "$0"', runner.workspace], capture_output=True
    ).returncode:
        pytest.skip("mounting a small disk needs root")
    try:
        process = runner.start(10, ONE_WORKER)
        with pytest.raises(OSError, match="No space"):
            (runner.workspace / "filler").write_bytes(bytes(31 << 20))
        runner.release()
        assert process.wait(120) == 1
        assert "disk is full" in runner.stderr() and "Traceback" not in runner.stderr()
        (runner.workspace / "filler").unlink()
        assert_same_sweep(runner.finish(ONE_WORKER), reference.result)
    finally:
        subprocess.run(["umount", "--lazy", runner.workspace], check=True)


@pytest.mark.skipif(psutil.virtual_memory().available < 14e9, reason="it takes up to 9 GB of memory for a moment")
def test_a_memory_kill_changes_nothing(reference, runner):
    memory = psutil.virtual_memory()
    runner.environment["RAY_memory_usage_threshold"] = str(1 - (memory.available - 5e9) / memory.total)
    runner.hook("hog", 12)
    assert_same_sweep(runner.finish(), reference.result)
    assert "The memory ran short" in (runner.folder / "stderr").read_text()
    assert repeated_legs(runner) >= 1


def test_a_sweep_that_always_runs_out_of_memory_ends_in_one_message(runner):
    runner.spec.write_text("structures: [tree: {levels: 2}]\nkappa: 1")
    runner.hook("starve", 1)
    assert_refused(run_giving_up_sooner(runner), "ran out of memory, even with one worker", "--dry-run")
    assert not list(runner.workspace.glob("sweeps/sweep/trials/*.json"))  # the trial is not to blame
