"""User and item ids, which are matched as text: 7, 7.0 and "7" are one id, and "007" is another."""

import re
from collections.abc import Iterable
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.errors import OsdlError
from osdl.core.id_types import TEXT, are_whole_numbers, typed_ids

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
    """A column's distinct ids as text, in order of appearance, and each row's place among them.

    A missing id has the place -1.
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
    if all(_WHOLE_NUMBER_AS_DECIMAL.fullmatch(text) for text in texts):
        texts = [text[:-2] for text in texts]
    if len(set(texts)) == len(texts):
        return codes, texts
    places: dict[str, int] = {}
    merged = [places.setdefault(text, len(places)) for text in texts]
    return np.array([*merged, -1])[codes], list(places)


class Ids:
    """Distinct ids in a fixed order."""

    def __init__(self, texts: Iterable[str] = ()) -> None:
        self.texts = np.array(list(texts), dtype=object)

    @classmethod
    def sorted(cls, texts: Iterable[str]) -> "Ids":
        """Shorter ids first, which puts whole numbers in their natural order."""
        return cls(sorted(sorted(texts), key=len))

    def __len__(self) -> int:
        return len(self.texts)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {text: place for place, text in enumerate(self.texts)}

    def find(self, texts: Iterable[str]) -> np.ndarray:
        """The place of each id, or -1."""
        places = self._places
        # Among ids like "1.0" and "1.5", asking for "1.0" alone reads as the whole number 1.
        found = [places[text] if text in places else places.get(text + ".0", -1) for text in texts]
        return np.array(found, dtype=np.int32)

    def locate(self, column: Any) -> np.ndarray:
        """The place of each row's id, or -1."""
        codes, texts = factorize_ids(column)
        return np.append(self.find(texts), np.int32(-1))[codes]

    @cached_property
    def _columns(self) -> dict[str, Any]:
        return {}

    @cached_property
    def are_whole_numbers(self) -> bool:
        return are_whole_numbers(list(self.texts))

    def column(self, places: np.ndarray, id_type: str = TEXT) -> Any:
        """The ids at these places, ready for a DataFrame."""
        if id_type not in self._columns:
            self._columns[id_type] = typed_ids(list(self.texts), id_type)
        return self._columns[id_type].take(places)

    def extended(self, texts: list[str]) -> "Ids":
        """These ids, followed by those of `texts` that are new."""
        new = [text for text, place in zip(texts, self.find(texts), strict=True) if place < 0]
        return Ids([*self.texts, *Ids.sorted(new).texts]) if new else self
