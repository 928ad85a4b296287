"""Telling what separates the cells of a text file."""

import re
from collections import Counter
from itertools import takewhile

from osdl.data.readers.cells.names import COMMENT, roles_named

SPACES = " "  # stands for any run of spaces and tabs
NAMES = {"::": "::", "\t\t": "doubled tabs", "\t": "tabs", ";": "semicolons", "|": "|", ",": "commas"}
NAMES[SPACES] = "spaces"
_QUOTED = re.compile(r'(?<![^\s,;|:])"(?:[^"]|"")*+"(?![^\s,;|:])')
_PADDING_TAB = re.compile(r"(?<=[,;]) *\t+")
_HEADER_LINES = 30


def detect_delimiter(sample: str) -> str:
    """The delimiter that yields known column names, or else the same number of cells on most lines."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', sample, re.IGNORECASE):
        return declared.group(1)
    # Delimiters between quotes do not count.
    unquoted = _QUOTED.sub(lambda quoted: re.sub(r"\W", "", quoted.group()) or "x", sample)
    lines = [line for line in unquoted.split("\n") if line.strip()]
    remarks = len(list(takewhile(COMMENT.match, lines)))
    lines = lines[max(0, remarks - 1) :][:200] if remarks < len(lines) else lines[:200]  # the last may be a header
    body = lines[len(lines) // 4 :]  # clear of any title
    scores, widths = {}, dict[str, int]()
    for delimiter in NAMES:
        counts = [len(_split(line, delimiter)) for line in body]
        present = sum(count > 1 for count in counts)
        if not present or (delimiter == "\t\t" and any("\t" in line.replace("\t\t", "") for line in body)):
            continue
        if delimiter == "\t" and all(_PADDING_TAB.sub("", line).count("\t") == 0 for line in body):
            continue
        cells, lines_alike = Counter(count for count in counts if count > 1).most_common(1)[0]
        named = any(
            2 <= len(names := _split(line, delimiter)) <= 1000
            and (delimiter != SPACES or (present == len(body) and not _fits_another(line, widths)))
            and len(roles_named(names)) >= 2
            for line in lines[:_HEADER_LINES]
        )
        steady = lines_alike >= 0.8 * len(body)
        if steady:
            widths[delimiter] = cells
        if named or present >= len(body) / 2:
            scores[delimiter] = (named, steady and cells >= 3, steady, present >= 0.9 * len(body))
    best = max(scores, key=scores.__getitem__, default=",")  # a tie goes to the earlier in NAMES
    rivals = [each for each in scores if each != SPACES]
    # A comma with a space after it is a writer's, and a tab on every line is not.
    tabbed = len(body) > 1 and all("\t" in line.strip() and not re.search(r",\S", line) for line in body)
    if best == "," and tabbed and "\t" in scores and not scores[","][0]:
        return "\t"
    if best == SPACES and (named_rivals := [each for each in rivals if scores[each][0]]):
        return max(named_rivals, key=scores.__getitem__)
    if best == SPACES and rivals and not scores[SPACES][0]:
        # Spaces are common within cells, so they yield to anything but decimal commas.
        decimal_commas = rivals == [","] and all(map(_ends_in_a_decimal, body))
        return SPACES if decimal_commas else max(rivals, key=scores.__getitem__)
    return best


def _fits_another(header: str, widths: dict[str, int]) -> bool:
    """Whether another delimiter splits a header as it does the rows, so that its spaces are within the names."""
    return any(len(_split(header, delimiter)) == width for delimiter, width in widths.items())


def _ends_in_a_decimal(line: str) -> bool:
    return bool(re.search(r"\s[-+]?\d+(,\d+)?(\s+\d+)?\s*$", line)) and not re.search(r"\D,|,\D", line)


def _split(line: str, delimiter: str) -> list[str]:
    return line.split(None if delimiter == SPACES else delimiter)
