"""Errors against the settings that a sweep varied: surfaces for two of them, and a curve for one."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from osdl.report.collect import SETTING_LABELS, SweepData
from osdl.report.figures import MAX_PANELS, WINNER_COLOUR, panel_grid
from osdl.sweep.results.mlflow_runs import as_written

_SPLITS = {"val": "validation", "test": "test"}
# In the order in which they are given an axis.
_SETTINGS = ("kappa", "rho", "ridge", "prior_ridge", "batch_size", "eta")


def equal_training(trials: pd.DataFrame, curves: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Each trial's errors at the last checkpoint that all of them reached, and how many users that was."""
    passes = trials["passes"].mode().max()
    points = curves[curves["run"].isin(trials.index[(trials["passes"] == passes) & trials["error"].isna()])]
    if points.empty:
        return trials.iloc[:0], ""
    position = points.groupby("run").cumcount()
    points = points[position == position.groupby(points["run"]).max().min()].set_index("run")
    low, high = points["visits"].min(), points["visits"].max()  # a checkpoint falls on a whole mini-batch
    return trials.join(points, how="inner"), f"{low:,}" if low == high else f"{low:,} to {high:,}"


def varied_settings(points: pd.DataFrame) -> list[str]:
    """Up to two settings that vary, for the axes. ρ is left out where it merely follows the ridge."""
    varied = [name for name in _SETTINGS if name in points and points[name].nunique() > 1]
    if {"rho", "ridge"} <= set(varied) and points["rho"].nunique() < points["ridge"].nunique() == len(
        points.drop_duplicates(["rho", "ridge"])
    ):
        varied.remove("rho")
    return varied[:2]


def surfaces(sweep: SweepData, curves: pd.DataFrame) -> Figure | None:
    """The figure, or None if no structure has two trials. A cell or a point shows its best trial by validation."""
    plots = []
    for structure in sweep.structures[:MAX_PANELS]:
        points, users = equal_training(sweep.trials[sweep.trials["structure"] == structure], curves)
        if axes := varied_settings(points):
            plots.append((structure, users, axes, points.sort_values("val").drop_duplicates(axes)))
    if not plots:
        return None
    # Surfaces come in pairs, which must not be split by the end of a row.
    plots.sort(key=lambda plot: -len(plot[2]))
    rows = max(best[axes[0]].nunique() for _, _, axes, best in plots)
    figure, panels = panel_grid(sum(len(plot[2]) for plot in plots), 4, 3.1, max(2.8, 1.6 + 0.13 * min(rows, 16)))
    for structure, users, axes, best in plots:
        own, panels = panels[: len(axes)], panels[len(axes) :]
        if len(axes) == 1:
            _curve(own[0], best, axes[0], sweep.metric)
            own[0].set_title(f"{structure}\nall after {users} users", fontsize=9)
            continue
        low = best[list(_SPLITS)].min().min()
        colours = {"cmap": "viridis_r", "vmin": low, "vmax": max(best[list(_SPLITS)].quantile(0.8).max(), low + 1e-4)}
        for panel, (split, label) in zip(own, _SPLITS.items(), strict=True):
            drawn = (_scatter if sweep.is_adaptive else _surface)(panel, best, axes, split, colours)
            panel.set(xlabel=SETTING_LABELS.get(axes[1], axes[1]), ylabel=SETTING_LABELS.get(axes[0], axes[0]))
            panel.set_title(f"{structure}, {label}\nall after {users} users", fontsize=9)
        figure.colorbar(drawn, ax=own, extend="max", pad=0.02).ax.tick_params(labelsize=7)
    return figure


def _surface(panel: Any, best: pd.DataFrame, axes: Sequence[str], split: str, colours: dict[str, Any]) -> Any:
    grid = best.pivot(index=axes[0], columns=axes[1], values=split)
    image = panel.imshow(grid.astype(float), aspect="auto", origin="lower", **colours)
    panel.set_xticks(range(grid.shape[1]), map(as_written, grid.columns), rotation=60, fontsize=7)
    panel.set_yticks(range(grid.shape[0]), map(as_written, grid.index), fontsize=7)
    lowest = best.iloc[0]
    panel.plot(grid.columns.get_loc(lowest[axes[1]]), grid.index.get_loc(lowest[axes[0]]), "*", color=WINNER_COLOUR)
    return image


def _scatter(panel: Any, best: pd.DataFrame, axes: Sequence[str], split: str, colours: dict[str, Any]) -> Any:
    """A scatter plot in place of a surface, for trials that lie on no grid."""
    across, up = best[axes[1]], best[axes[0]]
    dots = panel.scatter(across, up, c=best[split], s=45, edgecolors="grey", linewidths=0.4, **colours)
    panel.plot(across.iloc[0], up.iloc[0], "*", color=WINNER_COLOUR)
    _scale(panel.set_xscale, across)
    _scale(panel.set_yscale, up)
    panel.tick_params(labelsize=7)
    return dots


def _curve(panel: Any, best: pd.DataFrame, setting: str, metric: str) -> None:
    ordered = best.sort_values(setting)
    for split, label in _SPLITS.items():
        panel.plot(ordered[setting], ordered[split], marker=".", label=label)
    panel.plot(best.iloc[0][setting], best.iloc[0]["val"], "*", color=WINNER_COLOUR, markersize=11)
    _scale(panel.set_xscale, ordered[setting])
    if len(ordered) <= 8:
        panel.set_xticks(ordered[setting], map(as_written, ordered[setting]), rotation=60)
        panel.set_xticks([], minor=True)
    panel.set(xlabel=SETTING_LABELS.get(setting, setting), ylabel=metric.upper())
    panel.tick_params(labelsize=7)
    panel.grid(alpha=0.3)
    panel.legend(fontsize=7)


def _scale(set_scale: Any, values: pd.Series) -> None:
    if values.min() > 0 and values.max() >= 4 * values.min():
        set_scale("log", base=2)
