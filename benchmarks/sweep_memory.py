"""The peak memory of each process of a sweep, and its peak disk. Needs Linux.

    python benchmarks/sweep_memory.py wide [SHARDS]    `quick` on 1 million generated ratings of 300,000 items
    python benchmarks/sweep_memory.py long [SHARDS]    two small trials on 100 million generated ratings

Memory is the high-water mark of the resident set, which includes the shared ratings that a process has touched.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
import yaml
from generated import generated_shards

# The driver's memory does not depend on the trials, so these are as quick as can be. Every final stage runs.
LONG_SPEC = {
    "structures": [{"tree": {"levels": [2, 3]}}],
    "kappa": "2^-10",
    "ridge": 0.5,
    "rho": 2,
    "centering": "bias",
    "batch_size": 256,
    "correction": "none",
    "blend": True,
    "ranking": True,
}
CASES = {"wide": ((10**6, 50_000, 300_000), "quick"), "long": ((10**8, 480_000, 17_770), LONG_SPEC)}


def role_of(process: psutil.Process, driver: int) -> str:
    return "driver" if process.pid == driver else "worker" if process.name().startswith("ray::") else "ray"


def disk_bytes(folder: Path) -> int:
    sizes = {}
    for root, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                status = Path(root, name).stat()
                sizes[status.st_ino] = status.st_size
    return sum(sizes.values())


def watch(command: list[str], folder: Path) -> dict[str, object]:
    """Temporary files count as disk too."""
    peaks = dict.fromkeys(("driver", "worker", "ray", "disk"), 0)
    with (folder / "result.json").open("w") as output:
        sweep = psutil.Popen(command, stdout=output, env=os.environ | {"TMPDIR": str(folder)})
    while sweep.poll() is None:
        with suppress(psutil.NoSuchProcess):
            for process in (sweep, *sweep.children(recursive=True)):
                with suppress(psutil.NoSuchProcess, OSError):
                    if found := re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
                        role = role_of(process, sweep.pid)
                        peaks[role] = max(peaks[role], 1024 * int(found[1]))
        peaks["disk"] = max(peaks["disk"], disk_bytes(folder))
        time.sleep(0.5)
    if sweep.returncode:
        sys.exit("The sweep failed.")
    result = json.loads((folder / "result.json").read_text())
    figures = {f"peak_{name}_gb": round(peak / 1e9, 2) for name, peak in peaks.items()}
    return {
        **figures,
        "final_disk_gb": round(disk_bytes(folder) / 1e9, 2),
        "trials": result["trials"],
        **result["seconds"],
    }


def main() -> None:
    if len(sys.argv) not in (2, 3) or sys.argv[1] not in CASES:
        sys.exit(__doc__)
    sizes, spec = CASES[sys.argv[1]]
    with tempfile.TemporaryDirectory(dir="/tmp") as scratch, tempfile.TemporaryDirectory(dir="/tmp") as watched:
        shards = sys.argv[2] if sys.argv[2:] else f"{scratch}/shards"
        if not sys.argv[2:]:
            generated_shards(Path(shards), *sizes)
        if isinstance(spec, dict):
            Path(scratch, "long.yaml").write_text(yaml.dump(spec))
            spec = f"{scratch}/long.yaml"
        command = [sys.executable, "-m", "osdl", "sweep", str(spec), "--data", shards, "--json"]
        plan = json.loads(subprocess.check_output([*command, "--dry-run"]))
        figures = watch([*command, "--workspace", f"{watched}/workspace"], Path(watched))
    print(json.dumps(figures | {key: value for key, value in plan.items() if key.startswith("estimated")}, indent=1))


if __name__ == "__main__":
    main()
