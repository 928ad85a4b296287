"""Comparing a new fit with the old model, on rows that neither has learned from.

Of the rows that are new to the old model, the later half is held out. The new fit learns from all that comes before,
so it is judged with some new data in it. The old model is judged as it is served: it has followed the event store up
to the same moment, but has seen no more of the export.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import collected_warnings
from osdl.core.ids import Ids
from osdl.core.rows import Rows, among, pair_keys
from osdl.core.tables.columns import PAIR
from osdl.core.tables.feedback import kind_text
from osdl.model.estimator import OSDL
from osdl.model.refitting import has_swept_ranker
from osdl.model.state import State
from osdl.model.updates.live import made_live, with_live_events
from osdl.report.models import compare_models
from osdl.retraining.inputs import Inputs
from osdl.retraining.rows import by_roles, usable_events

# With fewer users, an interval from the bootstrap cannot be trusted.
FEWEST_USERS = 30
# Of all rows, if that has users enough. A longer test would judge both models at an age that they are not served at.
_USUAL_SHARE = 0.1
_LABELS = {"rmse": "RMSE", "ndcg": "nDCG@10"}
# Tells which of a frame's rows are held out.
HeldOut = Callable[[pd.DataFrame], np.ndarray]


def compared(old: State, inputs: Inputs) -> dict[str, Any] | None:
    """What `compare_models` gives for a new fit against `old`. None if too few rows are new to `old`."""
    rows, followed = inputs.rows, inputs.followed
    if not (held_out := held_out_rows(old, inputs.like, rows)):
        return None
    test = rows[is_held := held_out(rows)]
    test = test[_are_new(old, test) | ~_are_choices(inputs.like, test) | test["user"].isna()]  # a guest may sign in
    with collected_warnings():  # the fit on everything gives those that matter
        new = inputs.fitted(rows[~is_held])
        if followed is not None and len(followed := usable_events(old, followed[~held_out(followed)])):
            # Both heed the latest activity, as both would in a server.
            new, old = made_live(new, is_ahead=True), with_live_events(old, followed)
        return compare_models(OSDL.from_state(by_roles(new)), OSDL.from_state(by_roles(old)), test)


def held_out_rows(old: State, like: State, rows: pd.DataFrame) -> HeldOut | None:
    """Pick the test rows: half of those that are new to `old`, or fewer if that is enough. None if too few users."""
    is_testable = _are_new(old, rows) & _are_choices(like, rows)
    if not is_testable.any():
        return None
    usual = _USUAL_SHARE * _are_choices(like, rows).sum() / is_testable.sum()
    for share in (min(usual, 0.5), 0.5):
        if old.feedback.has_timeline and like.feedback.has_timeline:
            held_out = _latest(rows[is_testable], share)
        else:  # if each user's rows have an order, all of their new ones go together, so that no later one is learned
            held_out = _drawn(rows[_are_new(old, rows)], share, ["user"] if like.feedback.has_order else list(PAIR))
        if rows["user"][held_out(rows) & is_testable].nunique() >= FEWEST_USERS:
            return held_out
    return None


def _latest(rows: pd.DataFrame, share: float) -> HeldOut:
    cut = np.quantile(rows["time"], 1 - share, method="higher")
    # Whose a guest's event was is known only once they sign in.
    return lambda frame: (frame.filter(["time", "signed_in"]) >= cut).any(axis=1).to_numpy()


def _drawn(rows: pd.DataFrame, share: float, by: list[str]) -> HeldOut:
    """The pairs of a share of the rows, which a hash of the columns `by` picks."""
    pairs = np.sort(_hashes(rows[_hashes(rows, by) < share * 2.0**64], list(PAIR)))
    return lambda frame: among(_hashes(frame, list(PAIR)), pairs)


def _hashes(rows: pd.DataFrame, columns: list[str]) -> np.ndarray:
    return pd.util.hash_pandas_object(rows[columns], index=False).to_numpy()


def _are_new(old: State, rows: pd.DataFrame) -> np.ndarray:
    """Whether each row is a user's, and certainly had no part in the old model."""
    is_new = rows["user"].notna().to_numpy()
    held, seen = old.store.held_out, list[tuple[Ids, Ids, Rows]]()
    if old.feedback.has_timeline and "time" in rows:
        is_new = is_new & (rows["time"].to_numpy() > old.now)
    if not (old.feedback.has_timeline and "time" in rows and old.feedback.is_events):
        seen.append((old.users, old.items, old.store.whole))
    # Held-out pairs chose a model's settings, except in a search for lists of events, where they are its test part.
    if not (old.feedback.is_events and has_swept_ranker(old)):
        seen.append((held.users, held.items, held.pairs))
    for users, items, pairs in seen:
        indices = users.locate(rows["user"]), items.locate(rows["item"])
        is_new = is_new & ~(among(pair_keys(*indices), np.sort(pairs.keys())) & (np.minimum(*indices) >= 0))
    return is_new


def _are_choices(like: State, rows: pd.DataFrame) -> np.ndarray:
    """Whether each row can count in a measure. Every rating does, in the errors."""
    is_choice = ~(rows["weight"] <= 0).to_numpy() if "weight" in rows else np.ones(len(rows), bool)
    if like.schema.target:
        is_choice = is_choice & rows["event"].map(kind_text).isin(like.schema.target).to_numpy()
    return is_choice


def objections(comparison: dict[str, Any], tolerance: float) -> list[str]:
    """The measures by which the new model is worse beyond chance, and by more than `tolerance`."""
    found = []
    for name, (difference, low, high) in _differences(comparison).items():
        loss, is_sure = (-difference, high < 0) if name == "ndcg" else (difference, low > 0)
        if is_sure and loss > tolerance:
            found.append(_LABELS[name])
    return found


def _differences(comparison: dict[str, Any]) -> dict[str, list[float]]:
    return {x: y for x, y in comparison["differences"].items() if x in _LABELS and np.isfinite(y[0])}


def described(comparison: dict[str, Any] | None, kind: str) -> str:
    if comparison is None:
        return (
            f"The models were not compared, as fewer than {FEWEST_USERS} users have {kind} to hold out. The data holds "
            "what the old one learned from, and the new one's lists work."
        )
    new, old = comparison["model"], comparison["other"]
    figures = (
        f"{_LABELS[name]} is {new[name]:.4f} against {old[name]:.4f} (a difference of {low:+.4f} to {high:+.4f})"
        for name, (_, low, high) in _differences(comparison).items()
    )
    return (
        f"On {comparison['ratings']:,} {kind} of {new['users']:,} users that neither model had learned "
        f"from, the new one's {', and its '.join(figures)}."
    )
