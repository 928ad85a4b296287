"""A backtest as a table and a few sentences."""

from collections.abc import Mapping
from math import isnan
from typing import Any

import pandas as pd

from osdl.evaluation.backtest.result import CURRENT, HISTORIES, UNCHANGED, UPDATED, Backtest, aged
from osdl.evaluation.measures import MODEL
from osdl.evaluation.text import BASELINE_LABELS, LABELS, aligned, figure_text, target_sentence

SYSTEM_LABELS = {MODEL: "osdl, freshly fitted", CURRENT: "your current lists", **BASELINE_LABELS}
WAY_LABELS = {UNCHANGED: "unchanged", HISTORIES: "given histories", UPDATED: "updated"}
STAR_MEANING = "* The difference from the fresh model may be chance."


def measure_label(result: Backtest, measure: str) -> str:
    return LABELS[measure].format(k=result.k)


def start_labels(result: Backtest) -> list[str]:
    """Each period's start, with the time of day only if the dates alone do not tell them apart."""
    starts = [period["start"] for period in result.periods]
    if not isinstance(starts[0], pd.Timestamp):
        return [f"{start:.12g}" for start in starts]
    form = "%Y-%m-%d" if len({start.date() for start in starts}) == len(starts) else "%Y-%m-%d %H:%M"
    return [start.strftime(form) for start in starts]


def period_length(result: Backtest) -> str:
    """Words to follow "period", if the times are dates."""
    if not (days := result.period_days):
        return ""
    return f" of about {days:.0f} days" if days >= 2 else f" of about {24 * days:.2g} hours"


def _is_clear(figure: Mapping[str, Any]) -> bool:
    return figure["change_low"] > 0 or figure["change_high"] < 0


def _row(result: Backtest, measure: str, system: str, label: str) -> list[str]:
    figures = [result.figure(measure, system, period["period"]) for period in result.periods]
    whole = result.figure(measure, system)
    cells = [
        figure_text(each["value"]) + "*" * (system != MODEL and not isnan(each["value"]) and not _is_clear(each))
        for each in figures
    ]
    if system == MODEL or isnan(whole["change_low"]):
        return [label, *cells, "", ""]
    change = f"{whole['change']:+.1%}" + "*" * (not _is_clear(whole))
    return [label, *cells, change, "{change_low:+.1%} to {change_high:+.1%}".format(**whole)]


def backtest_table(result: Backtest) -> list[list[str]]:
    """A header, and then for each measure a row that only names it, and a row for each system."""
    blank = [""] * (len(result.periods) + 2)
    rows = [["period from", *start_labels(result), "against fresh", "95% interval"]]
    for name, label in (("test", result.feedback), ("ranked_users", "users with lists")):
        rows.append([label, *(f"{period[name]:,}" for period in result.periods), "", ""])
    for measure in result.measures:
        labels = {system: SYSTEM_LABELS[system] for system in (MODEL, *result.rivals(measure))}
        for age in result.ages:
            old = f"osdl, {age} period{'s' * (age > 1)} old"
            labels |= {aged(way, age): f"{old}, {label}" for way, label in WAY_LABELS.items()}
        rows.append(
            [f"{measure_label(result, measure)} ({'lower' if measure == 'rmse' else 'higher'} is better)", *blank]
        )
        rows += [_row(result, measure, system, label) for system, label in labels.items()]
    return rows


def _difference(figure: Mapping[str, Any]) -> str:
    size = f"{abs(figure['change']):.1%} {'higher' if figure['change'] > 0 else 'lower'}"
    return size + " (which may be chance)" * (not _is_clear(figure))


def _verdict(result: Backtest, measure: str, system: str, rival: str) -> str:
    figure, name = result.figure(measure, system), measure_label(result, measure)
    if isnan(figure["change"]):
        return f"osdl has no {name} above 0, so it cannot be compared with {rival}."
    is_better = (figure["change"] > 0) == (measure == "rmse")
    outcome = ("beats" if is_better else "loses to") if _is_clear(figure) else "cannot be told apart from"
    return f"osdl {outcome} {rival}, whose {name} is {_difference(figure)}."


def verdicts(result: Backtest) -> list[str]:
    """Whether osdl beats the rest, and what a period of neglect costs."""
    best = result.best_baseline("ndcg")
    sentences = [_verdict(result, "ndcg", CURRENT, SYSTEM_LABELS[CURRENT])] if CURRENT in result.rivals("ndcg") else []
    sentences.append(_verdict(result, "ndcg", best, f"the best baseline, {SYSTEM_LABELS[best]}"))
    if "rmse" in result.measures:
        sentences.append(_verdict(result, "rmse", best := result.best_baseline("rmse"), f"the {SYSTEM_LABELS[best]}"))
    unchanged, updated = (result.figure("ndcg", aged(way, 1)) for way in (UNCHANGED, UPDATED))
    if not isnan(unchanged["change"]):
        sentences.append(
            f"After one period{period_length(result)}, a model's {measure_label(result, 'ndcg')} is "
            f"{_difference(unchanged)} if it is left unchanged, and {_difference(updated)} if it is updated."
        )
    return sentences


def describe_backtest(result: Backtest) -> str:
    rows = backtest_table(result)
    lines = aligned(
        [[row[0] if number == 0 or not any(row[1:]) else f"  {row[0]}", *row[1:]] for number, row in enumerate(rows)]
    )
    if any(cell.endswith("*") for row in rows for cell in row):
        lines.append(f"  {STAR_MEANING}")
    heading = [target_sentence(result.target)] if result.target else []
    return "\n".join([*heading, *lines, "", *verdicts(result), *(f"Note: {note}" for note in result.notes)])
