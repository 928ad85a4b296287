"""A sweep's result, and the run that holds it in MLflow."""

import json
import math
from collections.abc import Mapping
from typing import Any

from osdl.metrics.ranking import MEASURES
from osdl.sweep.ranker_trial import RankerTrial
from osdl.sweep.results.mlflow_runs import DEFAULTS_NAME, HEADLINE, trial_name, trial_params
from osdl.sweep.scheduler import Scheduler
from osdl.sweep.trial import DIVERGED, FAILED, STOPPED
from osdl.tracking.runs import RunContent

LEADERBOARD_SIZE = 10
SUMMARY_FILE = "summary.json"


def findings(
    scheduler: Scheduler,
    run_ids: Mapping[str, str],
    winner: Mapping[str, Any],
    blend: Mapping[str, Any] | None,
    defaults: RankerTrial | None,
) -> dict[str, Any]:
    """`winner` and `blend` are the results of those stages, and the blend's also has its `run_id`."""
    counts, records, settings = scheduler.counts(), scheduler.records.values(), scheduler.settings
    entries = {
        record.key: {
            "run_id": run_ids.get(record.key),
            "trial": trial_name(settings[record.key], defaults),
            "params": trial_params(settings[record.key], record),
            **{name: record.metrics[name] for name in HEADLINE if name in record.metrics},
            "test_gap": winner["gaps"].get(record.key),
        }
        for record in scheduler.ranking()
    }
    leaderboard = list(entries.values())[:LEADERBOARD_SIZE]
    best, blended = dict(leaderboard[0]), {}
    if blend:
        weights = sorted(blend["weights"].items(), key=lambda pair: -pair[1])
        members = [{"run_id": run_ids[key], "trial": entries[key]["trial"], "weight": share} for key, share in weights]
        figures = {"run_id": blend["run_id"], **blend["metrics"]}
        blended = {"blend": {**figures, "won": blend["won"], "members": members}}
        if blend["won"]:
            best = {**entries[weights[0][0]], **figures, "trial": blend_name(blend), "test_gap": None}
    spec, evaluation = scheduler.spec, winner["evaluation"]
    if spec.is_for_lists:
        best |= {"test_ndcg": evaluation["ndcg"], "test_gap": None}
        own: dict[str, Any] = {
            "baselines": {name: {"test_ndcg": each["ndcg"]} for name, each in evaluation["baselines"].items()}
        }
        if sequence := winner.get("sequence"):
            own["sequence"] = sequence
            best |= {"val_ndcg": sequence["val_ndcg"], "trial": f"osdl.fit with {best['trial']}"}
            if defaults and not sequence["kept"]:
                best |= {"val_ndcg": sequence["plain_val_ndcg"], "trial": DEFAULTS_NAME, "params": defaults.params}
    else:
        exhaustive = sum(plan[-1].visits + scheduler.pruner.users for plan in scheduler.plans.values())
        own = {
            "coding_share": sum(record.coded_users for record in records) / exhaustive,
            "baselines": winner["baselines"],
            "beats_bias_baseline": spec.objective.loss(best) < spec.objective.loss(winner["baselines"]["bias"]),
        }
    errors = [record.error.splitlines()[0] for record in records if record.error]
    return {
        "best": best,
        "metric": spec.metric,
        "trials": len(records),
        "configurations": len(records) * spec.configurations_per_trial,
        "stopped_early": counts[STOPPED],
        "failed": counts[FAILED] + counts[DIVERGED],
        "diverged": counts[DIVERGED],
        "errors": list(dict.fromkeys(errors))[:3],
        "legs": sum(record.legs for record in records),
        "leaderboard": leaderboard,
        **blended,
        **own,
        "evaluation": evaluation,
    }


def blend_name(blend: Mapping[str, Any]) -> str:
    return f"blend of {len(blend['weights'])} trials"


def evaluation_metrics(evaluation: Mapping[str, Any]) -> dict[str, float]:
    """The measures of lists, under their names in MLflow. Errors are left out, as a run has its own."""
    metrics: dict[str, Any] = {}
    for name in (*MEASURES, "coverage"):
        low, high = evaluation["intervals"].get(name, (None, None))
        metrics |= {
            f"test_{name}": evaluation[name],
            f"interval/test_{name}_low": low,
            f"interval/test_{name}_high": high,
        }
        metrics |= {f"{system}_baseline/test_{name}": own[name] for system, own in evaluation["baselines"].items()}
    return {name: value for name, value in metrics.items() if value is not None and math.isfinite(value)}


def summary_run(result: Mapping[str, Any], key: str) -> RunContent:
    metrics = [
        (f"{name}_baseline/{metric}", value, 0)
        for name, errors in result["baselines"].items()
        for metric, value in errors.items()
    ]
    return RunContent(
        kind="summary",
        key=key,
        name="summary",
        params={"winner": result["best"]["run_id"]},
        metrics=metrics,
        files={SUMMARY_FILE: json.dumps(result, indent=1).encode()},
    )
