"""A vectorised parser that splits written dates into year, month, day and time of day.

Texts that differ only in their digits have one pattern, such as "00/00/0000 00:00". Each pattern is worked out once,
and the digits of all its texts are then read together. So no value can change how its own text is understood.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd

DAY = 86_400
# `first` and `second` are the day and the month, in an order that only the whole column can show.
FIELDS = ("number", "year", "month", "day", "first", "second", "clock", "short_year", "dotted")
Fields = dict[str, np.ndarray]

_DIGITS_AS_ZERO = str.maketrans("123456789", "0" * 9)
_LONGEST = 120
_NUMBER = re.compile(r"[-+]?0+([.,]0*)?(e[-+]?0+)?")
_GROUPED = re.compile(r"[-+]?0{1,3}(,000)+")
_HALF = r"\s*(?P<half>[ap])\.? ?m\b\.?"
_CLOCKS = [
    re.compile(each)
    for each in (
        rf"(?<![0+])(?P<hour>00?)[:h](?P<minute>00?)(:(?P<seconds>00?)([.,:](?P<fraction>0+))?)?(?!0)({_HALF})?",
        r"(?:(?<=0t)|(?<=^0{8}[ _-])|(?<=^0000-00-00 ))(?P<hour>00)(?P<minute>00)?(?P<seconds>00)?"
        r"((?<=0{6})[.,](?P<fraction>0+))?(?![0.]|\s*[ap])",
        rf"(?<=.{{6}}[ t])(?P<hour>00?)\.(?P<minute>00)(\.(?P<seconds>00)([.,](?P<fraction>0+))?)?(?!0)({_HALF})?",
        rf"(?<!0)(?P<hour>00?){_HALF}",
    )
]
_TIME_OF_DAY = re.compile(r"\s*\d\d?([:h]\d\d|\.\d\d(\.\d\d)?$|\s*[ap]m|$)|\d{4}(\d\d)?$", re.IGNORECASE)
# Hours ahead of UTC. The North American names are those of RFC 2822.
_ZONES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "jst": 9}
# After an offset, the zone's name adds nothing.
_ZONE = re.compile(
    r"\s*((utc|gmt|z)?\s*(?P<sign>[-+−])(?P<zone_hours>00?)(:?(?P<zone_minutes>00))?(?!0)"
    r"(\s*(\(.*\)|\[.*\]|([a-z]{3,5}|[-+]0+)( m=\S+)?$))?"
    rf"|\(?(?P<zone>{'|'.join(_ZONES)})\b\)?(\[.*\])?)"
)
_MONTHS = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLER = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|t|at|on|of|de|um|uhr|z|utc|gmt|[年月日]"
)


@dataclass
class _Pattern:
    """How to read all texts of one shape, such as "00/00/0000 00:00"."""

    spans: dict[str, tuple[int, int]] = field(default_factory=dict)  # where the digits of each field are
    fixed: dict[str, float] = field(default_factory=dict)  # the fields that words give
    half: str | None = None  # of the day: "a" or "p"
    zone_sign: int = 1


def _month(word: str) -> int | None:
    plain = "".join(char for char in unicodedata.normalize("NFKD", word) if not unicodedata.combining(char))
    found = [month for month, names in enumerate(_MONTHS, 1) if f" {plain}" in f" {names}"]
    return found[0] if len(found) == 1 and len(word) >= 3 else None


def _without_clock(text: str, pattern: _Pattern) -> str:
    """The text with spaces for its time of day and its zone, which go into the pattern."""
    if not (clock := next(filter(None, (each.search(text) for each in _CLOCKS)), None)):
        return text
    zone = _ZONE.match(text, clock.end())
    for match in filter(None, (clock, zone)):
        pattern.spans |= {name: match.span(name) for name, part in match.groupdict("").items() if part.isdigit()}
    pattern.half = clock.groupdict().get("half")
    if zone and zone["zone"]:
        pattern.fixed["zone_hours"] = _ZONES[zone["zone"]]
    elif zone and zone["sign"] != "+":
        pattern.zone_sign = -1
    start, end = clock.start(), (zone or clock).end()
    return text[:start] + " " * (end - start) + text[end:]


def _date_fields(digits: str, named_month: bool) -> tuple[str, ...] | None:
    """What the numbers of a date stand for. `digits` has a "4" for each long one and a "2" for each short one."""
    if named_month:
        return {"24": ("day", "year"), "22": ("day", "year"), "42": ("year", "day"), "4": ("year",), "2": ("day",)}.get(
            digits, None if digits else ()
        )
    either_way = ("first", "second", "year")
    known = {"422": ("year", "month", "day"), "42": ("year", "month"), "24": ("month", "year"), "": ()}
    return {**known, "224": either_way, "222": either_way, "22": either_way[:2]}.get(digits)


@lru_cache(maxsize=4096)
def _pattern(text: str) -> _Pattern | None:
    if re.fullmatch("0000[- ]?q0", text):
        return _Pattern({"year": (0, 4), "quarter": (len(text) - 1, len(text))})
    pattern = _Pattern()
    text = _without_clock(text, pattern)
    for word in re.findall(r"[^\W0_]+", text):
        if not _FILLER.fullmatch(word):
            if "month" in pattern.fixed or not (month := _month(word)):
                return None
            pattern.fixed["month"] = month
    spans = [each.span() for each in re.finditer("0+", text)]
    if [end - start for start, end in spans] == [8]:
        start = spans[0][0]
        spans = [(start, start + 4), (start + 4, start + 6), (start + 6, start + 8)]
    digits = "".join({1: "2", 2: "2", 4: "4"}.get(end - start, "?") for start, end in spans)
    names = _date_fields(digits, "month" in pattern.fixed)
    if names is None or not (names or pattern.spans or pattern.fixed):
        return None
    pattern.spans |= dict(zip(names, spans, strict=True))
    pattern.fixed["short_year"] = "year" in names and "4" not in digits
    pattern.fixed["dotted"] = "first" in names and text[spans[0][1]] == "."
    return pattern


def _read(texts: list[str], pattern: _Pattern) -> dict[str, np.ndarray | float]:
    characters = np.frombuffer("".join(texts).encode("utf-32-le", "replace"), np.uint32).reshape(len(texts), -1)
    found: dict[str, np.ndarray | float] = dict(pattern.fixed)
    for name, (start, end) in pattern.spans.items():
        highest = -1 if name == "fraction" else end - start - 1
        found[name] = ((characters[:, start:end] - ord("0")) * 10.0 ** (highest - np.arange(end - start))).sum(axis=1)
    if "quarter" in found:
        found["month"] = 3 * found.pop("quarter") - 2
    hour, minute, seconds, fraction, zone_hours, zone_minutes = (
        found.pop(name, 0.0) for name in ("hour", "minute", "seconds", "fraction", "zone_hours", "zone_minutes")
    )
    valid = (hour <= 24) & (minute < 60) & (seconds <= 60) & (zone_hours < 24)
    if pattern.half:
        hour = np.where(hour > 12, hour, hour % 12 + 12 * (pattern.half == "p"))
    minutes = 60 * hour + minute - pattern.zone_sign * (60 * zone_hours + zone_minutes)
    return {**found, "clock": np.where(valid, 60 * minutes + seconds + fraction, np.nan)}


def _by_pattern(texts: list[str]) -> Iterator[tuple[str, np.ndarray]]:
    patterns = "\0".join(texts).translate(_DIGITS_AS_ZERO).split("\0")
    if len(patterns) != len(texts):
        patterns = [text.translate(_DIGITS_AS_ZERO).replace("\0", "?") for text in texts]
    codes, distinct = pd.factorize(np.array(patterns, object))
    return zip(distinct, np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()), strict=False)


def fields_of(texts: list[str]) -> Fields:
    """Each text's `FIELDS`, with NaN for those it lacks. `clock` is in seconds after midnight in UTC."""
    fields = {name: np.full(len(texts), np.nan) for name in FIELDS}
    patterns = list(_by_pattern(texts))
    # In 1,000 the comma sets off thousands, unless another number shows that it is the decimal mark.
    ungrouped = (text.lower().strip() for text, _ in patterns if "," in text and not _GROUPED.fullmatch(text.strip()))
    comma = "." if any(map(_NUMBER.fullmatch, ungrouped)) else ""
    for text, rows in patterns:
        alike, lower = [texts[row] for row in rows.tolist()], text.lower()
        if _NUMBER.fullmatch(lower.strip()) or (not comma and _GROUPED.fullmatch(text.strip())):
            fields["number"][rows] = [float(each.replace(",", comma)) for each in alike]
        elif len(lower) == len(text) <= _LONGEST and (pattern := _pattern(lower)):
            for name, values in _read(alike, pattern).items():
                fields[name][rows] = values
    return fields


def is_time_of_day(texts: Iterable[str]) -> bool:
    """Whether none of these has a date of its own, so that they go with a column of dates."""
    return all(map(_TIME_OF_DAY.match, texts))


def midnights(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """The seconds since 1970 at the start of each date, or NaN if the calendar has no such date."""
    valid = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).view("datetime64[M]")
    start, end = (each.astype("datetime64[D]").view(np.int64) for each in (months, months + 1))
    return np.where(valid & (day <= end - start), (start + day - 1) * DAY, np.nan)


def seconds_in_order(fields: Fields, order: str) -> np.ndarray:
    """The seconds since 1970, with dates such as 01/02/2024 read as "dmy", "mdy" or "ymd"."""
    year, month, day = fields["year"], fields["month"], np.nan_to_num(fields["day"], nan=1)
    if (either_way := ~np.isnan(fields["first"])).any():
        written = dict(zip(order, (fields["first"], fields["second"], year), strict=True))
        year, month, day = (np.where(either_way, written[x], y) for x, y in zip("ymd", (year, month, day), strict=True))
    year = np.where(fields["short_year"] == 1, year + np.where(year < 69, 2000, 1900), year)
    return midnights(year, month, day) + fields["clock"]
