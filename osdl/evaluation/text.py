"""A result of `osdl.evaluate`, as a table for the terminal."""

from collections.abc import Mapping, Sequence
from math import isnan
from typing import Any

LABELS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "ndcg": "nDCG@{k}",
    "recall": "recall@{k}",
    "precision": "precision@{k}",
    "mrr": "MRR@{k}",
    "hit_rate": "hit rate@{k}",
    "coverage": "coverage@{k}",
}
BASELINE_LABELS = {
    "bias": "bias baseline",
    "most_liked": "most liked",
    "recent_favourites": "recent favourites",
    "buy_again": "buy again",
}
_PEER_LABELS = {
    "bought_together": "bought together",
    "together_and_own": "bought together, and own",
    "recent_buyers": "recent buyers, and active",
    "own_and_popular": "own, and popular",
}
_BASKETS = "Of each of {queries:,} test baskets, three items are given, and the rest are wanted."
_PAGE_HEADINGS = {
    "basket": _BASKETS + " The user is not told.",
    "basket_signed_in": _BASKETS + " The user's history counts too.",
    "audience": "For each of {queries:,} items that ten users or more chose in the test, those users are wanted.",
    "rerank": "For each of {queries:,} users, one item that they chose in the test is wanted, among 50 random ones.",
}


def figure_text(value: float | None) -> str:
    return "-" if value is None or isnan(value) else f"{value:.4f}"


def target_sentence(target: Sequence[str]) -> str:
    """What to say beside the figures. It is empty if there is no target."""
    return f"The target is {' and '.join(map(repr, target))}, so only such events count." if target else ""


def evaluation_table(result: Mapping[str, Any]) -> list[list[str]]:
    """A header and a row for each measure. A star marks a baseline whose difference from the model may be chance."""
    baselines = {name: label for name, label in (BASELINE_LABELS | _PEER_LABELS).items() if name in result["baselines"]}
    rows = [["", "model", "95% interval", *baselines.values()]]
    for name in filter(result.__contains__, LABELS):
        ends = " to ".join(map(figure_text, result["intervals"].get(name, [])))
        rows.append([LABELS[name].format(k=result["k"]), figure_text(result[name]), ends])
        for baseline in baselines:
            low, high = result["differences"][baseline].get(name, (1, 1))
            rows[-1].append(figure_text(result["baselines"][baseline].get(name)) + "*" * (low <= 0 <= high))
    return rows


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _groups_table(result: Mapping[str, Any]) -> list[list[str]]:
    names, kind = [name for name in ("rmse", "ndcg", "hit_rate") if name in result], result["feedback"]
    rows = [[f"{kind} in training", f"test {kind}", *(LABELS[name].removesuffix("@{k}") for name in names)]]
    for role in ("user", "item"):
        for group in result[f"by_{role}_count"]:
            span = {0: "none", None: "{least} or more"}.get(group["most"], "{least} to {most}").format(**group)
            rows.append([f"{role}s with {span}", f"{group['ratings']:,}", *(figure_text(group.get(x)) for x in names)])
    return rows


def describe_evaluation(result: Mapping[str, Any], *, groups: bool = False) -> str:
    """With `groups`, a second table has the measures by how much the model knew of the user and of the item."""
    rows = evaluation_table(result)
    if "page" in result:
        heading, groups = _PAGE_HEADINGS[result["page"]], False
    elif result["liked"] is None:
        heading = (
            "{ratings:,} test events by {users:,} users. Lists {may} what the user has had, and are measured on "
            "{ranked_users:,} users."
        )
    else:
        heading = (
            "{ratings:,} test ratings by {users:,} users. Lists are ordered by {ranked_by}, and measured on "
            "{ranked_users:,} users who rated a test item {liked:g} or more."
        )
    heading = heading.format(**result, may="may hold" if result.get("repeats") else "leave out")
    lines = [f"{heading} {target_sentence(result.get('target', ()))}".strip(), *aligned(rows)]
    if any(cell.endswith("*") for row in rows for cell in row):
        lines.append("  * The difference from the model may be chance.")
    if groups:
        lines += ["", *aligned(_groups_table(result))]
    return "\n".join([*lines, *(f"Note: {note}" for note in result["notes"])])
