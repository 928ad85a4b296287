"""Reads a caller's table of item or user features: finds its id column, and parses the others."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError, suggest
from osdl.core.ids import Ids, factorize_ids
from osdl.core.tables.column_names import columns_named, key
from osdl.core.tables.columns import is_frame, opened
from osdl.core.tables.given_features import GivenFeatures, parsed_kinds
from osdl.core.tables.scale import ReadWarning
from osdl.features.cells import column_of, kind_of, proves_to_be_tags, years_in
from osdl.features.columns import CATEGORY, COLUMN_TYPES, EMBEDDING, NUMBER, TAGS, TEXT, Column, Labels
from osdl.features.table import ID, IGNORE, YEAR, FeatureTable

# Files are read by the layer beside the model, which needs Arrow. So its reader is named, and loaded only for a path.
_FILE_READER = "osdl.data.readers:read_features"
# So many columns of fractions with one name and a number, such as emb_0, emb_1 and so on, are one embedding.
_FEWEST_DIMENSIONS = 4
# A frame's index, or a file's first column, that has no name. It holds either the ids or row numbers.
_UNNAMED = "column 1"


@dataclass(frozen=True)
class ParsedTable:
    """Parsed columns, with a row for each of `ids`. `unused` has the kinds of the id column and of ignored columns."""

    ids: list[str]
    columns: dict[str, Column]
    unused: dict[str, str]

    @classmethod
    def of(
        cls,
        source: Any,
        kinds: Any,
        role: str,
        known: Ids,
        id_name: str | None = None,
        earlier: FeatureTable | None = None,
    ) -> "ParsedTable":
        """Parse a frame or a file. `role` is "item" or "user", and `kinds` overrides the inferred kinds of columns.

        `known` are the model's ids, which came in a column called `id_name`. `earlier` is the table that it updates.
        """
        name, asked = f"{role}s", parsed_kinds(kinds, role)
        old, remembered = (earlier.columns, earlier.kinds) if earlier else ({}, {})
        frame = _with_embeddings_joined(_frame(source, name, role, asked), remembered | asked)
        for column in asked:
            if column not in frame and (column != YEAR or asked[column] == ID):
                raise OsdlError(f"The table of {name} has no column {column!r}. {suggest(column, frame.columns[:30])}")
        id_column = _id_column(frame, role, known, asked, [*_of_kind(remembered, ID), id_name, role])
        ids, rows = _last_rows(frame[id_column], name)
        chosen = {each: kind for each, kind in remembered.items() if kind != ID} | asked | {id_column: ID}
        columns = {}
        for column, cells in frame.drop(columns=_UNNAMED, errors="ignore").iloc[rows].items():
            kind = chosen.get(column) or kind_of(column, cells)
            if kind == CATEGORY and column not in asked and proves_to_be_tags(old.get(column), cells):
                kind = TAGS
            if kind in COLUMN_TYPES:
                columns[column] = column_of(kind, cells, f"the column {column!r} of {name}", old.get(column))
        year = next((column for column in (*frame, *chosen) if key(column) == YEAR), YEAR)
        if year not in frame and (year_kind := chosen.get(year, NUMBER)) in COLUMN_TYPES:
            years = _years(columns, old, year, known.find(ids))
            if years is not None:
                columns[year] = column_of(year_kind, years, f"the years in the titles of {name}")
        if not (columns or any(chosen.get(column) in COLUMN_TYPES for column in old)):
            raise OsdlError(f"The table of {name} has no features. Give it a filled column beside {id_column!r}.")
        return cls(ids, columns, {each: kind for each, kind in chosen.items() if kind in (ID, IGNORE)})

    def warn_of_unmatched(self, known: Ids, role: str, entries: str) -> None:
        indices = known.find(self.ids)
        new = [each for each, index in zip(self.ids, indices, strict=True) if index < 0]
        bare = np.delete(known.texts, indices[indices >= 0]).tolist()
        notes = [
            f"{len(ids):,} of the {total:,} {role}s {state} {lack}, such as {', '.join(map(repr, ids[:3]))}."
            for ids, total, state, lack in (
                (new, len(self.ids), "with features", f"have no {entries} yet"),
                (bare, len(known), f"with {entries}", "have no features"),
            )
            if ids
        ]
        if new and len(bare) > len(known) / 2:
            notes.append("Check that the ids are written alike in both tables, leading zeros included.")
        if notes:
            warn(" ".join(notes), ReadWarning)


def _of_kind(kinds: Mapping[str, str], wanted: str) -> list[str]:
    return [column for column, kind in kinds.items() if kind == wanted]


def fitted_features(
    given: GivenFeatures, role: str, known: Ids, entries: str, id_name: str | None = None, first: Ids | None = None
) -> tuple[Ids, FeatureTable | None]:
    """The ids of a model's items or users, and their features.

    `known` are the ids that have `entries`: "ratings" or "events". The model's ids are `first`, by default those,
    followed by the others that have features.
    """
    ids = known if first is None else first
    if role not in given.tables:
        return ids, None
    table = ParsedTable.of(*given.tables[role], role, known, id_name)
    table.warn_of_unmatched(known, role, entries)
    ids = ids.extended(table.ids)
    return ids, FeatureTable.of(table.columns, table.unused, ids.find(table.ids), len(ids))


def _frame(source: Any, name: str, role: str, asked: Mapping[str, str]) -> pd.DataFrame:
    """The source as a pandas frame whose column names are text. An index that may hold the ids becomes a column."""
    if isinstance(source, str | os.PathLike):
        source = resolve_name(_FILE_READER)(source)
    if not is_frame(source):
        raise OsdlError(
            f"{name} must be a DataFrame or the path of a file, with a column of ids and columns of features, "
            f"not a {type(source).__name__}."
        )
    if not isinstance(frame := opened(source, name, [role]), pd.DataFrame):
        frame = (frame.collect() if hasattr(frame, "collect") else frame).to_pandas(integer_object_nulls=True)
    frame = frame.set_axis([str(column) for column in frame.columns], axis=1)
    if len(twice := frame.columns[frame.columns.duplicated()]):
        raise OsdlError(f"The table of {name} has more than one column {twice[0]!r}. Rename or drop one.")
    if not len(frame):
        raise OsdlError(f"The table of {name} has no rows. Give a row for each {role}.")
    if levels := [level for level in frame.index.names if isinstance(level, str) and level not in frame]:
        return frame.reset_index(levels)
    if frame.index.nlevels > 1 or frame.index.equals(pd.RangeIndex(len(frame))) or _UNNAMED in frame:
        return frame
    return frame.reset_index(names=_UNNAMED)


def _with_embeddings_joined(frame: pd.DataFrame, kinds: Mapping[str, str]) -> pd.DataFrame:
    """With columns such as emb_0, emb_1, ... joined into one. `kinds` makes later rows be read as the first were."""
    groups = defaultdict(list)
    for column in frame:
        if (found := re.fullmatch(r"(.*?)[-_. ]?(\d+)", column)) and column not in (*kinds, _UNNAMED):
            groups[found[1] or EMBEDDING].append((int(found[2]), column))
    for stem, numbered in groups.items():
        names = [column for _, column in sorted(numbered)]
        if len(names) >= _FEWEST_DIMENSIONS and stem not in frame:
            head = frame[names].head(_FEWEST_DIMENSIONS**4).apply(pd.to_numeric, errors="coerce").to_numpy(float)
            if kinds.get(stem) in (EMBEDDING, IGNORE) or np.any(head % 1 > 0, axis=0).all():
                values = frame[names].apply(pd.to_numeric, errors="coerce").to_numpy(np.float32, na_value=np.nan)
                frame = frame.drop(columns=names)
                frame[stem] = list(values)
    return frame


def _id_column(frame: pd.DataFrame, role: str, known: Ids, asked: Mapping[str, str], expected: list[Any]) -> str:
    """The column that was chosen, or that has a name for ids, or else the likely one that holds the most known ids."""
    free = [column for column in frame if column not in asked]
    if sure := _of_kind(asked, ID) or [column for column in expected if column in free and column != _UNNAMED]:
        return sure[0]

    def matches(column: str) -> int:
        return int(np.count_nonzero(known.find({str(cell).removesuffix(".0") for cell in frame[column].tolist()}) >= 0))

    titles = [column for column in free if key(column).endswith(("title", "name"))]
    untitled = [column for column in free if column not in titles]
    if named := [untitled[x] for x in columns_named(role, untitled)] + [x for x in untitled if key(x) == ID]:
        return max(named, key=matches)
    if _UNNAMED in expected and _UNNAMED in free:
        return _UNNAMED
    first = [column for column in free if column != _UNNAMED][:1]
    if (best := max([*first, *titles, *free[:1]], key=matches, default=None)) and matches(best):
        return best
    raise OsdlError(
        f"Cannot tell which column of the table of {role}s holds their ids: {', '.join(frame.columns[:12])}. "
        f'Call it {role!r}, or give it the kind "id", as in {role}_kinds={{"{frame.columns[0]}": "id"}}.'
    )


def _last_rows(cells: pd.Series, name: str) -> tuple[list[str], np.ndarray]:
    """The distinct ids, and the last row of each."""
    indices, ids = factorize_ids(cells)
    rows = np.zeros(len(ids), np.int64)
    np.maximum.at(rows, indices[indices >= 0], np.flatnonzero(indices >= 0))
    is_named = np.array([bool(each.strip()) for each in ids], bool)
    counts = np.bincount(indices[indices >= 0], minlength=len(ids)) * is_named
    if not counts.any():
        raise OsdlError(f"The column {cells.name!r} of {name} holds no ids. Fill it in.")
    if blank := len(cells) - counts.sum():
        warn(f"{blank:,} rows of the table of {name} have no id, and were dropped.", ReadWarning)
    if repeated := np.count_nonzero(counts > 1):
        example = ids[int(np.argmax(counts > 1))]
        note = (
            f"{repeated:,} ids, such as {example!r}, are repeated in the table of {name}. The last row of each counts."
        )
        warn(note, ReadWarning)
    return [each for each in ids if each.strip()], rows[is_named]


def _years(given: Mapping[str, Column], old: Mapping[str, Column], year: str, indices: np.ndarray) -> pd.Series | None:
    """The column `year`, taken from the titles in `given`, whose rows are at `indices` in the `old` columns."""
    for name, titles in given.items():
        if not (isinstance(titles, Labels) and titles.kind == TEXT):
            continue
        years = years_in(titles)
        if years.filled.sum() <= (0 if year in old else titles.filled.sum() / 2):
            continue
        cells = years.values.astype(object)
        if year in old:  # the caller may have given it, so it changes only when the year in its title does
            indices = np.where(indices < len(old[year]), indices, -1)
            held, is_kept = old[year].take(indices), ~years.filled
            if isinstance(old_titles := old.get(name), Labels):
                is_kept |= years_in(old_titles.take(indices)).values == years.values
            cells[is_kept] = [held.cell(row) for row in np.flatnonzero(is_kept).tolist()]
        return pd.Series(cells, dtype=object)
    return None
