"""What the user can tell the reader. This module is light, as `osdl --help` imports it."""

import codecs
import math
import re
import shlex
from dataclasses import dataclass, field, fields, replace
from typing import Any

from osdl.core.errors import OsdlError, suggest
from osdl.core.tables.feedback import (
    CONTEXT,
    EVENT_ROLES,
    EVENTS,
    ID_ROLES,
    RATINGS,
    asked_feedback,
    parsed_event_weights,
)
from osdl.event_store.locations import is_database, is_event_store

# The options that take several values, each with the flag that gives one.
REPEATABLE = {
    "missing": "--missing",
    "drop_columns": "--drop-column",
    "drop_rows": "--drop-row",
    "missing_ids": "--missing-id",
}
_CHOICES: dict[str, tuple[str, ...]] = {
    "layout": ("long", "wide", "jester"),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "feedback": ("auto", "ratings", "events"),
}
_ROLES = ("user", "item", "rating", "time", *EVENT_ROLES)


_DELIMITER_NAMES = {"tab": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_NUMBER = r"[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:e[-+]?\d+)?"
_SCALE = re.compile(rf"\s*({_NUMBER})\s*(?:,|:|\.\.|to|-|\s)\s*({_NUMBER})\s*")


@dataclass(frozen=True)
class ReadOptions:
    """What the reader can be told. Whatever is left as None is worked out from the data.

    A column or a sheet is given by its name, or by its position from 1.

    Attributes:
        user_column: The column of user ids.
        item_column: The column of item ids. With `layout="wide"`, it says that each row is an item.
        rating_column: The column of ratings.
        time_column: The column of times, or "none" to ignore them.
        title_column: The column of titles, in a table of item titles.
        layout: "long" (a row for each rating), "wide" (a row for each user) or "jester".
        header: Whether the first row holds names.
        id_column: Whether a wide table starts with the users' ids.
        skip_rows: How many lines to pass over at the top.
        missing: Further marks for "not rated" or for "no time", such as -1.
        scale: The lowest and the highest rating.
        encoding: The text encoding, such as "cp1251".
        delimiter: What separates cells: the text itself, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
        date_order: How to read 01/02/24: "dmy", "mdy" or "ymd".
        sheet: The sheet of a workbook.
        drop_columns: Columns to leave out.
        drop_rows: Ids whose rows are left out, such as "Average".
        feedback: "ratings", "events", or "auto": events only if nothing in the table could be a rating.
        weight_column: The column of the events' weights, such as quantities, or "none".
        event_column: The column of the events' kinds, such as view and buy, or "none".
        event_weights: The weight of each kind, as a mapping or as text such as "view=1,buy=5,hide=-1".
        session_column: The column of session ids, such as visits or invoices. With it, a row needs no user.
        event_id_column: The column of the events' own ids, by which an event that was sent twice counts once.
        context_columns: Columns that describe each event, such as device and country: a list, or text with commas.
        missing_ids: Ids that stand for "no id" in a log, such as 0 or "guest".
        query: For a database, the SELECT that gives the rows.
        table: For a database, the table or view to read whole, as NAME or SCHEMA.NAME.
        since: Leave out the rows from before this time, such as "2024-01-31", and those that have no time.
    """

    user_column: str | None = None
    item_column: str | None = None
    rating_column: str | None = None
    time_column: str | None = None
    title_column: str | None = None
    layout: str | None = None
    header: bool | None = None
    id_column: bool | None = None
    skip_rows: int | None = None
    missing: tuple[str, ...] = ()
    scale: tuple[float, float] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    drop_columns: tuple[str, ...] = ()
    drop_rows: tuple[str, ...] = ()
    feedback: str | None = None
    weight_column: str | None = None
    event_column: str | None = None
    event_weights: Any = field(default=None, hash=False)
    session_column: str | None = None
    event_id_column: str | None = None
    context_columns: tuple[str, ...] = ()
    missing_ids: tuple[str, ...] = ()
    query: str | None = field(default=None, repr=False)  # it may hold a password
    table: str | None = None
    since: Any = None

    def __post_init__(self) -> None:
        tidy: dict[str, Any] = {name: _texts(getattr(self, name)) for name in REPEATABLE}
        tidy["scale"] = _scale(self.scale)
        tidy["event_weights"] = parsed_event_weights(self.event_weights)
        context = (name.strip() for names in _texts(self.context_columns) for name in names.split(","))
        tidy["context_columns"] = tuple(dict.fromkeys(filter(None, context)))
        for name in (*(f"{role}_column" for role in (*_ROLES, *ID_ROLES, "title")), "sheet", "since"):
            if (value := getattr(self, name)) is not None:
                tidy[name] = str(value)
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                tidy[name] = str(value).lower()
                if tidy[name] not in choices:
                    flag = "--" + name.replace("_", "-")
                    raise OsdlError(f"{flag} cannot be '{value}'. {suggest(value, choices)}")
        if self.delimiter is not None:
            tidy["delimiter"] = _delimiter(self.delimiter)
        if self.encoding is not None:
            tidy["encoding"] = _encoding(self.encoding)
        if self.skip_rows is not None and (not isinstance(self.skip_rows, int) or self.skip_rows < 0):
            raise OsdlError(f"--skip-rows must be a whole number, 0 or more, not {self.skip_rows}.")
        if self.query and self.table:
            raise OsdlError("--query and --table both say what to read from a database. Leave one out.")
        for name, value in tidy.items():
            object.__setattr__(self, name, value)

    @property
    def named_columns(self) -> dict[str, str]:
        """The columns that were named, by their roles."""
        return {role: name for role in _ROLES if (name := getattr(self, f"{role}_column"))} | self.detail_columns

    @property
    def detail_columns(self) -> dict[str, str]:
        """The session, event id and context columns that were named, by their roles."""
        names = {role: getattr(self, f"{role}_column") for role in ID_ROLES}
        names |= {CONTEXT + name: name for name in self.context_columns}
        return {role: name for role, name in names.items() if name and name != "none"}

    @property
    def asked_feedback(self) -> str | None:
        """The feedback that these options ask for. None leaves it to the table."""
        asked = asked_feedback(self.feedback, self.named_columns, self.event_weights)
        if (details := list(self.detail_columns)) and asked == RATINGS:
            raise OsdlError(
                f"--{column_option(details[0])} is for events, and other options are for ratings. Leave it out or, to "
                "let the ratings weigh events, name them with --weight-column."
            )
        return EVENTS if details else asked

    def is_sql(self, source: Any) -> bool:
        """Whether `query` or `table` is to be read from this source. An event store's file is always read as one."""
        return bool(self.query or self.table) and is_database(source)

    def is_event_store(self, source: Any) -> bool:
        return is_event_store(source) and not self.is_sql(source)

    def without_events(self) -> "ReadOptions":
        """The options for a table that goes with a log, such as a list of pairs."""
        unset: dict[str, Any] = {f"{role}_column": None for role in (*EVENT_ROLES, *ID_ROLES)}
        return replace(self, feedback=None, event_weights=None, context_columns=(), **unset)

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "ReadOptions":
        """Options by name, on top of those in the keyword `options`, if there is one."""
        keywords = dict(keywords)
        base = keywords.pop("options", None) or cls()
        names = [each.name for each in fields(cls)]
        for name in keywords:
            if name not in names:
                raise OsdlError(f"There is no reading option '{name}'. {suggest(name, names)}")
        return cls(**{**vars(base), **keywords})


def _texts(given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    several = hasattr(given, "__iter__") and not isinstance(given, str)
    return tuple(str(each).strip() for each in (given if several else [given]))


def column_option(role: str) -> str:
    """The flag that names a role's column, without its dashes."""
    return "context-columns" if role.startswith(CONTEXT) else f"{role.replace('_', '-')}-column"


def flag(name: str, value: object) -> str:
    """An option as it is typed in a shell, for advice."""
    gap = "=" if str(value).startswith("-") else " "
    return f"--{name}{gap}{shlex.quote(str(value))}"


def _scale(scale: Any) -> tuple[float, float] | None:
    if scale is None:
        return None
    try:
        match = _SCALE.fullmatch(scale) if isinstance(scale, str) else None
        low, high = map(float, match.groups() if match else [scale] if isinstance(scale, str) else scale)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise OsdlError(f"--scale takes the lowest and then the highest rating, such as 1,5 or -10,10, not {scale!r}.")
    return low, high


def _delimiter(given: str) -> str:
    delimiter = _DELIMITER_NAMES.get(given.lower(), given.replace("\\t", "\t"))
    if not delimiter or set(delimiter) & set('"\r\n'):
        raise OsdlError(f"--delimiter cannot be {given!r}. Give the text between cells, or tab or space.")
    return delimiter


def _encoding(given: str) -> str:
    try:
        "a".encode(given)  # also refuses codecs that are not for text
        return codecs.lookup(given).name
    except (LookupError, UnicodeError):
        raise OsdlError(f"--encoding {given} is unknown. Try utf-8, utf-16, cp1252 or cp1251.") from None
