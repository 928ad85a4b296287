"""Several sweeps, side by side."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from osdl.core.errors import OsdlError
from osdl.report import html
from osdl.report.collect import SweepData, collect
from osdl.sweep.objective import Objective
from osdl.tracking.client import connected
from osdl.tracking.experiment import stored_identity
from osdl.tracking.workspace import existing_tracking_uri

_LABELS = {
    "name": "sweep",
    "dataset": "data",
    "val_rmse": "val RMSE",
    "val_mae": "val MAE",
    "test_rmse": "test RMSE",
    "test_mae": "test MAE",
    "bias_test_rmse": "bias baseline's test RMSE",
    "test_ndcg": "test nDCG",
    "val_ndcg": "val nDCG",
}
_LONGEST_CELL = 90


@dataclass(frozen=True)
class Comparison:
    sweeps: list[SweepData]

    @classmethod
    def of(
        cls, names: Sequence[str], *, workspace: str | os.PathLike[str] | None, tracking_uri: str | None
    ) -> "Comparison":
        if isinstance(names, str) or len(set(names)) < 2:
            raise OsdlError("Give a list of two or more sweeps to compare. For one, use osdl.build_report.")
        with connected(existing_tracking_uri(tracking_uri, workspace)) as client:
            return cls([collect(client, name) for name in dict.fromkeys(names)])

    @property
    def same_data(self) -> bool:
        return len({sweep.tags["osdl.fingerprint"] for sweep in self.sweeps}) == 1

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(map(_row, self.sweeps))

    def notes(self) -> list[str]:
        unfinished = [sweep.name for sweep in self.sweeps if sweep.summary is None]
        notes = [f"'{name}' has not finished, so its best trial so far is shown." for name in unfinished]
        if not self.same_data:
            names: dict[str, list[str]] = {}
            for sweep in self.sweeps:
                names.setdefault(sweep.tags["osdl.fingerprint"], []).append(f"'{sweep.name}'")
            groups = "; ".join(f"{' and '.join(each)} on {key[:12]}" for key, each in names.items())
            return [
                f"The data differ: these sweeps ran on different ratings, or on different splits of them ({groups}). "
                "Their figures cannot be compared directly. Set each beside its own baselines, or compare the "
                "models on ratings that neither learned from, with osdl.compare_models.",
                *notes,
            ]
        return [f"All of these sweeps ran on the same data and the same split. {self._verdict()}", *notes]

    def _verdict(self) -> str:
        if len({sweep.is_for_lists for sweep in self.sweeps}) > 1:
            return (
                "Some searched for lists and some for predicted ratings, so they share no validation figure, and "
                "only the former have learned from the validation part."
            )
        objective = Objective.of(self.sweeps[0].metric)
        losses = {sweep.name: objective.loss(sweep.winner) for sweep in self.sweeps}
        leaders = " and ".join(f"'{name}'" for name, loss in losses.items() if loss == min(losses.values()))
        best = "lowest" if objective.mode == "min" else "highest"
        return f"The {best} validation {objective.label} is that of {leaders}."

    def spec_differences(self) -> pd.DataFrame:
        specs = [stored_identity(sweep.tags) for sweep in self.sweeps]
        rows = []
        for key in sorted({key for spec in specs for key in spec} - {"the data fingerprint"}):
            values = [json.dumps(spec[key]) if key in spec else "–" for spec in specs]
            if len(set(values)) > 1:
                rows.append([key, *(value[:_LONGEST_CELL] + "…" * (len(value) > _LONGEST_CELL) for value in values)])
        return pd.DataFrame(rows, columns=["key", *(sweep.name for sweep in self.sweeps)])

    def _shown(self) -> pd.DataFrame:
        table = self.table().dropna(axis=1, how="all")
        return table.assign(fingerprint=table["fingerprint"].str[:12]).rename(columns=_LABELS)

    def to_dict(self) -> dict[str, Any]:
        return {"same_data": self.same_data, "notes": self.notes(), "sweeps": list(map(_row, self.sweeps))}

    def as_text(self) -> str:
        brief = self._shown().drop(columns=["winner", "val MAE", "test MAE"], errors="ignore").map(html.cell_text)
        return "\n".join([brief.to_string(index=False), *self.notes()])

    def write(self, out: str | os.PathLike[str] | None) -> Path:
        first, *others = self.notes()
        differences = self.spec_differences()
        parts = [
            html.paragraph(first, "" if self.same_data else "warning"),
            *(html.paragraph(note, "warning") for note in others),
            html.heading("Winners"),
            html.table(self._shown()),
            html.heading("Where the specs differ"),
            html.table(differences) if len(differences) else html.paragraph("The specs are the same."),
        ]
        return html.write_page(html.page(", ".join(each.name for each in self.sweeps), parts), out, "comparison.html")


def _row(sweep: SweepData) -> dict[str, Any]:
    summary, winner = sweep.summary or {}, sweep.winner
    evaluation = summary.get("evaluation") or {}
    if sweep.is_for_lists:
        bias = evaluation.get("baselines", {}).get("bias", {}).get("rmse")
        figures = {"test_rmse": evaluation.get("rmse"), "test_mae": evaluation.get("mae"), **winner}
    else:
        bias = summary["baselines"]["bias"]["test_rmse"] if summary else None
        figures = {**winner, "test_ndcg": evaluation.get("ndcg")}

    def figure(name: str) -> float | None:
        return float(figures[name]) if pd.notna(figures.get(name)) else None

    return {
        "name": sweep.name,
        "dataset": sweep.tags["osdl.dataset"],
        "fingerprint": sweep.tags["osdl.fingerprint"],
        "trials": len(sweep.trials),
        "winner": winner["name"],
        **{name: figure(name) for name in ("val_rmse", "val_mae", "test_rmse", "test_mae")},
        "bias_test_rmse": bias,
        **{name: figure(name) for name in ("test_ndcg", "val_ndcg")},
    }


def compare_sweeps(
    names: Sequence[str],
    out: str | os.PathLike[str] | None = None,
    *,
    workspace: str | os.PathLike[str] | None = None,
    tracking_uri: str | None = None,
) -> pd.DataFrame:
    """Set the winners of several sweeps side by side.

    Args:
        names: The names of two or more sweeps.
        out: A file or a folder in which to write the comparison as an HTML page. By default none is written.
        workspace: The folder in which the sweeps ran.
        tracking_uri: Where MLflow is, as for `load`.

    Returns:
        A frame with a row for each sweep. Its `attrs["same_data"]` says whether all of them ran on the same
        ratings and split, without which their errors cannot be compared, and `attrs["notes"]` says so in words.

        - `name`, `trials`: the sweep's name and size.
        - `dataset`, `fingerprint`: the name of its data, and a hash of the ratings and their split.
        - `winner`: the winning trial or blend.
        - `val_rmse`, `val_mae`, `test_rmse`, `test_mae`: the winner's errors, where it has them.
        - `bias_test_rmse`: the error of predicting from user and item averages alone.
        - `test_ndcg`: the quality of the winner's lists, if the sweep measured it.
        - `val_ndcg`: the same on validation, if the sweep searched for lists.
    """
    comparison = Comparison.of(names, workspace=workspace, tracking_uri=tracking_uri)
    if out is not None:
        comparison.write(out)
    table = comparison.table()
    table.attrs = {"same_data": comparison.same_data, "notes": comparison.notes()}
    return table
