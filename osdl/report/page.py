"""The report: one HTML page that needs nothing else."""

import base64
import io
import os
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from osdl.core.files import write_atomically
from osdl.report import collect, figures, tables
from osdl.tracking.client import connected
from osdl.tracking.runs import files_in_folder
from osdl.tracking.workspace import existing_tracking_uri

REPORT_FILE = "report.html"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 1200px;
       margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ddd }
.table { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: 3px 9px; border-bottom: 1px solid #e4e4e4; text-align: left }
td { white-space: nowrap }
td.best { font-weight: bold; background: #eaf4e4 }
img { max-width: 100% }
.warning { background: #fff4d6; border-left: 4px solid #e0a400; padding: .6em 1em }
"""


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def _table(table: pd.DataFrame, *, mark_lowest: bool = False) -> str:
    lowest = table.select_dtypes("float").min().min() if mark_lowest else None

    def cell(value: Any) -> str:
        text = "–" if pd.isna(value) else f"{value:.4f}" if isinstance(value, float) else escape(str(value))
        return f'<td class="best">{text}</td>' if isinstance(value, float) and value == lowest else f"<td>{text}</td>"

    head = "".join(f"<th>{escape(str(name))}</th>" for name in table.columns)
    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in table.itertuples(index=False))
    return f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def _image(figure: Figure, description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110, metadata={"Software": None})
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
    )


def _warnings(sweep: collect.SweepData) -> list[str]:
    warnings = []
    if sweep.tags.get("osdl.synthetic") == "true":
        warnings.append("These ratings are synthetic, so the figures say nothing about real data.")
    if sweep.summary is None:
        warnings.append("This sweep has not finished. The page shows the trials that have.")
    elif not sweep.summary["beats_bias_baseline"]:
        warnings.append("No trial beats the bias baseline on validation.")
    if edges := tables.edge_warnings(sweep):
        warnings.append(f"The winner lies on the edge of the grid: {'; '.join(edges)}. A wider grid may do better.")
    if len(errors := sweep.trials["error"].dropna()):
        warnings.append(f"{len(errors):,} trials failed or diverged. The most common error: {errors.mode().iloc[0]}")
    if len(sweep.trials) > collect.MAX_CURVES or len(sweep.structures) > figures.MAX_PANELS:
        warnings.append(f"The figures show at most {collect.MAX_CURVES:,} trials and {figures.MAX_PANELS} structures.")
    return warnings


def render(client: Any, sweep: collect.SweepData) -> str:
    winner, states, metric = sweep.finished.iloc[0], sweep.trials["state"].value_counts(), sweep.metric.upper()
    curves, model = collect.curves(client, sweep), collect.trial_model(client, winner.name)
    parts = [
        f"<h1>{escape(sweep.name)}</h1>",
        _paragraph(
            f"{len(sweep.trials):,} trials on {sweep.tags['osdl.dataset']} (fingerprint "
            f"{sweep.tags['osdl.fingerprint'][:12]}): {states.get('finished', 0):,} fully trained, and "
            f"{states.get('stopped', 0):,} stopped early. The winner, chosen on validation {metric}, is "
            f"{winner['name']} with {winner['scheme']}: "
            f"test RMSE {winner['test_rmse']:.4f}, MAE {winner['test_mae']:.4f}."
        ),
        *(_paragraph(warning, "warning") for warning in _warnings(sweep)),
        "<h2>Leaderboard</h2>",
        _paragraph("Intervals come from a paired bootstrap over users. Finalists are apart when theirs leaves out 0."),
        _table(tables.leaderboard(sweep)),
    ]
    for name in ("rmse", "mae"):
        parts += [
            f"<h2>Test {name.upper()} by structure, R and scheme</h2>",
            _paragraph(f"Each cell is the fully trained trial, β and γ with the lowest validation {metric}."),
            _table(tables.by_structure(sweep, name), mark_lowest=True),
        ]
    parts += [
        "<h2>κ × ρ surfaces, at an equal amount of training</h2>",
        _paragraph(
            f"Corrected {metric} on the fixed sample of users, at the last checkpoint that every trial of a structure "
            "reached. The other settings are chosen on validation, and the star marks the lowest validation error. "
            "Early in training, weak regularisation looks worse than it ends."
        ),
        _image(figures.surfaces(sweep, curves), "Validation and test surfaces over kappa and rho"),
        "<h2>The winner's validation and test curves over β</h2>",
        _image(figures.beta_curves(collect.corrections(client, winner.name), sweep.metric), "Errors over beta"),
        "<h2>Learning curves</h2>",
        _paragraph("On the fixed sample of users. A cross marks a stop, and sits at the top if it is off the scale."),
        _image(figures.learning_curves(sweep, curves), "Learning curves, with the stops marked"),
        f"<h2>The winner's atoms, on their {escape(winner['structure'])}</h2>",
        _paragraph(f"A tile for each atom, and a pixel for each of up to {figures.MAX_ATOM_ITEMS} most rated items."),
        _image(figures.atoms(model), "The winner's atoms"),
    ]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    title = f"<title>{escape(sweep.name)}: osdl report</title>"
    body = "\n".join(parts)
    return f'<!doctype html><html lang="en"><head>{head}{title}<style>{_STYLE}</style></head><body>{body}</body></html>'


def build_report(
    name: str,
    out: str | os.PathLike[str] | None = None,
    *,
    workspace: str | os.PathLike[str] | None = None,
    tracking_uri: str | None = None,
) -> Path:
    """Write the sweep's page, by default to NAME.html, and log it with the sweep's summary run."""
    with connected(existing_tracking_uri(tracking_uri, workspace)) as client:
        sweep = collect.collect(client, name)
        page = render(client, sweep).encode()
        path = Path(out or ".").expanduser().resolve()
        path = path / f"{name}.html" if path.is_dir() else path
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, page)
        with files_in_folder({REPORT_FILE: page}) as folder:
            client.log_artifacts(sweep.summary_run_id or sweep.finished.index[0], str(folder))
    return path
