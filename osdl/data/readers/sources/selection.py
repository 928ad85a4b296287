"""Choosing the tables of ratings among the files of a folder or archive, and the sheets of a workbook."""

import re
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath

from osdl.core.errors import OsdlError
from osdl.data.readers.cells.names import roles_named
from osdl.data.readers.cells.numbers import RatingParser, number
from osdl.data.readers.formats.binary import UnreadableKindError
from osdl.data.readers.formats.containers import File
from osdl.data.readers.formats.opening import tables_in
from osdl.data.readers.layouts.detection import Layout, layout_of
from osdl.data.readers.layouts.log import LogLayout
from osdl.data.readers.layouts.long import LongLayout
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.report import FILES_LEFT_OUT, Report
from osdl.data.readers.table import EmptyTableError, Table

# What data sets keep beside their ratings, by the last word of the file's name or by its ending.
_SIDE_WORDS = re.compile(
    r"movies?|items?|users?|books?|jokes?|products?|links?|tags?|genres?|titles?|meta(data)?|info|occupations?"
    r"|(dis)?trusts?(net(work)?|data)?|friends?(hips?)?|social|follow(s|ers?|ing)?|relations?(hips?)?|network|net|kg"
    r"|categor(y|ies)|features?|profiles?|demographics?|probe|qualifying"
)
_RATING_WORDS = re.compile(r".*rating.*|reviews?|scores?|votes?|inter(actions)?")
_PART_NUMBERS = re.compile(r"[0-9a-f]{8,}|(?<=-)[0-9a-f]{4}(?=-)|\d+")


@dataclass
class _Candidate:
    """A file that was found beside others of different names, and so may or may not hold ratings."""

    file: File
    layout: Layout | None = None
    error: OsdlError | None = None
    roles: frozenset[str] = frozenset()  # that its first row names

    @cached_property
    def _words(self) -> list[list[str]]:
        parts = PurePath(self.file.name).name.lower().split(".")
        return [re.findall(r"[a-z]+", re.sub(r"\d+[km]?\b|\d+", " ", part)) for part in parts]

    @property
    def called_ratings(self) -> bool:
        return not self._is_genome and any(_RATING_WORDS.fullmatch(word) for part in self._words for word in part)

    @property
    def called_a_side_table(self) -> bool:
        by_last_word = any(part and _SIDE_WORDS.fullmatch(part[-1]) for part in self._words)
        return self._is_genome or (by_last_word and not self.called_ratings)

    @property
    def _is_genome(self) -> bool:
        return self._words[0][:1] == ["genome"]  # MovieLens's genome-scores.csv

    @property
    def surely_ratings(self) -> bool:
        if self.layout is None:
            return False
        if self.called_a_side_table:  # such as user_id, friend_id, value
            return _is_named(self.layout) and len(roles_named(self.layout.outline.names)) == 3
        return _is_named(self.layout) or (self.called_ratings and _has_numbers(self.layout))


def layouts_in(files: list[File], options: ReadOptions, pairs: bool, report: Report) -> Iterator[Layout]:
    """The layout of each file that holds ratings. Other files, such as movies.csv, are left out with a note.

    Files whose names differ only in numbers, such as part-1 and part-2, are kept or left out together.
    """

    def opened(file: File) -> _Candidate:
        tables = []
        try:
            tables = tables_in(file, options)
            return _Candidate(file, _one_sheet(tables, file.name, options, pairs, report))
        except OsdlError as error:
            if len(files) == 1:
                raise
            names = [name for table in tables for name in table.labels or table.head[0].cells]
            return _Candidate(file, error=error, roles=frozenset(roles_named(names)))

    families = [_PART_NUMBERS.sub("", PurePath(file.name).name.lower()) for file in files]
    firsts = {family: opened(files[families.index(family)]) for family in dict.fromkeys(families)}
    for file, family in zip(files, families, strict=True):
        first = firsts[family]
        candidate = first if file is first.file else opened(file)
        # A later part goes the way of the first, so that a broken one is never passed over.
        judged = candidate if isinstance(first.error, EmptyTableError) else first
        others = [each for each in firsts.values() if each is not first]
        reason = "it is empty" if isinstance(candidate.error, EmptyTableError) else _why_left_out(judged, others)
        if reason:
            report.dropped[FILES_LEFT_OUT] += 1
            report.note(f"{file.name} was left out, as {reason}.", f"left out {family}")
        elif candidate.layout is None:
            raise OsdlError(f"{candidate.error} If this file holds no ratings, name only those that do.")
        else:
            if not candidate.surely_ratings and any(each.surely_ratings for each in others):
                report.note(
                    f"{file.name} has no header that names its ratings, and was read as more ratings. "
                    "If it holds something else, name only the files of ratings.",
                    f"more {family}",
                )
            yield candidate.layout


def _why_left_out(candidate: _Candidate, others: list[_Candidate]) -> str | None:
    """Why a file is taken to hold no ratings, judged by its name, its header and its neighbours. None keeps it."""
    if candidate.surely_ratings or not others:
        return None
    layout, unlike = candidate.layout, "it does not look like a table of ratings"
    if candidate.called_a_side_table:
        readable = layout is not None and _has_numbers(layout)
        return (
            unlike
            if not readable or not all(each.called_a_side_table and not each.surely_ratings for each in others)
            else None
        )
    anchors = [each for each in others if each.surely_ratings]
    if candidate.called_ratings:
        return None
    if _holds_links(candidate, anchors or others):
        return "its values are at most 1, like those of links between users"
    if not anchors:
        return None
    if layout is None or not _has_numbers(layout):
        describes_one_side = candidate.roles in ({"user"}, {"item"})
        if (
            describes_one_side
            or isinstance(candidate.error, UnreadableKindError)
            or any(each.called_ratings for each in anchors)
        ):
            return f"{unlike} ({str(candidate.error).partition('. ')[0]})" if candidate.error else unlike
        return None
    long = [each.layout for each in anchors if isinstance(each.layout, LongLayout)]
    if len(long) < len(anchors):
        return None
    if not isinstance(layout, LongLayout):
        items = {item for each in long for item in each.outline.cells(each.columns["item"])}
        return None if items & {*layout.outline.names} else unlike
    return None


def _holds_links(candidate: _Candidate, others: list[_Candidate]) -> bool:
    """Whether this looks like a trust graph: values of at most 1, beside files with larger ratings."""
    own, usual = _first_ratings(candidate.layout), [x for each in others for x in _first_ratings(each.layout)]
    return len(own) >= 5 and max(map(abs, own)) <= 1 < statistics.median(usual or [0])


def _first_ratings(layout: Layout | None) -> list[float]:
    if not isinstance(layout, LongLayout) or "rating" not in layout.columns:
        return []
    return [value for cell in layout.outline.cells(layout.columns["rating"]) if (value := number(cell)) is not None]


def _is_named(layout: Layout) -> bool:
    is_log = isinstance(layout, LogLayout)
    return isinstance(layout, LongLayout) and layout.named and ("rating" in layout.columns or is_log)


def _has_numbers(layout: Layout) -> bool:
    if not isinstance(layout, LongLayout) or "rating" not in layout.columns:
        return True
    parser = RatingParser(layout.options)
    return not all(map(parser.is_text, layout.outline.cells(layout.columns["rating"])))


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
