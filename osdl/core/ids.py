"""User and item ids, which are matched as text: 7, 7.0 and "7" are one id, and "007" is another.

The text "7.0" stands for that id too, unless there is an id that is written just so.
"""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import FallbackWarning, OsdlError
from osdl.core.id_types import TEXT, are_whole_numbers, typed_ids

# What trackers and scripts write where they have no id. A log reads these as empty.
NO_IDS = (
    *("(not set)", "(not provided)", "(none)", "(null)", "(unknown)", "(other)", "(blank)", "(empty)", "<null>"),
    *("undefined", "[object Object]", "00000000-0000-0000-0000-000000000000"),
)
_WHOLE_NUMBER_AS_DECIMAL = re.compile(r"-?\d+\.0")


def id_text(value: Any) -> str:
    """One id as text, with a whole number written plainly."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, float | np.floating) and float(value).is_integer():
        if abs(value) > 2 ** (np.finfo(type(value)).nmant + 1):
            raise OsdlError(
                f"The id {value} is a floating-point number too large to have kept all its digits. "
                "Read the ids as text or as integers."
            )
        return str(int(value))
    if isinstance(value, Decimal) and value == value.to_integral_value():
        return str(int(value))
    return value.decode() if isinstance(value, bytes) else str(value)


def factorize_ids(column: Any) -> tuple[np.ndarray, list[str]]:
    """A column's distinct ids as text, in order of appearance, and each row's index among them.

    A missing id has the index -1.
    """
    if not isinstance(column, pd.Series | pd.Index | np.ndarray | pd.api.extensions.ExtensionArray):
        values = column.to_pylist() if hasattr(column, "to_pylist") else column  # Arrow wraps each value
        column = np.array(list(values), dtype=object)
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, ValueError):
        raise OsdlError("An id is a list or a mapping. Give each id as one number or one piece of text.") from None
    is_float = getattr(distinct.dtype, "kind", "") == "f"  # tolist() would hide a float's precision
    texts = [id_text(value) for value in (np.asarray(distinct) if is_float else distinct.tolist())]
    if len(set(texts)) == len(texts):
        return codes, texts
    indices: dict[str, int] = {}
    merged = [indices.setdefault(text, len(indices)) for text in texts]
    return np.array([*merged, -1])[codes], list(indices)


def examples(ids: Sequence[str]) -> str:
    return ", ".join(map(repr, ids[:5])) + ", …" * (len(ids) > 5)


def without_point(text: str) -> str:
    return text[:-2] if _WHOLE_NUMBER_AS_DECIMAL.fullmatch(text) else text


class Ids:
    """Distinct ids in a fixed order. If they are those that a caller asked for, `known` has the model's."""

    known: "Ids | None" = None

    def __init__(self, texts: Iterable[str] = (), known: "Ids | None" = None) -> None:
        self.texts, self.known = np.array(list(texts), dtype=object), known

    @classmethod
    def sorted(cls, texts: Iterable[str]) -> "Ids":
        """Shorter ids first, which puts whole numbers in their natural order."""
        return cls(sorted(sorted(texts), key=len))

    def __len__(self) -> int:
        return len(self.texts)

    def texts_at(self, indices: np.ndarray) -> list[str]:
        """As `texts[indices]`, for which other kinds of `Ids` would have to go over them all."""
        return self.texts[indices].tolist()

    def first(self, count: int) -> list[str]:
        return self.texts_at(np.arange(min(count, len(self))))

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {text: index for index, text in enumerate(self.texts)}

    def find(self, texts: Iterable[str]) -> np.ndarray:
        """The index of each id, or -1."""
        indices = self._indices
        return np.array([indices[text] if text in indices else self._respelled(text) for text in texts], dtype=np.int32)

    def _respelled(self, text: str) -> int:
        """The index of "7" for "7.0", and the other way round, unless the model has both."""
        other = plain if (plain := without_point(text)) != text else text + ".0"
        if other not in self._indices or without_point(other) != plain:  # "USB 3" is not "USB 3.0"
            return -1
        are_apart = self.known is not None and text in self.known._indices and other in self.known._indices
        return -1 if are_apart else self._indices[other]

    @cached_property
    def _by_unpadded(self) -> dict[str, str]:
        return {text.lstrip("0"): text for text in self.texts}

    def match(self, texts: Sequence[str], what: str, *, may_be_new: bool = False) -> np.ndarray:
        """As `find`, with a warning if ids seem to have lost leading zeros, or if most are unknown and should not be.

        `what` names the distinct ids `texts`, as in "items in exclude".
        """
        indices = self.find(texts)
        unknown = [texts[each] for each in np.flatnonzero(indices < 0).tolist()]
        # Zeros are not gained by accident, so one new id that has them is meant as it is.
        is_meant = may_be_new and len(unknown) == 1 and unknown[0].startswith("0")
        advice = "" if is_meant else self.advice_on(unknown)
        if advice or (2 * len(unknown) > len(indices) and not may_be_new):
            warn(
                f"{len(unknown):,} of the {len(indices):,} {what} ({examples(unknown)}) match no id that the model "
                f"knows. {advice or f'Its ids look like {examples(self.first(3))}.'}",
                FallbackWarning,
            )
        return indices

    def advice_on(self, unknown: Iterable[str]) -> str:
        """A sentence about the first of these ids that differs from a known one only in leading zeros, if any does."""
        for text in unknown:
            if known := self._by_unpadded.get(without_point(text).lstrip("0")):
                return f"It has {known!r} but not {text!r}: read ids as text everywhere, so that leading zeros stay."
        return ""

    def locate(self, column: Any) -> np.ndarray:
        """The index of each row's id, or -1."""
        codes, texts = factorize_ids(column)
        return np.append(self.find(texts), np.int32(-1))[codes]

    @cached_property
    def _columns(self) -> dict[str, Any]:
        return {}

    @cached_property
    def are_whole_numbers(self) -> bool:
        return are_whole_numbers(list(self.texts))

    def column(self, indices: np.ndarray, id_type: str = TEXT) -> Any:
        """The ids at these indices, ready for a DataFrame."""
        if id_type not in self._columns:
            self._columns[id_type] = typed_ids(list(self.texts), id_type)
        return self._columns[id_type].take(indices)

    def lacking(self, texts: list[str], *, keep_order: bool = False) -> list[str]:
        """Those of `texts` that are new, as `extended` writes them, and by default in its order."""
        new = [text for text, index in zip(texts, self.find(texts), strict=True) if index < 0]
        if (plain := list(map(without_point, new))) != new and len(self) and self.are_whole_numbers:
            new = list(dict.fromkeys(plain))
        return new if keep_order else Ids.sorted(new).texts.tolist()

    def extended(self, texts: list[str]) -> "Ids":
        """These ids, followed by those of `texts` that are new."""
        return Ids([*self.texts, *new]) if (new := self.lacking(texts)) else self


def hashed_ids(column: Any) -> np.ndarray:
    """Each row's id as a 64-bit hash of its text, or 0 where it has none. Model files hold these."""
    codes, texts = factorize_ids(column)
    distinct = np.array([*texts, ""], object)
    return np.where(distinct == "", 0, pd.util.hash_array(distinct, categorize=False).view(np.int64))[codes]
