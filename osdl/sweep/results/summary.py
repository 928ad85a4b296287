"""The end of a sweep: the winner's model, the leaders' intervals, and the result."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from osdl.core.errors import OsdlError
from osdl.evaluation.dataset import Dataset
from osdl.metrics.bootstrap import paired_differences
from osdl.model import fitting
from osdl.model.estimator import OSDL
from osdl.model.storage import read_state
from osdl.sweep.results.mlflow_runs import trial_name, trial_params
from osdl.sweep.scheduler import Scheduler
from osdl.sweep.trial import DIVERGED, FAILED, STOPPED, Record
from osdl.tracking.experiment import Experiment, RunContent

LEADERBOARD_SIZE = 10
COMPARED_LEADERS = 5
SUMMARY_FILE = "summary.json"
_HEADLINE = ("val_rmse", "val_mae", "test_rmse", "test_mae")


def winner_model(scheduler: Scheduler, dataset: Dataset) -> OSDL:
    """The best trial's model, with the users' training ratings."""
    if not (ranking := scheduler.ranking()):
        first = next(record.error for record in scheduler.records.values() if record.error).splitlines()[0]
        raise OsdlError(
            f"None of the {len(scheduler.records)} trials finished. The first error was: {first} "
            "Fix that, and run the sweep under another --name."
        )
    state = read_state(scheduler.journal.outcome(ranking[0]).model)
    return OSDL.from_state(replace(state, users=dataset.users, ratings=dataset.splits.train))


def refit_model(winner: OSDL, dataset: Dataset) -> OSDL:
    state, ratings = winner.state_, dataset.all_ratings()
    predictor = fitting.refit(state.predictor, ratings, len(dataset.all_items), state.scale, state.grid.metric)
    return OSDL.from_state(
        replace(state, predictor=predictor, items=dataset.all_items, users=dataset.users, ratings=ratings)
    )


def _gaps_to_winner(
    scheduler: Scheduler, dataset: Dataset, leaders: list[Record]
) -> dict[str, tuple[float, float, float]]:
    """On the test ratings, which took no part in choosing them, so the intervals carry no winner's curse."""
    train, test = dataset.splits.train, dataset.splits.test
    errors = {}
    for record in leaders:
        predictor = read_state(scheduler.journal.outcome(record).model).predictor
        errors[record.key] = (predictor.predict(train, test) - test.values).astype(np.float32)
    return paired_differences(
        test.users(), errors, leaders[0].key, scheduler.spec.correction.metric, scheduler.spec.seed
    )


def findings(scheduler: Scheduler, dataset: Dataset, experiment: Experiment) -> dict[str, Any]:
    ranking, counts, records = (
        scheduler.ranking()[:LEADERBOARD_SIZE],
        scheduler.counts(),
        scheduler.records.values(),
    )
    gaps = _gaps_to_winner(scheduler, dataset, ranking[:COMPARED_LEADERS])
    leaderboard = [
        {
            "run_id": experiment.complete[record.key],
            "trial": trial_name(scheduler.settings[record.key]),
            "params": trial_params(scheduler.settings[record.key], record),
            **{name: record.metrics[name] for name in _HEADLINE},
            "test_gap": gaps.get(record.key),
        }
        for record in ranking
    ]
    users, baselines = len(dataset.splits.train), dataset.splits.baseline_errors()
    judged_by = f"val_{scheduler.spec.correction.metric}"
    exhaustive = sum(plan[-1].visits + users for plan in scheduler.plans.values())
    errors = [record.error.splitlines()[0] for record in records if record.error]
    return {
        "metric": scheduler.spec.correction.metric,
        "trials": len(records),
        "configurations": len(records) * scheduler.spec.correction.size,
        "stopped_early": counts[STOPPED],
        "failed": counts[FAILED] + counts[DIVERGED],
        "diverged": counts[DIVERGED],
        "errors": list(dict.fromkeys(errors))[:3],
        "legs": sum(record.legs for record in records),
        "coding_share": sum(record.coded_users for record in records) / exhaustive,
        "leaderboard": leaderboard,
        "baselines": baselines,
        "beats_bias_baseline": ranking[0].metrics[judged_by] < baselines["bias"][judged_by],
    }


def summary_run(result: dict[str, Any]) -> RunContent:
    metrics = [
        (f"{name}_baseline/{metric}", value, 0)
        for name, errors in result["baselines"].items()
        for metric, value in errors.items()
    ]
    portable = {key: value for key, value in result.items() if key not in ("tracking_uri", "workspace")}
    files = {SUMMARY_FILE: json.dumps(portable, indent=1).encode()}
    return RunContent("summary", "summary", "summary", {"winner": result["best"]["run_id"]}, metrics, files=files)
