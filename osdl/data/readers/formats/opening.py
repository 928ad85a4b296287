"""Telling a file's form from its content, as its name often misleads."""

import re

from osdl.core.errors import OsdlError
from osdl.data.readers.containers import File
from osdl.data.readers.formats.delimited import DelimitedTable, TextFile
from osdl.data.readers.formats.json_records import JsonTable
from osdl.data.readers.formats.typed import parquet_table
from osdl.data.readers.formats.workbooks import sheets_of
from osdl.data.readers.options import ReadOptions
from osdl.data.readers.table import EmptyTableError, Table

_WORKBOOKS = (b"\xd0\xcf\x11\xe0", b"PK\x03\x04")
_JSON_ARRAY = re.compile(r"\[\s*[\[{]|\[\s*\]\s*\Z")
_JSON_LINES = re.compile(r'((#|//|```).*\n)*\{\s*["}]|\[[^\n]*,[^\n]*\][ \t]*\n')
_MARKUP = re.compile(r"<(!doctype|\?xml|html|table)", re.IGNORECASE)


def tables_in(file: File, options: ReadOptions) -> list[Table]:
    """The file's table, or a workbook's several."""
    start = file.start()
    if start.startswith(b"PAR1") and not start[4:5].isalnum():
        return [parquet_table(file.name, file.path or file.content())]
    if start.startswith(_WORKBOOKS):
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
    is_array = bool(_JSON_ARRAY.match(content))
    if not options.delimiter and (is_array or _JSON_LINES.match(content)):
        return [JsonTable(text, line, is_array)]
    return [DelimitedTable(text, chunk.lstrip("\n"), line, options)]
