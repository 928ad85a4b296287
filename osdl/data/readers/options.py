"""What the user can tell the reader. This module is light, as `osdl --help` imports it."""

import codecs
import math
import re
from dataclasses import dataclass, fields
from typing import Any

from osdl.core.errors import OsdlError, suggest

_CHOICES = {"layout": ("long", "wide", "jester"), "decimal": (".", ","), "date_order": ("dmy", "mdy")}
_DELIMITER_NAMES = {"tab": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_NUMBER = r"[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:e[-+]?\d+)?"
_SCALE = re.compile(rf"\s*({_NUMBER})\s*(?:,|:|\.\.|to|-|\s)\s*({_NUMBER})\s*")


@dataclass(frozen=True)
class ReadOptions:
    """Whatever is left as None is worked out from the data. A column is a name, or a position from 1."""

    user_column: str | None = None
    item_column: str | None = None
    rating_column: str | None = None
    time_column: str | None = None  # "none" ignores the timestamps
    title_column: str | None = None
    layout: str | None = None
    header: bool | None = None
    id_column: bool | None = None  # whether a wide table starts with the users' ids
    skip_rows: int | None = None
    missing: tuple[str, ...] = ()
    scale: tuple[float, float] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        tidy: dict[str, Any] = {"missing": _marks(self.missing), "scale": _scale(self.scale)}
        for name in ("user_column", "item_column", "rating_column", "time_column", "title_column", "sheet"):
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
        for name, value in tidy.items():
            object.__setattr__(self, name, value)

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


def _marks(marks: Any) -> tuple[str, ...]:
    if marks is None:
        return ()
    several = hasattr(marks, "__iter__") and not isinstance(marks, str)
    return tuple(str(mark).strip() for mark in (marks if several else [marks]))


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
