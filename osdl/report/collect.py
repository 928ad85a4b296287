"""Reading a sweep back out of MLflow."""

import io
import json
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from osdl.core.errors import OsdlError
from osdl.model.estimator import OSDL
from osdl.model.storage import MODEL_FILE, read_state
from osdl.sweep.objective import NDCG
from osdl.sweep.results.mlflow_runs import TABLE_FILE
from osdl.sweep.results.summary import SUMMARY_FILE
from osdl.tracking.client import all_runs
from osdl.tracking.experiment import find_sweep, stored_identity
from osdl.tracking.runs import KEY, KIND
from osdl.tracking.views import judged_by

# Curves cost a request for each trial, so past this many the figures show a random sample of the trials.
MAX_CURVES = 2000
_ONLINE_ONLY = ("rho", "ridge")
SETTING_LABELS = {"kappa": "κ", "rho": "ρ", "eta": "η", "beta": "β", "batch_size": "R"}
_NUMERIC_PARAMS = (
    "kappa",
    "rho",
    "batch_size",
    "eta",
    "ridge",
    "prior_ridge",
    "passes",
    "atoms",
    "side",
    "radius",
    "levels",
    "beta",
)


@dataclass(frozen=True, kw_only=True)
class SweepData:
    """A sweep's results. `trials` is indexed by run id, and `summary` is None while the sweep is unfinished."""

    name: str
    experiment_id: str
    tags: dict[str, str]
    metric: str
    trials: pd.DataFrame
    summary: dict[str, Any] | None
    summary_run_id: str | None
    deleted: set[str]

    @property
    def is_for_lists(self) -> bool:
        return self.metric == NDCG

    @property
    def is_for_sequences(self) -> bool:
        return self.is_for_lists and "epochs" in self.trials

    @property
    def is_adaptive(self) -> bool:
        return isinstance(stored_identity(self.tags).get("search"), dict)

    @property
    def blend(self) -> dict[str, Any] | None:
        return (self.summary or {}).get("blend")

    @property
    def test_gaps(self) -> dict[str, list[float] | None]:
        """By run id, each leading trial's test metric minus the best trial's, with the ends of a 95% interval."""
        return {entry["run_id"]: entry["test_gap"] for entry in (self.summary or {}).get("leaderboard", [])}

    @property
    def blend_won(self) -> bool:
        return bool(self.blend and self.blend["won"])

    @property
    def winner(self) -> dict[str, Any]:
        """The name and the metrics of the winning trial or blend."""
        if self.is_for_lists:
            best = self.finished.iloc[0]
            return {**self.summary["best"], "name": self.summary["best"]["trial"]} if self.summary else dict(best)
        if self.blend and self.blend_won:
            return {**self.blend, "name": f"a blend of {len(self.blend['members'])} trials"}
        best = self.finished.iloc[0]
        return {**best, "name": f"{best['name']} with {best['scheme']}"}

    @property
    def finished(self) -> pd.DataFrame:
        """The fully trained trials, best first by validation."""
        finished = self.trials[self.trials["state"] == "finished"]
        return finished.sort_values([f"val_{self.metric}", "key"], ascending=[not self.is_for_lists, True])

    @property
    def structures(self) -> list[str]:
        order = [name for name in ("trainer", "structure_kind", "atoms", "radius") if name in self.trials]
        return list(self.trials.sort_values(order)["structure"].unique())


def _artifact(client: Any, run_id: str, name: str) -> bytes:
    with tempfile.TemporaryDirectory(prefix="osdl-report-") as folder:
        return Path(client.download_artifacts(run_id, name, folder)).read_bytes()


def _trial_row(run: Any) -> dict[str, Any]:
    tags, row = run.data.tags, {"trainer": "online", **run.data.params, **run.data.metrics}
    if row["trainer"] != "online":  # another trainer's settings mean other things, so it gets its own panels
        row["structure"] += f", {row['trainer']}"
        row |= dict.fromkeys(_ONLINE_ONLY)
    described = {"name": run.info.run_name, "state": tags["osdl.state"], "key": tags[KEY]}
    return {**row, **described, "error": tags.get("osdl.error")}


def collect(client: Any, name: str) -> SweepData:
    experiment = find_sweep(client, name)
    rows, summaries, deleted = {}, [], set()
    for run in all_runs(client, experiment.experiment_id, deleted_too=True):
        kind, info = run.data.tags.get(KIND), run.info
        if kind not in ("trial", "blend", "summary") or info.status not in ("FINISHED", "FAILED"):
            continue
        if info.lifecycle_stage != "active":
            deleted.add(info.run_id)
        elif kind == "trial":
            rows[info.run_id] = _trial_row(run)
        elif kind == "summary":
            summaries.append(info)
    if not any(row["state"] == "finished" for row in rows.values()):
        raise OsdlError(
            f"The fully trained trials of the sweep '{name}' were deleted from MLflow. Restore them in its UI."
            if deleted
            else f"The sweep '{name}' has no fully trained trial yet. Let it run on, and ask again."
        )
    trials = pd.DataFrame.from_dict(rows, orient="index")
    summary_run_id = max(summaries, key=lambda info: info.start_time).run_id if summaries else None
    metric = judged_by(experiment.tags)
    numeric = [] if metric == NDCG else [column for column in _NUMERIC_PARAMS if column in trials]
    return SweepData(
        name=name,
        experiment_id=experiment.experiment_id,
        tags=experiment.tags,
        metric=metric,
        trials=trials.astype(dict.fromkeys(numeric, float)),
        summary=json.loads(_artifact(client, summary_run_id, SUMMARY_FILE)) if summary_run_id else None,
        summary_run_id=summary_run_id,
        deleted=deleted,
    )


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
