"""The kinds of a log's events, and how much each event counts."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.tables.feedback import kind_text
from osdl.core.tables.scale import ReadWarning

MAX_WEIGHT = 1e12  # so that sums of squares fit float32
_MOST_NAMED, _MOST_KINDS = 8, 30_000
_RETURN = re.compile("return|refund|cancel|remove|chargeback", re.IGNORECASE)
_DISLIKE = re.compile(
    r"hid(e|den)|dis(like|miss)|down.?vote|thumbs?.?down|not.?interest|un(like|follow|subscribe|fav)|skip|block|mute"
    "|reject|negative|hate",
    re.IGNORECASE,
)


def listed_kinds(kinds: Collection[str]) -> str:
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
            f"{listed_kinds(event_weights)}. Add {listed_kinds(lacking)}, with 0 for a kind that should not count."
        )
    return weights


def kinds_note(kinds: Collection[str], are_weighted: bool = False) -> str | None:
    """A warning for a log that has several kinds of event and no target."""
    if len(kinds) < 2:
        return None
    advice = "To predict only some, such as purchases, name them with target= (--target)."
    if are_weighted:
        return f"The lists predict events of any kind ({listed_kinds(kinds)}). {advice}"
    advice += " To weigh them, pass event_weights= (--event-weights, as in view=1,buy=5)."
    return f"The kinds of event ({listed_kinds(kinds)}) all count the same. {advice}"


def equal_ratings_note(lowest: float, highest: float, option: str = 'feedback="events"') -> str | None:
    """A warning for ratings that are all the same, as they are when a log was given a column of ones."""
    if lowest != highest:
        return None
    return f"Every rating is {lowest:g}, so there is nothing to predict. If each row is an event, pass {option}."


def event_weights_of(table: pd.DataFrame, event_weights: Mapping[str, float], name: str) -> np.ndarray:
    """Each row's `weight` times the weight of its `event`, as float32. Either counts as 1 where it is not given."""
    weights = np.ones(len(table))
    if "weight" in table:
        weights = pd.to_numeric(table["weight"], errors="coerce").to_numpy(np.float64, na_value=np.nan)
        if empty := np.count_nonzero(is_empty := table["weight"].isna().to_numpy()):
            warn(f"Of the rows in {name}, {empty:,} have no weight, and count as 1.", ReadWarning)
            weights = np.where(is_empty, 1, weights)
    if "event" in table and event_weights:
        weights = weights * kind_weights(table["event"], event_weights, lambda row: f"Row {row} of {name}")
    if (unusable := ~(np.abs(weights) <= MAX_WEIGHT)).any():
        row = int(unusable.argmax())
        raise OsdlError(
            f"Row {row} of {name} has the weight '{table['weight'].iloc[row] if 'weight' in table else weights[row]}'. "
            f"A weight must be a finite number, no larger than {MAX_WEIGHT:g} in size. Fix or drop that row."
        )
    return weights.astype(np.float32)


def kind_indices(kinds: pd.Series, known: Sequence[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's index in a list of kinds, or -1, and that list: `known`, and then the others, the commonest first."""
    codes, distinct = _factorized(kinds)
    texts, counts = list(map(kind_text, distinct)), np.bincount(codes + 1, minlength=len(distinct) + 1)[1:]
    commonest = (text for _, text in sorted(zip(-counts, texts, strict=True)) if text)
    names = {text: index for index, text in enumerate(dict.fromkeys([*known, *commonest]))}
    if len(names) > _MOST_KINDS:
        raise OsdlError(f"There are {len(names):,} kinds of event. Name the right column with event_column, or none.")
    return np.array([*(names.get(text, -1) for text in texts), -1], np.int16)[codes], tuple(names)


def is_hiding(kind: str, event_weights: Mapping[str, float]) -> bool:
    """Whether events of this kind ask not to be shown their item. A return only takes back some quantity."""
    return event_weights.get(kind, 1) < 0 and not _RETURN.search(kind)


def sounds_negative(kind: str) -> bool:
    return bool(_RETURN.search(kind) or _DISLIKE.search(kind))


def unweighted(frame: Any) -> tuple[Any, dict[str, float] | None]:
    """A frame that was read from shards, with its kinds' weights taken out of `weight` again, and those weights."""
    understood = frame.attrs.get("understood", {}) if isinstance(frame, pd.DataFrame) else {}
    if not (weights := understood.get("event_weights")) or not {"event", "weight"} <= set(frame):
        return frame, None
    factors = kind_weights(frame["event"], weights, lambda row: f"Row {row}")
    frame = frame.assign(
        weight=np.divide(frame["weight"].to_numpy(), factors, out=np.ones(len(frame)), where=factors != 0)
    )
    frame.attrs = {"understood": understood | {"event_weights": None}}
    return frame, weights
