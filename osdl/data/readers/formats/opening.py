"""Telling a file's form from its content, as its name often misleads."""

import re

from osdl.core.errors import OsdlError
from osdl.data.readers.formats.binary import UnreadableKindError, refuse_known_kinds, zipped_kind
from osdl.data.readers.formats.containers import File, check_fits_in_memory
from osdl.data.readers.formats.delimited import DelimitedTable, TextFile
from osdl.data.readers.formats.json_records import JsonTable
from osdl.data.readers.formats.matrix_market import BANNER, MatrixMarketTable
from osdl.data.readers.formats.netflix import NetflixTable, starts_with_a_block
from osdl.data.readers.formats.partitions import partitions_of
from osdl.data.readers.formats.typed import feather_table, parquet_table
from osdl.data.readers.formats.workbooks import sheets_of
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.table import EmptyTableError, Table

_WORKBOOKS = (b"\xd0\xcf\x11\xe0", b"PK\x03\x04")
# Of records, or of plain values. One line of several values is a record of JSON Lines.
_JSON_ARRAY = re.compile(r'\[\s*[\[{]|\[\s*\]\s*\Z|\[(?=\s*[-\d"])([^,\]\n]*\]\s*\Z|[^\]\n]*\n)')
_JSON_LINES = re.compile(r'((#|//|```).*\n)*\{\s*["}]|\[[^\n]*,[^\n]*\][ \t]*\n')
_PYTHON_LINES = re.compile(r"\[?\s*\{\s*u?'[^'\n]*'\s*:|\[\s*'[^\]]*\]\s*\Z")
_MARKUP = re.compile(r"<(!doctype|\?xml|html|table)", re.IGNORECASE)


def tables_in(file: File, options: ReadOptions) -> list[Table]:
    """The file's table, or a workbook's several."""
    tables = _opened(file, options)
    for table in tables:
        table.partitions = partitions_of(file.location)
    return tables


def _opened(file: File, options: ReadOptions) -> list[Table]:
    start = file.start()
    if start.startswith(b"PAR1") and not start[4:5].isalnum():
        return [parquet_table(file)]
    if start.startswith(b"ARROW1\0\0"):
        return [feather_table(file)]
    if kind := zipped_kind(file.members):
        raise UnreadableKindError(file.name, *kind)
    refuse_known_kinds(file.name, start)
    if start.startswith(_WORKBOOKS):
        check_fits_in_memory(file.name, file.unpacked_size)
        return list(sheets_of(file.name, file.content(), options))
    text = TextFile(file.name, file.open, options)
    line = 1 + (options.skip_rows or 0)
    for chunk in text.chunks(line):
        if content := chunk.lstrip():
            break
    else:
        raise EmptyTableError(file.name)
    if _MARKUP.match(content):
        raise OsdlError(f"{file.name} is a web page or XML, not a table. Download it again, or save it as CSV.")
    if content[: len(BANNER)].lower() == BANNER:
        return [MatrixMarketTable(text, chunk, line)]
    if starts_with_a_block(content):
        return [NetflixTable(text, content, line)]
    if not options.delimiter and _PYTHON_LINES.match(content):
        return [JsonTable(text, line, is_array=content[0] == "[", is_python=True)]
    is_array = bool(_JSON_ARRAY.match(content))
    if not options.delimiter and (is_array or _JSON_LINES.match(content)):
        return [JsonTable(text, line, is_array)]
    return [DelimitedTable(text, chunk.lstrip("\n"), line, options)]
