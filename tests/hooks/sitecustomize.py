"""Loaded into Ray's workers by the sweep tests, to log each segment and to make faults happen in mid-trial.

In the folder OSDL_TEST_HOOKS names, `hold` says after how many segments the workers stand still, and `raise` and
`diverge` each name a κ.
"""

import os
import sys
import time
from pathlib import Path


def install(folder):
    from osdl.sweep.worker import segments

    def setting(name):
        try:
            return float((folder / name).read_text())
        except (OSError, ValueError):
            return None

    run, train = segments.SegmentRunner.run, segments.train

    def logged_run(self, segment):
        with (folder / "legs").open("a") as log:
            record = segment.so_far.record
            log.write(f"{record.key} {record.legs} {os.getpid()} {os.environ.get('OSDL_TEST_NODE', 'local')}\n")
        logged_run.number = len((folder / "legs").read_text().splitlines())
        return run(self, segment)

    def faulty_train(dictionary, *arguments):
        while (hold := setting("hold")) is not None and logged_run.number > hold:
            time.sleep(0.05)
        if dictionary.settings.kappa == setting("raise"):
            raise RuntimeError("a planted fault")
        if dictionary.settings.kappa == setting("diverge"):
            dictionary.padded[0, 0] = float("nan")
        return train(dictionary, *arguments)

    segments.SegmentRunner.run, segments.train = logged_run, faulty_train


if "OSDL_TEST_HOOKS" in os.environ and sys.orig_argv[1:2] and sys.orig_argv[1].endswith("default_worker.py"):
    install(Path(os.environ["OSDL_TEST_HOOKS"]))
