"""The report's figures."""

from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from osdl.model.estimator import OSDL
from osdl.ratings.settings import PAPER_SCHEMES
from osdl.ratings.structures import Structure, Toroid, Tree
from osdl.report.collect import SweepData

MAX_PANELS = 24
MAX_ATOM_ITEMS = 100
WINNER_COLOUR, FINISHED_COLOUR, STOPPED_COLOUR = "#d62728", "#1f77b4", "#9a9a9a"


def panel_grid(count: int, columns: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    rows = ceil(count / columns)
    figure = Figure((width * columns, height * rows + 0.3), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for unused in panels[count:]:
        unused.remove()
    return figure, panels[:count]


def beta_curves(table: pd.DataFrame, metric: str) -> Figure:
    figure, panels = panel_grid(2, 2, 5.5, 3.2)
    best = table.sort_values(f"val_{metric}").drop_duplicates(["scheme", "beta"]).sort_values("beta")
    for panel, split, label in zip(panels, ("val", "test"), ("validation", "test"), strict=True):
        for scheme, rows in best.groupby("scheme"):
            if scheme not in PAPER_SCHEMES:
                panel.axhline(
                    rows[f"{split}_{metric}"].iloc[0],
                    color="black",
                    linestyle=":" if scheme == "none" else "--",
                    label=scheme,
                )
            else:
                panel.plot(rows["beta"], rows[f"{split}_{metric}"], marker=".", label=scheme)
        panel.set(xlabel="β", ylabel=f"{label} {metric.upper()}")
        panel.grid(alpha=0.3)
    panels[0].legend(fontsize=8)
    return figure


def learning_curves(sweep: SweepData, curves: pd.DataFrame) -> Figure:
    structures, winner = sweep.structures[:MAX_PANELS], sweep.finished.index[0]
    figure, panels = panel_grid(len(structures), 5 if len(structures) > 8 or len(structures) == 5 else 4, 2.7, 2.7)
    lines = {run: points[["visits", "val"]].to_numpy(float) for run, points in curves.groupby("run")}
    low = curves["val"].min()
    high = max(curves["val"].quantile(0.8), low * 1.02)
    for structure, panel in zip(structures, panels, strict=True):
        trials = sweep.trials[(sweep.trials["structure"] == structure) & sweep.trials.index.isin(list(lines))]
        stopped = [lines[run] for run in trials.index[trials["state"] != "finished"]]
        finished = [lines[run] for run in trials.index[trials["state"] == "finished"]]
        panel.add_collection(LineCollection(stopped, colors=STOPPED_COLOUR, linewidths=0.5, alpha=0.6))
        panel.add_collection(LineCollection(finished, colors=FINISHED_COLOUR, linewidths=0.9))
        ends = np.array([line[-1] for line in stopped]).reshape(-1, 2)
        panel.plot(ends[:, 0], np.minimum(ends[:, 1], high), "x", color="black", markersize=4)
        if winner in trials.index:
            panel.plot(*lines[winner].T, color=WINNER_COLOUR, linewidth=2, marker=".")
        panel.set_xscale("log")
        visits = np.concatenate(finished + stopped or [lines[winner]])[:, 0]
        panel.set_xlim(0.8 * visits.min(), 1.25 * visits.max())
        panel.set_ylim(low - 0.04 * (high - low) - 1e-9, high + 0.04 * (high - low) + 1e-9)
        marks = max(finished + stopped, key=len, default=lines[winner])[:, 0]
        panel.set_xticks(marks, [f"{mark:,.0f}" for mark in marks], rotation=30)
        panel.set_xticks([], minor=True)
        panel.tick_params(labelsize=7)
        panel.set_title(structure, fontsize=9)
        panel.set_xlabel("users trained on", fontsize=8)
    figure.supylabel(f"validation {sweep.metric.upper()}", fontsize=9)
    keys = [
        Line2D([], [], color=WINNER_COLOUR),
        Line2D([], [], color=FINISHED_COLOUR),
        Line2D([], [], color=STOPPED_COLOUR, marker="x", mec="black"),
    ]
    figure.legend(
        keys,
        ["best trial" if sweep.blend_won else "winner", "fully trained", "stopped"],
        loc="outside upper center",
        ncols=3,
        frameon=False,
    )
    return figure


def _atom_centres(structure: Structure) -> np.ndarray:
    """Each atom's centre, with rows counted downwards."""
    atoms = np.arange(structure.atoms)
    if isinstance(structure, Tree):
        level = np.floor(np.log2(atoms + 1))
        leaves = 2 ** (structure.levels - 1)
        return np.stack([(atoms + 1.5 - 2**level) * leaves / 2**level, 1.6 * level], axis=1)
    side = structure.side if isinstance(structure, Toroid) else ceil(structure.atoms**0.5)
    return np.stack([atoms % side, atoms // side], axis=1).astype(float)


def atoms(model: OSDL) -> Figure:
    """Each atom is a tile with a pixel for each of the most rated items."""
    counts = model.state_.rating_predictor.baseline.item_counts
    shown = model.dictionary_[np.sort(np.argsort(-counts, kind="stable")[:MAX_ATOM_ITEMS])]
    side = ceil(len(shown) ** 0.5)
    tiles = np.full((shown.shape[1], side * side), np.nan)
    tiles[:, : len(shown)] = shown.T
    limit = float(np.quantile(np.abs(shown), 0.99)) or 1.0
    centres = _atom_centres(model.structure)
    span = np.ptp(centres, axis=0) + 1
    figure = Figure((11, np.clip(11 * span[1] / span[0], 2, 8)), layout="constrained")
    panel = figure.subplots()
    if isinstance(model.structure, Tree):
        branches = [centres[[node, (node - 1) // 2]] for node in range(1, len(centres))]
        panel.add_collection(LineCollection(branches, colors=STOPPED_COLOUR, zorder=-1))
    for (x, y), tile in zip(centres, tiles, strict=True):
        extent = (x - 0.45, x + 0.45, y + 0.45, y - 0.45)
        image = panel.imshow(
            tile.reshape(side, side), cmap="RdBu_r", vmin=-limit, vmax=limit, extent=extent, interpolation="nearest"
        )
    panel.set(xlim=(centres[:, 0].min() - 0.5, centres[:, 0].max() + 0.5), ylim=(centres[:, 1].max() + 0.5, -0.5))
    panel.set_axis_off()
    figure.colorbar(image, ax=panel, shrink=0.6, label="weight on the item")
    return figure
