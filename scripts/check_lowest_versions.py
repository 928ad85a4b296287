"""Check that osdl works with the lowest versions of its dependencies that pyproject.toml allows.

    python scripts/check_lowest_versions.py VENV [install] [check]

`install` puts this checkout in the virtual environment VENV, with each direct dependency at its lower bound and all
others at their newest. `check` runs the main commands there, on demo data and on loopback. By default it does both.
"""

import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
import tomllib
import urllib.request
import venv
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SPEC = "{structures: [{tree: {levels: 2}}], kappa: {log: [0.1, 1]}, search: {adaptive: 2}, passes: 1}"
WRITE_DATA = """
from osdl.data.demo import demo_items, demo_log, demo_ratings
demo_log().drop(columns="weight").to_csv("log.csv", index=False)
demo_log().drop(columns="weight").to_json("log.jsonl", orient="records", lines=True, date_format="iso")
demo_items().to_csv("items.csv", index=False)
demo_ratings(users=300, items=20).to_parquet("ratings.parquet")
"""
CHECK_CLUSTER_FILES = f"""
import pathlib, yaml
from ray.autoscaler._private.util import prepare_config, validate_config
for path in pathlib.Path({str(ROOT)!r}).glob("cluster*.yaml"):
    validate_config(prepare_config(yaml.safe_load(path.read_text())))
"""
COMMANDS = [
    "--help",
    "fit --help",
    "ingest log.jsonl --out shards",
    "fit shards --items items.csv --out log.npz",
    "evaluate log.npz shards",
    "recommend log.npz --user 1 --where price<=20 --at-most brand=2 --titles items.csv",
    "recommend log.npz --out lists --workers 1",
    "update log.npz log.csv --out updated.npz",
    "backtest log.csv --periods 1 --out backtest.html",
    "fit ratings.parquet --out ratings.npz",
    "predict ratings.npz ratings.parquet --interval 0.9 --out predictions.parquet",
    "sweep spec.yaml --data ratings.parquet --name lowest --workers 1",
    "report lowest",
    "recommend models:/lowest@best --user 1",
]


def lowest_requirements() -> list[str]:
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    bounds = {each: re.match(r"([^<>=]+)>=([\d.]+)", each) for each in dependencies}
    if unbounded := [each for each, bound in bounds.items() if not bound]:
        sys.exit(f"Give {', '.join(unbounded)} a lower bound in pyproject.toml, as in name>=1.2.")
    return [f"{bound[1]}=={bound[2]}" for bound in bounds.values() if bound]


def install(folder: Path) -> None:
    if not (folder / "pyvenv.cfg").exists():
        venv.create(folder, with_pip=True)
    pip = [str(folder / "bin" / "python"), "-m", "pip", "install", "--quiet", "--only-binary", ":all:"]
    if subprocess.run([*pip, *lowest_requirements(), "--editable", str(ROOT)]).returncode:
        sys.exit("The lowest versions cannot be installed together. Raise the bounds that pip names.")


def succeeds(label: str, command: list[str]) -> bool:
    done = subprocess.run(command, capture_output=True, text=True)
    print(f"FAILED  {label}\n{done.stderr[-3000:]}" if done.returncode else f"ok      {label}", flush=True)
    return not done.returncode


def serves(osdl: list[str]) -> bool:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    opener, items = urllib.request.build_opener(urllib.request.ProxyHandler({})), None
    with subprocess.Popen([*osdl, "serve", "log.npz", "--port", str(port)]) as server:
        deadline = time.monotonic() + 120
        while items is None and server.poll() is None and time.monotonic() < deadline:
            time.sleep(0.5)
            with suppress(OSError):
                opener.open(f"http://127.0.0.1:{port}/metrics").close()
                items = json.load(opener.open(f"http://127.0.0.1:{port}/recommend?user=1"))["items"]
        server.terminate()
    print(f"{'ok' if items else 'FAILED':8}osdl serve log.npz", flush=True)
    return bool(items)


def check(folder: Path) -> None:
    python = str(folder / "bin" / "python")
    osdl = [python, "-m", "osdl"]
    for name in ("MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI", "RAY_ADDRESS", "OSDL_WORKSPACE"):
        os.environ.pop(name, None)
    with tempfile.TemporaryDirectory(prefix="osdl-lowest-") as scratch:
        os.chdir(scratch)
        Path("spec.yaml").write_text(SPEC)
        results = [
            succeeds("the demo data", [python, "-c", WRITE_DATA]),
            succeeds("the cluster files", [python, "-c", CHECK_CLUSTER_FILES]),
            *(succeeds(f"osdl {command}", [*osdl, *command.split()]) for command in COMMANDS),
            serves(osdl),
        ]
    if not all(results):
        sys.exit("osdl does not work with its lowest versions. Raise the bounds of the libraries that failed.")


def main() -> None:
    steps = {"install": install, "check": check}
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(steps):
        sys.exit(__doc__)
    folder = Path(sys.argv[1]).resolve()
    for name in sys.argv[2:] or steps:
        steps[name](folder)


if __name__ == "__main__":
    main()
