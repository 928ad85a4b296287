"""The type in which ids came, so that results can give them back in it. Inside a model, every id is text."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date
from decimal import Decimal
from typing import Any
from uuid import UUID

import pandas as pd
from pandas.api import types

TEXT, INTEGER = "str", "int64"
# Python objects that pandas has no type of column for.
_OBJECTS: dict[str, Callable[[str], Any]] = {
    "bytes": str.encode,
    "date": date.fromisoformat,
    "decimal": Decimal,
    "uuid": UUID,
}
_INFERRED = {"integer": INTEGER, "mixed-integer": INTEGER, "floating": "float64", "mixed-integer-float": "float64"}


def id_type_of(column: pd.Series) -> str:
    """A name for the type of a column of ids, which `typed_ids` takes."""
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    if values.dtype.kind in "iufM":
        return str(values.dtype)
    inferred = types.infer_dtype(values)
    if inferred == "mixed" and isinstance(next(iter(values)), UUID):
        return "uuid"
    return inferred if inferred in _OBJECTS else _INFERRED.get(inferred, TEXT)


def _whole(text: str) -> int:
    if str(number := int(text)) != text:  # "007" is not the id 7
        raise ValueError(text)
    return number


def _real(text: str) -> float:
    number = float(text)
    if text not in (str(number), f"{number:.0f}"):
        raise ValueError(text)
    return number


def _parsed(text: str, parse: Callable[[str], Any]) -> Any:
    try:
        return parse(text)
    except (ValueError, ArithmeticError):
        return text


def typed_ids(texts: Sequence[str], id_type: str) -> Any:
    """An array of these ids in that type. One that the type cannot hold, as a later id may be, stays text."""
    if id_type in _OBJECTS:
        return pd.Series([_parsed(text, _OBJECTS[id_type]) for text in texts], dtype=object).to_numpy()
    with suppress(TypeError):  # a type that this pandas does not know
        dtype = types.pandas_dtype(id_type)
        if parse := {"i": _whole, "u": _whole, "f": _real, "M": pd.Timestamp}.get(dtype.kind):
            values = [_parsed(text, parse) for text in texts]
            if not any(isinstance(value, str) for value in values):
                for each in (dtype, *((INTEGER, "uint64") if parse is _whole else ())):
                    with suppress(OverflowError, TypeError, ValueError):
                        return pd.Series(values, dtype=each).array
            if not all(isinstance(value, str) for value in values):
                return pd.Series(values, dtype=object).to_numpy()
    return pd.Series(texts, dtype=str).array


def are_whole_numbers(texts: Sequence[str]) -> bool:
    return all(isinstance(_parsed(text, _whole), int) for text in texts)
