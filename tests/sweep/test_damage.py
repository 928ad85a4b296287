"""What a power cut, a stop in mid-upload or a worker's missing rights leave behind."""

import json
import os
import shutil
import tarfile
import threading
import time

import pytest
from sweeps import ONE_WORKER, Runner, assert_refused, trial_runs

import osdl
from osdl.sweep.journal import is_whole
from osdl.sweep.worker.jobs import JobFiles
from osdl.tracking import upload_queue


def test_a_half_done_sweep_of_the_second_release_resumes_and_makes_its_damaged_files_again(root, tmp_path):
    """c2e0241 was stopped with three trials in MLflow and the fourth at its rung."""
    stored = root / "tests/fixtures/v2"
    with tarfile.open(stored.parent / "half-done-c2e0241.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    runner = Runner(
        tmp_path, shutil.copytree(stored / "shards", tmp_path / "shards"), (stored / "spec.yaml").read_text()
    )
    emptied, zeroed, sound = sorted(runner.workspace.glob("artifacts/sweep/*/artifacts/model.npz"))
    emptied.write_bytes(b"")
    zeroed.write_bytes(with_zeros(zeroed.read_bytes()))

    result, expected = runner.finish(ONE_WORKER), json.loads((stored / "expected.json").read_text())["best"]
    assert result["best"]["trial"] == expected["trial"]
    assert result["best"]["val_rmse"] == pytest.approx(expected["val_rmse"], abs=1e-3)
    assert sorted(each.number for each in runner.legs()) == ["0", "0", "1"]
    runs = [run.info.run_id for run in trial_runs(result).values()]
    assert sound.parents[1].name in runs
    assert all(osdl.load(f"runs:/{run}/model.npz", workspace=runner.workspace) for run in runs)

    (winner,) = runner.workspace.glob("artifacts/sweep/*/artifacts/model/data/model.npz")
    winner.write_bytes(b"")
    assert_refused(runner.run(), str(winner), "damaged")
    (runner.workspace / "sweeps/sweep/result.json").unlink()
    assert runner.finish()["best"]["run_id"] == result["best"]["run_id"]
    assert len(osdl.load("models:/sweep@best", workspace=runner.workspace).users_) == 300


def with_zeros(content):
    middle = len(content) // 3
    return content[:middle] + bytes(400) + content[middle + 400 :]


@pytest.mark.parametrize("damage", [lambda content: b"", lambda content: content[:-3], with_zeros])
def test_an_emptied_shortened_or_partly_zeroed_file_is_not_whole(reference, tmp_path, damage):
    for name in ("model.npz", "corrections.csv", "summary.json"):
        path = min(reference.workspace.glob(f"artifacts/sweep/*/artifacts/{name}"))
        (tmp_path / name).write_bytes(damage(path.read_bytes()))
        assert is_whole(path) and not is_whole(tmp_path / name)


def test_a_worker_that_may_not_enter_the_journal_uses_the_files_that_it_was_sent(tmp_path):
    (marker := tmp_path / "marker").touch()
    assert JobFiles.beside(marker, {}).folder == tmp_path
    is_root = os.getuid() == 0
    tmp_path.chmod(0)
    if is_root:
        os.setresuid(65534, 65534, 0)
    try:
        files = JobFiles.beside(marker, {"sent": b"content"})
        assert files.folder is None and files.need("sent") == b"content"
    finally:
        if is_root:
            os.setresuid(0, 0, 0)
        tmp_path.chmod(0o700)


def test_a_sweep_that_is_stopped_waits_for_a_slow_upload_and_begins_no_other(monkeypatch):
    monkeypatch.setattr(upload_queue, "_CLOSING_SECONDS", 0.01)
    begun, done, said = threading.Event(), [], []
    with upload_queue.UploadQueue("sqlite:///unused", said.append) as uploads:
        uploads.send(lambda: (begun.set(), time.sleep(0.5), done.append("slow")))
        uploads.send(lambda: done.append("next"))
        begun.wait()
    assert done == ["slow"] and "Waiting for MLflow" in said[0]
