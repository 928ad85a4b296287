"""Guarding CSV files against formula injection: a spreadsheet would run a cell such as =1+1."""

import re

# What programs write in a cell that holds nothing.
EMPTY_CELLS = ("", "NA", "N/A", "#N/A", "<NA>", "nan", "NaN", "NaT", "null", "NULL", "None", "\\N")
# Text that already looks escaped is escaped again, so that `unescape_cell` always gives back the original.
_NEEDS_ESCAPE = re.compile(r"(?!-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\Z)'*[=+\-@\t\r]", re.ASCII)


def escape_cell(text: str) -> str:
    """The text, after an apostrophe if it starts as a formula does. A negative number stays as it is."""
    return f"'{text}" if _NEEDS_ESCAPE.match(text) else text


def unescape_cell(text: str) -> str:
    """The text that `escape_cell` was given."""
    return text[1:] if text.startswith("'") and _NEEDS_ESCAPE.match(text, 1) else text
