"""A sweep's result, as text for the terminal."""

import shlex
from typing import Any

from osdl.evaluation.text import describe_evaluation
from osdl.sweep.progress import duration, size_text
from osdl.sweep.results.display import headline, leaderboard_table, notes
from osdl.tracking.workspace import Workspace


def _bytes(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{max(count / 1e6, 1):.0f} MB"


def describe_plan(plan: dict[str, Any]) -> str:
    workers = f"{plan['workers']} worker{'s' * (plan['workers'] != 1)}"
    lines = [
        f"{plan['name']}: {size_text(plan['trials'], plan['configurations'])}.",
        f"Estimated time: about {duration(plan['estimated_seconds'])} on this machine's {plan['cores']} cores.",
        f"Estimated memory: {_bytes(plan['estimated_memory_bytes'])} in all, "
        f"with {workers} of {_bytes(plan['estimated_worker_memory_bytes'])}.",
        f"Estimated disk: {_bytes(plan['estimated_disk_bytes'])} in the workspace.",
    ]
    return "\n".join([*lines, *(f"Warning: {each}" for each in plan["warnings"])])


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
        f"\n{headline(result)}\n",
        *(
            f"{rank:>2}{''.join(f'{figure:>11}' for figure in figures)}  {label}"
            for rank, *figures, label in leaderboard_table(result)
        ),
        "",
        *([f"The winner, on {describe_evaluation(result['evaluation'])}", ""] if "evaluation" in result else []),
        *notes(result),
        f"Compare the runs:  osdl ui{flag}",
        f"Write the report:  osdl report {shlex.quote(result['name'])}{flag}",
        f"Load the winner:   osdl.load({model_uri!r}{argument})",
        f"  or with MLflow:  mlflow.set_tracking_uri({uri!r}); mlflow.pyfunc.load_model({model_uri!r})",
    ]
    if "refit" in result:
        lines.append(
            f"For deployment:    osdl.load({result['refit']['model_uri']!r}{argument}), trained on all the data"
        )
    return "\n".join(lines)
