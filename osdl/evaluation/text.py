"""A result of `osdl.evaluate`, as a table for the terminal."""

from collections.abc import Mapping
from math import isnan
from typing import Any

LABELS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "ndcg": "nDCG@{k}",
    "recall": "recall@{k}",
    "precision": "precision@{k}",
    "mrr": "MRR@{k}",
    "coverage": "coverage@{k}",
}
BASELINE_LABELS = {"bias": "bias baseline", "most_liked": "most liked"}


def _figure(value: float | None) -> str:
    return "-" if value is None or isnan(value) else f"{value:.4f}"


def evaluation_table(result: Mapping[str, Any]) -> list[list[str]]:
    """A header and a row for each measure. A star marks a baseline whose difference from the model may be chance."""
    rows = [["", "model", "95% interval", *BASELINE_LABELS.values()]]
    for name, label in LABELS.items():
        ends = " to ".join(map(_figure, result["intervals"].get(name, [])))
        rows.append([label.format(k=result["k"]), _figure(result[name]), ends])
        for baseline in BASELINE_LABELS:
            low, high = result["differences"][baseline].get(name, (1, 1))
            rows[-1].append(_figure(result["baselines"][baseline].get(name)) + "*" * (low <= 0 <= high))
    return rows


def describe_evaluation(result: Mapping[str, Any]) -> str:
    rows = evaluation_table(result)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "{ratings:,} test ratings by {users:,} users. Lists are ordered by {ranked_by}, and measured on "
        "{ranked_users:,} users who rated a test item {liked:g} or more.".format(**result),
        *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows),
    ]
    if any(cell.endswith("*") for row in rows for cell in row):
        lines.append("  * The difference from the model may be chance.")
    return "\n".join([*lines, *(f"Note: {note}" for note in result["notes"])])
