"""Choosing the tables of ratings among the files of a folder or archive, and the sheets of a workbook."""

import re
from collections.abc import Iterator
from pathlib import PurePath

from osdl.core.errors import OsdlError
from osdl.data.readers.containers import File
from osdl.data.readers.formats.opening import tables_in
from osdl.data.readers.layouts.detection import Layout, layout_of
from osdl.data.readers.layouts.long import LongLayout
from osdl.data.readers.numbers import RatingParser
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.report import Report
from osdl.data.readers.table import EmptyTableError, Table

# What data sets keep beside their ratings. A file of any other name is never passed over.
_SIDE_TABLE = re.compile(
    r"(.*[-_ ])?(movies?|items?|users?|books?|jokes?|products?|"
    r"links|tags|genres?|titles|genome.*|meta(data)?)",
    re.IGNORECASE,
)


def layouts_in(files: list[File], options: ReadOptions, pairs: bool, report: Report) -> Iterator[Layout]:
    """Each table of ratings, opened only when its turn comes."""
    stems = [PurePath(file.name).name.partition(".")[0] for file in files]
    beside_ratings = any("rating" in stem.lower() for stem in stems)
    for file, stem in zip(files, stems, strict=True):
        among_others = file.found and len(files) > 1
        may_be_aside = among_others and bool(_SIDE_TABLE.fullmatch(stem)) and "rating" not in stem.lower()
        layout = None
        try:
            layout = _one_sheet(tables_in(file, options), file.name, options, pairs, report)
        except OsdlError as error:
            if not among_others:
                raise
            if not may_be_aside and not isinstance(error, EmptyTableError):
                raise OsdlError(f"{error} If this file holds no ratings, name only those that do.") from None
        if layout and (not may_be_aside or _is_named(layout) or (_has_numbers(layout) and not beside_ratings)):
            yield layout
        else:
            report.note(f"{file.name} was left out, as it does not look like a table of ratings.")


def _is_named(layout: Layout) -> bool:
    return isinstance(layout, LongLayout) and layout.outline.header is not None and "rating" in layout.columns


def _has_numbers(layout: Layout) -> bool:
    if not isinstance(layout, LongLayout) or "rating" not in layout.columns:
        return True
    parser = RatingParser(layout.options)
    return not all(parser.is_text(row[layout.columns["rating"]]) for row in layout.outline.rows)


def _one_sheet(tables: list[Table], name: str, options: ReadOptions, pairs: bool, report: Report) -> Layout:
    if len(tables) == 1:
        return layout_of(tables[0], options, pairs)
    layouts = []
    for table in tables:
        try:
            if _has_numbers(layout := layout_of(table, options, pairs)):
                layouts.append(layout)
        except OsdlError:
            continue
    sheets = [getattr(table, "sheet", "") for table in tables]
    if len(layouts) != 1:
        raise OsdlError(f"{name} has several sheets: {', '.join(sheets)}. Choose one with --sheet.")
    report.note(f"Of the {len(tables)} sheets, only {layouts[0].outline.table.name} looks like ratings and was read.")
    return layouts[0]
