"""Opens one small table that goes with a log, such as a catalogue, and finds its header."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.tables.scale import ReadWarning
from osdl.data.demo import resolved
from osdl.data.readers.cells.names import columns_named, find_column, key, names_an_index
from osdl.data.readers.cells.numbers import number
from osdl.data.readers.formats.containers import File
from osdl.data.readers.formats.delimited import DelimitedTable, TextFile
from osdl.data.readers.formats.opening import tables_in
from osdl.data.readers.layouts.outline import Outline, outline_of
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.sources.given import files_at, single_table
from osdl.data.readers.table import Table
from osdl.event_store.locations import is_database

_TITLES_FILE = re.compile(
    r"(.*/)?(([^/]*[-_ ])?(movies|items|titles|products|books|jokes)([-_ ]\d\w*)?\.[^/]*|[^/]*\.item)", re.IGNORECASE
)


def one_table(source: Any, options: ReadOptions, of_log: ReadOptions | None = None) -> Table:
    """The table in a file, a folder or a frame. The encoding and the delimiter `of_log` are used if they fit it."""
    if table := single_table(source := resolved(source), options):
        return table
    if is_database(source):
        raise OsdlError("Say what to read from the database, with --table or else a query.")
    files = files_at(source)
    if len(files) > 1:
        files = [file for file in files if _TITLES_FILE.fullmatch(file.name)] or files
    if len(files) > 1:
        raise OsdlError(f"{source} holds several files. Name the one to read.")
    if of_log and of_log.encoding and not options.encoding and not _is_unicode(files[0]):
        options = replace(options, encoding=of_log.encoding)
    if of_log and of_log.delimiter and not options.delimiter:
        # On a tie, `max` keeps the first, which is the delimiter that was named.
        options = max(replace(options, delimiter=of_log.delimiter), options, key=lambda each: _fit(files[0], each))
    tables = tables_in(files[0], options)
    if (
        of_log
        and not options.delimiter
        and isinstance(tables[0], DelimitedTable)
        and not _has_id_header(tables[0], options)
    ):
        # If every row has equally many tags, their separator passes for the delimiter. Only the header shows the truth.
        others = (tables_in(files[0], replace(options, delimiter=each)) for each in ",;\t")
        with suppress(OsdlError):
            tables = next(
                (each for each in others if _has_id_header(each[0], options) and each[0].head[-1].cells[1:]), tables
            )
    if len(tables) > 1 and len(named := [each for each in tables if _has_id_header(each, options)]) == 1:
        warn(f"{named[0].name} was read, as no other sheet has a column of ids. To choose, pass --sheet.", ReadWarning)
        tables = named
    if len(tables) > 1:
        raise OsdlError(f"{files[0].name} has several sheets. Choose one with --sheet.")
    return tables[0]


def _has_id_header(table: Table, options: ReadOptions) -> bool:
    names = side_outline(table, replace(options, drop_columns=()), ("item", "user")).names
    return bool(columns_named("item", names) or columns_named("user", names) or "id" in map(key, names))


def _is_unicode(file: File) -> bool:
    """Whether it is valid UTF-8, or has a byte-order mark. Text in a code page is hardly ever valid UTF-8 by chance."""
    with suppress(OsdlError):
        return all(TextFile(file.name, file.open, ReadOptions(encoding="utf-8")).chunks())
    return False


def _fit(file: File, options: ReadOptions) -> tuple[bool, ...]:
    """How well these options split a file into a table, for comparing with others."""
    with suppress(OsdlError):
        outline = side_outline(tables_in(file, options)[0], options, ("item", "user"))
        even_rows = sum(len(row.cells) == outline.width for row in outline.rows)
        is_even = even_rows >= 0.8 * len(outline.rows)
        return outline.table.typed, outline.width > 1, is_even, outline.header is not None, not outline.titles
    return ()


def side_outline(table: Table, options: ReadOptions, roles: tuple[str, ...]) -> Outline:
    """The outline, where one known name is enough to make a header."""
    wanted = [name for role in roles if (name := getattr(options, f"{role}_column")) and not name.isdecimal()]
    if not table.typed and options.header is None:
        for index, row in enumerate(table.head[:10]):
            names = [cell for cell in row.filled if len(cell) > 1]
            known = any(columns_named(role, names) for role in roles) or "id" in map(key, names)
            known |= len(names) == 1 and names_an_index(names[0]) and bool(key(names[0]))
            known |= any(find_column(name, row.cells) is not None for name in wanted)
            if known and number(row.filled[0]) is None:
                return Outline(table, index, None, table.head[index:]).with_header()
            # Above ids that are numbers, words are a title, however many cells they fill.
            is_title = number(row.filled[0]) is None and any(number(each[0]) is not None for each in table.head[-2:])
            if len(row.filled) >= len(table.head[-1].filled) and not is_title:
                break
    return outline_of(table, options)
