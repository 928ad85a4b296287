"""Parses a column of ratings or weights, with marks for "not rated", and errors for cells that are no numbers."""

import math
import re
import shlex
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from osdl.core.errors import OsdlError
from osdl.core.tables.numbers import EMPTY_MARKS, Amount, amount_in, decimal_marks, is_currency, plain
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.table import TEXT, shown

Fault = Callable[[int, str], OsdlError]  # from a cell's index in the column, and what is wrong with it

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|[-+]?inf(inity)?", re.ASCII)
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_MOST_MARKS = 3
_MAY_BE_A_MARK = re.compile(r"[^\d{}\[\]\x00-\x1f]{1,30}|#div/0!", re.IGNORECASE)


def number(text: str) -> float | None:
    """The number in a cell, or None. It is for working out a layout, so any comma is a decimal mark."""
    text = plain(text)
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def are_truth_values(texts: list[str]) -> bool:
    return bool(filled := set(map(plain, texts)) - EMPTY_MARKS) and filled <= _TRUTH_VALUES.keys()


class NotANumberError(OsdlError):
    pass


class RatingParser:
    """Parses the ratings of one table, and remembers what it has seen of their decimal mark."""

    def __init__(self, options: ReadOptions, other_cause: str = "", *, thumbs: bool = False) -> None:
        """`other_cause` is the advice for text that is there because the column holds no ratings.

        With `thumbs`, true and false are 1 and 0.
        """
        self._words = _TRUTH_VALUES if thumbs else {}
        self._other_cause = other_cause
        self._decimal = options.decimal
        self._saw_decimal_comma = False
        self._marked_numbers = [value for mark in options.missing if (value := number(mark)) is not None]
        self._empty = EMPTY_MARKS | {plain(mark) for mark in options.missing if number(mark) is None}
        self.marked = 0

    def is_empty(self, text: str) -> bool:
        return plain(text) in self._empty

    def is_text(self, text: str) -> bool:
        return number(text) is None and not self.is_empty(text)

    def rating(self, text: str) -> float | None:
        value = number(text)
        return None if value in self._marked_numbers else value

    def parse(self, column: pa.Array, fault: Fault) -> np.ndarray:
        """The column as float64, with NaN where there is no rating."""
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        kind = column.type
        if pa.types.is_float64(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
            values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        else:
            # float32 goes by its shortest text too, so that its 4.1 is the 4.1 of a CSV file.
            values = self._parse_as_text(column, fault)
        values = values + 0.0  # a copy, in which -0 is 0
        if self._marked_numbers:
            marked = np.isin(values, self._marked_numbers)
            values[marked] = np.nan
            self.marked += int(marked.sum())
        if (infinite := np.isinf(values)).any():
            at = int(infinite.argmax())
            raise fault(
                at,
                f"the rating '{shown(column[at])}' is infinite. Correct it, or if it means 'not rated', "
                f"pass --missing={values[at]}.",
            )
        return values

    def _parse_as_text(self, column: pa.Array, fault: Fault) -> np.ndarray:
        try:
            encoded = (column if pa.types.is_float32(column.type) else column.cast(TEXT)).dictionary_encode()
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise fault(0, f"ratings cannot be of the type {column.type}. Check --rating-column.") from None
        distinct = encoded.dictionary.cast(TEXT)
        codes = encoded.indices.fill_null(len(distinct)).to_numpy()
        if self._decimal != "," and not self._saw_decimal_comma:
            try:
                return np.append(distinct.cast(pa.float64()).to_numpy(), np.nan)[codes]
            except pa.ArrowInvalid:
                pass
        texts = distinct.to_pylist()
        amounts = list(map(amount_in, texts))
        self._saw_decimal_comma |= "," in decimal_marks(amounts)
        values = np.full(len(texts) + 1, np.nan)
        for code, text in enumerate(texts):
            try:
                values[code] = self._value(text, amounts[code])
            except NotANumberError:
                raise fault(int((codes == code).argmax()), self._not_a_number(texts[code].strip(), texts)) from None
            except OsdlError as error:
                raise fault(int((codes == code).argmax()), str(error)) from None
        return values[codes]

    def _not_a_number(self, written: str, distinct: list[str]) -> str:
        # Calling "4 stars" or "good" a mark would silently drop real ratings, so a mark is offered only if it fits.
        words = [text.strip() for text in distinct if self.is_text(text)]
        fault = f"the rating '{shown(written)}' is not a number."
        if (
            len(words) <= _MOST_MARKS
            and all(map(_MAY_BE_A_MARK.fullmatch, words))
            and len(words) < max(2, len(distinct))
        ):
            marks = " ".join(f"--missing={shlex.quote(word)}" for word in words)
            return f"{fault} Correct it, or if it means 'not rated', pass {marks}. {self._other_cause}".strip()
        return f"{fault} Write every rating as a plain number, such as 4 or 4.5. {self._other_cause}".strip()

    def _value(self, written: str, amount: Amount | None) -> float:
        if (text := plain(written)) in self._empty:
            return math.nan
        if text in self._words:
            return self._words[text]
        if not amount and (value := number(text)) is not None:  # infinity, which `parse` refuses in its own words
            return value
        if not amount or (amount.unit and not is_currency(amount.unit)):
            raise NotANumberError(written)
        if self._decimal == "." and "." not in amount.readings:
            raise NotANumberError(written)
        decimal = self._decimal or ("," if self._saw_decimal_comma else ".")
        # Unless the options say so, the mark of 1,250 is never taken to set off thousands.
        if not self._decimal and amount.is_ambiguous and decimal not in text:
            other = "," if decimal == "." else "."
            raise OsdlError(
                f"in the rating '{shown(written.strip())}', the '{other}' may mark decimals or thousands. "
                "If the decimal mark is a comma, pass --decimal ','. If it is a point, pass --decimal '.'."
            )
        return amount.value(decimal)
