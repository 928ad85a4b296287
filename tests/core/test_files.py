"""Local paths and URLs, and what a killed writer leaves."""

import fcntl
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from osdl.core.errors import OsdlError
from osdl.core.system.files import atomic_file, local_path, write_atomically

KILLED_WRITER = """
import os, pathlib, sys
from osdl.core.system.files import atomic_file
with atomic_file(pathlib.Path(sys.argv[1])) as stream:
    stream.write(b"half")
    os.kill(os.getpid(), 9)
"""


@pytest.mark.parametrize(
    "url",
    ["s3://bucket/a", "S3://", "gs://b/a", "https://me:secret@host/a", "file:///tmp/a", "dbfs:/a", "zip::s3://b/a"],
)
def test_a_url_is_no_local_path_even_once_it_was_made_a_path(url):
    for given in (url, Path(url)):
        with pytest.raises(OsdlError, match="must be a local path") as caught:
            local_path(given)
        assert "secret" not in str(caught.value)


@pytest.mark.parametrize("path", ["a:b.csv", "runs/12:30/a", "/tmp/s3:/a", "2024-01-01T10:/a", "C:/a", "./s3:/a"])
def test_a_path_may_hold_a_colon(path):
    assert local_path(path) == Path(path)


def test_the_next_writer_in_a_folder_removes_what_a_killed_one_left_and_nothing_else(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED_WRITER, tmp_path / "first.csv"])
    assert len(list(tmp_path.glob(".*.partial"))) == 1
    (tmp_path / ".mine.partial").touch()
    write_atomically(tmp_path / "second.csv", "whole")
    assert sorted(os.listdir(tmp_path)) == [".mine.partial", "second.csv"]


def test_a_file_that_two_others_took_for_abandoned_before_it_was_locked_is_still_written(tmp_path, monkeypatch):
    lock, removed = fcntl.flock, []

    def remove_once_and_lock(stream, operation):
        if not removed:
            removed.append(stream.name)
            os.unlink(stream.name)
        lock(stream, operation)

    monkeypatch.setattr(fcntl, "flock", remove_once_and_lock)
    with atomic_file(tmp_path / "file") as stream:
        (tmp_path / removed[0]).unlink(missing_ok=True)  # by the slower of the two
        stream.write(b"whole")
    assert os.listdir(tmp_path) == ["file"] and (tmp_path / "file").read_text() == "whole"


def test_a_writer_at_work_keeps_its_file(tmp_path):
    with atomic_file(tmp_path / "slow") as stream:
        stream.write(b"slow")
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda number: write_atomically(tmp_path / "quick", str(number)), range(200)))
    assert sorted(os.listdir(tmp_path)) == ["quick", "slow"] and (tmp_path / "slow").read_text() == "slow"
