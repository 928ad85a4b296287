"""Cells to ids, which stay exactly as they were written."""

from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.ids import factorize_ids
from osdl.core.tables.spreadsheets import unescape_cell
from osdl.data.readers import limits
from osdl.data.readers.cells.numbers import Fault
from osdl.data.readers.table import TEXT, Block, Table, shown

_WHOLE_NUMBER_AS_DECIMAL = r"^(-?\d+\.0+)?$"
_SCIENTIFIC = r"^\d([.,]\d+)?[eE]\+\d\d$"
_LONG_FLOAT = r"^(\d{16,}\.0+|\d\.\d+e\+\d\d)$"
_ROUNDED = (
    "the id {} is a long number that a spreadsheet or another program has rounded. "
    "Export the ratings again, with the ids formatted as text or as integers."
)
_SPREADSHEETS_ROUND_FROM = 10**11


def cell_texts(column: pa.Array, table: Table, fault: Fault) -> pa.Array:
    """A column as text, with "" for an empty cell and whole numbers written plainly."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        texts = column.cast(TEXT).fill_null("")
        return texts if table.typed else pc.utf8_trim_whitespace(texts)
    if pa.types.is_integer(kind) or pa.types.is_null(kind):
        return column.cast(TEXT).fill_null("")
    if pa.types.is_floating(kind):
        values = column.to_numpy(zero_copy_only=False)
        if (rounded := np.abs(values) > 2 ** (np.finfo(values.dtype).nmant + 1)).any():
            raise fault(
                int(rounded.argmax()),
                f"the id {values[rounded.argmax()]} is a floating-point number too large to have kept all "
                "its digits. Store the ids as text or as integers.",
            )
    try:
        codes, distinct = factorize_ids(column.to_pandas())
    except (TypeError, UnicodeDecodeError):
        lists = " Turn lists into a row for each id." * pa.types.is_nested(kind)
        raise fault(0, f"ids cannot be of the type {kind}. Store them as text or as integers.{lists}") from None
    return pa.array([*distinct, ""], TEXT).take(codes % (len(distinct) + 1))


def column_texts(table: Table, block: Block, column: int) -> pa.Array:
    """`cell_texts` of one column of a block."""
    return cell_texts(block.columns[column], table, lambda row, message: table.fault(block.lines[row], message))


class IdColumn:
    """Reads one column of ids, block by block."""

    def __init__(self, table: Table, column: int, all_blocks: Callable[[], Iterable[Block]]) -> None:
        self._table = table
        self._column = column
        self._all_blocks = all_blocks
        self._whole_numbers: bool | None = None

    def read(self, block: Block) -> pa.Array:
        texts = self._texts(block)
        longest = pc.max(lengths := pc.binary_length(texts)).as_py()
        if not longest:
            return texts
        if longest > limits.ID_LENGTH:
            raise self._table.fault(
                block.lines[pc.index(lengths, longest).as_py()],
                f"an id is longer than the limit of {limits.ID_LENGTH:,} bytes. Check --user-column and "
                "--item-column, and look for a quote that is not closed.",
            )
        self._check_digits_kept(texts, block)
        if not self._table.typed:
            texts = self._as_meant(texts, block)
        if self._whole_numbers is None:
            # Only a column that starts this way costs a second pass.
            self._whole_numbers = _all_end_in_point_zero(texts) and all(
                _all_end_in_point_zero(self._texts(each)) for each in self._all_blocks()
            )
        return pc.utf8_rtrim(pc.utf8_rtrim(texts, "0"), ".") if self._whole_numbers else texts

    def _texts(self, block: Block) -> pa.Array:
        return column_texts(self._table, block, self._column)

    def _check_digits_kept(self, texts: pa.Array, block: Block) -> None:
        """Refuse ids such as 76561197960265728.0, which have been through a float."""
        characters = texts.buffers()[2].to_pybytes()
        if b".0" in characters or b"e+" in characters:
            long = pc.unique(texts.filter(pc.match_substring_regex(texts, _LONG_FLOAT))).to_pylist()
            if rounded := [text for text in long if float(text) > 2**53]:
                raise self._table.fault(block.lines[pc.index(texts, rounded[0]).as_py()], _ROUNDED.format(rounded[0]))

    def _as_meant(self, texts: pa.Array, block: Block) -> pa.Array:
        """Undo what spreadsheets do to ids, or refuse if it cannot be undone."""
        characters = texts.buffers()[2].to_pybytes()  # a quick look spares most blocks the patterns
        if b"+" in characters:
            texts = _rewritten(texts, _SCIENTIFIC, partial(self._whole_number, texts, block))
        if b"\n" in characters and (row := pc.index(pc.match_substring(texts, "\n"), True).as_py()) >= 0:
            raise self._table.fault(
                block.lines[row],
                f"the id '{shown(texts[row])}' runs over more than one line. "
                "Close the quote that is left open, or take the line break out.",
            )
        if b'="' in characters:
            texts = pc.replace_substring_regex(texts, '^="(.*)"$', r"\1")
        return unescaped(texts) if b"'" in characters else texts

    def _whole_number(self, texts: pa.Array, block: Block, text: str) -> str:
        """An id such as NumPy's 1.700000e+01 or R's 1e+05, if all its digits are there."""
        value = Decimal(text.replace(",", "."))
        digits = len(value.as_tuple().digits)
        whole = value == value.to_integral_value()
        if (
            whole
            and value < 2**53
            and (digits > value.adjusted() or (digits == 1 and value < _SPREADSHEETS_ROUND_FROM))
        ):
            return str(int(value))
        raise self._table.fault(
            block.lines[pc.index(texts, text).as_py()],
            _ROUNDED.format(text)
            if whole
            else f"the id {text} is a fraction, as ratings are. If each row is a user, pass --layout wide.",
        )


def _rewritten(texts: pa.Array, pattern: str, rewrite: Callable[[str], str]) -> pa.Array:
    """The texts, with each that matches the pattern put through a function."""
    if not pc.any(matching := pc.match_substring_regex(texts, pattern)).as_py():
        return texts
    found = texts.filter(matching).dictionary_encode()
    new = pa.array(map(rewrite, found.dictionary.to_pylist()), TEXT)
    return pc.replace_with_mask(texts, matching, new.take(found.indices))


def unescaped(texts: pa.Array) -> pa.Array:
    """The texts without the apostrophe that keeps a spreadsheet from running them as formulas."""
    return _rewritten(texts, "^'", unescape_cell)


def _all_end_in_point_zero(texts: pa.Array) -> bool:
    return pc.all(pc.match_substring_regex(texts, _WHOLE_NUMBER_AS_DECIMAL)).as_py() is not False


def with_nulls(texts: pa.Array, empty: Sequence[str]) -> pa.Array:
    """The texts, with null in place of those in `empty`."""
    absent = pc.is_in(texts, pa.array(empty, TEXT))
    return pc.if_else(absent, pa.scalar(None, TEXT), texts) if pc.any(absent).as_py() else texts


def is_blank(texts: pa.Array) -> np.ndarray:
    return pc.equal(texts, "").to_numpy(zero_copy_only=False)
