"""The report's part on a search for the best lists: its leaderboard, and what each setting does."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from osdl.report import html
from osdl.report.collect import SweepData
from osdl.report.figures import FINISHED_COLOUR, MAX_PANELS, STOPPED_COLOUR, WINNER_COLOUR, panel_grid
from osdl.report.tables import LEADERBOARD_ROWS, gap_text
from osdl.tracking.experiment import stored_identity

_MOST_LISTED_VALUES = 8


def _axes(sweep: SweepData) -> dict[str, Any]:
    """What the spec says of each setting."""
    stored = stored_identity(sweep.tags)
    return {key.partition(".")[2]: stored[key] for key in stored if key.startswith(("ranker.", "sequence."))}


def varied_settings(sweep: SweepData) -> list[str]:
    return sorted(name for name in _axes(sweep) if sweep.trials[name].nunique() > 1)


def _values(column: pd.Series) -> pd.Series:
    """The column as numbers, if all its values are numbers, and otherwise as it is."""
    numbers = pd.to_numeric(column, errors="coerce")
    return numbers if numbers.notna().all() else column


def edge_warnings(sweep: SweepData) -> list[str]:
    """The settings for which the best trial has the least or the greatest of three or more values."""
    warnings = []
    for name in varied_settings(sweep):
        values = _values(sweep.trials[name])
        own = values[sweep.finished.index[0]]
        if values.dtype.kind in "if" and values.nunique() > 2 and own in (values.min(), values.max()) and own:
            warnings.append(f"{name} = {own:g} is the {'smallest' if own == values.min() else 'largest'} tried")
    return warnings


def leaderboard(sweep: SweepData) -> pd.DataFrame:
    best = sweep.finished.head(LEADERBOARD_ROWS)
    columns = {"name": "trial", "val_ndcg": "val nDCG", "test_ndcg": "test nDCG", "test_hit_rate": "test hit rate"}
    table = best[list(columns)].rename(columns=columns)
    table.insert(0, "#", range(1, len(best) + 1))
    verdicts = ["best trial", *(gap_text(sweep.test_gaps.get(run_id)) for run_id in best.index[1:])]
    return table.assign(**{"test nDCG minus the best trial's, 95% interval": verdicts})


def setting_effects(sweep: SweepData, scores: pd.Series) -> Figure:
    """A plot of the trials' `scores`, which are indexed by run id, against each setting that varied."""
    names, best = varied_settings(sweep)[:MAX_PANELS], sweep.finished.index[0]
    figure, panels = panel_grid(len(names), 4, 2.9, 2.8)
    for name, panel in zip(names, panels, strict=True):
        values = _values(sweep.trials.loc[scores.index, name])
        if values.nunique() <= _MOST_LISTED_VALUES or values.dtype.kind not in "if":
            positions, labels = pd.factorize(values, sort=True)
            values = pd.Series(positions, values.index)
            panel.set_xticks(range(len(labels)), [str(each).replace(",", ",\n") for each in labels])
            panel.set_xlim(-0.5, len(labels) - 0.5)
            panel.plot(scores.groupby(values).mean(), color="black", marker="_", markersize=18)
        elif "log" in _axes(sweep)[name]:  # a kappa of 0, for no structure, needs a place too
            panel.set_xscale("symlog", linthresh=values[values > 0].min())
        panel.plot(values, scores, "o", alpha=0.5, markersize=5)
        panel.plot(values[best], scores[best], "*", color=WINNER_COLOUR, markersize=13)
        panel.set_title(name, fontsize=10)
        panel.tick_params(labelsize=8)
        panel.grid(alpha=0.3)
    figure.supylabel("validation nDCG", fontsize=9)
    return figure


def epoch_curves(sweep: SweepData, curves: pd.DataFrame) -> Figure:
    figure, (panel,) = panel_grid(1, 1, 9, 3.6)
    for run, points in curves.groupby("run"):
        is_best, is_finished = run == sweep.finished.index[0], run in sweep.finished.index
        colour = WINNER_COLOUR if is_best else FINISHED_COLOUR if is_finished else STOPPED_COLOUR
        panel.plot(points["visits"], points["val"], ".-", color=colour, linewidth=1 + is_best, zorder=2 + is_best)
        if not is_finished:
            panel.plot(*points[["visits", "val"]].iloc[-1], "x", color="black")
    panel.set(xlabel="epoch", ylabel="validation nDCG")
    panel.locator_params(axis="x", integer=True)
    panel.grid(alpha=0.3)
    return figure


def curves_section(sweep: SweepData, curves: pd.DataFrame) -> list[str]:
    if not sweep.is_for_sequences:
        return []
    return [
        html.heading("Learning curves"),
        html.paragraph("On the fixed sample of users. The best trial is red, and a cross marks a stop at a rung."),
        html.image(epoch_curves(sweep, curves), "Learning curves, with the stops marked"),
    ]


def effects_section(sweep: SweepData, curves: pd.DataFrame) -> list[str]:
    """The HTML on each setting's effect. It compares trials at the last measurement that all of them have."""
    if not varied_settings(sweep):
        return []
    reached = curves.groupby("run")["visits"].max().min()
    scores = curves[curves["visits"] == reached].set_index("run")["val"]
    when = "after the short fit at the rung" if reached < curves["visits"].max() else "at its end"
    when = f"after epoch {reached}" if sweep.is_for_sequences else when
    return [
        html.heading("What each setting does"),
        html.paragraph(
            f"Each dot is a trial's validation nDCG on the fixed sample of users, {when}. The line joins the means of "
            "the trials that share a value, and the star is the best trial. A setting matters where its line rises or "
            "falls by more than the dots scatter."
        ),
        html.image(setting_effects(sweep, scores), "Validation nDCG against each setting"),
    ]
