"""A sweep's result, as text for the terminal."""

import shlex
from typing import Any

from osdl.sweep.progress import duration, trial_count
from osdl.tracking.workspace import Workspace


def describe_plan(plan: dict[str, Any]) -> str:
    return (
        f"{plan['name']}: {trial_count(plan['trials'])}, {plan['configurations']:,} configurations.\n"
        f"Estimated time: about {duration(plan['estimated_seconds'])} on this machine's {plan['cores']} cores."
    )


def _table(result: dict[str, Any]) -> list[str]:
    columns = [f"val_{result['metric']}", "test_rmse", "test_mae"]
    entries = [
        (
            f"{rank:>2}",
            entry,
            f"{entry['trial']} {entry['params']['scheme']}"
            + f" β={entry['params']['beta']:g}" * (entry["params"]["beta"] > 0),
        )
        for rank, entry in enumerate(result["leaderboard"], 1)
    ]
    entries += [
        ("  ", result["baselines"][key], label)
        for key, label in (("bias", "bias baseline"), ("item_mean", "item-mean baseline"))
    ]
    titles = (f"{split} {metric.upper()}" for split, metric in (column.split("_") for column in columns))
    header = f" #{''.join(f'{title:>11}' for title in titles)}  trial"
    return [
        header,
        *(
            f"{rank}{''.join(f'{entry[column]:11.4f}' for column in columns)}  {label}"
            for rank, entry, label in entries
        ),
    ]


def _notes(result: dict[str, Any]) -> list[str]:
    notes, metric = [], f"val_{result['metric']}"
    if result["synthetic"]:
        notes.append("These ratings are synthetic, so the figures say nothing about real data.")
    if result["failed"]:
        notes.append(
            f"{trial_count(result['failed'])} FAILED ({result['diverged']} of them diverged). MLflow has their errors:"
        )
        notes += [f"  {error}" for error in result["errors"]]
    if not result["beats_bias_baseline"]:
        notes.append(
            f"No trial beats the bias baseline on validation ({result['best'][metric]:.4f} against "
            f"{result['baselines']['bias'][metric]:.4f}). These ratings may hold little beyond biases; "
            "if this spec has no `auto` values, try `quick`."
        )
    return notes


def describe_result(result: dict[str, Any]) -> str:
    workspace, uri = Workspace(result["workspace"]), result["tracking_uri"]
    if uri != workspace.tracking_uri:
        flag, argument = f" --tracking-uri {shlex.quote(uri)}", f", tracking_uri={uri!r}"
    elif workspace.root != Workspace().root:
        flag, argument = (
            f" --workspace {shlex.quote(result['workspace'])}",
            f", workspace={result['workspace']!r}",
        )
    else:
        flag = argument = ""
    model_uri = result["best"]["model_uri"]
    lines = [
        f"\n{result['name']}: {trial_count(result['trials'])}, {result['stopped_early']:,} stopped early, "
        f"{result['failed']:,} failed, in {duration(result['seconds']['total'])}\n",
        *_table(result),
        "",
        *_notes(result),
        f"Compare the runs:  osdl ui{flag}",
        f"Write the report:  osdl report {shlex.quote(result['name'])}{flag}",
        f"Load the winner:   osdl.load({model_uri!r}{argument})",
        f"  or with MLflow:  mlflow.set_tracking_uri({uri!r}); mlflow.pyfunc.load_model({model_uri!r})",
    ]
    if "refit" in result:
        lines.append(
            f"For deployment:    osdl.load({result['refit']['model_uri']!r}{argument}), trained on all ratings"
        )
    return "\n".join(lines)
