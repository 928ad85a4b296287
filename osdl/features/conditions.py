"""Conditions on item features: the filters of `where`, and the caps of `at_most`.

A caller's text is only ever compared with the features. It is never run, nor read as a pattern.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import choice, warn, whole_number
from osdl.core.errors import FallbackWarning, OsdlError, suggest
from osdl.core.ids import examples, id_text
from osdl.core.rows import Rows, starts_from
from osdl.features.columns import DATE, Labels, Numbers
from osdl.features.table import FeatureTable

TESTS = ("any", "all", "not", "contains", "min", "max")
_ISO_DATE = re.compile(r"\d{4}(-\d\d(-\d\d([T ][\d:.]+)?)?)?")
# Looking for a near spelling among more labels would take longer than making the lists.
_MOST_SUGGESTED = 2000


def matching_items(table: FeatureTable | None, where: Any, name: str = "where") -> np.ndarray | None:
    """For each item, whether it meets every condition of `where`. None if there are no conditions.

    `name` is what messages call the argument.
    """
    filters = _by_column(table, where, name, '{"genres": ["Comedy"], "year": {"min": 1990}}')
    return np.all([_passes(*each) for each in filters], axis=0) if filters else None


def caps_of(table: FeatureTable | None, at_most: Any) -> Rows | None:
    """A sparse matrix of items × groups, whose values are the groups' caps. None if there are no caps.

    A group is one value of one column, such as a brand. An item with a missing value is in no group of that column.
    """
    joined, first = None, 0
    for column, most, name in _by_column(table, at_most, "at_most", '{"brand": 2}'):
        if isinstance(column, Labels):
            starts, groups = column.codes.starts, column.codes.items
        else:
            starts, groups = starts_from(column.filled), pd.factorize(column.values[column.filled])[0]
        limits = np.full(len(groups), min(whole_number(name, most, 1), len(column)), np.float32)
        own = Rows(starts, (groups + first).astype(np.int32), limits)
        joined, first = own if joined is None else joined.merged(own), first + groups.max(initial=-1) + 1
    return joined


def _by_column(
    table: FeatureTable | None, rule: Any, name: str, example: str
) -> list[tuple[Labels | Numbers, Any, str]]:
    """Each column that a rule names, with its condition and a name for messages, such as where['brand']."""
    if rule is not None and not isinstance(rule, Mapping):
        raise OsdlError(f"{name} must map columns of the item features to rules, as in {example}, not be {rule!r:.60}.")
    if not rule:
        return []
    if table is None:
        raise OsdlError(
            f"{name} needs item features, and this model has none. Give them with items= (--items) when you "
            "fit it, or with add_items."
        )
    usable = {key: column for key, column in table.columns.items() if isinstance(column, Labels | Numbers)}
    for key in map(str, rule):
        if key in table.kinds and key not in usable:
            raise OsdlError(
                f"{name} cannot use the column {key!r}, whose kind is {table.kinds[key]!r}. Give it another kind, or "
                "name items with candidates= or exclude=."
            )
        if key not in usable:
            raise OsdlError(
                f"{name} names {key!r:.60}, which is no column of the item features. {suggest(key, usable)}"
            )
    return [(usable[str(key)], asked, f"{name}[{key!r}]") for key, asked in rule.items()]


def _passes(column: Labels | Numbers, condition: Any, name: str) -> np.ndarray:
    """For each item, whether it meets a condition: a value, several of which any will do, or a mapping of tests."""
    passes = np.ones(len(column), bool)
    for key, asked in (condition if isinstance(condition, Mapping) else {"any": condition}).items():
        test = choice(f"A test in {name}", key, TESTS)
        if test in ("min", "max"):
            passes &= column.filled if asked is None else _is_within(column, test, asked, name)
            continue
        is_several = pd.api.types.is_list_like(asked) and not isinstance(asked, Mapping)
        values = list(asked) if is_several else [asked[()] if isinstance(asked, np.ndarray) else asked]
        if not all(pd.api.types.is_scalar(value) and not pd.isna(value) for value in values):
            raise OsdlError(f"{name} must have a value or a list of values, not {asked!r:.60}.")
        if test == "all":
            passes &= np.all([_has_any(column, [value], name) for value in values], axis=0)
        elif test == "contains":
            passes &= _contains_any(column, values, name)
        else:
            passes &= _has_any(column, values, name) != (test == "not")
    return passes


def _folded(value: Any) -> str:
    return id_text(value).strip().casefold()


def _with_labels(column: Labels, is_wanted: Any) -> np.ndarray:
    return column.codes.reduce(np.asarray(is_wanted, bool)[column.codes.items]) > 0


def _has_any(column: Labels | Numbers, values: list[Any], name: str) -> np.ndarray:
    if isinstance(column, Numbers):
        found = np.zeros(len(column), bool)
        for low, high in (_span(column.kind, value, name) for value in values):
            found |= (column.values >= low) & (column.values <= high)
        return found
    labels, wanted = [label.casefold() for label in column.labels], {_folded(value): value for value in values}
    if unknown := sorted(id_text(wanted[text]) for text in wanted.keys() - labels):
        near = get_close_matches(unknown[0][:100], column.labels[:_MOST_SUGGESTED].tolist(), n=1)
        advice = f"Did you mean {near[0]!r}?" if near else f"Some have {examples(column.labels[:3].tolist())}."
        warn(f"{name} names {examples(unknown)}, which no item has. {advice}", FallbackWarning)
    return _with_labels(column, [label in wanted for label in labels])


def _contains_any(column: Labels | Numbers, values: list[Any], name: str) -> np.ndarray:
    if isinstance(column, Numbers):
        raise OsdlError(f'{name} cannot use "contains", which is for text. Use "min" and "max".')
    parts = list(map(_folded, values))
    return _with_labels(column, [any(part in label for part in parts) for label in map(str.casefold, column.labels)])


def _is_within(column: Labels | Numbers, end: str, limit: Any, name: str) -> np.ndarray:
    values = column.values if isinstance(column, Numbers) else pd.to_numeric(column.labels, errors="coerce")
    if isinstance(column, Labels) and np.isnan(values).all():
        raise OsdlError(f"{name} cannot have a {end}, because that column holds no numbers. List the values instead.")
    low, high = _span(column.kind, limit, name)
    is_within = values >= low if end == "min" else values <= high
    return _with_labels(column, is_within) if isinstance(column, Labels) else is_within


def _span(kind: str, value: Any, name: str) -> tuple[float, float]:
    """The lowest and highest number that a value stands for. A date such as 2024-03 stands for all of its seconds."""
    with suppress(TypeError, ValueError, OverflowError):
        if kind != DATE and not np.isnan(exact := float(value)):
            return exact, exact
        if kind == DATE and isinstance(value, datetime):
            return (pd.Timestamp(value).timestamp(),) * 2
        if kind == DATE and _ISO_DATE.fullmatch(text := id_text(value).strip()):
            first, after = (np.datetime64(text) + np.arange(2)).astype("datetime64[s]").astype(np.int64)
            return first, max(first, after - 1)
    wanted = "a date such as 2024-01-31" if kind == DATE else "a number"
    raise OsdlError(f"{name} needs {wanted}, not {value!r:.60}.")
