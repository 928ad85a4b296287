"""Reading a sweep back out of MLflow."""

import io
import json
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from osdl.core.errors import OsdlError, suggest
from osdl.model.estimator import OSDL
from osdl.model.storage import MODEL_FILE, read_state
from osdl.sweep.results.mlflow_runs import TABLE_FILE
from osdl.sweep.results.summary import SUMMARY_FILE
from osdl.tracking.client import all_runs
from osdl.tracking.experiment import KIND, check_experiment

# Curves cost a request for each trial, so past this many the figures show a random sample of the trials.
MAX_CURVES = 2000
_NUMERIC_PARAMS = ("kappa", "rho", "batch_size", "eta", "ridge", "passes", "atoms", "side", "radius", "levels", "beta")


@dataclass(frozen=True)
class SweepData:
    """`trials` has a row for each run, indexed by run id. `summary` is None while the sweep is unfinished."""

    name: str
    experiment_id: str
    tags: dict[str, str]
    metric: str
    trials: pd.DataFrame
    summary: dict[str, Any] | None
    summary_run_id: str | None

    @property
    def finished(self) -> pd.DataFrame:
        """Best first, by validation."""
        finished = self.trials[self.trials["state"] == "finished"]
        return finished.sort_values([f"val_{self.metric}", "key"])

    @property
    def structures(self) -> list[str]:
        order = [name for name in ("structure_kind", "atoms", "radius") if name in self.trials]
        return list(self.trials.sort_values(order)["structure"].unique())


def _artifact(client: Any, run_id: str, name: str) -> bytes:
    with tempfile.TemporaryDirectory(prefix="osdl-report-") as folder:
        return Path(client.download_artifacts(run_id, name, folder)).read_bytes()


def collect(client: Any, name: str) -> SweepData:
    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        names = [each.name for each in client.search_experiments() if "osdl.format_version" in each.tags]
        raise OsdlError(f"There is no sweep '{name}'. {suggest(name, names) if names else 'Run `osdl sweep` first.'}")
    check_experiment(experiment)
    rows, summary, summary_run_id = {}, None, None
    for run in all_runs(client, experiment.experiment_id):
        tags, info = run.data.tags, run.info
        if tags.get(KIND) == "trial" and info.status in ("FINISHED", "FAILED"):
            described = {"name": info.run_name, "state": tags["osdl.state"], "key": tags["osdl.key"]}
            rows[info.run_id] = {**run.data.params, **run.data.metrics, **described, "error": tags.get("osdl.error")}
        elif tags.get(KIND) == "summary" and info.status == "FINISHED":
            summary, summary_run_id = json.loads(_artifact(client, info.run_id, SUMMARY_FILE)), info.run_id
    trials = pd.DataFrame.from_dict(rows, orient="index")
    if not any(row["state"] == "finished" for row in rows.values()):
        raise OsdlError(f"The sweep '{name}' has no fully trained trial yet. Let it run on, and ask again.")
    trials = trials.astype({column: float for column in _NUMERIC_PARAMS if column in trials})
    metric = json.loads(experiment.tags["osdl.spec.metric"])
    return SweepData(name, experiment.experiment_id, experiment.tags, metric, trials, summary, summary_run_id)


def curves(client: Any, sweep: SweepData) -> pd.DataFrame:
    """The errors on the fixed sample, with the columns run, visits, val and test."""
    trials = sweep.trials.sort_values("key")
    chosen = dict.fromkeys([*sweep.finished.index[:1], *trials.index[:MAX_CURVES]])
    points: dict[tuple[str, int], dict[str, Any]] = {}
    for run_id in chosen:
        for split in ("val", "test"):
            for each in client.get_metric_history(run_id, f"{split}_{sweep.metric}_sample"):
                points.setdefault((run_id, each.step), {"run": run_id, "visits": each.step})[split] = each.value
    return pd.DataFrame(list(points.values()), columns=["run", "visits", "val", "test"]).sort_values("visits")


def corrections(client: Any, run_id: str) -> pd.DataFrame:
    return pd.read_csv(io.BytesIO(_artifact(client, run_id, TABLE_FILE)))


def trial_model(client: Any, run_id: str) -> OSDL:
    return OSDL.from_state(read_state(_artifact(client, run_id, MODEL_FILE)))
