"""Checks that need no new rows: of the data before a fit, and of the model after it. Each raises an OsdlError."""

import numpy as np
import pandas as pd

from osdl.core.checks import collected_warnings
from osdl.core.errors import OsdlError
from osdl.core.histories import Histories
from osdl.data.splitting.by_time import time_text
from osdl.model.estimator import OSDL
from osdl.model.state import State
from osdl.model.storage import read_state, state_to_bytes
from osdl.retraining.rows import events_in

# The least share that must be left of what the old model had. An export of the last year loses 8% in a month.
KEPT_SHARE = 0.8
_LATEST_SHARE = 0.1
_TRIED_USERS = 200
_MEND = "If that is meant, pass force=True (--force)."


def check_data(old: State, rows: pd.DataFrame, only_stored: pd.DataFrame | None) -> None:
    """The data must hold most of what `old` has learned. What `only_stored` holds is not asked of the export."""
    events, kind, learned = events_in(old, rows), old.feedback.kind, old.store.whole
    size = learned.size + (old.store.guests.size if old.store.guests is not None else 0)
    if len(events.values) < KEPT_SHARE * size:
        raise OsdlError(f"The data has {len(events.values):,} {kind}, and the old model learned from {size:,}. {_MEND}")
    is_dated = old.feedback.has_timeline and events.times is not None
    if is_dated and (end := np.nanmax(np.asarray(events.times), initial=-np.inf)) < old.now - 1:
        own, olds = (time_text(int(1e6 * each)) if np.isfinite(each) else "no time" for each in (end, old.now))
        raise OsdlError(f"The data ends at {own}, and the old model's went on to {olds}. {_MEND}")
    chosen = _choices(old, learned)
    if only_stored is not None:
        chosen = chosen.where(~chosen.among(_choices(old, events_in(old, only_stored).histories(old.users, old.items))))
    is_kept = chosen.among(_choices(old, events.histories(old.users, old.items)))
    parts = {"": is_kept}
    if is_dated and chosen.times is not None and chosen.size:
        parts["latest "] = is_kept[chosen.times >= np.quantile(chosen.times, 1 - _LATEST_SHARE)]
    what = " and ".join(map(repr, old.schema.target)) + " events" if old.schema.target else kind
    for which, kept in parts.items():
        if kept.sum() < KEPT_SHARE * len(kept):
            raise OsdlError(
                f"The data has only {kept.mean():.0%} of the {which}{'liked ' * (not old.feedback.is_events)}{what} "
                f"that the old model learned from. It may be cut short, or have other ids, kinds or weights. {_MEND}"
            )


def _choices(state: State, rows: Histories) -> Histories:
    """The entries that speak for a known item, and that lists are meant to predict."""
    feedback = state.feedback
    return rows.where((rows.items >= 0) & (rows.values >= np.float32(feedback.liked)) & feedback.is_target(rows))


def check_lists(new: State, old: State | None) -> None:
    """`new` must open from its file, and under its stored rules give about as many items as `old` to the same users."""
    opened = OSDL.from_state(read_state(state_to_bytes(new)))
    known = opened.state_.users.texts
    users = [*known[:: len(known) // _TRIED_USERS + 1], "\0a new user"]
    with collected_warnings():
        lists = opened.set_params(id_type="text").recommend(users)
        usual = len(OSDL.from_state(old).set_params(id_type="text").recommend(users)) if old else 1
    if not np.isfinite(lists["score"]).all():
        raise OsdlError("The new model gives scores that are not numbers. Look for extreme values in the data.")
    if len(lists) < KEPT_SHARE * usual:
        against = f", where the old one lists {usual:,}" if old else ""
        raise OsdlError(
            f"The new model lists {len(lists):,} items for {len(users):,} users{against}. "
            f"Check that the item features still pass the stored rules. {_MEND if old else ''}".strip()
        )
