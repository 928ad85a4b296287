"""A sweep's result as people read it."""

from collections.abc import Mapping
from html import escape
from typing import Any

from osdl.evaluation.text import BASELINE_LABELS, evaluation_table
from osdl.sweep.objective import NDCG
from osdl.sweep.progress import duration, trial_count


def headline(result: Mapping[str, Any]) -> str:
    return (
        f"{result['name']}: {trial_count(result['trials'])}, {result['stopped_early']:,} stopped early, "
        f"{result['failed']:,} failed, in {duration(result['seconds']['total'])}"
    )


def leaderboard_table(result: Mapping[str, Any]) -> list[list[str]]:
    """A header, and a row for the blend, for each leading trial and for each baseline."""
    if result["metric"] == NDCG:
        ranked = enumerate(result["leaderboard"], 1)
        rows = [[str(rank), f"{x['val_ndcg']:.4f}", f"{x['test_ndcg']:.4f}", x["trial"]] for rank, x in ranked]
        label = "trial 1"
        if sequence := result.get("sequence"):
            label = "osdl.fit and trial 1" if sequence["kept"] else "osdl.fit alone"
        winner = ["", "", f"{result['best']['test_ndcg']:.4f}", f"the winner: {label}, with the validation part"]
        return [["#", "val nDCG", "test nDCG", "trial"], winner, *rows]
    columns = [f"val_{result['metric']}", "test_rmse", "test_mae"]
    entries = []
    for rank, entry in enumerate(result["leaderboard"], 1):
        scheme, beta = entry["params"]["scheme"], entry["params"]["beta"]
        entries.append((str(rank), entry, f"{entry['trial']} {scheme}" + f" β={beta:g}" * (beta > 0)))
    if blend := result.get("blend"):
        verdict = "the winner" if blend["won"] else "not clearly better than trial 1"
        row = ("", blend, f"blend of {len(blend['members'])} trials: {verdict}")
        entries.insert(0 if blend["won"] else len(entries), row)
    baselines = result["baselines"]
    entries += [("", baselines["bias"], "bias baseline"), ("", baselines["item_mean"], "item-mean baseline")]
    titles = [f"{split} {metric.upper()}" for split, metric in (column.split("_") for column in columns)]
    rows = [[rank, *(f"{entry[column]:.4f}" for column in columns), label] for rank, entry, label in entries]
    return [["#", *titles, "trial"], *rows]


def sequence_verdict(sequence: Mapping[str, Any]) -> str:
    verdict = "So the winner has it." if sequence["kept"] else "That is no clear gain, so the winner does without it."
    return (
        "Each trial's figures are those of a sequence model alone. On validation, osdl.fit's ranker has an nDCG of "
        f"{sequence['plain_val_ndcg']:.4f}, and with the best one {sequence['val_ndcg']:.4f}. {verdict}"
    )


def notes(result: Mapping[str, Any]) -> list[str]:
    lines, metric = [f"Warning: {each}" for each in result.get("warnings", [])], f"val_{result['metric']}"
    if result["synthetic"]:
        kind = result.get("evaluation", {}).get("feedback", "ratings")
        lines.append(f"These {kind} are synthetic, so the figures say nothing about real data.")
    if result["failed"]:
        lines.append(
            f"{trial_count(result['failed'])} FAILED ({result['diverged']} of them diverged). MLflow has their errors:"
        )
        lines += [f"  {error}" for error in result["errors"]]
    if "sequence" in result:
        lines.append(sequence_verdict(result["sequence"]))
    if result["metric"] == NDCG:
        ahead = [name for name, each in result["baselines"].items() if each["test_ndcg"] > result["best"]["test_ndcg"]]
        lines += [f"On the test part, the winner is behind the baseline '{BASELINE_LABELS[x]}'." for x in ahead]
    elif not result["beats_bias_baseline"]:
        lines.append(
            f"No trial beats the bias baseline on validation ({result['best'][metric]:.4f} against "
            f"{result['baselines']['bias'][metric]:.4f}). These ratings may hold little beyond biases; "
            "if this spec has no `auto` values, try `quick`."
        )
    return lines


def _html_table(rows: list[list[str]]) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"

    return f"<table><thead>{row(rows[0], 'th')}</thead><tbody>{''.join(row(r, 'td') for r in rows[1:])}</tbody></table>"


class SweepResult(dict[str, Any]):
    """A dict of plain values, which a notebook shows as tables."""

    def _repr_html_(self) -> str:
        parts = [f"<p><b>{escape(headline(self))}</b></p>", _html_table(leaderboard_table(self))]
        if "evaluation" in self:
            parts += ["<p>The winner on the test part:</p>", _html_table(evaluation_table(self["evaluation"]))]
        parts += [f"<p>{escape(note)}</p>" for note in notes(self)]
        return "".join([*parts, f"<p>The winner is <code>{escape(self['best']['model_uri'])}</code>.</p>"])
