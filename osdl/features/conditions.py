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
from osdl.core.tables.dates import DAY
from osdl.core.tables.numbers import amount_in, decimal_marks
from osdl.core.tables.times import TimeColumn, TimeForm, has_clock
from osdl.features.columns import DATE, NUMBER, Labels, Numbers
from osdl.features.names import column_meant
from osdl.features.table import FeatureTable
from osdl.features.values import folded, label_keys, tags_in, truth_value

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
            members = _by_key(column)
            starts, groups = members.starts, members.items
        else:
            starts, groups = starts_from(column.filled), pd.factorize(column.values[column.filled])[0]
        limits = np.full(len(groups), min(whole_number(name, most, 1), len(column)), np.float32)
        own = Rows(starts, (groups + first).astype(np.int32), limits)
        joined, first = own if joined is None else joined.merged(own), first + groups.max(initial=-1) + 1
    return joined


def _by_key(column: Labels) -> Rows:
    """The column's codes, with one code for all spellings of a label."""
    merged, keys = pd.factorize(np.array(column.keys, dtype=object))
    if len(keys) == len(merged):
        return column.codes
    return Rows.from_entries(column.codes.users(), merged[column.codes.items], column.codes.values, len(column))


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
    meant = {key: column_meant(str(key), table.kinds) for key in rule}
    for key in meant.values():
        if key in table.kinds and key not in usable:
            raise OsdlError(
                f"{name} cannot use the column {key!r}, whose kind is {table.kinds[key]!r}. Give it another kind, or "
                "name items with candidates= or exclude=."
            )
        if key not in usable:
            raise OsdlError(
                f"{name} names {key!r:.60}, which is no column of the item features. {suggest(key, usable)}"
            )
    return [(usable[meant[key]], asked, f"{name}[{key!r}]") for key, asked in rule.items()]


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
            for value in dict.fromkeys(values):
                passes &= _has_any(column, [value], name)
        elif test == "contains":
            passes &= _contains_any(column, values, name)
        else:
            passes &= _has_any(column, values, name) != (test == "not")
    return passes


def _with_labels(column: Labels, is_wanted: Any) -> np.ndarray:
    return column.codes.reduce(np.asarray(is_wanted, bool)[column.codes.items]) > 0


def _has_any(column: Labels | Numbers, values: list[Any], name: str) -> np.ndarray:
    if isinstance(column, Numbers):
        found = np.zeros(len(column), bool)
        for value in values:
            found |= _is_within(column, "min", value, name) & _is_within(column, "max", value, name)
        return found
    texts = list(map(id_text, values))
    wanted = dict(zip(label_keys(texts, column.is_boolean), texts, strict=True))
    found, unknown, known = _with_labels(column, [key in wanted for key in column.keys]), [], set(column.keys)
    for text in sorted(wanted[key] for key in wanted.keys() - known):
        # A value that is written as a whole cell was, such as "Smith, John", asks for all of that cell's tags.
        tags = label_keys(tags_in(text, column.form), column.is_boolean) if column.form else []
        if tags and known.issuperset(tags):
            found |= np.all([_with_labels(column, [key == tag for key in column.keys]) for tag in set(tags)], axis=0)
        elif not (column.is_boolean and truth_value(text) is not None):
            unknown.append(text)
    if unknown:
        near = get_close_matches(unknown[0][:100], column.labels[:_MOST_SUGGESTED].tolist(), n=1)
        advice = f"Did you mean {near[0]!r}?" if near else f"Some have {examples(column.labels[:3].tolist())}."
        warn(f"{name} names {examples(unknown)}, which no item has. {advice}", FallbackWarning)
    return found


def _contains_any(column: Labels | Numbers, values: list[Any], name: str) -> np.ndarray:
    if isinstance(column, Numbers):
        raise OsdlError(f'{name} cannot use "contains", which is for text. Use "min" and "max".')
    parts = [folded(id_text(value)) for value in values]
    texts = map(folded, column.labels) if column.is_boolean else column.keys
    return _with_labels(column, [any(part in text for part in parts) for text in texts])


def _is_within(column: Labels | Numbers, end: str, limit: Any, name: str) -> np.ndarray:
    values = column.values if isinstance(column, Numbers) else _numbers_in(column.labels)
    if isinstance(column, Labels) and np.isnan(values).all():
        raise OsdlError(f"{name} cannot have a {end}, because that column holds no numbers. List the values instead.")
    if column.kind == DATE:
        span, wanted = _date_span(limit, column.form), "a date such as 2024-01-31"
    else:
        span, wanted = _number_span(limit, column), "a number"
    if not span and column.kind == NUMBER and (dates := _date_span(limit, None)):
        # Dates such as 20240131, or Unix times, were read as the numbers that they are.
        values = TimeColumn("date").read(pd.Series(values))[0]
        span = dates if has_clock(values) else None
    if not span:
        raise OsdlError(f"{name} needs {wanted}, not {limit!r:.60}.")
    is_within = values >= span[0] if end == "min" else values <= span[1]
    return _with_labels(column, is_within) if isinstance(column, Labels) else is_within


def _numbers_in(labels: np.ndarray) -> np.ndarray:
    amounts = list(map(amount_in, labels))
    decimal = "," if decimal_marks(amounts) == {","} else "."
    return np.array([each.value(decimal) if each and each.is_number else np.nan for each in amounts])


def _number_span(value: Any, column: Labels | Numbers) -> tuple[float, float] | None:
    """The lowest and highest number that a value stands for. 4.99 also stands for the float32 that is nearest to it."""
    try:
        exact = float(value)
    except (TypeError, ValueError, OverflowError):
        if not isinstance(value, str):
            return None
        if (amount := amount_in(value)) and amount.is_number:
            exact = amount.value(column.form or ".")
        elif (truth := truth_value(value)) is not None and column.is_boolean:
            exact = float(truth)
        else:
            return None
    if np.isnan(exact):
        return None
    if not exact.is_integer() and np.isfinite(exact):
        twins = sorted([float(single := np.float32(exact)), float(str(single))])
        if exact in twins:
            return twins[0], twins[1]
    return exact, exact


def _date_span(value: Any, order: str | None) -> tuple[float, float] | None:
    """The first and last second that a value stands for. A date such as 2024-03 stands for all of its seconds."""
    with suppress(TypeError, ValueError, OverflowError):
        if isinstance(value, datetime):
            return (pd.Timestamp(value).timestamp(),) * 2
        if _ISO_DATE.fullmatch(text := id_text(value).strip()):
            first, after = (np.datetime64(text) + np.arange(2)).astype("datetime64[s]").astype(np.int64)
            return first, max(first, after - 1)
        if order and not amount_in(text):  # written as the column's own dates were
            (first,), fault = TimeColumn(form=TimeForm(order=order)).read(pd.Series([text]))
            if not fault and np.isfinite(first):
                return first, first if ":" in text else first + DAY - 1
    return None
