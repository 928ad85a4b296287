"""What one cell of a feature column holds: text, a missing value, a truth value, a list or a nested object."""

import ast
import json
import re
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.tables.spreadsheets import EMPTY_CELLS

# A log's marks for an empty cell, less two that are real labels too: NA is North America, and None an allergen.
_MISSING = {*EMPTY_CELLS, "n/a", "[]", "{}", "character(0)", "(no genres listed)"} - {"NA", "None"}
_TRUE, _FALSE = "true t yes y 1 1.0 wahr ja vrai oui sí sim да", "false f no n 0 0.0 falsch nein faux non não нет"
_TRUTH_VALUES = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)
# JSON, Python, NumPy and Spark write [a, b], PostgreSQL {a,b}, and R c("a", "b"). A GUID in braces is no list.
_WRITTEN_LIST = re.compile(
    r"""\[(.*)\]|\{(?![0-9A-Fa-f-]{36}\})(.*)\}|c?\((['"].*['"],?)\)|c\(([-\d., ]*)\)""", re.DOTALL
)
_WRITTEN_OBJECT = re.compile(r"""\[?\s*\{\s*("[^"]*"|u?'[^']*')\s*:""")
_QUOTED = r""""((?:[^"\\]|\\.)*)"|u?'((?:[^'\\]|\\.)*)'"""
# For the elements of a written list, by what separates them.
_ELEMENT = {
    ",": re.compile(rf"(?:{_QUOTED})(?=[\s,]|$)|([^,\s][^,]*)", re.DOTALL),
    " ": re.compile(rf"{_QUOTED}|(\S+)", re.DOTALL),
}
# A comma separates tags unless it is escaped, or belongs to a name such as "Acme, Inc.".
_NAME_ENDING = r"(inc|incorporated|ltd|limited|llc|llp|l\.?l\.?c|l\.?p|plc|corp|gmbh|s\.a|s\.l|s\.r\.l|jr|sr|the)"
_TAG_COMMA = re.compile(rf"(?<!\\),(?! ?{_NAME_ENDING}\.?\s*(,|$)| co\.)", re.IGNORECASE)
_SAMPLE = 2000


def is_collection(cell: Any) -> bool:
    return isinstance(cell, list | tuple | set | frozenset | np.ndarray | Mapping)


def text_of(cell: Any) -> str:
    """A cell as text, which is empty for a missing value."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        return "" if (text := cell.strip()) in _MISSING else text
    if is_collection(cell):
        return ", ".join(tags_in(cell))
    return "" if pd.isna(cell) else str(cell).removesuffix(".0")


def sample_of(cells: pd.Series) -> list[Any]:
    """Some of the cells that have a value, spread over the column."""
    filled = cells.dropna()
    return [cell for cell in filled.iloc[:: 1 + len(filled) // _SAMPLE].tolist() if text_of(cell)]


def distinct_cells(cells: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's index among the distinct cells (-1 if missing), and those cells, so that each is parsed once."""
    try:
        indices, distinct = pd.factorize(cells)
    except (TypeError, NotImplementedError):  # lists
        return np.arange(len(cells)), cells.tolist()
    return indices, distinct.tolist()


def folded(label: str) -> str:
    """What all spellings of a label share. They may differ in letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().replace("’", "'").split())


def truth_value(text: str) -> bool | None:
    """True for a cell such as True, yes or 1, False for their opposites, and otherwise None."""
    return _TRUTH_VALUES.get(text.strip().lower())


def label_keys(labels: Iterable[str], are_truth_values: bool) -> list[str]:
    """A key for each label, which is equal for labels that mean the same."""
    keys = map(folded, labels)
    return [str(_TRUTH_VALUES.get(key, key)) for key in keys] if are_truth_values else list(keys)


def are_truth_values(labels: Iterable[str]) -> bool:
    """Whether a column is boolean. Beside a label such as "unknown", it must spell out both values: NO is Norway."""
    keys = {label.lower() for label in labels}
    return keys <= _TRUTH_VALUES.keys() or {"true", "false"} <= keys or {"yes", "no"} <= keys


def decoded(cell: Any) -> Any:
    """The list or the mapping that a cell writes out as JSON or as Python. Any other cell stays as it is."""
    if isinstance(cell, str) and cell.lstrip().startswith(("[", "{")):
        with suppress(ValueError, RecursionError):
            return json.loads(cell, parse_float=str)
        if _WRITTEN_OBJECT.match(cell.lstrip()):
            with suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
                return ast.literal_eval(cell.strip())
    return cell


def is_written_list(text: str) -> bool:
    return bool(_WRITTEN_LIST.fullmatch(text))


def split(text: str, separator: str) -> list[str]:
    if separator == ",":
        return [part.replace("\\,", ",") for part in _TAG_COMMA.sub("\0", text).split("\0")]
    return text.split(separator) if separator else [text]


def tags_in(cell: Any, separator: str = "") -> list[str]:
    """The elements of a list, which may be nested or written out, or the parts of text with this separator."""
    cell = decoded(cell)
    if isinstance(cell, Mapping):
        return [f"{name}: {text}" for name, value in cell.items() if (text := text_of(value))]
    if is_collection(cell):
        elements = sorted(cell, key=str) if isinstance(cell, set | frozenset) else cell
        return [tag for element in elements for tag in _tags_of_element(element)]
    if written := _WRITTEN_LIST.fullmatch(text := text_of(cell)):
        parts = _elements(written[written.lastindex or 1], is_spaced=text[0] == "[")
    else:
        parts = split(text, "|" if separator and "|" in text else separator)
    return [tag for part in parts if (tag := text_of(part))]


def _tags_of_element(element: Any) -> list[str]:
    if isinstance(element, Mapping) and "name" in element:  # as in [{"id": 35, "name": "Comedy"}]
        element = element["name"]
    if is_collection(element):
        return tags_in(element)
    return [text] if (text := text_of(element)) else []


def _elements(inside: str, is_spaced: bool) -> list[str]:
    """The elements between a list's brackets. `is_spaced` allows NumPy's ['a' 'b'] and [1 2], with no commas."""
    unquoted = re.sub(_QUOTED, "0", inside)
    separator = " " if is_spaced and not re.search(r"[^-+.\de\s]", unquoted) else ","
    found = _ELEMENT[separator].findall(inside)
    return [bare or re.sub(r"""\\(["'\\])""", r"\1", double + single) for double, single, bare in found]
