"""An A/B test's tables and plot, as one page."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from osdl.evaluation.experiment import text
from osdl.evaluation.experiment.rates import Estimate
from osdl.evaluation.experiment.result import ARMS, Experiment
from osdl.report import html
from osdl.report.figures import WINNER_COLOUR, panel_grid

_COLOURS = dict(zip(ARMS, ("#1f77b4", WINNER_COLOUR), strict=True))


def _draw_band(panel: Any, times: Any, estimates: Sequence[Estimate], colour: str, label: str) -> None:
    figures = pd.DataFrame(estimates)
    panel.plot(times, figures["value"], marker="o", markersize=4, color=colour, label=label)
    panel.fill_between(times, figures["low"], figures["high"], color=colour, alpha=0.15, linewidth=0)


def plot(result: Experiment) -> Figure:
    """The primary measure over time: each arm's rate, and the lift so far."""
    figure, (rates, lifts) = panel_grid(2, 2, 5.4, 3.6)
    times = pd.to_datetime([step.end for step in result.steps], unit="s")
    for arm in ARMS:
        _draw_band(rates, times, [getattr(step.own, arm) for step in result.steps], _COLOURS[arm], arm)
    rates.set_title("Each arm, period by period")
    rates.set_ylabel(text.measure_label(result.primary), parse_math=False)
    rates.set_ylim(bottom=0)
    rates.legend(frameon=False)
    lifts.axhline(0, color="black", linewidth=1)
    _draw_band(lifts, times, [step.so_far.lift for step in result.steps], WINNER_COLOUR, "lift")
    lifts.set(title="The challenger's lift, on all lists so far", ylabel="lift")
    lifts.yaxis.set_major_formatter(PercentFormatter(1))
    for panel in (rates, lifts):
        panel.set_xlim(
            *pd.to_datetime([result.first - 1, result.last + 1 + (result.last - result.first) / 30], unit="s")
        )
        panel.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=8))
        panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        panel.set_xlabel("lists shown up to (UTC)")
        panel.grid(alpha=0.3)
    return figure


def _table(rows: list[list[str]]) -> str:
    return html.table(pd.DataFrame(rows[1:], columns=rows[0]))


def render(result: Experiment) -> str:
    parts = [
        html.paragraph(text.verdict(result)),
        *(html.paragraph(note, "warning") for note in text.notes(result)),
        html.paragraph(text.scope(result)),
        _table(text.arms_table(result)),
        html.paragraph(text.STAR_MEANING),
        html.image(plot(result), "Each arm's primary rate over time, and the lift so far, with 95% intervals"),
        html.heading("How to read this"),
        html.paragraph(
            "Each user, or each guest's session, stays in one arm. The control is the model that was being served, and "
            f"the lift is how much higher the challenger's rate is. {text.crediting(result)}"
        ),
        html.paragraph(
            "If the models are equally good, one test in twenty shows a difference all the same. That holds for one "
            "look, at a time that was chosen beforehand. The band in the plot leaves zero at some point more often, "
            "and so does one of the other rows of the table."
        ),
    ]
    if len(result.tests) > 1:
        parts += [
            html.heading("The store's tests"),
            html.paragraph(text.OTHER_TESTS),
            _table(text.tests_table(result.tests)),
        ]
    return html.page(text.title(result), parts)
