"""Reshapes a caller's table so that it has one row for each id, and one column for each feature."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.ids import Ids, examples, factorize_ids, without_point
from osdl.core.tables.numbers import EMPTY_MARKS
from osdl.core.tables.scale import ReadWarning
from osdl.core.tables.totals import names_a_statistic, names_a_summary
from osdl.features.columns import EMBEDDING, TAGS
from osdl.features.names import column_meant
from osdl.features.table import IGNORE
from osdl.features.values import decoded, distinct_cells, is_collection, text_of

# A frame's index, or a file's first column, that has no name. It holds either the ids or row numbers.
UNNAMED = "column 1"
# So many columns of fractions with one name and a number, such as emb_0, emb_1 and so on, are one embedding.
_FEWEST_DIMENSIONS = 4
# The fractions are looked for in this many rows.
_FIRST_ROWS = 256
# A shop's "details" may have thousands of keys, so only the commonest become columns.
_MOST_NESTED_KEYS, _MOST_NESTED_LEVELS = 30, 4
# Rows that sum up the others are among this many at the end.
_LAST_ROWS = 5


def with_known_names(frame: pd.DataFrame, known: Collection[str]) -> pd.DataFrame:
    """With each column under the name that the model has for it, such as in_stock for In_Stock."""
    free = [column for column in known if column not in frame]
    names = {column: column if column in known else column_meant(column, free) for column in frame}
    uses = Counter(names.values())
    return frame.rename(columns={column: name for column, name in names.items() if uses[name] == 1})


def with_objects_gathered(frame: pd.DataFrame, kinds: Mapping[str, str]) -> pd.DataFrame:
    """With the columns that a file's nested keys became put back into objects, if they are tags or too many."""
    children = defaultdict(list)
    for column in frame:
        parent, _, key = column.partition(".")
        if key and not key.isdecimal():
            children[parent].append(column)
    for parent, columns in children.items():
        # A column `size` may be a feature of its own beside `size.cm`.
        if kinds.get(parent, TAGS) != TAGS or (parent in frame and any(map(text_of, frame[parent]))):
            continue
        frame = frame.drop(columns=parent, errors="ignore")  # a null in place of an object gives an empty column
        if parent in kinds or len(columns) > _MOST_NESTED_KEYS:
            keys, rows = [column.partition(".")[2] for column in columns], frame[columns].to_numpy(object)
            frame = frame.drop(columns=columns)
            frame[parent] = [dict(zip(keys, row, strict=True)) for row in rows]
    return frame


def with_objects_flattened(frame: pd.DataFrame, kinds: Mapping[str, str], level: int = 1) -> pd.DataFrame:
    """With a column such as `labels.brand` for each key of a column of objects. Rare keys stay in that column.

    `kinds` has the columns that were named, or that the model has, so that later rows are read as the first were.
    """
    flat: dict[str, pd.Series] = {}
    for written, cells in frame.items():
        name = written if written in kinds else column_meant(written, _parents(kinds) - set(frame))
        held = [each.removeprefix(f"{name}.") for each in kinds if each.startswith(f"{name}.")]
        if level > _MOST_NESTED_LEVELS or (name in kinds and not held) or (objects := _objects(cells)) is None:
            flat[written] = cells
            continue
        meant = {key: column_meant(key, held) for key in {key for each in objects for key in each}}
        objects = [{meant[key]: value for key, value in each.items()} for each in objects]
        keys = Counter(key for each in objects for key in each)
        # An object replaces the whole of the earlier one, so a key that it lacks is cleared.
        chosen = dict.fromkeys(each for each in held if each in keys or "." not in each)
        chosen |= dict.fromkeys(key for key, _ in keys.most_common(max(_MOST_NESTED_KEYS - len(chosen), 0)))
        inner = {f"{name}.{key}": [each.get(key) for each in objects] for key in chosen if f"{name}.{key}" not in frame}
        flat |= dict(with_objects_flattened(pd.DataFrame(inner, frame.index, dtype=object), kinds, level + 1).items())
        if name in kinds or keys.keys() - chosen.keys():
            rest = [{key: value for key, value in each.items() if key not in chosen} for each in objects]
            flat[name] = pd.Series(rest, frame.index, object)
    return frame if list(flat) == list(frame) else pd.DataFrame(flat)


def _parents(columns: Collection[str]) -> set[str]:
    return {column.rpartition(".")[0] for column in columns if "." in column}


def _objects(cells: pd.Series) -> list[dict[str, Any]] | None:
    """The object in each cell, or None unless every cell that has a value holds one."""
    if cells.dtype.kind not in "OU":
        return None
    objects = []
    for cell in map(decoded, cells):
        if isinstance(cell, Mapping):
            objects.append({str(key): value for key, value in cell.items() if is_collection(value) or text_of(value)})
        elif text_of(cell):
            return None
        else:
            objects.append({})
    return objects if any(objects) else None


def with_embeddings_joined(frame: pd.DataFrame, kinds: Mapping[str, str]) -> pd.DataFrame:
    """With columns such as emb_0, emb_1, ... joined into one. `kinds` makes later rows be read as the first were."""
    groups = defaultdict(list)
    for column in frame:
        if (found := re.fullmatch(r"(.*?)[-_. ]?(\d+)", column)) and column not in (*kinds, UNNAMED):
            groups[found[1] or EMBEDDING].append((int(found[2]), column))
    for stem, numbered in groups.items():
        names = [column for _, column in sorted(numbered)]
        if len(names) >= _FEWEST_DIMENSIONS and stem not in frame:
            is_known = kinds.get(column_meant(stem, kinds)) in (EMBEDDING, IGNORE)
            if is_known or np.any(_numbers(frame[names].head(_FIRST_ROWS)) % 1 > 0, axis=0).all():
                values = _numbers(frame[names])
                frame = frame.drop(columns=names)
                frame[stem] = list(values)
    return frame


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    def parsed(cells: pd.Series) -> pd.Series:
        # The numbers of an embedding are small, so a comma is a decimal mark.
        cells = cells if cells.dtype.kind in "iuf" else cells.astype(str).str.replace(",", ".")
        return pd.to_numeric(cells, errors="coerce")

    return frame.apply(parsed).to_numpy(np.float32, na_value=np.nan)


def rows_by_id(
    frame: pd.DataFrame, id_column: str, name: str, known: Ids, drop_rows: Collection[str]
) -> tuple[list[str], pd.DataFrame]:
    """The distinct ids, and a row for each. `known` are the ids that have events, or earlier features."""
    indices, ids = factorize_ids(frame[id_column])
    if all(without_point(each) != each for each in ids if each) and set(ids).isdisjoint(known.texts):
        ids = list(map(without_point, ids))  # as in a log
    is_new = known.find(ids) < 0
    is_blank = np.array([each.strip(" -`").lower() in EMPTY_MARKS for each in ids], bool) & is_new
    is_id = ~is_blank & ~np.isin(np.array(ids, dtype=object), list(drop_rows))
    if blank := np.count_nonzero(np.append(is_blank, True)[indices]):
        warn(f"{blank:,} rows of the table of {name} have no id, and were dropped.", ReadWarning)
    if strays := [x for x in _totals_and_headers(ids, id_column) if is_new[x] and is_id[x]]:
        is_id[strays] = False
        found = examples([ids[x][:40] for x in strays])
        warn(
            f"In the table of {name}, these rows seem to be totals or headers, and were dropped: {found}.", ReadWarning
        )
    if not is_id.any():
        raise OsdlError(f"The column {id_column!r} of {name} holds no ids. Fill it in.")
    rows = np.flatnonzero(np.append(is_id, False)[indices])
    frame, owners = frame.iloc[rows].drop(columns=id_column), (is_id.cumsum() - 1)[indices[rows]]
    ids = [each for each, is_kept in zip(ids, is_id, strict=True) if is_kept]
    if len(ids) == len(frame):
        return ids, frame
    is_repeated = np.bincount(owners) > 1
    warn(
        f"{is_repeated.sum():,} ids, such as {ids[is_repeated.argmax()]!r}, are repeated in the table of {name}. "
        "In each column, the last of their cells that is not empty counts.",
        ReadWarning,
    )
    return ids, pd.DataFrame({column: _last_filled(cells, owners, len(ids)) for column, cells in frame.items()})


def _totals_and_headers(ids: list[str], id_column: str) -> list[int]:
    """The indices of ids such as "Total" at the end, and of the header again, as joining files leaves it."""
    found = [ids.index(id_column)] if id_column in ids and ids[1:] else []
    for index in range(len(ids) - 1, max(len(ids) - 1 - _LAST_ROWS, 0), -1):
        word = re.sub(r"[\s:(]+\d.*", "", ids[index])  # as in "Total: 12 products"
        is_short = len(word) <= 2 and word.isascii()  # SD and SE are ids more often than statistics
        if names_a_summary(word) or (names_a_statistic(word) and not is_short):
            found.append(index)
    return sorted(set(found))


def _last_filled(cells: pd.Series, owners: np.ndarray, count: int) -> pd.Series:
    """For each of `count` ids, its last cell that has a value. Shops leave a product's own cells blank in variants."""
    indices, distinct = distinct_cells(cells)
    is_filled = np.array([*(bool(text_of(cell)) for cell in distinct), False])[indices]
    ranks = np.zeros(count, np.int64)
    np.maximum.at(ranks, owners, np.arange(len(cells)) + is_filled * len(cells))
    return cells.iloc[ranks % len(cells)].reset_index(drop=True)
