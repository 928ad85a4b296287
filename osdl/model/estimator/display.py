"""A model as a small table, for notebooks."""

from html import escape
from typing import Any

from osdl.model.state import State


def _summary(state: State) -> dict[str, str]:
    feedback, predictor = state.feedback, state.predictor
    size = state.store.whole.size
    lines = {
        "Holds": f"{size:,} {feedback.kind} by {len(state.users):,} users of {len(state.items):,} items",
        "Columns": ", ".join(f"{role}: {name}" for role, name in state.schema.names.items()),
        "Recommends by": "predicted rating" if state.ranker is None else "relevance",
        "Signals": ", ".join(state.ranker.generator.signals if state.ranker else ()).replace("_", " "),
        "Repeats": "lists may hold what a user has had" * feedback.repeats,
    }
    for role in ("item", "user"):
        table = state.parameters.features.of(role)
        kinds = table.kinds if table else {}
        lines[f"{role.title()} features"] = ", ".join(f"{column}: {kind}" for column, kind in kinds.items())
    if predictor:
        baseline, settings = predictor.baseline, predictor.dictionary.settings
        lines |= {
            "Scale": f"{baseline.low:g} to {baseline.high:g}",
            "Dictionary": f"{settings.structure.atoms} atoms, {settings.structure.label}, {settings.trainer} trainer",
            "Blend": "of several dictionaries, of which this one counts most" * (predictor.kind == "blend"),
            "Correction": predictor.scheme,
            "Intervals": "none" if predictor.intervals is None else "calibrated",
        }
    return {name: text for name, text in lines.items() if text}


def _table(rows: dict[str, str]) -> str:
    cell = 'style="text-align: left"'
    lines = (f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(text)}</td></tr>" for name, text in rows.items())
    return f"<table>{''.join(lines)}</table>"


def model_html(state: State | None, params: dict[str, Any]) -> str:
    arguments = _table({name: repr(value) for name, value in params.items()})
    summary = " (not fitted)" if state is None else _table(_summary(state))
    return f"<div><b>OSDL</b>{summary}<details><summary>Arguments</summary>{arguments}</details></div>"
