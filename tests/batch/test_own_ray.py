"""With no cluster, a Ray is started and ended, and apart from a caller's other threads."""

import os
import subprocess
import sys

import pandas as pd
from pandas.testing import assert_frame_equal
from sweeps import assert_refused, osdl_command

WITH_A_THREAD = """
import sys, threading
from osdl.batch.api import write_recommendations

threading.Thread(target=threading.Event().wait, daemon=True).start()
print(write_recommendations("model.npz", "lists", n=2, workers=1)["rows"], "ray" in sys.modules)
"""


def test_a_caller_with_other_threads_gets_a_ray_apart(model, tmp_path):
    model.save(tmp_path / "model.npz")
    command = [sys.executable, "-c", WITH_A_THREAD]
    done, expected = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True), model.recommend(n=2)
    assert done.stdout == f"{len(expected)} False\n" and "1,500/1,500 users" in done.stderr, done.stderr
    assert_frame_equal(pd.read_parquet(tmp_path / "lists"), expected, check_exact=True)


def test_memory_that_stays_short_ends_the_run_with_a_message(model, tmp_path):
    model.save(tmp_path / "model.npz")
    always_short = os.environ | {"RAY_memory_usage_threshold": "0.0001"}
    arguments = ["recommend", tmp_path / "model.npz", "--out", tmp_path / "lists", "--workers", 2]
    assert_refused(osdl_command(*arguments, env=always_short), "ran out of memory, even with one worker")
    assert not (tmp_path / "lists").exists()
