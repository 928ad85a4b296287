"""What the machine lacks is named, with no traceback."""

import io
import resource
import sys
import warnings

import numpy as np
import pyarrow as pa
import pytest

from osdl.cli import main


def fail_in_numpy(_):
    np.empty(2**60, np.uint8)


def fail_in_arrow(_):
    pa.allocate_buffer(2**60)


def fail_to_start_a_thread(_):
    raise RuntimeError("can't start new thread")


def fail_to_load_a_library(_):
    try:
        raise OSError("libllvmlite.so: failed to map segment from shared object")
    except OSError:
        raise OSError("Could not find/load shared object file") from None


def fill_the_disk(folder):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        np.save(folder / "large.npy", np.zeros(45_000))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Runs `main` on a command that does the given thing, and leaves this process as it was."""
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    monkeypatch.setattr(main.gc, "set_threshold", lambda _: None)
    monkeypatch.setattr(main.atexit, "register", lambda _: None)

    def run_command(command):
        monkeypatch.setattr(sys, "stderr", io.StringIO())
        monkeypatch.setattr(main, "app", lambda **_: command(tmp_path))
        main.main()

    return run_command


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (fail_in_numpy, "osdl ran out of memory (Unable to allocate"),
        (fail_in_arrow, "osdl ran out of memory"),
        (fail_to_start_a_thread, "osdl ran out of memory"),
        (fail_to_load_a_library, "osdl ran out of memory"),
        (fill_the_disk, "The disk is full"),
    ],
)
def test_a_lack_of_memory_or_disk_ends_in_one_line(run, command, message):
    with pytest.raises(SystemExit, match="1"):
        run(command)
    assert sys.stderr.getvalue().startswith(f"Error: {message}") and sys.stderr.getvalue().count("\n") == 1


def test_a_fault_of_osdls_own_keeps_its_traceback(run):
    with pytest.raises(ZeroDivisionError):
        run(lambda _: 1 / 0)
