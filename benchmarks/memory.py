"""Private memory of a sweep's driver and workers as it runs: python benchmarks/memory.py COMMAND..."""

import subprocess
import sys
import time
from collections import defaultdict
from contextlib import suppress

import numpy as np
import psutil


def main() -> None:
    command = subprocess.Popen(sys.argv[1:])
    driver, samples = psutil.Process(command.pid), defaultdict(list)
    while command.poll() is None:
        with suppress(psutil.Error):
            workers = [
                each for each in driver.children(recursive=True) if "OsdlTrainable" in " ".join(each.cmdline()[:1])
            ]
            for name, process in [("driver", driver)] * bool(workers) + [
                (f"worker {each.pid}", each) for each in workers
            ]:
                memory = process.memory_info()
                samples[name].append((memory.rss - memory.shared) / 1e6)
        time.sleep(1)
    for name, sizes in samples.items():
        if len(sizes) >= 4:
            peaks = ", ".join(f"{quarter.max():.0f}" for quarter in np.array_split(np.array(sizes), 4))
            print(f"{name}: peak MB in each quarter of its {len(sizes)} samples: {peaks}", file=sys.stderr)
    sys.exit(command.returncode)


if __name__ == "__main__":
    main()
