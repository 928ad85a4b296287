"""Reads a caller's table of item or user features: finds its id column, and parses the others."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError, suggest
from osdl.core.ids import Ids, examples
from osdl.core.tables.column_names import columns_named, key, names_item_ids
from osdl.core.tables.columns import is_frame, opened
from osdl.core.tables.given_features import CellOptions, GivenFeatures, parsed_kinds
from osdl.core.tables.numbers import plain
from osdl.core.tables.scale import ReadWarning
from osdl.features.cells import OPTIONS_IN_PYTHON, column_of, decimal_mark_of
from osdl.features.columns import CATEGORY, COLUMN_TYPES, NUMBER, TAGS, TEXT, YEAR_IN_TITLE, Column, Labels
from osdl.features.kinds import is_named_as_tags, kind_of, proves_to_be_tags
from osdl.features.layout import (
    UNNAMED,
    rows_by_id,
    with_embeddings_joined,
    with_known_names,
    with_objects_flattened,
    with_objects_gathered,
)
from osdl.features.names import column_meant
from osdl.features.table import ID, IGNORE, YEAR, FeatureTable
from osdl.features.values import distinct_cells, text_of

# Files are read by the layer beside the model, which needs Arrow. So its reader is named, and loaded only for a path.
_FILE_READER = "osdl.data.readers:read_features"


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
        frame = feature_frame(source, role)
        options = CellOptions.of(frame)
        frame = _with_a_column_for_each_feature(frame, remembered, asked, options)
        asked = {column_meant(column, frame.columns): kind for column, kind in asked.items()}
        for column in asked:
            if column not in frame and (column != YEAR or asked[column] == ID):
                raise OsdlError(f"The table of {name} has no column {column!r}. {suggest(column, frame.columns[:30])}")
        id_column = _id_column(frame, role, known, asked, [*_of_kind(remembered, ID), id_name, role])
        ids, rows = rows_by_id(frame, id_column, name, known, options.drop_rows)
        chosen = {each: kind for each, kind in remembered.items() if kind != ID} | asked | {id_column: ID}
        columns = _parsed_columns(rows.drop(columns=UNNAMED, errors="ignore"), role, chosen, asked, old, options)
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


def _parsed_columns(
    frame: pd.DataFrame,
    role: str,
    chosen: Mapping[str, str],
    asked: Collection[str],
    old: Mapping[str, Column],
    options: CellOptions,
) -> dict[str, Column]:
    """Parse each column. `chosen` has the kinds of the `old` and the `asked` columns. Other kinds are inferred."""
    kinds = {name: chosen.get(name) or kind_of(name, cells) for name, cells in frame.items()}
    if empty := [name for name, kind in kinds.items() if kind is None]:
        warn(f"These columns of the table of {role}s are empty, and were left out: {examples(empty)}.", ReadWarning)
    columns, decimal = {}, decimal_mark_of(frame[name] for name, kind in kinds.items() if kind == NUMBER)
    for name, kind in kinds.items():
        if kind == CATEGORY and name not in asked and proves_to_be_tags(old.get(name), frame[name]):
            kind = TAGS
        if kind not in COLUMN_TYPES:
            continue
        what = f"the column {name!r} of {role}s"
        columns[name] = column = column_of(kind, frame[name], what, old.get(name), options, decimal)
        if kind == TAGS and column.form not in (None, "|") and name not in chosen and not is_named_as_tags(name):
            warn(
                f"The cells of {what} were split into tags at each {column.form!r}. To keep them whole, give it the "
                f'kind "category" with {role}_kinds (--{role}-kinds). The kind "tags" confirms the split.',
                ReadWarning,
            )
    return columns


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


def as_pandas(frame: Any, name: str) -> pd.DataFrame:
    """A pandas, Polars or Arrow frame, in pandas. Messages call it `name`."""
    if isinstance(frame := opened(frame, name, ["item"]), pd.DataFrame):
        return frame
    return (frame.collect() if hasattr(frame, "collect") else frame).to_pandas(integer_object_nulls=True)


def feature_frame(source: Any, role: str) -> pd.DataFrame:
    """The source as a pandas frame whose column names are text. An index that may hold the ids becomes a column."""
    name = f"{role}s"
    if isinstance(source, str | os.PathLike):
        try:
            source = resolve_name(_FILE_READER)(source)
        except OsdlError as error:
            if " --" not in str(error):
                raise
            raise OsdlError(f"{error} {OPTIONS_IN_PYTHON}") from None
    if not is_frame(source):
        raise OsdlError(
            f"{name} must be a DataFrame or the path of a file, with a column of ids and columns of features, "
            f"not a {type(source).__name__}."
        )
    frame = as_pandas(source, name)
    frame = frame.set_axis([str(column) for column in frame.columns], axis=1)
    if len(twice := frame.columns[frame.columns.duplicated()]):
        raise OsdlError(f"The table of {name} has more than one column {twice[0]!r}. Rename or drop one.")
    if not len(frame):
        raise OsdlError(f"The table of {name} has no rows. Give a row for each {role}.")
    if levels := [level for level in frame.index.names if isinstance(level, str) and level not in frame]:
        return frame.reset_index(levels)
    if frame.index.nlevels > 1 or frame.index.equals(pd.RangeIndex(len(frame))) or UNNAMED in frame:
        return frame
    return frame.reset_index(names=UNNAMED)


def _with_a_column_for_each_feature(
    frame: pd.DataFrame, remembered: Mapping[str, str], asked: Mapping[str, str], options: CellOptions
) -> pd.DataFrame:
    """Flatten objects, blank missing marks and join embeddings. `remembered` has the kinds of the model's columns."""
    # The model's names come first, so that the steps below can tell its columns, and last, for those that they make.
    frame = with_known_names(frame, remembered)
    kinds = {**remembered, **asked}
    frame = with_objects_flattened(with_objects_gathered(frame, kinds), kinds)
    if options.missing:
        frame = frame.apply(lambda cells: cells.mask(_is_marked(cells, options.missing)))
    return with_known_names(with_embeddings_joined(frame, kinds), remembered)


def _is_marked(cells: pd.Series, marks: Collection[str]) -> np.ndarray:
    rows, distinct = distinct_cells(cells)
    marks = set(map(plain, marks))
    return np.array([*(plain(text_of(cell)) in marks for cell in distinct), False])[rows]


def _id_column(frame: pd.DataFrame, role: str, known: Ids, asked: Mapping[str, str], expected: list[Any]) -> str:
    """The column that was chosen, or that has a name for ids, or else the likely one that holds the most known ids."""
    free = [column for column in frame if column not in asked]
    if sure := _of_kind(asked, ID) or [column for column in expected if column in free and column != UNNAMED]:
        return sure[0]

    def matches(column: str) -> int:
        return int(np.count_nonzero(known.find({str(cell).removesuffix(".0") for cell in frame[column].tolist()}) >= 0))

    titles = [column for column in free if key(column).endswith(("title", "name"))]
    untitled = [column for column in free if column not in titles]
    if named := [untitled[x] for x in columns_named(role, untitled)] + [x for x in untitled if key(x) == ID]:
        return max(named, key=matches)
    if UNNAMED in expected and UNNAMED in free:
        return UNNAMED
    first = [column for column in free if column != UNNAMED][:1]
    codes = [column for column in free if role == "item" and names_item_ids(column)]
    if (best := max([*first, *titles, *free[:1], *codes], key=matches, default=None)) and matches(best):
        if best not in (*codes, UNNAMED):
            warn(
                f"The column {best!r} was read as the ids of the {role}s, since {matches(best):,} of its values are "
                f'known ids. To confirm it or to choose another, use the kind "id" in {role}_kinds (--{role}-kinds).',
                ReadWarning,
            )
        return best
    raise OsdlError(
        f"Cannot tell which column of the table of {role}s holds their ids: {', '.join(frame.columns[:12])}. "
        f'Call it {role!r}, or give it the kind "id", as in {role}_kinds={{"{frame.columns[0]}": "id"}}.'
    )


def _years_in(titles: Labels) -> np.ndarray:
    """The years at the ends of titles such as "Toy Story (1995)", with NaN where there is none."""
    years = np.array([float(found[1]) if (found := YEAR_IN_TITLE.search(x[-16:])) else np.nan for x in titles.labels])
    return np.where(titles.filled, titles.codes.reduce(years[titles.codes.items]), np.nan)


def _years(given: Mapping[str, Column], old: Mapping[str, Column], year: str, indices: np.ndarray) -> pd.Series | None:
    """The column `year`, taken from the titles in `given`, whose rows are at `indices` in the `old` columns."""
    for name, titles in given.items():
        if not (isinstance(titles, Labels) and titles.kind == TEXT):
            continue
        years = _years_in(titles)
        if np.isfinite(years).sum() <= (0 if year in old else titles.filled.sum() / 2):
            continue
        cells = years.astype(object)
        if year in old:  # the caller may have given it, so it changes only when the year in its title does
            indices = np.where(indices < len(old[year]), indices, -1)
            held, is_kept = old[year].take(indices), np.isnan(years)
            if isinstance(old_titles := old.get(name), Labels):
                is_kept |= _years_in(old_titles.take(indices)) == years
            cells[is_kept] = [held.cell(row) for row in np.flatnonzero(is_kept).tolist()]
        return pd.Series(cells, dtype=object)
    return None
