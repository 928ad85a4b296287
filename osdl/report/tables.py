"""The report's tables. Every cell is chosen on validation, and only then shows its test error."""

import json
import os
from typing import Any

import pandas as pd

from osdl.core.checks import choice
from osdl.core.errors import OsdlError
from osdl.evaluation.text import evaluation_table
from osdl.ratings.settings import METRICS, SCHEMES
from osdl.report.collect import SETTING_LABELS, SweepData, collect
from osdl.sweep.results.mlflow_runs import as_written
from osdl.tracking.client import connected
from osdl.tracking.workspace import existing_tracking_uri

LEADERBOARD_ROWS = 15


def gap_text(test_gap: list[float] | None) -> str:
    if not test_gap:
        return ""
    gap, low, high = test_gap
    return f"{gap:+.4f} [{low:+.4f}, {high:+.4f}]: {'not apart' if low <= 0 <= high else 'apart'}"


def leaderboard(sweep: SweepData) -> pd.DataFrame:
    rows: list[dict[str, Any]] = []
    if sweep.blend:
        described = {"#": "", "trial": f"blend of {len(sweep.blend['members'])} trials", "correction": ""}
        rows.append({**described, **_errors(sweep.blend), "gap": "winner" if sweep.blend_won else "not chosen"})
    for rank, (run_id, trial) in enumerate(sweep.finished.head(LEADERBOARD_ROWS).iterrows(), 1):
        verdict = (
            gap_text(sweep.test_gaps.get(run_id)) if rank > 1 else "best single trial" if sweep.blend_won else "winner"
        )
        correction = trial["scheme"] + f" β={trial['beta']:g}" * (trial["beta"] > 0)
        rows.append({"#": rank, "trial": trial["name"], "correction": correction, **_errors(trial), "gap": verdict})
    for key, label in (("bias", "bias baseline"), ("item_mean", "item-mean baseline")):
        if sweep.summary:
            errors = _errors(sweep.summary["baselines"][key])
            rows.append({"#": "", "trial": label, "correction": "", **errors, "gap": ""})
    return pd.DataFrame(rows).rename(
        columns={"gap": f"test {sweep.metric.upper()} minus the best trial's, 95% interval"}
    )


def blend_members(blend: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(blend["members"], columns=["trial", "weight"])


def evaluation(result: dict[str, Any]) -> pd.DataFrame:
    header, *rows = evaluation_table(result)
    return pd.DataFrame(rows, columns=header).rename(columns={"model": "winner"})


def _errors(source: "pd.Series | dict[str, float]") -> dict[str, float]:
    return {
        f"{split} {metric.upper()}": source[f"{split}_{metric}"]
        for split in ("val", "test")
        for metric in ("rmse", "mae")
    }


def by_structure(sweep: SweepData, metric: str) -> pd.DataFrame:
    """Test errors, with a row for each R and scheme, and a column for each structure."""
    cells: dict[tuple[int, str], dict[str, float]] = {}
    for (batch_size, structure), trials in sweep.finished.groupby(["batch_size", "structure"]):
        for scheme in SCHEMES:
            judged = trials.get(f"{scheme}/val_{sweep.metric}")
            if judged is not None and judged.notna().any():
                best = trials.loc[judged.idxmin()]
                cells.setdefault((int(batch_size), scheme), {})[structure] = best.get(f"{scheme}/test_{metric}")
    table = pd.DataFrame.from_dict(cells, orient="index").reindex(columns=sweep.structures)
    return table.rename_axis(["R", "scheme"]).reset_index()


def results_table(
    name: str, metric: str = "rmse", *, workspace: str | os.PathLike[str] | None = None, tracking_uri: str | None = None
) -> pd.DataFrame:
    """A sweep's test errors by R, scheme and structure, as its report shows them.

    Args:
        name: The sweep's name.
        metric: "rmse" or "mae".
        workspace: The folder in which the sweep ran.
        tracking_uri: Where MLflow is, as for `load`.

    Returns:
        A frame with `R` (the size of a mini-batch), `scheme` (the correction), and a column for each structure.
        Each cell holds the test error of the fully trained trial that was best on validation.
    """
    with connected(existing_tracking_uri(tracking_uri, workspace)) as client:
        sweep = collect(client, name)
    if sweep.is_for_lists:
        raise OsdlError(f"The sweep '{name}' searched for lists, so it has no such table. Use osdl.build_report.")
    return by_structure(sweep, choice("metric", metric, METRICS))


def edge_warnings(sweep: SweepData) -> list[str]:
    """Where the winner has the least or the greatest of several values, and the search could go further."""
    winner, trials = sweep.finished.iloc[0], sweep.trials
    trials = trials[trials["trainer"] == winner["trainer"]]
    # An adaptive search tries other values for each structure, and too few for one to show the range.
    alike = trials if sweep.is_adaptive else trials[trials["structure"] == winner["structure"]]
    kin = trials[trials["structure_kind"] == winner["structure_kind"]]
    tried = {
        name: alike[name]
        for name in ("kappa", "rho", "batch_size", "eta", "ridge", "prior_ridge", "passes")
        if name in alike
    }
    tried |= {name: kin[name] for name in ("side", "radius", "levels") if name in kin}
    betas = json.loads(sweep.tags["osdl.spec.correction.beta"])
    if winner["beta"] > 0:
        tried["beta"] = pd.Series(betas)
    lowest_possible = {"rho": 0, "ridge": 0, "radius": 0, "passes": 1, "batch_size": 1, "levels": 1, "side": 1}
    warnings = []
    for name, values in tried.items():
        if values.nunique() < 2:
            continue
        value, label = winner[name], SETTING_LABELS.get(name, name)
        if value == values.min() and value != lowest_possible.get(name):
            warnings.append(f"{label} = {as_written(value)} is the smallest tried")
        elif value == values.max() and not (name == "radius" and value >= winner["side"] // 2):
            warnings.append(f"{label} = {as_written(value)} is the largest tried")
    return warnings
