"""A backtest's table and plot, as one page."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from osdl.evaluation.backtest import text
from osdl.evaluation.backtest.result import BASELINES, CURRENT, WAYS, Backtest, aged
from osdl.evaluation.measures import MODEL
from osdl.evaluation.text import target_sentence
from osdl.report import html

_MOST_DATES = 4  # that fit under a panel
_COLOURS = {MODEL: "#d62728", CURRENT: "black"}
_COLOURS |= zip(BASELINES, ("#1f77b4", "#2ca02c", "#7f7f7f", "#bcbd22"), strict=True)
_COLOURS |= zip(WAYS, ("#8c564b", "#9467bd", "#ff7f0e"), strict=True)


def _by_period(panel: Any, result: Backtest, measure: str) -> None:
    periods = [period["period"] for period in result.periods]
    for system in (MODEL, *result.rivals(measure)):
        figures = pd.DataFrame(result.figure(measure, system, period) for period in periods)
        style = {"color": _COLOURS[system], "label": text.SYSTEM_LABELS[system]}
        panel.plot(periods, figures["value"], marker="o", linewidth=2.5 if system == MODEL else 1.2, **style)
        if system == MODEL:
            panel.vlines(periods, figures["low"], figures["high"], color=_COLOURS[MODEL])
    named = slice(None, None, (len(periods) - 1) // _MOST_DATES + 1)
    panel.set_xticks(periods[named], text.start_labels(result)[named])
    panel.set(title="Beside the baselines", xlabel="period from", ylabel=text.measure_label(result, measure))
    panel.set_xlim(0.6, len(periods) + 0.4)
    if measure != "rmse":
        panel.set_ylim(bottom=0)


def _by_age(panel: Any, result: Backtest, measure: str) -> None:
    ages = np.array([0, *result.ages])
    panel.axhline(0, color=_COLOURS[MODEL], linewidth=1)
    for shift, way in enumerate(WAYS, -1):
        figures = pd.DataFrame(result.figure(measure, aged(way, age) if age else MODEL) for age in ages)
        positions = ages + 0.012 * shift * ages[-1] * (ages > 0)  # so that the intervals do not hide each other
        panel.plot(positions, figures["change"], marker="o", color=_COLOURS[way], label=text.WAY_LABELS[way])
        panel.vlines(positions, figures["change_low"], figures["change_high"], color=_COLOURS[way])
    for system in result.rivals(measure):
        if system in (CURRENT, result.best_baseline(measure)):
            label = text.SYSTEM_LABELS[system]
            panel.axhline(result.figure(measure, system)["change"], color=_COLOURS[system], linestyle="--", label=label)
    panel.set(title="As a model ages", xlabel=f"its age, in periods{text.period_length(result)}", xticks=ages)
    panel.set_ylabel(f"{text.measure_label(result, measure)} against a fresh model's")
    panel.yaxis.set_major_formatter(PercentFormatter(1))


def plot(result: Backtest) -> Figure:
    """A row of panels for each measure."""
    drawers = [_by_period, _by_age] if result.ages else [_by_period]
    figure = Figure((5.4 * len(drawers), 4.2 * len(result.measures)), layout="constrained")
    rows = figure.subplots(len(result.measures), len(drawers), squeeze=False)
    for measure, panels in zip(result.measures, rows, strict=True):
        for draw, panel in zip(drawers, panels, strict=True):
            draw(panel, result, measure)
            panel.grid(alpha=0.3)
            panel.legend(fontsize=9, ncols=3, frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.2))
    return figure


def render(result: Backtest) -> str:
    header, *rows = text.backtest_table(result)
    parts = [
        *[html.paragraph(target_sentence(result.target))] * bool(result.target),
        *map(html.paragraph, text.verdicts(result)),
        *(html.paragraph(note, "warning") for note in result.notes),
        html.image(plot(result), "The measures by period, and by the model's age, with 95% intervals"),
        html.table(pd.DataFrame(rows, columns=header)),
        html.paragraph(text.STAR_MEANING),
        html.heading("How to read this"),
        html.paragraph(
            f"The latest {result.feedback} are cut into periods. For each, a fresh model learns from all that came "
            f"before it, and lists {result.k} items for each user. nDCG says how near the top are the items that the "
            "user then chose and liked. The baselines start from the same rows as the fresh model."
        ),
        html.paragraph(
            "“Against fresh” compares a row with the fresh model, on the same users in the same periods. The "
            "intervals, which are the upright bars in the plot, come from drawing the users again at random."
        ),
    ]
    if result.ages:
        parts.append(
            html.paragraph(
                "An old model was fitted for an earlier period. Unchanged, it knows nothing of what has happened "
                "since. Given histories, it is told what each user has done since, but learns nothing. Updated, it "
                "has taken in each period's rows with partial_fit."
            )
        )
    return html.page("Backtest" if result.name == "frame" else f"Backtest of {result.name}", parts)
