"""Loaded into Ray's workers by the sweep tests, to log each segment and to make faults happen in mid-trial.

In the folder OSDL_TEST_HOOKS names, `hold` says after how many segments the workers stand still, and `raise` and
`diverge` each name a κ. With `hog`, the first worker to pass that many segments takes memory until it is killed, and
with `starve` every worker runs out of it. With `apart`, the workers of a cluster cannot see the journal, and with
`broken` none can start. A worker dies in any trial for whose key there is a file `die-KEY`. `slow` is how many seconds
a worker of the node named "slow" takes to start.
"""

import os
import signal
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

    run, train = segments.TrialRunner.run, segments.TrainingSet.train

    def stand_still():
        while (hold := setting("hold")) is not None and logged_run.number > hold:
            time.sleep(0.05)

    def logged_run(self, segment, files):
        with (folder / "legs").open("a") as log:
            record = segment.record
            log.write(f"{record.key} {record.legs} {os.getpid()} {os.environ.get('OSDL_TEST_NODE', 'local')}\n")
        logged_run.number = len((folder / "legs").read_text().splitlines())
        if setting(f"die-{record.key}"):
            os.kill(os.getpid(), signal.SIGKILL)
        if not isinstance(self, segments.SegmentRunner):  # a ranker's trial, which trains no dictionary
            stand_still()
        return run(self, segment, files)

    def faulty_train(self, dictionary, *arguments):
        stand_still()
        if dictionary.settings.kappa == setting("raise"):
            raise RuntimeError("a planted fault")
        if dictionary.settings.kappa == setting("diverge"):
            dictionary.padded[0, 0] = float("nan")
        if setting("starve"):
            raise MemoryError
        if (hog := setting("hog")) is not None and logged_run.number > hog:
            (folder / "hog").unlink(missing_ok=True)
            held = [b"x" * 2**28 for _ in range(32)]  # enough even if the tests beside it free their memory
            time.sleep(30)
            del held
        return train(self, dictionary, *arguments)

    if os.environ.get("OSDL_TEST_NODE") == "slow":
        time.sleep(setting("slow"))
    if setting("apart"):
        beside = segments.JobFiles.beside
        segments.JobFiles.beside = lambda marker, received: beside(marker.with_name("elsewhere"), received)
    if setting("broken"):
        from osdl.sweep.ray_tune.trainable import OsdlTrainable

        OsdlTrainable.setup = lambda self, config: __import__("a_planted_package")

    segments.TrialRunner.run = logged_run
    segments.TrainingSet = type("FaultyTrainingSet", (segments.TrainingSet,), {"train": faulty_train})


if "OSDL_TEST_HOOKS" in os.environ and sys.orig_argv[1:2] and sys.orig_argv[1].endswith("default_worker.py"):
    install(Path(os.environ["OSDL_TEST_HOOKS"]))
