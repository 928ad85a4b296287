"""Loaded into Ray's workers by the sweep tests, to log each segment and to make faults happen in mid-trial.

In the folder OSDL_TEST_HOOKS names, `hold` says after how many segments the workers stand still, and `raise` and
`diverge` each name a κ. With `hog`, the first worker to pass that many segments takes memory until it is killed, and
with `starve` every worker runs out of it. With `apart`, workers cannot see the journal, and treat every checkpoint as
large. `slow` is how many seconds a worker of the node named "slow" takes to start.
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

    def logged_run(self, segment, files):
        with (folder / "legs").open("a") as log:
            record = segment.record
            log.write(f"{record.key} {record.legs} {os.getpid()} {os.environ.get('OSDL_TEST_NODE', 'local')}\n")
        logged_run.number = len((folder / "legs").read_text().splitlines())
        return run(self, segment, files)

    def faulty_train(dictionary, *arguments):
        while (hold := setting("hold")) is not None and logged_run.number > hold:
            time.sleep(0.05)
        if dictionary.settings.kappa == setting("raise"):
            raise RuntimeError("a planted fault")
        if dictionary.settings.kappa == setting("diverge"):
            dictionary.padded[0, 0] = float("nan")
        if setting("starve"):
            raise MemoryError
        if (hog := setting("hog")) is not None and logged_run.number > hog:
            (folder / "hog").unlink(missing_ok=True)
            held = [b"x" * 2**28 for _ in range(24)]
            time.sleep(30)
            del held
        return train(dictionary, *arguments)

    if os.environ.get("OSDL_TEST_NODE") == "slow":
        time.sleep(setting("slow"))
    if setting("apart"):
        from osdl.sweep.ray_tune import trainable

        setup, trainable.LARGEST_SENT_CHECKPOINT = trainable.OsdlTrainable.setup, 0
        trainable.OsdlTrainable.setup = lambda self, config: setup(self, config | {"marker": "elsewhere"})

    segments.SegmentRunner.run, segments.train = logged_run, faulty_train


if "OSDL_TEST_HOOKS" in os.environ and sys.orig_argv[1:2] and sys.orig_argv[1].endswith("default_worker.py"):
    install(Path(os.environ["OSDL_TEST_HOOKS"]))
