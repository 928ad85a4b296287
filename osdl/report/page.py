"""The report on one sweep."""

import os
from pathlib import Path
from typing import Any

from osdl.evaluation.text import target_sentence
from osdl.ratings.settings import METRICS
from osdl.report import collect, figures, html, lists, surfaces, tables
from osdl.sweep.objective import NDCG, metric_label
from osdl.sweep.results.display import sequence_verdict
from osdl.tracking.client import connected
from osdl.tracking.runs import files_in_folder
from osdl.tracking.workspace import existing_tracking_uri

REPORT_FILE = "report.html"
_OF_RATINGS = (
    "Lists are ordered by {ranked_by}, and measured on {ranked_users:,} users who rated a test item {liked:g} or more. "
    "Lower errors are better, and so are higher figures for lists."
)
_OF_EVENTS = "Lists are measured on {ranked_users:,} users. Higher figures are better."


def _warnings(sweep: collect.SweepData) -> list[str]:
    warnings, summary = [], sweep.summary
    if sweep.tags.get("osdl.synthetic") == "true":
        warnings.append("These data are synthetic, so the figures say nothing about real data.")
    if summary is None:
        warnings.append("This sweep has not finished. The page shows the trials that have.")
    else:
        warnings += summary.get("warnings", [])
        if not summary.get("beats_bias_baseline", True):
            warnings.append("No trial beats the bias baseline on validation.")
    if sweep.deleted:
        winner = ", the winner's among them," * bool(summary and summary["best"]["run_id"] in sweep.deleted)
        warnings.append(f"Runs that were deleted from MLflow{winner} are left out: {len(sweep.deleted):,} in all.")
    if edges := "; ".join((lists if sweep.is_for_lists else tables).edge_warnings(sweep)):
        warnings.append(
            f"The best trial lies on the edge of what was tried: {edges}. Wider ranges may do better."
            if sweep.is_adaptive
            else f"The winner lies on the edge of the grid: {edges}. A wider grid may do better."
        )
    if len(errors := sweep.trials["error"].dropna()):
        warnings.append(f"{len(errors):,} trials failed or diverged. The most common error: {errors.mode().iloc[0]}")
    if len(sweep.trials) > collect.MAX_CURVES or (
        not sweep.is_for_lists and len(sweep.structures) > figures.MAX_PANELS
    ):
        warnings.append(f"The figures show at most {collect.MAX_CURVES:,} trials and {figures.MAX_PANELS} structures.")
    return warnings


def _overview(sweep: collect.SweepData) -> list[str]:
    states, winner = sweep.trials["state"].value_counts(), sweep.winner
    tested = [f"{metric_label(x)} {winner[f'test_{x}']:.4f}" for x in ([NDCG] if sweep.is_for_lists else METRICS)]
    relearned = ""
    if sweep.is_for_lists and sweep.summary:
        relearned = " That is after it has learned from the validation part too, which the trials have not."
    parts = [
        html.paragraph(
            f"{len(sweep.trials):,} trials on {sweep.tags['osdl.dataset']} (fingerprint "
            f"{sweep.tags['osdl.fingerprint'][:12]}): {states.get('finished', 0):,} fully trained, and "
            f"{states.get('stopped', 0):,} stopped early. The winner, chosen on validation "
            f"{metric_label(sweep.metric)}, is {winner['name']}: test {', '.join(tested)}.{relearned}"
        ),
        *([html.paragraph(sequence_verdict(sequence))] if (sequence := (sweep.summary or {}).get("sequence")) else []),
        *(html.paragraph(warning, "warning") for warning in _warnings(sweep)),
        html.heading("Leaderboard"),
        html.paragraph(
            "Intervals come from a paired bootstrap over users. A trial is apart from the best one when its "
            "interval leaves out 0."
        ),
        html.table((lists if sweep.is_for_lists else tables).leaderboard(sweep)),
    ]
    if sweep.blend:
        parts += [
            html.heading("The blend"),
            html.paragraph("A blend adds up the predictions of several trials, with weights fitted on validation."),
            html.table(tables.blend_members(sweep.blend)),
        ]
    if evaluation := (sweep.summary or {}).get("evaluation"):
        is_rated = evaluation["liked"] is not None
        parts += [
            html.heading(f"The winner's {'predictions and ' * is_rated}lists, on the test part"),
            html.paragraph(
                (_OF_RATINGS if is_rated else _OF_EVENTS).format(**evaluation)
                + " A star marks a baseline whose difference from the winner may be chance. "
                + target_sentence(evaluation.get("target", ()))
            ),
            html.table(tables.evaluation(evaluation)),
            *(html.paragraph(note) for note in evaluation["notes"]),
        ]
    return parts


def render(client: Any, sweep: collect.SweepData) -> str:
    curves, parts = collect.curves(client, sweep), _overview(sweep)
    if sweep.is_for_lists:
        return html.page(sweep.name, parts + lists.curves_section(sweep, curves) + lists.effects_section(sweep, curves))
    best, metric = sweep.finished.iloc[0], sweep.metric.upper()
    whose = "The best single trial's" if sweep.blend_won else "The winner's"
    for name in ("rmse", "mae"):
        parts += [
            html.heading(f"Test {name.upper()} by structure, R and scheme"),
            html.paragraph(f"Each cell is the fully trained trial, β and γ with the lowest validation {metric}."),
            html.table(tables.by_structure(sweep, name), mark_lowest=True),
        ]
    if figure := surfaces.surfaces(sweep, curves):
        parts += [
            html.heading("Error against the settings, at an equal amount of training"),
            html.paragraph(
                f"Corrected {metric} on the fixed sample of users, at the last checkpoint that every trial of a "
                "structure reached. Two settings that vary give surfaces, and one gives a curve. The other settings "
                "are chosen on validation, and the star marks the lowest validation error. Early in training, weak "
                "regularisation looks worse than it ends."
            ),
            html.image(figure, "Validation and test errors over the settings"),
        ]
    if (corrections := collect.corrections(client, best.name))["beta"].gt(0).any():
        parts += [
            html.heading(f"{whose} validation and test curves over β"),
            html.image(figures.beta_curves(corrections, sweep.metric), "Errors over beta"),
        ]
    parts += [
        html.heading("Learning curves"),
        html.paragraph(
            "On the fixed sample of users. A cross marks a stop, and sits at the top if it is off the scale."
        ),
        html.image(figures.learning_curves(sweep, curves), "Learning curves, with the stops marked"),
        html.heading(f"{whose} atoms, on their {best['structure']}"),
        html.paragraph(
            f"A tile for each atom, and a pixel for each of up to {figures.MAX_ATOM_ITEMS} most rated items."
        ),
        html.image(figures.atoms(collect.trial_model(client, best.name)), f"{whose} atoms"),
    ]
    return html.page(sweep.name, parts)


def build_report(
    name: str,
    out: str | os.PathLike[str] | None = None,
    *,
    workspace: str | os.PathLike[str] | None = None,
    tracking_uri: str | None = None,
) -> Path:
    """Write a sweep's tables and figures as one HTML page, and log it with the sweep's summary run.

    Args:
        name: The sweep's name.
        out: A file or a folder. By default the page is NAME.html, in the current folder.
        workspace: The folder in which the sweep ran.
        tracking_uri: Where MLflow is, as for `load`.

    Returns:
        The page's path.
    """
    with connected(existing_tracking_uri(tracking_uri, workspace)) as client:
        sweep = collect.collect(client, name)
        page = render(client, sweep)
        path = html.write_page(page, out, f"{name}.html")
        with files_in_folder({REPORT_FILE: page.encode()}) as folder:
            client.log_artifacts(sweep.summary_run_id or sweep.finished.index[0], str(folder))
    return path
