"""How much each event of a log counts."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.tables.feedback import kind_text, parsed_event_weights
from osdl.core.tables.scale import ReadWarning

MAX_WEIGHT = 1e12  # so that sums of squares fit float32
_MOST_NAMED = 8


def _listed(kinds: Collection[str]) -> str:
    return ", ".join(repr(kind[:30]) for kind in sorted(kinds)[:_MOST_NAMED]) + ", ..." * (len(kinds) > _MOST_NAMED)


def _factorized(kinds: pd.Series) -> tuple[np.ndarray, pd.Index]:
    try:
        return pd.factorize(kinds)
    except (TypeError, NotImplementedError):
        raise OsdlError("An event's kind is a list or a mapping. Give each event one kind, such as 'buy'.") from None


def kind_weights(kinds: pd.Series, event_weights: Mapping[str, float], place: Callable[[int], str]) -> np.ndarray:
    """The weight of each row's kind. `place` says where a row is, for a message."""
    codes, distinct = _factorized(kinds)
    texts = [*map(kind_text, distinct), ""]  # the last is where the code -1 points
    weights = np.array([event_weights.get(text, np.nan) for text in texts])[codes]
    if (unknown := np.isnan(weights)).any():
        row = int(unknown.argmax())
        if not texts[codes[row]]:
            raise OsdlError(f"{place(row)}: the event has no kind. Fill it in, or take the row out.")
        lacking = {text for text in texts if text and text not in event_weights}
        raise OsdlError(
            f"{place(row)}: there is no weight for the event {texts[codes[row]][:60]!r}. The event weights have "
            f"{_listed(event_weights)}. Add {_listed(lacking)}, with 0 for a kind that should not count."
        )
    return weights


def unweighted_kinds_note(kinds: Collection[str], option: str) -> str | None:
    """What to say of a log whose kinds of event were given no weights."""
    if len(kinds) < 2:
        return None
    return f"The kinds of event ({_listed(kinds)}) all count the same. To weigh them, pass {option}."


def equal_ratings_note(lowest: float, highest: float, option: str = 'feedback="events"') -> str | None:
    """What to say of ratings that are all the same, as they are when a log was given a column of ones."""
    if lowest != highest:
        return None
    return f"Every rating is {lowest:g}, so there is nothing to predict. If each row is an event, pass {option}."


def event_weights_of(table: pd.DataFrame, event_weights: Mapping[Any, Any] | str | None, name: str) -> np.ndarray:
    """Each row's `weight` times the weight of its `event`, as float32. Either counts as 1 where it is not given."""
    weights = np.ones(len(table))
    if "weight" in table:
        weights = pd.to_numeric(table["weight"], errors="coerce").to_numpy(np.float64, na_value=np.nan)
    if "event" in table and (by_kind := parsed_event_weights(event_weights or None)):
        weights = weights * kind_weights(table["event"], by_kind, lambda row: f"Row {row} of {name}")
    elif "event" in table:
        kinds = set(map(kind_text, _factorized(table["event"])[1]))
        if note := unweighted_kinds_note(kinds, "event_weights={KIND: WEIGHT, ...}"):
            warn(note, ReadWarning)
    if (unusable := ~(np.abs(weights) <= MAX_WEIGHT)).any():
        row = int(unusable.argmax())
        raise OsdlError(
            f"Row {row} of {name} has the weight '{table['weight'].iloc[row] if 'weight' in table else weights[row]}'. "
            f"A weight must be a finite number, no larger than {MAX_WEIGHT:g} in size. Fix or drop that row."
        )
    return weights.astype(np.float32)
