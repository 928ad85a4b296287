"""A whole sweep, from spec and data to a registered winner. Running it again goes on from wherever it stopped."""

import os
import re
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle, islice
from pathlib import Path
from typing import Any

from osdl.core.errors import OsdlError
from osdl.core.threads import usable_cores
from osdl.data.readers import ReadOptions
from osdl.data.shards import Manifest, read_manifest
from osdl.data.sources import prepare
from osdl.evaluation.dataset import load_dataset
from osdl.sweep.coordinator import Sweep
from osdl.sweep.cost import estimate_seconds
from osdl.sweep.interrupts import Interrupts
from osdl.sweep.samplers import sampler_for
from osdl.sweep.spec import Spec, load_spec
from osdl.tracking.workspace import Workspace

SpecSource = str | os.PathLike[str] | Mapping[str, Any] | Spec
DataSource = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None
DEFAULT_WAIT_SECONDS = 60.0


def check_name(name: str) -> str:
    if not re.fullmatch(r"\w([\w .+-]{0,98}[\w+-])?", name):
        raise OsdlError(
            f"{name!r} cannot name a sweep. Use up to 100 letters, digits, spaces and . _ + -, "
            "starting with a letter or digit."
        )
    return name


def default_name(manifest: Manifest, spec: Spec) -> str:
    return re.sub(r"[^\w.+-]+", "-", f"{manifest.name}-{spec.name}")[:100].strip(".+-")


def _sayer(quiet: bool) -> Callable[[str], None]:
    return lambda message: None if quiet else print(message, file=sys.stderr, flush=True)


def _shards(data: DataSource, folder: Path, spec: Spec, options: ReadOptions | None, quiet: bool) -> str:
    sources = [data] if isinstance(data, str | os.PathLike) else data
    return prepare(
        [os.fspath(each) for each in sources] if sources else None,
        folder,
        seed=spec.seed,
        options=options,
        say=_sayer(quiet),
    )


def plan_sweep(
    spec: SpecSource = "quick",
    data: DataSource = None,
    *,
    options: ReadOptions | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """The size of a sweep, and its likely time on this machine. It starts nothing and leaves nothing behind."""
    spec = load_spec(spec)
    with tempfile.TemporaryDirectory(prefix="osdl-plan-") as folder:
        location = _shards(data, Path(folder), spec, options, quiet)
        manifest, splits = read_manifest(location), load_dataset(location).splits
    sampler, cores = sampler_for(spec, splits), usable_cores()
    trials = list(islice(cycle(sampler.propose([])), sampler.expected_trials))  # later generations are like the first
    return {
        "name": default_name(manifest, spec),
        "dataset": manifest.name,
        "trials": len(trials),
        "configurations": len(trials) * spec.correction.size,
        "cores": cores,
        "estimated_seconds": round(estimate_seconds(spec, trials, splits, cores)),
    }


def run_sweep(
    spec: SpecSource = "quick",
    data: DataSource = None,
    *,
    name: str | None = None,
    workspace: str | os.PathLike[str] | None = None,
    address: str | None = None,
    tracking_uri: str | None = None,
    refit: bool = False,
    wait: float = DEFAULT_WAIT_SECONDS,
    options: ReadOptions | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """What `osdl sweep` does, with the same arguments. Returns what `--json` prints."""
    began, spec = time.monotonic(), load_spec(spec)
    if name is not None:
        check_name(name)
    with Interrupts() as interrupts:
        home = Workspace(workspace).create()
        location = _shards(data, home.data, spec, options, quiet)
        manifest = read_manifest(location)
        name = name or default_name(manifest, spec)
        uri = tracking_uri or os.environ.get("MLFLOW_TRACKING_URI") or home.tracking_uri
        address = address or os.environ.get("RAY_ADDRESS")
        sweep = Sweep(
            name=name,
            spec=spec,
            location=location,
            manifest=manifest,
            workspace=home,
            tracking_uri=uri,
            address=None if address == "local" else address,
            wait=wait,
            say=_sayer(quiet),
            quiet=quiet,
        )
        with sweep.journal.locked():
            return sweep.run(interrupts, refit, began)
