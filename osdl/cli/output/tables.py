"""Writing a table that comes in batches."""

import sys
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from osdl.cli.output.messages import print_json, say
from osdl.core.errors import OsdlError
from osdl.core.system.files import local_path, output_file
from osdl.core.tables.spreadsheets import escape_cell

if TYPE_CHECKING:
    import pandas as pd


def _as_csv(batch: "pd.DataFrame", separator: str, *, header: bool) -> bytes:
    """The rows, with text that a spreadsheet would take for a formula kept as text."""
    escaped = batch.copy(deep=False)
    for name, column in batch.items():
        if column.dtype.kind in "OUS":
            texts = (each for each in column.unique() if isinstance(each, str))
            if changes := {text: safe for text in texts if (safe := escape_cell(text)) != text}:
                cells = column.astype(object)
                escaped[name] = cells.mask(cells.isin(changes), cells.map(changes))
    names = [escape_cell(str(name)) for name in batch.columns]
    return escaped.to_csv(sep=separator, index=False, header=header and names, float_format="%.7g").encode()


def _write(batches: Iterable["pd.DataFrame"], stream: BinaryIO, suffix: str) -> int:
    import pyarrow as pa
    import pyarrow.parquet as pq

    rows, writer, table = 0, None, None
    with ExitStack() as stack:
        for number, batch in enumerate(batches):
            rows += len(batch)
            if suffix != ".parquet":
                stream.write(_as_csv(batch, "\t" if suffix == ".tsv" else ",", header=number == 0))
            elif len(table := pa.Table.from_pandas(batch, preserve_index=False)):  # an empty one shows no types
                writer = writer or stack.enter_context(pq.ParquetWriter(stream, table.schema))
                writer.write_table(table)
    if table is not None and not rows:
        pq.write_table(table, stream)
    return rows


def write_table(batches: Iterable["pd.DataFrame"], out: Path | None, json_key: str | None) -> None:
    """To `out`, or else to standard output: as CSV, or under `json_key` in one JSON object."""
    if out is None and json_key:
        print_json({json_key: [row for batch in batches for row in batch.to_dict("records")]})
    elif out is None:
        _write(batches, sys.stdout.buffer, ".csv")
        sys.stdout.buffer.flush()
    else:
        if out.suffix.lower() not in (".csv", ".tsv", ".txt", ".parquet"):
            raise OsdlError(f"{out} has no ending that says its form. End it in .csv, .tsv or .parquet.")
        with output_file(local_path(out, "--out")) as stream:
            rows = _write(batches, stream, out.suffix.lower())
        say(f"Wrote {rows:,} rows to {out}.")
        if json_key:
            print_json({"path": str(out), "rows": rows})
