"""Reads the small tables that go with a log: item and user features, item titles, and lists of users or items."""

import os
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.tables.given_features import CELL_OPTIONS, CellOptions, GivenFeatures
from osdl.data.readers.cells.names import columns_named, key
from osdl.data.readers.cells.numbers import number
from osdl.data.readers.formats.typed import memory_table
from osdl.data.readers.frames import read_pairs
from osdl.data.readers.layouts.id_cells import IdColumn, column_texts, unescaped
from osdl.data.readers.layouts.outline import Outline, outline_of
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.report import ReadWarning
from osdl.data.readers.side_tables import one_table, side_outline
from osdl.data.readers.sources.given import files_at, is_path
from osdl.data.readers.table import EmptyTableError, Table, shown

_FORMS_WITH_NUMBERS = ("spreadsheet", "JSON", "JSON Lines", "Python dictionaries")


def read_features(source: Any, **options: Any) -> pd.DataFrame:
    """Read a table of item or user features, to give it as `items` or `users` with reading options of its own.

    Args:
        source: A file, a folder that holds one such table, a frame, or a database with `table` or `query`. With no
            header, the id comes first.
        **options: The fields of `ReadOptions`, such as `encoding`, `sheet`, `decimal` and `date_order`.

    Returns:
        A DataFrame with every cell as it was written. With no header, its columns are `id`, `column 2`, and so on.
        Its `attrs` carry `decimal`, `date_order`, `missing` and `drop_rows` to the model that parses the cells.
    """
    return _features(source, ReadOptions.from_keywords(options), ReadOptions())


def with_features_read(
    given: GivenFeatures, of_log: ReadOptions, own: Mapping[str, ReadOptions] | None = None
) -> GivenFeatures:
    """`given`, with its tables read into frames. The log's options settle only what a table leaves in doubt.

    With `own`, only the tables of those roles are read, each with options of its own that come before the log's.
    """
    for role, (source, _) in given.tables.items():
        if own is not None and role not in own:
            continue
        if not (own or is_path(source) or _cell_options(source, ReadOptions(), of_log)):
            continue
        try:
            given = replace(given, **{f"{role}s": _features(source, own[role] if own else ReadOptions(), of_log)})
        except OsdlError as error:
            if not (asked := re.search(r" --([a-z-]+)", str(error))):
                raise
            raise OsdlError(f"{error} For this table alone, that is --{role}-option {asked[1]}=VALUE.") from None
    return given


def _cell_options(source: Any, own: ReadOptions, of_log: ReadOptions) -> dict[str, Any]:
    # A number that means "not rated" in the log, such as 0 or 99, is an ordinary stock or price.
    marks = tuple(mark for mark in of_log.missing if number(mark) is None)
    shared = CellOptions(of_log.decimal, of_log.date_order, marks, of_log.drop_rows)
    named = CellOptions(own.decimal, own.date_order, own.missing, own.drop_rows)
    return shared.to_dict() | CellOptions.of(source).to_dict() | named.to_dict()


def _features(source: Any, chosen: ReadOptions, of_log: ReadOptions) -> pd.DataFrame:
    table = one_table(_with_sets_sorted(source) if isinstance(source, pd.DataFrame) else source, chosen, of_log)
    outline = replace(side_outline(table, chosen, ("item", "user")), drop_columns=chosen.drop_columns)
    if outline.may_have_header and chosen.header is None:
        if any(map(str.isdigit, outline.rows[0][0])):
            warn(f"{table.name} has no header, so its columns are called id, column 2, and so on.", ReadWarning)
        else:
            outline = outline.with_header()
    names, blocks = outline.names, list(table.blocks(outline.first_line, outline.width)) if outline.rows else []
    columns = []
    for column in sorted(set(range(outline.width)) - outline.hidden):
        parts = [block.columns[column] for block in blocks]
        if not table.typed:
            texts = (column_texts(table, block, column) for block in blocks)
            # Shops export ="007" so that a spreadsheet keeps the zeros.
            parts = [unescaped(pc.replace_substring_regex(each, '^="(.*)"$', r"\1")) for each in texts]
        cells = pa.chunked_array(parts or [pa.nulls(0)]).to_pandas(integer_object_nulls=True)
        if table.form in _FORMS_WITH_NUMBERS:
            cells = _with_plain_decimals(cells)
        columns.append(cells.rename(names[column] if names and names[column] else f"column {column + 1}"))
    for note in table.notes():
        warn(note, ReadWarning)
    frame = pd.concat(columns, axis=1).rename(columns={} if names else {"column 1": "id"})
    if cell_options := _cell_options(source, chosen, of_log):
        frame.attrs[CELL_OPTIONS] = cell_options
    return frame


def _with_plain_decimals(texts: pd.Series) -> pd.Series:
    """A column as numbers, if all its fractions are like 1.125. In JSON or a workbook, that is never 1,125."""
    filled = texts[texts != ""]
    if len(filled) and filled.str.fullmatch(r"-?(0|[1-9]\d*)|-?[1-9]\d{0,2}\.\d\d[1-9]").all():
        return pd.to_numeric(texts, errors="coerce") if filled.str.contains(".", regex=False).any() else texts
    return texts


def _with_sets_sorted(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with sorted lists for its sets, whose order would change its fingerprint in every process."""
    frame = frame.copy(deep=False)
    for index in np.flatnonzero(frame.dtypes == np.dtype(object)):
        cells = [sorted(x, key=str) if isinstance(x, set | frozenset) else x for x in frame.iloc[:, index]]
        frame.isetitem(index, pd.Series(cells, frame.index, object))
    return frame


def read_titles(source: Any, **options: Any) -> dict[str, str]:
    """Read the titles of items, from a table such as MovieLens's movies.csv.

    Args:
        source: A file, a folder that holds one such table, or a frame. With no header, the id comes first.
        **options: The fields of `ReadOptions`, such as `item_column` and `title_column`.

    Returns:
        Each item's title, by its id as text.
    """
    chosen = ReadOptions.from_keywords(options)
    outline = side_outline(one_table(source, chosen), chosen, ("item", "title"))
    names = outline.header.cells if outline.header else []
    used = outline.used_columns
    titles = [outline.column("title", chosen.title_column)] if chosen.title_column else columns_named("title", names)
    others = ["" if column in titles[:1] else name for column, name in enumerate(names)]
    items = [outline.column("item", chosen.item_column)] if chosen.item_column else _id_columns("item", others)
    if not names or len(used) == 2:
        items = items or [column for column in used if column not in titles][:1]
        titles = titles or _title_column(outline, [column for column in used if column not in items])
    if len(items) != 1 or not titles or items == titles[:1]:
        raise outline.fault(
            f"cannot tell the item ids and the titles in: {outline.header or outline.rows[0]}. "
            "Name them with --item-column and --title-column."
        )
    table, found = outline.table, {}
    table.last_cell_runs_on = not names and titles[0] == outline.width - 1 > 1
    if not names and not chosen.title_column and used[:2] != [items[0], titles[0]]:
        example = shown(outline.rows[0][titles[0]])
        note = f"{table.name} has no header, and column {titles[0] + 1} ('{example}') was read as the titles."
        warn(f"{note} To choose another, pass --title-column.", ReadWarning)
    blocks = partial(table.blocks, outline.first_line, outline.width)
    ids = IdColumn(table, items[0], blocks)
    for block in blocks():
        texts = column_texts(table, block, titles[0])
        pairs = zip(ids.read(block).to_pylist(), (texts if table.typed else unescaped(texts)).to_pylist(), strict=True)
        found.update({item: title for item, title in pairs if item and title})
    return _checked(found, table, "titles")


def _title_column(outline: Outline, columns: list[int]) -> list[int]:
    """With no names to go by, the first column of words that seldom repeat, as years and genres are no titles."""
    worded = [x for x in columns if sum(map(_has_words, outline.cells(x))) >= len(outline.rows) / 2]
    most = max((len(set(outline.cells(x))) for x in worded), default=0)
    return [x for x in worded if len(set(outline.cells(x))) > 0.7 * most][:1]


def _has_words(cell: str) -> bool:
    is_code = re.fullmatch(r"\w+://.*|[a-z]{1,2}\d{5,}|\d+-\w+-\d+|null|na|nan", cell, re.IGNORECASE)
    return any(map(str.isalpha, cell)) and not is_code


def read_ids(source: Any, **options: Any) -> list[str]:
    """Read a list of users.

    Args:
        source: A file with an id on each line, a JSON array of ids, or any table with a column of users.
        **options: The fields of `ReadOptions`, such as `user_column`.

    Returns:
        Each id once, as text, in the order of the source.
    """
    chosen = ReadOptions.from_keywords(options)
    outline = _list_outline(source, chosen, ("user",))
    used = outline.used_columns
    if chosen.user_column:
        columns = [outline.column("user", chosen.user_column)]
    elif outline.header and len(used) > 1:
        columns = _id_columns("user", outline.header.cells)
    else:
        columns = used[:1]
        if len(outline.rows) == 1 and len(used) > 1:
            if outline.table.form == "JSON Lines":  # which is what an array on one line looks like
                return read_ids({"user": outline.rows[0].filled})
            raise outline.fault("the ids are all on one line. Put one on each line, or pass --user-column.")
    if len(columns) != 1:
        raise outline.fault(f"cannot tell the user ids in: {outline.header}. Name them with --user-column.")
    return list(_checked(dict.fromkeys(_ids_in(outline, columns[0])), outline.table, "ids"))


def read_items(source: Any, *, known: Collection[str] | None = None, **options: Any) -> list[str] | pd.DataFrame:
    """Read a list of items, either for all users or for each.

    Args:
        source: A file with an item id on each line, a table with a column of items, or one of users and items.
            The last may be a folder of Parquet parts.
        known: The ids of a model's items, as text. In a table with no header, they tell ids beside their titles
            from users beside their items.
        **options: The fields of `ReadOptions`, such as `item_column`.

    Returns:
        A DataFrame with `user` and `item` if the source has both. Otherwise each item id once, as text, in the
        order of the source. A source with no rows gives an empty list.
    """
    chosen = ReadOptions.from_keywords(options)
    files = files_at(source) if is_path(source) and os.path.isdir(source) else []
    if files[1:] and all(file.name.endswith(".parquet") for file in files):  # such as earlier lists
        return read_pairs(source, options=chosen)[["user", "item"]]
    try:
        outline = _list_outline(source, chosen, ("item", "user"))
    except EmptyTableError:
        return []
    if not outline.rows:
        return []
    if not (outline.header or chosen.user_column or chosen.item_column) and len(outline.used_columns) > 1:
        outline = _unnamed_items(outline, known)
    names, used = outline.names, outline.used_columns
    if len(used) > 1 and (chosen.user_column or columns_named("user", names) or not (names or chosen.item_column)):
        pairs = read_pairs(source, options=chosen)[["user", "item"]]
        if blank := (pairs == "").any(axis=1).sum():
            warn(f"{blank:,} rows of {outline.table.name} lack a user or an item, and have no effect.", ReadWarning)
        return pairs
    if chosen.item_column and (names or len(used) > 1):
        columns = [outline.column("item", chosen.item_column)]
    else:
        untitled = ["" if key(name) == "title" else name for name in names]
        columns = used if len(used) == 1 else _id_columns("item", untitled) or columns_named("item", names)
    if len(columns) != 1:
        raise outline.fault(f"cannot tell the item ids in: {outline.header}. Name them with --item-column.")
    items = list(_ids_in(outline, columns[0]))
    if len(used) > 1 and len(set(items)) < len(items):
        note = f"{outline.table.name} was read as one list for all users. If it has users, pass --user-column."
        warn(note, ReadWarning)
    return list(_checked(dict.fromkeys(items), outline.table, "ids"))


def _unnamed_items(outline: Outline, known: Collection[str] | None) -> Outline:
    """A table with no header holds users and items, unless it is a list in another shape. Any doubt gets a note."""
    table, (first, second, *more) = outline.table, outline.used_columns
    firsts, seconds = outline.cells(first), outline.cells(second)
    if len(firsts) == 1 and (more or table.form.startswith("JSON")):
        ids, doubt = outline.rows[0].filled, not table.typed
    elif len(set(firsts)) < len(firsts):
        return outline
    elif known is not None and (items := set(known)).isdisjoint(seconds) and not items.isdisjoint(firsts):
        ids, doubt = list(_ids_in(outline, first)), True
    else:
        titled = known is None and any(" " in cell for cell in seconds)
        if titled or len(firsts) == 1 or firsts == [str(row) for row in range(len(firsts))]:
            rows = outline.preview({"user": first, "item": second})
            mend = "pass --item-column with its position" if firsts[1:] else "put one id on each line"
            warn(
                f"{table.name} has no header, and was read as users and items: {rows}. If it is one list of items "
                f"for all users, {mend}. To confirm the reading, pass --user-column {first + 1}.",
                ReadWarning,
            )
        return outline
    if doubt:
        warn(
            f"{table.name} has no header, and was read as one list of items for all users: "
            f"{shown(', '.join(ids[:9]))}. If it holds users and items, pass --user-column {first + 1}.",
            ReadWarning,
        )
    return outline_of(memory_table({"item": ids}, ReadOptions()), ReadOptions())


def _ids_in(outline: Outline, column: int) -> Iterator[str]:
    blocks = partial(outline.table.blocks, outline.first_line, outline.width)
    ids = IdColumn(outline.table, column, blocks)
    return (each for block in blocks() for each in ids.read(block).to_pylist() if each)


def _id_table(source: Any, options: ReadOptions) -> Table:
    table = one_table(source, options)
    if table.gaps_shift_cells and not options.delimiter and not options.user_column:
        # "Ann Lee" is one id. Only rows that go on in numbers are split at their spaces.
        rows = table.head[1:] or table.head
        if not all(len(row.cells) >= 2 and all(number(x) is not None for x in row.cells[-2:]) for row in rows):
            return one_table(source, replace(options, delimiter="\t"))
    return table


def _id_columns(role: str, names: list[str]) -> list[int]:
    return columns_named(role, names) or [column for column, name in enumerate(names) if key(name) == "id"]


def _list_outline(source: Any, options: ReadOptions, roles: tuple[str, ...]) -> Outline:
    """A list of ids may be one column after its row numbers, as pandas and R write it."""
    table = _id_table(source, options)
    if not (table.typed or options.user_column) and options.header is None:
        first, *rest = table.head
        if len(first.cells) == 2 and not first[0] and all(row[0].isdecimal() for row in rest):
            return Outline(table, 0, first, rest, drop_columns=("1",))
    return side_outline(table, options, roles)


def _checked(found: dict[str, Any], table: Table, what: str) -> dict[str, Any]:
    if not found:
        raise OsdlError(f"There are no {what} in {table.name}. Check that it is the right file.")
    for note in table.notes():
        warn(note, ReadWarning)
    return found
