"""Parses the cells of one feature column, and infers the column's kind."""

import re
from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.rows import Rows
from osdl.core.tables.column_names import key
from osdl.core.tables.scale import ReadWarning
from osdl.features.columns import (
    CATEGORY,
    DATE,
    EMBEDDING,
    NUMBER,
    TAGS,
    TEXT,
    Column,
    Embeddings,
    Labels,
    Numbers,
)

YEAR_IN_TITLE = re.compile(r"\(((?:18|19|20)\d\d)(?:[-–]\d{0,4} ?)?\)\s*$")
_MISSING = {"", "nan", "NaN", "null", "NULL", "N/A", "n/a", "#N/A", "\\N", "<NA>", "[]", "(no genres listed)"}
_AMOUNT = re.compile(r"(-?[$€£¥]? ?|[$€£¥] ?-)((?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d+)?|\d+,\d\d?|0,\d+) ?[$€£¥%]?")
_DECIMAL_COMMA = re.compile(r"\d+,\d\d?|0,\d+")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")
_QUOTED = re.compile(r""""([^"]*)"|'([^']*)'""")
_CODE_NAME = re.compile(r"(?i:(.*[\W_])?(id|code|zip|zipcode|postcode|category|occupation|type))|.*[a-z](Id|ID|Code)")
_TAGS_NAME = re.compile(r".*(tags|genres|keywords|categories|labels|interests)")
_TEXT_NAME = re.compile(r".*(title|description|summary|overview|text|plot|bio)|(item|product|movie)?name")
# A kind is judged from this many cells, spread over the column, of which this share must fit it.
_SAMPLE, _MOST = 2000, 0.9


def _is_list(cell: Any) -> bool:
    return isinstance(cell, list | tuple | set | frozenset | np.ndarray | Mapping)


def _text(cell: Any) -> str:
    """A cell as text, which is empty for a missing value."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        return "" if (text := cell.strip()) in _MISSING else text
    if _is_list(cell):
        return ", ".join(_pieces(cell, ""))
    if pd.isna(cell):
        return ""
    return str(cell).removesuffix(".0")


def _is_written_list(text: str) -> bool:
    return text[:1] == "[" and text[-1:] == "]"


def _pieces(cell: Any, separator: str) -> list[str]:
    """The parts of a list, which may be written out as in ['a', 'b'], or of text with this separator."""
    parts: Any = cell
    if isinstance(cell, Mapping):
        parts = [f"{name}: {_text(value)}" for name, value in cell.items() if _text(value)]
    elif isinstance(cell, set | frozenset):
        parts = sorted(cell, key=str)
    elif not _is_list(cell):
        if _is_written_list(text := _text(cell)):
            quoted = ["".join(found) for found in _QUOTED.findall(text)]
            parts = quoted or text[1:-1].split("," if "," in text else None)
        else:
            parts = text.split("|" if "|" in text else separator) if separator else [text]
    return [text for part in parts if (text := _text(part))]


def _number(text: str) -> float:
    """The number in a cell, which may have a currency sign or commas, or else NaN."""
    if found := _AMOUNT.fullmatch(text):
        text = "-" * ("-" in found[1]) + found[2].replace(",", "." if _DECIMAL_COMMA.fullmatch(found[2]) else "")
    try:
        return float(text) if "_" not in text else np.nan
    except ValueError:
        return np.nan


def _sample(cells: pd.Series) -> list[Any]:
    filled = cells.dropna()
    return [cell for cell in filled.iloc[:: 1 + len(filled) // _SAMPLE].tolist() if _text(cell)]


def _separator(texts: list[str]) -> str:
    return max("|,;", key=lambda mark: sum(mark in text for text in texts) * (10 if mark == "|" else 1))


def _are_embeddings(lists: list[list[str]]) -> bool:
    numbers = np.array([_number(piece) for pieces in lists for piece in pieces])
    is_even = len({len(pieces) for pieces in lists}) == 1 and len(lists[0]) > 1
    return bool(is_even and not np.isnan(numbers).any() and any("." in piece for each in lists for piece in each))


def _are_tags(texts: list[str]) -> bool:
    """Tags are short and come up again, unlike the clauses of a sentence."""
    separator = _separator(texts)
    if sum(separator in text for text in texts) < (0.01 if separator == "|" else 0.1) * len(texts):
        return False
    pieces = [piece for text in texts for piece in _pieces(text, separator)] or [""]
    words, repeat = np.mean([len(piece.split()) for piece in pieces]), len(set(pieces)) <= len(pieces) / 2
    return bool(words <= (4 if repeat or separator == "|" else 1.5))


def kind_of(name: str, cells: pd.Series) -> str | None:
    """The kind that a column seems to be, or None if it is empty."""
    if not (sample := _sample(cells)):
        return None
    texts = [_text(cell) for cell in sample[:: 1 + 20 * _is_list(sample[0])]]
    if any(map(_is_list, sample)) or all(map(_is_written_list, texts)):
        return EMBEDDING if _are_embeddings([_pieces(cell, ",") for cell in sample[:50]]) else TAGS
    if isinstance(sample[0], date) or np.mean([bool(_ISO_DATE.fullmatch(text)) for text in texts]) >= _MOST:
        return DATE
    if _TAGS_NAME.fullmatch(key(name)) and not pd.api.types.is_numeric_dtype(cells):
        return TAGS
    if np.mean([not np.isnan(_number(text)) for text in texts]) >= _MOST and not _TEXT_NAME.fullmatch(key(name)):
        is_code = _CODE_NAME.fullmatch(name) or any(re.match(r"0\d", text) for text in texts)
        return CATEGORY if is_code else NUMBER
    if _are_embeddings([re.split(r"[,;|\s]+", text) for text in texts[:50]]):
        return EMBEDDING
    if _TEXT_NAME.fullmatch(key(name)) or np.mean([bool(YEAR_IN_TITLE.search(text)) for text in texts]) > 0.5:
        return TEXT
    if _are_tags(texts):
        return TAGS
    words = np.mean([len(text.split()) for text in texts])
    is_varied = len(texts) >= 20 and len(set(texts)) > 0.8 * len(texts)
    return TEXT if words >= 4 or (words >= 2.5 and is_varied) else CATEGORY


def proves_to_be_tags(earlier: Column | None, cells: pd.Series) -> bool:
    """Whether a column only looked like a category, because each of its first rows had a single tag."""
    if not isinstance(earlier, Labels):
        return False
    has_several = any(_is_list(cell) or "|" in _text(cell) for cell in _sample(cells))
    return has_several and not any("|" in label for label in earlier.labels)


def _distinct(cells: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's index among the distinct cells (-1 if missing), and those cells, so that each is parsed once."""
    try:
        indices, distinct = pd.factorize(cells)
    except (TypeError, NotImplementedError):  # lists
        return np.arange(len(cells)), cells.tolist()
    return indices, distinct.tolist()


def _labels(kind: str, cells: pd.Series) -> Labels:
    rows, distinct = _distinct(cells)
    if kind == TAGS:
        separator = _separator([cell for cell in _sample(cells) if isinstance(cell, str)])
        lists = [_pieces(cell, separator) for cell in distinct]
    else:
        lists = [[text] if (text := _text(cell)) else [] for cell in distinct]
    codes, labels = pd.factorize(np.array([piece for pieces in lists for piece in pieces], dtype=object))
    owners = np.repeat(np.arange(len(lists)), np.array([len(pieces) for pieces in lists], int))
    return Labels(kind, Rows.from_entries(owners, codes, np.ones(len(codes)), len(lists)).take(rows), labels)


def _numbers(kind: str, cells: pd.Series, what: str) -> Numbers:
    if kind == NUMBER and cells.dtype.kind in "iufb":
        values = cells.to_numpy(np.float64, na_value=np.nan)
        return Numbers(kind, np.where(np.isfinite(values), values, np.nan))
    rows, distinct = _distinct(cells)
    texts = np.array([*map(_text, distinct), ""], dtype=object)
    if kind == DATE:
        times = pd.to_datetime(pd.Series(texts), format="ISO8601", errors="coerce", utc=True).dt.tz_localize(None)
        values = np.where(times.isna(), np.nan, times.to_numpy("datetime64[s]").astype(np.int64))
    else:
        values = np.array([_number(text) for text in texts])
    if (unread := (~np.isfinite(values) & (texts != ""))[rows]).any():
        wanted = "dates such as 2024-01-31" if kind == DATE else "numbers"
        example = texts[rows[unread.argmax()]][:40]
        warn(
            f"{unread.sum():,} cells of {what}, such as {example!r}, are not {wanted}, and count as gaps.", ReadWarning
        )
    return Numbers(kind, np.where(np.isfinite(values), values, np.nan)[rows])


def _embeddings(cells: pd.Series, what: str, width: int | None) -> Embeddings:
    try:
        lists = [
            np.asarray(cell if _is_list(cell) else re.findall(r"[^][,;|\s]+", _text(cell)), np.float32)
            for cell in cells
        ]
    except (TypeError, ValueError):
        raise OsdlError(f"Not all of {what} is lists of numbers. Mend it, or give it another kind.") from None
    shapes = {each.shape for each in lists if each.size} | ({(width,)} if width else set())
    if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
        sizes = " and ".join(sorted("×".join(map(str, shape)) for shape in shapes)[:2])
        raise OsdlError(f"There are embeddings of {sizes} numbers in {what}. Give flat lists of one length.")
    values = np.full((len(lists), *next(iter(shapes), (1,))), np.nan, np.float32)
    for row, each in enumerate(lists):
        if each.size and np.isfinite(each).all():
            values[row] = each
    return Embeddings(EMBEDDING, values)


def column_of(kind: str, cells: pd.Series, what: str, earlier: Column | None = None) -> Column:
    """Parse cells as `kind`. `what` names the column in messages, and `earlier` is the column that they will join."""
    if kind == EMBEDDING:
        return _embeddings(cells, what, earlier.values.shape[1] if isinstance(earlier, Embeddings) else None)
    return _numbers(kind, cells, what) if kind in (NUMBER, DATE) else _labels(kind, cells)


def years_in(titles: Labels) -> Numbers:
    """The years at the ends of titles such as "Toy Story (1995)"."""
    years = np.array([float(found[1]) if (found := YEAR_IN_TITLE.search(x[-16:])) else np.nan for x in titles.labels])
    return Numbers(NUMBER, np.where(titles.filled, titles.codes.reduce(years[titles.codes.items]), np.nan))
