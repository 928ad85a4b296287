"""Start-up on a fresh install, with compiling and without: python benchmarks/startup.py RATINGS [USER]"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

REPEATS = 3


def run(arguments: list[str], cache: Path) -> tuple[float, float]:
    """Seconds on the clock, and of processor time."""

    def used() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    began, before = time.perf_counter(), used()
    done = subprocess.run(
        [sys.executable, "-m", "osdl", *arguments],
        env=os.environ | {"NUMBA_CACHE_DIR": str(cache)},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - began, used() - before


def main() -> None:
    ratings, user = sys.argv[1], sys.argv[2] if len(sys.argv) > 2 else "1"
    with tempfile.TemporaryDirectory(prefix="osdl-benchmark-") as folder:
        model, own, other = str(Path(folder, "model.npz")), Path(folder, "own"), Path(folder, "other")
        fit, recommend = ["fit", ratings, "--out", model], ["recommend", model, user]
        print("| command | seconds | processor seconds | kernels compiled |\n| --- | --- | --- | --- |")
        for label, arguments, cache, repeats in (
            ("first `osdl fit`", fit, own, 1),
            ("first `osdl recommend` after it", recommend, own, 1),
            ("`osdl fit`, once compiled", fit, own, 1),
            ("`osdl recommend`, once compiled", recommend, own, REPEATS),
            ("first `osdl recommend`, with a model from elsewhere", recommend, other, 1),
            ("`osdl --help`", ["--help"], own, REPEATS),
        ):
            before = len(list(cache.rglob("*.nbi")))
            seconds, processor = np.median([run(arguments, cache) for _ in range(repeats)], axis=0)
            compiled = len(list(cache.rglob("*.nbi"))) - before
            print(f"| {label} | {seconds:.1f} | {processor:.1f} | {compiled} |", flush=True)


if __name__ == "__main__":
    main()
